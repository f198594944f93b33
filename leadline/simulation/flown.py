"""A finished dive as a list of messages to spoil, and the rules for when a fault in it can be seen.

The rules use the truth and the aid's times and stated sigma, never an estimate. A fault can be seen once each source of
the aid (the receiver, or every beacon) has had three readings at which it amounts to more than 5 sigma. Sigma is the
most that the stated one can hide, and grows by 1% of the distance flown without the aid.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from leadline.simulation.everyday import MOST_OPTIMISM
from leadline.simulation.scenarios import Dive
from leadline.simulation.sensors import Interrogator
from leadline.streams.estimates import TrackPoint
from leadline.streams.messages import Event, Fix, Floats, Message, Range, Tof

M = TypeVar("M", bound=Message)
Places = NDArray[np.complex128]

READINGS, SIGMAS = 3, 5.0
OUTAGE = 10.0  # s; an aid that is silent for longer is away
_DRIFT = 0.01  # of the distance flown


class Flown:
    def __init__(self, dive: Dive, duration: float) -> None:
        self.duration, self.beacons, self.surveyed = duration, dive.beacons, dict(dive.surveyed)
        self.topics: dict[str, list[Message]] = {}
        for topic, message in dive.until(duration):
            self.topics.setdefault(topic, []).append(message)
        truth = self.rows("truth", TrackPoint)
        self.t = self.times("truth")
        self.track: Places = np.array([complex(point.north, point.east) for point in truth])
        self.headings: Floats = np.unwrap([point.heading for point in truth])
        self.aid = next((topic for topic in ("range", "tof", "fix") if topic in self.topics), "")

    def events(self) -> Iterable[Event]:
        """Topic by topic, each in time order."""
        return ((topic, row) for topic, rows in self.topics.items() for row in sorted(rows, key=lambda row: row.t))

    def rows(self, topic: str, kind: type[M]) -> list[M]:
        return [row for row in self.topics.get(topic, []) if isinstance(row, kind)]

    def times(self, topic: str) -> Floats:
        return np.array([row.t for row in self.topics.get(topic, [])])

    def change(
        self, topic: str, kind: type[M], change: Callable[[M], M], start: float = 0.0, end: float = np.inf
    ) -> int:
        """Change the rows from `start` until `end`, and count them."""
        rows = self.rows(topic, kind)
        self.topics[topic] = [change(row) if start <= row.t < end else row for row in rows]
        return sum(start <= row.t < end for row in rows)

    def drop(self, topic: str, start: float, end: float) -> None:
        self.topics[topic] = [row for row in self.topics[topic] if not start <= row.t < end]

    def place_at(self, t: Floats) -> Places:
        return np.asarray(np.interp(t, self.t, self.track))

    def heading_at(self, t: float) -> float:
        return float(np.interp(t, self.t, self.headings))

    def seen_in_reckoning(self, factor: complex | Places, onset: float = 0.0, current: complex = 0j) -> float | None:
        """When dead reckoning has left the aided track, if each step is times `factor` and less a `current`."""
        errors = (factor - 1) * np.diff(self.track, prepend=self.track[0]) - current * np.diff(self.t, prepend=0.0)
        drift = np.cumsum(errors * (self.t > onset))
        return self.seen_in_track(np.asarray(np.interp(self.times(self.aid), self.t, drift)), onset)

    def seen_in_track(self, apart: Places, onset: float = 0.0) -> float | None:
        """When the aid and dead reckoning, this far apart at each reading, differ by more than a shift of the start."""
        if not len(t := self.times(self.aid)):
            return None
        flown = np.interp(t, self.t, np.cumsum(abs(np.diff(self.track, prepend=self.track[0]))))
        after_outage = (np.diff(t, prepend=t[0]) > OUTAGE) & (t >= onset)
        unaided = np.cumsum(np.diff(flown, prepend=flown[0]) * after_outage)
        return self._first_beyond(abs(apart - apart[0]) / np.hypot(self._sigma(), _DRIFT * unaided))

    def seen_in_ranges(self, stated: dict[str, complex], offset: float = 0.0) -> float | None:
        """When no position fits the ranges, if they are `offset` too long and the beacons are taken to be `stated`."""
        misfits = []
        for place in self.place_at(self.times(self.aid)):
            true = np.array(list(self.beacons.values())) - place
            believed = np.array([stated[name] for name in self.beacons]) - place
            errors = abs(true) + offset - abs(believed)
            jacobian = np.column_stack([believed.real, believed.imag]) / abs(believed)[:, None]
            misfits.append(np.linalg.norm(errors - jacobian @ np.linalg.lstsq(jacobian, errors, rcond=None)[0]))
        return self._first_beyond(np.array(misfits) / self._sigma())

    def seen_in_rows(self, topic: str, onset: float) -> float | None:
        """For rows that are wrong on their face: at the third."""
        t = self.times(topic)
        return _nth(t[t >= onset], READINGS)

    def _sigma(self) -> float:
        row = self.topics[self.aid][0]
        assert isinstance(row, Fix | Range | Tof)
        assert row.sigma
        return MOST_OPTIMISM * row.sigma * (Interrogator.SOUND_SPEED / 2 if isinstance(row, Tof) else 1)

    def _first_beyond(self, sigmas: Floats) -> float | None:
        sources = 1 if self.aid == "fix" else len(self.beacons)
        return _nth(self.times(self.aid)[sigmas > SIGMAS], READINGS * sources)


def _nth(times: Floats, n: int) -> float | None:
    return float(times[n - 1]) if len(times) >= n else None
