"""Leaving out what a mapping file rules out, and referring headings to true north and depths to the datum."""

import datetime
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
from msgspec.structs import replace

from leadline.errors import LogError
from leadline.formats.references import Tide, declination
from leadline.replay.merging import Part
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Attitude, Depth, Event, Fix, Message

_USUAL_LATITUDE = 45.0  # degrees; gravity is within 0.3% of that everywhere
_LOWEST = 0.5  # percent of the readings that may lie above the surface
_FIXES = 25  # of which the middle one gives the place, since the first may be a remembered one
_UNIX_TIMES = 1e8, 1e10  # s


class Referenced:
    """A part's content, as its source says that it is meant."""

    def __init__(self, part: Part, parts: Sequence[Part], ledger: Ledger) -> None:
        content, source = part.content, part.source
        self.topics, self.spans, self.about = content.topics, content.spans, content.about
        self._content, self._source, self._ledger, self._names = content, source, ledger, part.names
        self._others = [one.content for one in parts]
        spans = sorted((*source.excluded, *source.site.excluded))
        self._starts, self._ends = [start for start, _ in spans], list(accumulate((end for _, end in spans), max))
        self._tide = Tide(source.site.tide) if source.site.tide else None
        for topic, span in part.spans.items():
            if self._tide and (source.message_type or TOPICS.get(topic)) is Depth:
                self._tide.check_covers(span)
        self._declination = self._find_declination(part) if source.is_magnetic else 0.0
        self._surface, self._latitude = 0.0, _USUAL_LATITUDE
        if source.pressure:
            self._surface = (
                self._find_surface(source.pressure.decibars)
                if source.pressure.surface is None
                else source.pressure.surface
            )
            latitude = source.site.latitude
            self._latitude = (self._place or (_USUAL_LATITUDE,))[0] if latitude is None else latitude

    def _looking_ahead(self, events: Iterator[Event]) -> Iterator[Message]:
        """What is skipped now will be skipped again, and must be counted once."""
        counts, warnings = self._ledger.counts.copy(), self._ledger.warnings.copy()
        try:
            yield from (message for _, message in events)
        finally:
            for tally, before in ((self._ledger.counts, counts), (self._ledger.warnings, warnings)):
                tally.clear()
                tally.update(before)

    @cached_property
    def _place(self) -> tuple[float, float] | None:
        site, found = self._source.site, []
        if site.latitude is not None and site.longitude is not None:
            return site.latitude, site.longitude
        for content in (one for one in self._others if {"fix", "usbl"} & set(one.topics)):
            for fix in self._looking_ahead(content.events()):
                if isinstance(fix, Fix) and fix.valid and fix.latitude and fix.longitude is not None:
                    found.append((fix.latitude, fix.longitude))
                if len(found) >= _FIXES:
                    break
        return sorted(found)[len(found) // 2] if found else None

    def _find_declination(self, part: Part) -> float:
        source, start = self._source, min((span[0] for span in part.spans.values()), default=0.0)
        date = source.site.date
        if date is None and _UNIX_TIMES[0] < start < _UNIX_TIMES[1]:
            date = datetime.datetime.fromtimestamp(start, datetime.UTC).date()
        if date is None or self._place is None:
            raise LogError(
                f"{source.where}: magnetic headings need a place and a date, and the log does not give both: "
                "add `site: {latitude: 42.2, longitude: 3.1, date: 2024-05-27}`"
            )
        try:
            return declination(*self._place, date)
        except ValueError as error:
            raise LogError(f"{source.where}: {error}") from None

    def _find_surface(self, decibars: float) -> float:
        readings = [one.depth for one in self._looking_ahead(self._content.events()) if isinstance(one, Depth)]
        lowest = float(np.percentile(readings, _LOWEST)) if readings else 0.0
        self._ledger.warn(f"{self._source.path.name}: its lowest pressure, {lowest:.6g}, was taken for the surface")
        return lowest * decibars

    def events(self) -> Iterator[Event]:
        pressure, shift = self._source.pressure, self._source.clock_offset
        for topic, message in self._content.events():
            t = message.t + shift
            if (before := bisect_right(self._starts, t)) and t <= self._ends[before - 1]:
                self._ledger.counts[f"{self._names.get(topic, topic)}.excluded"] += 1
                continue
            if self._declination and isinstance(message, Attitude):
                message = replace(message, heading=(message.heading + self._declination) % (2 * np.pi))
            if pressure and isinstance(message, Depth):
                message = replace(message, depth=pressure.depth(message.depth, self._surface, self._latitude))
            if self._tide and isinstance(message, Depth | Fix) and message.depth is not None:
                message = replace(message, depth=message.depth - self._tide.height(t))
            yield topic, message


def refer(parts: Sequence[Part], ledger: Ledger) -> None:
    contents = [Referenced(part, parts, ledger) if part.source.has_references else part.content for part in parts]
    for part, content in zip(parts, contents, strict=True):
        part.content = content
