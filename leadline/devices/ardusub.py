"""What ArduSub's telemetry and its own logs share: which depth is the water's, range finders, and a DVL's steps."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from leadline.navigation.geometry import rotation

AUTOPILOT = 0
"""Among the sources of depth. Barometers are numbered from 1."""
HULL_PRESSURE = 115_000.0  # Pa that the air in a hull stays under
_OPENING = 2.0  # s in which every stream has spoken
_SILENCE = 5.0  # s
_DISAGREEMENT, _DISAGREEING_SHARE = 3.0, 0.1  # m, and of the depth: more than lag, weather and salinity explain
_MOST_HELD = 1000
_LEAST_DIP = 0.5  # the sine of a beam's angle below the level, for it to be a sounding
_WORST_MERIT = 0.4  # m/s


class DepthChoice:
    """The autopilot's own depth, which is zeroed at the surface. Failing that, the barometer that is in the water."""

    def __init__(self, prefers_autopilot: bool) -> None:
        self._prefers_autopilot = prefers_autopilot
        self._latest: dict[int, tuple[float, float]] = {}
        self._wet: set[int] = set()
        self._held: list[tuple[int, float, float]] = []
        self._opens_at = math.inf
        self.source: int | None = None

    def add(self, source: int, t: float, depth: float, is_wet: bool, may_wait: bool) -> None:
        self._latest[source] = t, depth
        self._wet |= {source} if is_wet else set()
        if self._opens_at == math.inf:
            self._opens_at = t + _OPENING * may_wait
        self._held.append((source, t, depth))

    def taken(self, ending: bool = False) -> Iterator[tuple[float, float | None]]:
        """Times and depths, with None for the readings of the sources that were not chosen."""
        if self._held and (ending or self._held[-1][1] >= self._opens_at or len(self._held) > _MOST_HELD):
            held, self._held, self.source = self._held, [], self._best(self._held[-1][1])
            yield from ((t, depth if source == self.source else None) for source, t, depth in held)

    def _best(self, now: float) -> int | None:
        depths = {source: depth for source, (t, depth) in self._latest.items() if now - t < _SILENCE}
        wet = max(self._wet & depths.keys(), default=None)
        if AUTOPILOT in depths and (self._prefers_autopilot or len(depths) == 1):
            miss = 0.0 if wet is None else abs(depths[AUTOPILOT] - depths[wet])
            if wet is None or miss < _DISAGREEMENT + _DISAGREEING_SHARE * depths[wet]:
                return AUTOPILOT
        # The board's own barometers are numbered first, and the first is always one of them.
        return wet or max(self._latest.keys() - {AUTOPILOT, 1}, default=None)


def sounding(orientation: str, distance: float) -> dict[str, Any] | None:
    """The fields of a Multibeam, from a name such as MAV_SENSOR_ROTATION_PITCH_270. None unless it looks down."""
    turns = dict(re.findall(r"(ROLL|PITCH|YAW)_(\d+)", orientation))
    angles = (math.radians(int(turns.get(axis, 0))) for axis in ("ROLL", "PITCH", "YAW"))
    forward, starboard, down = rotation(*angles)[:, 0].round(12) + 0.0
    if down < _LEAST_DIP:
        return None
    return {"angles": np.arctan2([starboard], down), "tilts": np.arcsin([forward]), "ranges": np.array([distance])}


def velocity_of(steps: list[float], seconds: float, confidence: float) -> dict[str, Any]:
    """The fields of a Dvl, as BlueOS passes one on. Its confidence falls from 100 to 0 as the figure of merit rises."""
    valid = confidence > 0 and seconds > 0
    forward, starboard, down = (step / seconds if valid else 0.0 for step in steps)
    sigma = _WORST_MERIT * (1 - min(confidence, 100) / 100) or None
    return {"forward": forward, "starboard": starboard, "down": down, "sigma": sigma, "valid": valid}
