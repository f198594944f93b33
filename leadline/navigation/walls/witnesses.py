"""Which of the sonar's landmarks may vouch for the position, and whether they do."""

import math
from collections import deque

_RECENT_LINES, _RECENT_PILES = 12, 20
_LEAST_PILES = 3  # different ones, which fix a pose with one to spare
_MOST_NEAR_MISSES = 4  # of the recent lines; a filter that is right has one in a hundred
_PROBATION = 12  # lines that must then go by
_LATEST, _REMEMBERED = 12, 500  # landmarks

Name = tuple[str, int]


class Witnesses:
    def __init__(self, min_sightings: int, timeout: float) -> None:
        self._least, self._timeout = min_sightings, timeout
        self._sweeps: dict[Name, tuple[int, int | None]] = {}
        """On how many sweeps each wall was seen, and the last of them."""
        self._lines: deque[tuple[float, bool]] = deque(maxlen=_RECENT_LINES)
        self._near_misses: deque[bool] = deque(maxlen=_RECENT_LINES)
        self._probation = 0
        self._piles: deque[tuple[float, Name]] = deque(maxlen=_RECENT_PILES)
        self.latest: list[Name] = []
        """The confirmed landmarks that were seen last."""
        self._vote: tuple[float, bool | None] = -math.inf, None

    def add_line(self, t: float, wall: Name | None, sweep: int | None) -> None:
        """With no wall, the line has narrowly missed one."""
        self._near_misses.append(wall is None)
        self._probation = _PROBATION if sum(self._near_misses) >= _MOST_NEAR_MISSES else max(self._probation - 1, 0)
        count, last = self._sweeps.pop(wall, (0, None)) if wall else (0, None)
        if wall:
            self._sweeps[wall] = count + (sweep is None or sweep != last), sweep
            if len(self._sweeps) > _REMEMBERED:
                del self._sweeps[next(iter(self._sweeps))]
        is_confirmed = count + 1 >= self._least and count > 0
        if wall and is_confirmed:
            self._saw(wall)
        if is_confirmed or not count:  # a wall on its way to being confirmed speaks for neither side
            self._lines.append((t, is_confirmed))
        self._count_votes(t)

    def add_pile(self, t: float, pile: Name) -> None:
        self._piles.append((t, pile))
        self._saw(pile)
        self._count_votes(t)

    def _saw(self, name: Name) -> None:
        self.latest = [*(other for other in self.latest[1 - _LATEST :] if other != name), name]

    def _count_votes(self, now: float) -> None:
        lines = [known for t, known in self._lines if now - t <= self._timeout]
        piles = {pile for t, pile in self._piles if now - t <= self._timeout}
        if self._probation:
            self._vote = now, False
        elif len(piles) >= _LEAST_PILES or (sum(lines) >= 2 and 3 * sum(lines) >= 2 * len(lines)):
            self._vote = now, True
        else:
            self._vote = now, None

    def vote(self, now: float) -> bool | None:
        since, vote = self._vote
        return vote if now - since <= self._timeout else None
