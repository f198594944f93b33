"""Where each sensor sits on the vehicle, from /tf_static."""

from typing import Any

import numpy as np

from leadline.formats.ros.conversions import euler_angles, is_ned
from leadline.navigation.geometry import angles_of, rotation
from leadline.streams.messages import Floats
from leadline.streams.mounts import Triple

TOPIC, TYPE = "tf_static", "tf2_msgs/msg/TFMessage"
WORLD_FRAMES = ("map", "odom", "world", "earth", "utm")
_MOST_FRAMES, _DEEPEST = 10_000, 100
_FLIP = np.diag([1.0, -1.0, -1.0])


def is_world(frame: str) -> bool:
    return frame.rpartition("/")[2].removesuffix("_ned") in WORLD_FRAMES


class Frames:
    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Floats, Floats]] = {}
        """Each frame's parent, and its rotation and place in that."""
        self.version = 0

    def add(self, message: Any) -> None:
        for one in message.transforms[:_MOST_FRAMES]:
            place, child = one.transform.translation, one.child_frame_id.strip("/")
            turn, shift = rotation(*euler_angles(one.transform.rotation)), np.array([place.x, place.y, place.z])
            if np.isfinite(shift).all() and (child in self._parents or len(self._parents) < _MOST_FRAMES):
                self._parents[child] = one.header.frame_id.strip("/"), turn, shift
        self.version += 1

    def _path(self, frame: str) -> dict[str, tuple[Floats, Floats]]:
        """The frame's rotation and place in itself and in each of its ancestors on the vehicle."""
        turn, place = np.eye(3), np.zeros(3)
        path = {frame: (turn, place)}
        while frame in self._parents and len(path) < _DEEPEST:
            frame, parent_turn, shift = self._parents[frame]
            if frame in path or is_world(frame):
                break
            turn, place = path[frame] = parent_turn @ turn, parent_turn @ place + shift
        return path

    def mounting(self, frame: str, hand: int) -> tuple[Triple, Triple] | None:
        """The lever arm and rotation of a sensor whose readings were turned to our axes by `hand`.

        They are relative to `base_link`, or else to the root of the sensor's tree.
        """
        own = self._path(frame.strip("/"))
        root = next(reversed(own))
        bases = (name for name in (*own, *self._parents) if name.rpartition("/")[2] == "base_link")
        base = next((name for name in bases if root in self._path(name)), root)
        if base == frame.strip("/"):
            return None
        (turn, place), (base_turn, base_place) = own[root], self._path(base)[root]
        to_body = (np.eye(3) if is_ned(base) else _FLIP) @ base_turn.T
        forward, starboard, down = (to_body @ (place - base_place)).round(9).tolist()
        body_R_sensor = to_body @ turn @ (np.eye(3) if hand > 0 else _FLIP)
        return (forward, starboard, down), angles_of(body_R_sensor)
