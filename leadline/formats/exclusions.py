"""The stamps and spans of time that a mapping file rules out."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate

from leadline.errors import LogError, excerpt
from leadline.formats.tables.numbers import from_date
from leadline.formats.timeline import Span
from leadline.formats.yaml_source import Section

MAX_EXCLUSIONS = 10_000
_SAME_STAMP = 5e-4  # s
_REMEDY = (
    f"`exclude` lists up to {MAX_EXCLUSIONS} stamps and spans, in seconds or as ISO dates, as in [12.5, [300, 420]]"
)


class Exclusions:
    """A span holds both its ends, to within the rounding of a stamp."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._spans = sorted(spans)
        self._starts = [start for start, _ in self._spans]
        self._ends = list(accumulate((end for _, end in self._spans), max))

    def _touches(self, first: float, last: float) -> bool:
        before = bisect_right(self._starts, last + _SAME_STAMP)
        return before > 0 and first - _SAME_STAMP <= self._ends[before - 1]

    def __contains__(self, t: float) -> bool:
        return self._touches(t, t)

    def missing(self, spans: Iterable[Span]) -> list[float]:
        """The starts of those that touch none of `spans`."""
        others = Exclusions(spans)
        return [start for start, end in self._spans if not others._touches(start, end)]


def _time(value: object) -> float:
    if isinstance(value, str):
        return from_date(value)
    if isinstance(value, bool) or not (isinstance(value, int | float) and abs(value) < 1e12):
        raise ValueError
    return float(value)


def _span(entry: object) -> Span:
    start, end = map(_time, entry if isinstance(entry, list) else (entry, entry))
    if start > end:
        raise ValueError
    return start, end


def exclusions_of(section: Section) -> tuple[Span, ...]:
    given, spans = [] if section.get("exclude") is None else section["exclude"], []
    if not isinstance(given, list) or len(given) > MAX_EXCLUSIONS:
        raise LogError(f"{section.at('exclude')}: {_REMEDY}")
    for entry in given:
        try:
            spans.append(_span(entry))
        except (ValueError, OverflowError):
            raise LogError(f"{section.at('exclude')}: {_REMEDY}, not {excerpt(entry)}") from None
    return tuple(spans)
