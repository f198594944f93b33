"""From ROS's message types to ours. Each function gives topics and their fields, and raises ValueError to refuse.

ROS has the world east, north, up and the body forward, left, up, except in a frame whose name ends in _ned or _frd.
The marine types have our axes.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from leadline.devices.parser import Water
from leadline.devices.waterlinked import beam_fields
from leadline.navigation.geometry import heading_rate, wrap
from leadline.streams.messages import Floats

Found = Iterator[tuple[str, dict[str, Any]]]
_PIXELS = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")
_NO_LOCK = 100.0  # (m/s)^2; some drivers tell of a lost lock with a huge variance


def euler_angles(q: Any) -> tuple[float, float, float]:
    """Roll, pitch and yaw, in the quaternion's own frames."""
    x, y, z, w = q.x, q.y, q.z, q.w
    if not 0.9 < (norm := x * x + y * y + z * z + w * w) < 1.1:
        raise ValueError("it holds no orientation")
    return (
        math.atan2(2 * (w * x + y * z), norm - 2 * (x * x + y * y)),
        math.asin(min(1.0, max(-1.0, 2 * (w * y - z * x) / norm))),
        math.atan2(2 * (w * z + x * y), norm - 2 * (y * y + z * z)),
    )


def is_ned(frame: str) -> bool:
    return frame.endswith(("_ned", "_frd"))


def _each(values: Any, count: int) -> Floats:
    """One for each beam, from an array that may hold none, or one for all."""
    return np.broadcast_to(np.asarray(values, np.float64) if len(values) else 0.0, count)


def _sigma(*variances: float) -> float | None:
    return math.sqrt(max(variances)) if max(variances) > 0 else None


def _vectors(items: Any) -> Floats:
    return np.array([[item.x, item.y, item.z] for item in items], np.float64).reshape(-1, 3)


def _fan(directions: Floats, ranges: Floats, good: Any) -> dict[str, Any]:
    forward, starboard, down = directions.T
    ranges = np.asarray(ranges, np.float64)
    return {
        "angles": np.arctan2(starboard, down),
        "tilts": np.arctan2(forward, np.hypot(starboard, down)),
        "ranges": np.where(good & np.isfinite(ranges) & (ranges > 0), ranges, np.nan),
    }


def _unflagged(message: Any) -> Any:
    return np.array([not one.flag for one in message.flags]) if len(message.flags) else True


def _velocity(vector: Any, hand: int, valid: bool, covariance: Any) -> dict[str, Any]:
    velocity = {"forward": vector.x, "starboard": hand * vector.y + 0.0, "down": hand * vector.z + 0.0}
    valid = valid and math.isfinite(sum(velocity.values())) and not max(covariance) >= _NO_LOCK
    return velocity | {"sigma": _sigma(*covariance)} if valid else dict.fromkeys(velocity, 0.0) | {"valid": False}


class RosTopic:
    """One ROS topic."""

    def __init__(self, water: Water, enu: bool | None = None) -> None:
        self._water, self._enu = water, enu
        self.is_placed = False
        """Whether /tf_static says how its sensor is mounted."""
        self._before: tuple[complex, float] | None = None

    def hand(self, message: Any) -> int:
        enu = not is_ned(message.header.frame_id) if self._enu is None else self._enu
        return -1 if enu else 1

    def imu(self, imu: Any) -> Found:
        if imu.orientation_covariance[0] < 0:
            raise ValueError("it holds no orientation")
        hand, (roll, pitch, yaw), spin = self.hand(imu), euler_angles(imu.orientation), imu.angular_velocity
        rate = hand * heading_rate(roll, pitch, spin.y, spin.z)
        has_gyro = imu.angular_velocity_covariance[0] >= 0 and (spin.x or spin.y or spin.z)
        yield (
            "attitude",
            {
                "heading": (yaw if hand > 0 else math.pi / 2 - yaw) % math.tau,
                "roll": roll,
                "pitch": hand * pitch + 0.0,
                "turn_rate": rate if has_gyro else None,
                "sigma": _sigma(imu.orientation_covariance[8]),
            },
        )

    def fix(self, fix: Any) -> Found:
        valid, placed = fix.status.status >= 0, 0 < abs(fix.latitude) + abs(fix.longitude) < math.inf
        if not (valid or placed):
            raise ValueError("the receiver had no fix")
        sigma = _sigma(*fix.position_covariance[[0, 4]]) if valid and fix.position_covariance_type else None
        yield "fix", {"latitude": fix.latitude, "longitude": fix.longitude, "sigma": sigma, "valid": valid}

    def odometry(self, odometry: Any) -> Found:
        pose, before, hand = odometry.pose.pose, self._before, self.hand(odometry)
        place, yaw = self._before = complex(pose.position.x, pose.position.y), euler_angles(pose.orientation)[2]
        moved = (place - before[0]) * cmath.exp(-1j * before[1]) if before else 0j
        turn = wrap(yaw - before[1]) if before else 0.0
        yield "odometry", {"forward": moved.real, "starboard": hand * moved.imag + 0.0, "turn": hand * turn + 0.0}

    def twist(self, twist: Any) -> Found:
        variances = twist.twist.covariance[[0, 7]]
        yield "dvl", _velocity(twist.twist.twist.linear, self.hand(twist), variances[0] >= 0, variances)

    def plain_twist(self, twist: Any) -> Found:
        yield "dvl", _velocity(twist.twist.linear, self.hand(twist), True, [0.0])

    def single_range(self, echo: Any) -> Found:
        """It looks along its frame's x axis. With no such frame known, it is taken for an altimeter."""
        direction = np.array([[1.0, 0.0, 0.0] if self.is_placed else [0.0, 0.0, 1.0]])
        is_echo = echo.min_range <= echo.range < (echo.max_range or math.inf)
        yield "multibeam", _fan(direction, np.array([echo.range]), is_echo)

    def water_linked(self, dvl: Any) -> Found:
        yield "dvl", _velocity(dvl.velocity, 1, dvl.velocity_valid, [dvl.fom**2])
        if beams := beam_fields((one.id, one.distance, one.valid) for one in dvl.beams):
            yield "multibeam", beams

    def ping360(self, echo: Any) -> Found:
        echoes = np.asarray(echo.intensities, np.uint8)
        if not len(echoes):
            raise ValueError("it holds no echoes")
        yield "sonar", {"bearing": self.hand(echo) * echo.angle, "bin_size": echo.range / len(echoes), "echoes": echoes}

    def pressure(self, pressure: Any) -> Found:
        sigma = _sigma(pressure.variance / self._water.pascals_per_metre**2)
        yield "depth", {"depth": self._water.depth(pressure.fluid_pressure), "sigma": sigma}

    def dvl(self, dvl: Any) -> Found:
        velocity = _velocity(dvl.velocity, 1, dvl.num_good_beams >= 3, dvl.velocity_covar[[0, 4]])
        yield "dvl", velocity | {"reference": "water" if dvl.velocity_mode == 2 else "bottom"}
        directions = _vectors(dvl.beam_unit_vec)
        if dvl.beam_ranges_valid and dvl.velocity_mode != 2 and directions.any():
            yield "multibeam", _fan(directions, dvl.range, True)

    def ranges(self, ping: Any) -> Found:
        yield (
            "multibeam",
            _fan(np.broadcast_to(_vectors(ping.beam_unit_vec), (len(ping.ranges), 3)), ping.ranges, _unflagged(ping)),
        )

    def detections(self, ping: Any) -> Found:
        across, along = (_each(angles, len(ping.two_way_travel_times)) for angles in (ping.rx_angles, ping.tx_angles))
        # Each angle is measured from the plane of its own array, so a beam lies where two cones meet.
        down = np.sqrt(np.maximum(1 - np.sin(across) ** 2 - np.sin(along) ** 2, 0.0))
        ranges = np.asarray(ping.two_way_travel_times, np.float64) * (ping.ping_info.sound_speed or 1500.0) / 2
        yield "multibeam", _fan(np.column_stack([np.sin(along), np.sin(across), down]), ranges, _unflagged(ping))

    def raw_image(self, ping: Any) -> Found:
        image = ping.image
        if image.beam_count != 1 or ping.sample0 > 100_000 or not ping.sample_rate > 0:
            raise ValueError("only a scanning sonar's images, of one beam each, are read")
        kind = np.dtype("<>"[image.is_bigendian] + _PIXELS[image.dtype])
        echoes = np.frombuffer(image.data.tobytes(), kind).astype(np.float64)
        full = np.iinfo(kind).max if kind.kind != "f" else max(echoes.max(initial=0.0), 1.0)
        yield (
            "sonar",
            {
                "bearing": float(ping.rx_angles[0]),
                "bin_size": (ping.ping_info.sound_speed or 1500.0) / (2 * ping.sample_rate),
                "echoes": np.concatenate([np.zeros(ping.sample0), (255 * echoes / full).clip(0, 255)]),
            },
        )

    def beam_of_points(self, cloud: Any) -> Found:
        """Tritech's drivers send each beam as evenly spaced points on a line from the origin."""
        points = _vectors(cloud.points)
        places = points[:, 0] + 1j * points[:, 1]
        steps = np.diff(places)
        if not (len(steps) > 8 and len(cloud.channels)) or abs(np.append(steps, places[0]) - steps.mean()).max() > abs(
            steps.mean()
        ):
            raise ValueError("the points are not one beam of a scanning sonar")
        echoes = np.asarray(cloud.channels[0].values, np.float64)
        yield (
            "sonar",
            {
                "bearing": self.hand(cloud) * cmath.phase(places[-1]),
                "bin_size": abs(complex(steps.mean())),
                "echoes": echoes.clip(0, 255),
            },
        )


class Converter(NamedTuple):
    convert: Callable[[RosTopic, Any], Found]
    topic: str
    """What it chiefly gives."""
    rank: int = 0
    """Of two types that give one topic, the lower is preferred."""
    has_our_axes: bool = False


CONVERTERS = {
    "sensor_msgs/msg/Imu": Converter(RosTopic.imu, "attitude"),
    "sensor_msgs/msg/NavSatFix": Converter(RosTopic.fix, "fix"),
    "sensor_msgs/msg/FluidPressure": Converter(RosTopic.pressure, "depth"),
    "sensor_msgs/msg/PointCloud": Converter(RosTopic.beam_of_points, "sonar"),
    "sensor_msgs/msg/Range": Converter(RosTopic.single_range, "multibeam", 2),
    "nav_msgs/msg/Odometry": Converter(RosTopic.odometry, "odometry"),
    "geometry_msgs/msg/TwistWithCovarianceStamped": Converter(RosTopic.twist, "dvl"),
    "geometry_msgs/msg/TwistStamped": Converter(RosTopic.plain_twist, "dvl", 2),
    "marine_acoustic_msgs/msg/Dvl": Converter(RosTopic.dvl, "dvl", 0, True),
    "marine_acoustic_msgs/msg/SonarRanges": Converter(RosTopic.ranges, "multibeam", 0, True),
    "marine_acoustic_msgs/msg/SonarDetections": Converter(RosTopic.detections, "multibeam", 0, True),
    "marine_acoustic_msgs/msg/RawSonarImage": Converter(RosTopic.raw_image, "sonar", 0, True),
    "dvl_msgs/msg/DVL": Converter(RosTopic.water_linked, "dvl", 1, True),
    "ping360_sonar_msgs/msg/SonarEcho": Converter(RosTopic.ping360, "sonar"),
}
