"""Leaving out what a mapping file rules out, and referring headings to true north and depths to the datum."""

import datetime
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import cache
from itertools import islice

import numpy as np
from msgspec.structs import replace

from leadline.errors import LogError
from leadline.formats.exclusions import Exclusions
from leadline.formats.references import Pressure, Tide, declination
from leadline.replay.merging import Part
from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, TOPICS, Attitude, Depth, Event, Fix, Message

_USUAL_LATITUDE = 45.0  # degrees; gravity is within 0.3% of that everywhere
_LOWEST = 0.5  # percent of the readings that may lie above the surface
_FIXES = 25  # of which the middle one gives the place, since the first may be a remembered one
_UNIX_TIMES = 1e8, 1e10  # s
_HIGHEST_SURFACE = 12.0  # dbar: the air never weighs so much, even with a sensor a metre under water
_IN_THE_AIR = -2.0  # m; no wave or weather explains a depth above this
_DEEPEST = 12_000.0  # dbar, which is more than any trench has

Place = tuple[float, float]
"""Latitude and longitude in degrees."""


class Kept:
    """A part's content, without what is ruled out."""

    def __init__(self, part: Part, ledger: Ledger) -> None:
        content, source = part.content, part.source
        self.topics, self.spans, self.about = content.topics, content.spans, content.about
        self.part, self._content, self._ledger = part, content, ledger
        self._exclusions = Exclusions((*source.excluded, *source.site.excluded))

    def events(self) -> Iterator[Event]:
        source, left_out = self.part.source, []
        for event in self._content.events():
            topic, t = event[0], event[1].t + source.clock_offset
            if t in self._exclusions and topic != RESTART:
                self._ledger.counts[f"{self.part.names.get(topic, topic)}.excluded"] += 1
                if source.excluded:
                    left_out.append(t)
            else:
                yield event
        _warn_of_idle(Exclusions(source.excluded).missing([(t, t) for t in left_out]), source.where, self._ledger)

    def preview(self) -> Generator[Message, None, None]:
        """What is skipped now will be skipped again, and must be counted once."""
        counts, warnings = self._ledger.counts.copy(), self._ledger.warnings.copy()
        shift, events = self.part.source.clock_offset, self._content.events()
        try:
            for topic, message in events:
                if topic in self.part.names and message.t + shift not in self._exclusions:
                    yield message
        finally:
            if isinstance(events, Generator):
                events.close()  # a reader may count as it closes
            for tally, before in ((self._ledger.counts, counts), (self._ledger.warnings, warnings)):
                tally.clear()
                tally.update(before)

    def may_hold(self, *kinds: type[Message]) -> bool:
        declared = self.part.source.message_type
        held = (declared or TOPICS.get(topic) for topic in self.part.names)
        return any(kind is None or issubclass(kind, kinds) for kind in held)


class Referenced:
    """What is kept of a part, as its source says that it is meant."""

    def __init__(self, kept: Kept, tide: Tide | None, place: Callable[[], Place | None], ledger: Ledger) -> None:
        self.topics, self.spans, self.about = kept.topics, kept.spans, kept.about
        self._kept, self._source, self._tide, self._ledger = kept, kept.part.source, tide, ledger
        site, pressure = self._source.site, self._source.pressure
        if tide and kept.may_hold(Depth, Fix):
            self._check_tide(tide)
        self._declination = self._find_declination(place) if self._source.is_magnetic else 0.0
        self._surface, self._latitude = 0.0, _USUAL_LATITUDE
        if pressure:
            self._latitude = (place() or (_USUAL_LATITUDE,))[0] if site.latitude is None else site.latitude
            self._surface = self._find_surface(pressure) if pressure.surface is None else pressure.surface

    def _check_tide(self, tide: Tide) -> None:
        if all(map(tide.covers, self._kept.part.spans.values())):
            return
        times = [one.t for one in self._kept.preview() if isinstance(one, Depth | Fix) and one.depth is not None]
        if times:
            tide.check_covers((min(times) + self._source.clock_offset, max(times) + self._source.clock_offset))

    def _find_declination(self, found: Callable[[], Place | None]) -> float:
        source, site = self._source, self._source.site
        if site.declination is not None:
            return math.radians(site.declination)
        date, start = site.date, min((span[0] for span in self._kept.part.spans.values()), default=0.0)
        if date is None and _UNIX_TIMES[0] < start < _UNIX_TIMES[1]:
            date = datetime.datetime.fromtimestamp(start, datetime.UTC).date()
        place = found() if site.latitude is None or site.longitude is None else (site.latitude, site.longitude)
        if date is None or place is None:
            raise LogError(
                f"{source.where}: magnetic headings need a place and a date, and the log does not give both: "
                "add `site: {latitude: 42.2, longitude: 3.1, date: 2024-05-27}`, or `site: {declination: DEGREES}`"
            )
        try:
            angle, is_reliable = declination(*place, date)
        except ValueError as error:
            raise LogError(f"{source.where}: {error}") from None
        self._ledger.warn(
            f"{source.path.name}: a declination of {math.degrees(angle):+.2f} degrees was added to its headings, for "
            f"latitude {place[0]:.2f}, longitude {place[1]:.2f} on {date}"
            + ("" if is_reliable else "; so near a magnetic pole, neither it nor a compass can be trusted")
        )
        return angle

    def _find_surface(self, pressure: Pressure) -> float:
        readings = [one.depth for one in self._kept.preview() if isinstance(one, Depth)]
        lowest = float(np.percentile(readings, _LOWEST)) if readings else 0.0
        if lowest * pressure.decibars > _HIGHEST_SURFACE:
            raise LogError(
                f"{self._source.where}: the lowest pressure is {lowest * pressure.decibars:.5g} dbar, so the log never "
                "reaches the surface: give `surface` as gauge, absolute or the reading there"
            )
        self._ledger.warn(f"{self._source.path.name}: its lowest pressure, {lowest:.6g}, was taken for the surface")
        return lowest * pressure.decibars

    def _depth(self, pressure: Pressure, reading: float) -> float | None:
        name = self._source.path.name
        if abs(reading * pressure.decibars) > _DEEPEST:
            self._ledger.warn(f"{name}: a pressure beyond {_DEEPEST:,.0f} dbar was skipped: is its unit right?")
            return None
        depth = pressure.depth(reading, self._surface, self._latitude)
        if depth < _IN_THE_AIR:
            self._ledger.warn(f"{name}: a depth lies over {-_IN_THE_AIR:g} m above the water: is `surface` right?")
        return depth

    def events(self) -> Iterator[Event]:
        pressure, shift = self._source.pressure, self._source.clock_offset
        for topic, message in self._kept.events():
            if self._declination and isinstance(message, Attitude):
                message = replace(message, heading=(message.heading + self._declination) % math.tau)
            if pressure and isinstance(message, Depth):
                if (depth := self._depth(pressure, message.depth)) is None:
                    self._ledger.counts[f"{topic}.dropped"] += 1
                    continue
                message = replace(message, depth=depth)
            if self._tide and isinstance(message, Depth | Fix) and message.depth is not None:
                message = replace(message, depth=message.depth - self._tide.height(message.t + shift))
            yield topic, message


def _place(contents: Sequence[Kept]) -> Place | None:
    for content in (one for one in contents if one.may_hold(Fix)):
        with closing(content.preview()) as messages:
            fixes = ((one.latitude, one.longitude) for one in messages if isinstance(one, Fix) and one.valid)
            # A receiver with no fix may give 0, 0.
            places = ((lat, lon) for lat, lon in fixes if lat is not None and lon is not None and (lat or lon))
            if first := sorted(islice(places, _FIXES)):
                return first[len(first) // 2]
    return None


def _warn_of_idle(starts: Sequence[float], where: str, ledger: Ledger) -> None:
    if starts:
        more = f", nor at {len(starts) - 1} more of its entries" if starts[1:] else ""
        ledger.warn(
            f"{where}: `exclude` found nothing at t={round(starts[0], 6):.16g}{more}: "
            "give times as `leadline info` shows them, after `clock_offset`"
        )


def refer(parts: Sequence[Part], ledger: Ledger) -> None:
    if not any(part.source.has_references for part in parts):
        return
    spans = [span for part in parts for span in part.spans.values()]
    contents, tides = [Kept(part, ledger) for part in parts], {}
    for site in dict.fromkeys(part.source.site for part in parts):
        _warn_of_idle(Exclusions(site.excluded).missing(spans), site.where, ledger)
        if site.tide:
            tides[site] = Tide(site.tide)
            tides[site].warn_if_coarse(spans, ledger.warn)
    place = cache(lambda: _place(contents))
    for part, kept in zip(parts, contents, strict=True):
        if part.source.has_references:
            part.content = Referenced(kept, tides.get(part.source.site), place, ledger)
