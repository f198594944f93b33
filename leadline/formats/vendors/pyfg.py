"""PyFactorGraph's text files. Their vertices are the reference, so only their times are used."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from leadline.devices.parser import LineParser
from leadline.errors import LogError
from leadline.formats.vendors.files import through
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event, Odometry, Range

MAX_POSES = 5_000_000
_NANOSECONDS = 1e14  # no stamp in seconds is as large
_POSE = re.compile(r"([A-Za-z])(\d{1,9})")


def recognises(start: bytes) -> bool:
    return re.search(rb"^(\xef\xbb\xbf)?VERTEX_SE(2|3:QUAT) +[\d.]+ +[A-Za-z]\d", start, re.MULTILINE) is not None


class Pyfg(LineParser):
    """The first vehicle's motion is `odometry` and its ranges are `range`. A vehicle B has `odometry_B` and `range_B`.

    Ranges from one vehicle to another are `range_between`, with that other's letter as their beacon.
    """

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._times: dict[str, float] = {}
        self._vehicles: dict[str, str] = {}
        self.__dict__["topics"] = {"range": Range}

    def _line(self, line: bytes) -> None:
        kind, *cells = line.decode("utf-8-sig").split()
        if kind.startswith("VERTEX_SE3"):
            raise LogError("this factor graph is in three dimensions, and only those in two are read")
        if kind == "VERTEX_SE2" and (pose := _POSE.fullmatch(cells[1])):
            if len(self._times) >= MAX_POSES:
                raise LogError(f"a factor graph may hold {MAX_POSES} poses at most")
            stamp = float(cells[0])
            self._times[cells[1]] = stamp / 1e9 if abs(stamp) > _NANOSECONDS else stamp
            topic = self._vehicles.setdefault(pose[1], f"odometry_{pose[1]}" if self._vehicles else "odometry")
            self.__dict__["topics"][topic] = Odometry
            self.__dict__["topics"][topic.replace("odometry", "range")] = Range
            if len(self._vehicles) > 1:
                self.__dict__["topics"]["range_between"] = Range
        elif kind == "EDGE_SE2" and cells[2] == f"{cells[1][0]}{int(cells[1][1:]) + 1}":
            forward, starboard, turn, xx, _, _, yy, _, turns = map(float, cells[3:])
            motion = {"forward": forward, "starboard": starboard, "turn": turn}
            errors = {"sigma": math.sqrt(max(xx, yy)), "sigma_turn": math.sqrt(turns)}
            self._emit(self._vehicles[cells[1][0]], self._times[cells[2]], **motion, **errors)
        elif kind == "EDGE_RANGE":
            _, pose_name, beacon, distance, variance = cells
            pose_name, beacon = (pose_name, beacon) if pose_name in self._times else (beacon, pose_name)
            vehicle = pose_name[0] if len(self._vehicles) > 1 else None
            sigma = math.sqrt(float(variance))
            topic = self._vehicles[pose_name[0]].replace("odometry", "range")
            if beacon in self._times:
                topic, beacon = "range_between", beacon[0]
            if topic in self.__dict__["topics"]:
                self._emit(
                    topic, self._times[pose_name], beacon=beacon, range=float(distance), sigma=sigma, vehicle=vehicle
                )
            else:
                self._unused()
        elif kind.startswith(("VERTEX_XY", "VERTEX_SE2:", "EDGE_", "#")):
            self._unused()
        else:
            raise ValueError


def read(path: Path, options: Any, ledger: Ledger) -> Iterator[Event]:
    try:
        # The edges come one kind after another, which is no step of the clock.
        yield from sorted(through(Pyfg, path, options, ledger), key=lambda event: event[1].t)
    except LogError as error:
        raise LogError(f"{path}: {error}") from None
