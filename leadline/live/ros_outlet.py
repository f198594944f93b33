"""The position and the diagnoses, as ROS 2 topics."""

import cmath
import math
import time
from typing import Any

import numpy as np

from leadline.devices.spec import Spec
from leadline.live.ros import RosNode, ros_module
from leadline.streams.estimates import UNKNOWN, Pose
from leadline.streams.ledger import Ledger

_NOT_ESTIMATED = 1e6  # a variance that tells a consumer to ignore the quantity
_DEPTH_VARIANCE, _SPEED_VARIANCE = 0.25**2, 0.1**2  # m^2, (m/s)^2: nominal, since a Pose states neither
_STALE = 3.0  # s


class RosOutlet:
    """Axes are ROS's: `map` is east, north, up, and `base_link` is forward, left, up."""

    def __init__(self, spec: Spec) -> None:
        self.ledger = Ledger("ros2 position")
        self._odometry, self._fix = ros_module("nav_msgs.msg").Odometry, ros_module("sensor_msgs.msg").NavSatFix
        self._diagnostics = ros_module("diagnostic_msgs.msg")
        self._ros = RosNode(spec, "position")
        node = self._ros.node
        self._to_odometry = node.create_publisher(self._odometry, "odometry", 100)
        self._to_fix = node.create_publisher(self._fix, "fix", 100)
        self._to_diagnostics = node.create_publisher(self._diagnostics.DiagnosticArray, "/diagnostics", 10)
        self._latest: tuple[Pose, float] | None = None

    def start(self) -> None: ...

    def take(self, pose: Pose) -> None:
        self._latest = pose, time.monotonic()
        if pose.var_north < UNKNOWN:
            self._to_odometry.publish(self._as_odometry(pose))
            self.ledger.counts["sent"] += 1
        if pose.latitude is not None and pose.longitude is not None:
            self._to_fix.publish(self._as_fix(pose, pose.latitude, pose.longitude))

    def _as_odometry(self, pose: Pose) -> Any:
        odometry, yaw = _stamped(self._odometry(), pose.t, "map"), math.pi / 2 - pose.heading
        odometry.child_frame_id, place, turn = "base_link", odometry.pose.pose.position, odometry.pose.pose.orientation
        place.x, place.y, place.z = float(pose.east), float(pose.north), -float(pose.depth)
        turn.z, turn.w = math.sin(yaw / 2), math.cos(yaw / 2)
        covariance = np.diag([0.0, 0.0, _DEPTH_VARIANCE, _NOT_ESTIMATED, _NOT_ESTIMATED, pose.var_heading])
        covariance[:2, :2] = _east_north(pose)
        odometry.pose.covariance = covariance.ravel()
        speeds = np.full(6, _NOT_ESTIMATED)
        if pose.velocity_north is not None and pose.velocity_east is not None:
            body = complex(pose.velocity_north, pose.velocity_east) * cmath.exp(-1j * pose.heading)
            odometry.twist.twist.linear.x, odometry.twist.twist.linear.y, speeds[:2] = (
                body.real,
                -body.imag,
                _SPEED_VARIANCE,
            )
        odometry.twist.covariance = np.diag(speeds).ravel()
        return odometry

    def _as_fix(self, pose: Pose, latitude: float, longitude: float) -> Any:
        fix = _stamped(self._fix(), pose.t, "base_link")
        fix.status.status = fix.status.STATUS_FIX if pose.converged else fix.status.STATUS_NO_FIX
        fix.latitude, fix.longitude, fix.altitude = latitude, longitude, math.nan  # no height above the ellipsoid
        covariance = np.diag([0.0, 0.0, _NOT_ESTIMATED])
        covariance[:2, :2] = _east_north(pose)
        fix.position_covariance, fix.position_covariance_type = covariance.ravel(), fix.COVARIANCE_TYPE_KNOWN
        return fix

    def tell(self, diagnoses: list[dict[str, Any]]) -> None:
        """One status for the position, and one for each diagnosis."""
        Status, pose = self._diagnostics.DiagnosticStatus, self._latest
        if pose is None or time.monotonic() - pose[1] > _STALE:
            level, text = Status.STALE, "no recent estimate"
        else:
            level, text = (Status.OK, "converged") if pose[0].converged else (Status.WARN, "not converged")
        array = _stamped(self._diagnostics.DiagnosticArray(), time.time(), "")
        array.status = [Status(level=level, name="leadline: position", message=text, hardware_id="leadline")]
        for one in diagnoses:
            value = [self._diagnostics.KeyValue(key="value", value=str(one["value"]))]
            name = f"leadline: {one['code']} of {one['about']}"
            array.status.append(Status(level=Status.WARN, name=name, message=one["text"], values=value))
        self._to_diagnostics.publish(array)

    def close(self) -> None:
        self._ros.close()


def _east_north(pose: Pose) -> list[list[float]]:
    return [[pose.var_east, pose.cov_north_east], [pose.cov_north_east, pose.var_north]]


def _stamped(message: Any, t: float, frame: str) -> Any:
    header = message.header
    header.stamp.sec, header.stamp.nanosec = divmod(round(min(max(t, 0.0), 2**31 - 1) * 1e9), 10**9)
    header.frame_id = frame
    return message
