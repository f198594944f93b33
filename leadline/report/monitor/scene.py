"""What the chart shows. The graph's thread only hands over messages; the server's thread makes JSON of them."""

import base64
import math
from collections import deque
from collections.abc import Iterable
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from leadline.graphs.runtime import Runtime
from leadline.streams.estimates import (
    UNKNOWN,
    Beacon,
    Candidate,
    Cloud,
    HeadingCommand,
    Hypothesis,
    Pose,
    Relief,
    TrackPoint,
)
from leadline.streams.messages import Message, Sonar
from leadline.streams.sonar import Wall

_MOST_POINTS, _MOST_TRACKS, _MOST_MARKS = 10_000, 4, 5000
_BEAMS, _BINS = 400, 128
_MAP = (Beacon, Candidate, Wall, Cloud, Relief)


class Track:
    """Evenly thinned as it grows. Thinning, or a new frame, starts a new edition, which a browser fetches whole."""

    def __init__(self) -> None:
        self.latest: Any = None
        self.drawn: tuple[int, list[tuple[float, float]]] = 0, []
        self.converged_at: float | None = None
        self._due, self._interval, self._frame = -math.inf, 0.1, 0

    def add(self, point: Any) -> None:
        self.latest = point
        if point.t < self._due:
            return
        (edition, points), frame = self.drawn, getattr(point, "frame", 0)
        if frame != self._frame or len(points) >= _MOST_POINTS:
            kept = points[::2] if frame == self._frame else []
            self.drawn, points, self._frame = (edition + 1, kept), kept, frame
            self._interval *= 2 if kept else 1
        self._due = point.t + self._interval
        if getattr(point, "converged", False):
            self.converged_at = point.t
        if getattr(point, "var_north", 0.0) < UNKNOWN:
            points.append((point.north, point.east))


class Scene:
    def __init__(self, runtime: Runtime) -> None:
        plan = runtime.plan
        self.tracks: dict[str, Track] = {}
        self._beams: deque[tuple[int, Sonar, Any]] = deque(maxlen=_BEAMS)
        self._command: HeadingCommand | None = None
        self.beliefs: list[Message] = []
        self._results: list[Message] = []
        self._beams_seen = 0
        for name, source in sorted(plan.outputs.items(), key=lambda item: item[0] != "trajectory"):
            if issubclass(plan.types[source], Pose | TrackPoint) and len(self.tracks) < _MOST_TRACKS:
                runtime.tap(source, self.tracks.setdefault(name, Track()).add)
            elif issubclass(plan.types[source], _MAP):
                runtime.tap(source, self._result)
        self.main = next(iter(self.tracks.values()), Track())
        used = [edge.source for node in plan.nodes.values() for edge in node.edges]
        if sonars := [source for source in used if issubclass(plan.types[source], Sonar)]:
            runtime.tap(sonars[-1], self._beam)  # the last has been through any mounting
        for source, kind in plan.types.items():
            if issubclass(kind, HeadingCommand):
                runtime.tap(source, partial(setattr, self, "_command"))

    def _result(self, message: Message) -> None:
        if len(self._results) < _MOST_MARKS:
            self._results.append(message)

    def _beam(self, sonar: Sonar) -> None:
        self._beams_seen += 1
        self._beams.append((self._beams_seen, sonar, self.main.latest))

    def state(self, have: dict[str, Any], ended: bool) -> dict[str, Any]:
        """`have` is the `cursor` of the answer before, so that nothing large is sent twice."""
        marks = list(self._results) if ended else [*self._results, *self.beliefs]
        cursor: dict[str, Any] = {"beams": self._beams_seen}
        tracks = []
        for number, (name, track) in enumerate(self.tracks.items()):
            (edition, points), (had, count) = track.drawn, have.get(str(number), (None, 0))
            start, end = count if had == edition else 0, len(points)
            cursor[str(number)] = edition, end
            apart = getattr(track.latest, "frame", None) == 0 != getattr(self.main.latest, "frame", 0)
            tracks.append({"name": name, "start": start, "points": points[start:end], "hidden": apart})
        relief, cloud = (next((m for m in reversed(marks) if isinstance(m, kind)), None) for kind in (Relief, Cloud))
        cursor["relief"] = relief and relief.t
        command = self._command
        return {
            "cursor": cursor,
            "tracks": tracks,
            "pose": self.main.latest,
            "converged_at": self.main.converged_at,
            "beacons": list({m.beacon: m for m in marks if isinstance(m, Beacon)}.values()),
            "candidates": [m for m in marks if isinstance(m, Candidate)],
            "walls": [(m.north1, m.east1, m.north2, m.east2) for m in marks if isinstance(m, Wall)],
            "particles": _places(cloud, (m for m in marks if isinstance(m, Hypothesis))),
            "relief": _picture(relief) if isinstance(relief, Relief) and have.get("relief") != relief.t else None,
            "beams": _rays(
                [one[1:] for one in self._beams.copy() if one[2] and have.get("beams", 0) < one[0] <= cursor["beams"]]
            ),
            "command": command.heading if command and command.active else None,
        }


def _places(cloud: Any, hypotheses: Iterable[Any]) -> list[Any]:
    sampled = np.column_stack([cloud.north, cloud.east]).round(2).tolist() if cloud else []
    return [*sampled, *((one.north, one.east) for one in hypotheses)]


def _picture(relief: Relief) -> dict[str, Any]:
    """Depths as 16-bit levels from 1, with 0 for unknown."""
    known = relief.depths[np.isfinite(relief.depths)]
    least, step = (known.min(), np.ptp(known) / 65534 + 1e-9) if len(known) else (0.0, 1.0)
    levels = np.nan_to_num((relief.depths - least) / step + 1).astype("<u2")
    layout = {name: getattr(relief, name) for name in ("north", "east", "north_spacing", "east_spacing", "width")}
    return layout | {"least": least, "step": step, "levels": base64.b64encode(levels.tobytes()).decode()}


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
