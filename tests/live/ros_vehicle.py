"""A ROS 2 vehicle heading east at 1 m/s, which prints the first estimates that it hears after converging."""

import json
import sys
import time

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import FluidPressure, Imu, NavSatFix

rclpy.init()
node, heard, began = rclpy.create_node("vehicle"), {}, time.time()
kinds = {"/imu": Imu, "/dvl": TwistStamped, "/gps": NavSatFix, "/bar30": FluidPressure}
publishers = {topic: node.create_publisher(kind, topic, qos_profile_sensor_data) for topic, kind in kinds.items()}
for topic, kind in {
    "/leadline/odometry": Odometry,
    "/leadline/fix": NavSatFix,
    "/diagnostics": DiagnosticArray,
}.items():
    node.create_subscription(kind, topic, lambda message, topic=topic: heard.update({topic: message}), 10)


def publish():
    now, messages = time.time(), {topic: kind() for topic, kind in kinds.items()}
    messages["/dvl"].twist.linear.x = 1.0
    messages["/gps"].status.status, messages["/gps"].longitude = 0, 3 + (now - began) / 111_319.5
    messages["/bar30"].fluid_pressure = 101_325 + 1025 * 9.80665 * 2
    for topic, message in messages.items():
        message.header.stamp.sec, message.header.stamp.nanosec = int(now), int(now % 1 * 1e9)
        publishers[topic].publish(message)


node.create_timer(0.1, publish)
while time.time() < began + 90:
    rclpy.spin_once(node, timeout_sec=0.1)
    if len(heard) == 3 and heard["/diagnostics"].status[0].message == "converged":
        odometry, fix = heard["/leadline/odometry"], heard["/leadline/fix"]
        place, turn = odometry.pose.pose.position, odometry.pose.pose.orientation
        told = {
            "frames": [odometry.header.frame_id, odometry.child_frame_id],
            "up": place.z,
            "turn": abs(turn.w),
            "speed": odometry.twist.twist.linear.x,
            "variance": odometry.pose.covariance[0],
            "place": [fix.latitude, fix.longitude],
        }
        print(json.dumps(told), flush=True)
        sys.exit(0)
sys.exit(f"it heard only {list(heard)}")
