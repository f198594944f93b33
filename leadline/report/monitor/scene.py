"""A running graph's scene. The graph's thread only hands over messages; the server's thread makes JSON of them."""

import math
from collections import deque
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from leadline.graphs.runtime import Runtime
from leadline.report import scene
from leadline.report.scene import POINT, VERDICTS, Scene
from leadline.streams.estimates import (
    UNKNOWN,
    Checked,
    CheckedRange,
    HeadingCommand,
    Hypothesis,
    Pose,
    Relief,
    SmoothedPoint,
    TrackPoint,
)
from leadline.streams.messages import Message, Sonar

_MOST_POINTS, _MOST_DOTS, _MOST_MARKS = 6000, 2000, 5000
_BEAMS, _BINS = 400, 128
_pose_columns = attrgetter(*POINT)


class Series:
    """Evenly thinned as it grows. Thinning starts a new edition, which a browser fetches whole."""

    def __init__(self, most: int) -> None:
        self.drawn: tuple[int, list[tuple[Any, ...]]] = 0, []
        self._most, self._due, self._interval = most, -math.inf, 0.1

    def _append(self, t: float, point: tuple[Any, ...]) -> None:
        edition, points = self.drawn
        if len(points) >= self._most:
            self.drawn, self._interval = (edition + 1, points[::2]), 2 * self._interval
        self._due = t + self._interval
        self.drawn[1].append(point)

    def news(self, key: str, have: dict[str, Any], cursor: dict[str, Any]) -> Scene:
        (edition, points), (had, count) = self.drawn, have.get(key, (None, 0))
        start, end = count if had == edition else 0, len(points)
        cursor[key] = edition, end
        return {"start": start, "points": points[start:end]}


class Track(Series):
    def __init__(self) -> None:
        super().__init__(_MOST_POINTS)
        self.latest: Any = None
        self.converged_at: float | None = None
        self.frame = 0

    def add(self, point: Any) -> None:
        self.latest = point
        if point.t < self._due:
            return
        if not isinstance(point, Pose):
            self._append(point.t, tuple(getattr(point, name, None) for name in POINT))
            return
        if point.frame != self.frame:  # earlier places lie in another frame
            edition, points = self.drawn
            self.drawn, self.frame = (edition + 1, [(None, None, *one[2:]) for one in points]), point.frame
        if point.converged:
            self.converged_at = point.t
        if point.var_north < UNKNOWN:
            self._append(point.t, _pose_columns(point))


class Verdicts(Series):
    def __init__(self) -> None:
        super().__init__(_MOST_DOTS)
        self._refusal_due = -math.inf

    def add(self, checked: Checked | CheckedRange) -> None:
        """Refusals are thinned apart from the rest, so that a rare one shows."""
        t, is_used = checked.t, checked.verdict == "inlier"
        if t < (self._due if is_used else self._refusal_due) or checked.residual is None:
            return
        if not is_used:
            self._refusal_due = t + self._interval
        parts = checked.residual.tolist() if isinstance(checked, Checked) else [checked.residual]
        self._append(t, (t, scene.residual_size(parts), VERDICTS[checked.verdict]))


class LiveScene:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, plan = runtime, runtime.plan
        self.tracks: dict[str, Track] = {}
        self._verdicts: dict[str, Verdicts] = {}
        self._beams: deque[tuple[int, Sonar, Any]] = deque(maxlen=_BEAMS)
        self._command: HeadingCommand | None = None
        self.beliefs: list[Message] = []
        self._results: list[Message] = []
        self._beams_seen = 0
        self._earth: tuple[object, Scene | None] = None, None
        for name, source in sorted(plan.outputs.items(), key=lambda item: item[0] != "trajectory"):
            kind = plan.types[source]
            if issubclass(kind, Pose | TrackPoint) and len(self.tracks) < scene.MOST_TRACKS:
                runtime.tap(source, self.tracks.setdefault(name, Track()).add)
            elif issubclass(kind, scene.MAPPED) and not issubclass(kind, Hypothesis):
                runtime.tap(source, self._result)
        self.main = next(iter(self.tracks.values()), Track())
        used = [edge.source for node in plan.nodes.values() for edge in node.edges]
        if sonars := [source for source in used if issubclass(plan.types[source], Sonar)]:
            runtime.tap(sonars[-1], self._beam)  # the last has been through any mounting
        for source, kind in plan.types.items():
            if issubclass(kind, HeadingCommand):
                runtime.tap(source, partial(setattr, self, "_command"))
            elif issubclass(kind, Checked | CheckedRange) and source.node and plan.nodes[source.node].use != "smoother":
                runtime.tap(source, self._verdict)

    def _result(self, message: Message) -> None:
        if len(self._results) < _MOST_MARKS:
            self._results.append(message)

    def _verdict(self, checked: Checked | CheckedRange) -> None:
        name = checked.sensor if isinstance(checked, Checked) else f"ranges to {checked.beacon} (m)"
        if name not in self._verdicts and len(self._verdicts) < scene.MOST_PANELS:
            self._verdicts[name] = Verdicts()
        if verdicts := self._verdicts.get(name):
            verdicts.add(checked)

    def _beam(self, sonar: Sonar) -> None:
        self._beams_seen += 1
        self._beams.append((self._beams_seen, sonar, self.main.latest))

    def state(self, have: dict[str, Any], ended: bool) -> Scene:
        """`have` is the `cursor` of the answer before, so that nothing large is sent twice."""
        marks = list(self._results) if ended else [*self._results, *self.beliefs]
        relief = next((one for one in reversed(marks) if isinstance(one, Relief)), None)
        cursor: dict[str, Any] = {"beams": self._beams_seen, "relief": relief and relief.t}
        tracks = [
            {
                "name": name,
                "smoothed": isinstance(track.latest, SmoothedPoint),
                "relative": track is not self.main and isinstance(track.latest, Pose) and not track.frame,
            }
            | track.news(f"track {number}", have, cursor)
            for number, (name, track) in enumerate(self.tracks.items())
        ]
        residuals = [
            {"name": scene.residual_title(self._runtime.plan, name)} | series.news(f"sensor {number}", have, cursor)
            for number, (name, series) in enumerate(list(self._verdicts.items()))
        ]
        fresh = [one[1:] for one in self._beams.copy() if one[2] and have.get("beams", 0) < one[0] <= cursor["beams"]]
        command = self._command
        return scene.map_layers([(type(one), one) for one in marks]) | {
            "cursor": cursor,
            "tracks": tracks,
            "residuals": residuals,
            "pose": self.main.latest,
            "converged_at": self.main.converged_at,
            "earth": self._earth[1],
            "relief": scene.relief_picture(relief) if relief and have.get("relief") != relief.t else None,
            "beams": _rays(fresh),
            "command": command.heading if command and command.active else None,
        }

    def relate_to_earth(self) -> None:
        """On the graph's thread, which owns the projection. It is done afresh for each 10 km."""
        if getattr(pose := self.main.latest, "latitude", None) is None:
            return
        place = getattr(pose, "frame", 0), round(pose.north, -4), round(pose.east, -4)
        if place != self._earth[0] and (earth := self._runtime.earth()):
            self._earth = place, scene.earth_cubics(earth, complex(pose.north, pose.east), 20_000.0)


def _rays(beams: list[tuple[Sonar, Any]]) -> list[tuple[float, float, float, float, bytes]]:
    """Beams of one length are thinned together, since the graph waits while this holds the GIL. Bytes go as base64."""
    rays = []
    for length, alike in groupby(beams, key=lambda one: len(one[0].echoes)):
        group, stride = list(alike), length // _BINS + 1
        echoes = np.zeros((len(group), -(-length // stride) * stride), np.uint8)
        echoes[:, :length] = [beam.echoes for beam, _ in group]
        thinned = np.max([echoes[:, first::stride] for first in range(stride)], axis=0)
        rays += [
            (pose.north, pose.east, pose.heading + beam.bearing, stride * beam.bin_size, row.tobytes())
            for (beam, pose), row in zip(group, thinned, strict=True)
        ]
    return rays
