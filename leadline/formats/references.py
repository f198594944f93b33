"""What a mapping file says its readings are relative to: magnetic north, the surface's pressure, the tide."""

import datetime
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from leadline.errors import LogError, excerpt
from leadline.formats.tables.sheet import Sheet
from leadline.formats.timeline import Span
from leadline.formats.yaml_source import Section

DECIBARS = {"dbar": 1.0, "bar": 10.0, "mbar": 0.01, "hpa": 0.01, "kpa": 0.1, "pa": 1e-4, "psi": 0.6894757293168}
"""In each unit of pressure."""
MAX_EXCLUSIONS = 10_000
_ATMOSPHERE = 10.1325  # dbar
_SAME_STAMP = 5e-4  # s
_MODEL_YEARS = 2010, 2030  # of the World Magnetic Models at hand
_SEA_OVER_FRESH = 1.02811  # the density of TEOS-10's standard ocean at the surface, in t/m^3


@dataclass(frozen=True)
class Pressure:
    decibars: float
    """In one unit of the column."""
    surface: float | None
    """The reading at the surface, in dbar. None if it is to be found from the log."""
    is_fresh: bool

    def depth(self, reading: float, surface: float, latitude: float) -> float:
        """By TEOS-10, for its standard ocean."""
        import gsw

        gauge = reading * self.decibars - surface
        # TEOS-10 does not reach far above the surface, where a noisy sensor may.
        depth = math.copysign(float(gsw.z_from_p(abs(gauge), latitude)), gauge)
        return depth * _SEA_OVER_FRESH if self.is_fresh else depth


@dataclass(frozen=True)
class Site:
    """What holds for the whole log."""

    latitude: float | None = None
    longitude: float | None = None
    date: datetime.date | None = None
    tide: Path | None = None
    excluded: tuple[Span, ...] = ()


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e12


def pressure_of(entry: Section, unit: str) -> Pressure:
    decibars, surface, water = DECIBARS[unit.lower()], entry.get("surface"), entry.get("water", "sea")
    named = {"gauge": 0.0, "absolute": _ATMOSPHERE, "found": None}
    if not (_is_number(surface) or (isinstance(surface, str) and surface in named)):
        raise LogError(
            f"{entry.at('surface')}: a pressure needs `surface`: gauge, absolute, found (the log's lowest), "
            f"or the reading at the surface in {unit}"
        )
    if water not in ("sea", "fresh"):
        raise LogError(f"{entry.at('water')}: `water` is sea or fresh, not {excerpt(water)}")
    level = named[surface] if isinstance(surface, str) else entry["surface"] * decibars
    return Pressure(decibars, level, water == "fresh")


def exclusions_of(section: Section) -> tuple[Span, ...]:
    given, spans = section.get("exclude") or [], []
    remedy = f"`exclude` lists up to {MAX_EXCLUSIONS} stamps and spans in seconds, as in [12.5, [300, 420]]"
    if not isinstance(given, list) or len(given) > MAX_EXCLUSIONS:
        raise LogError(f"{section.at('exclude')}: {remedy}")
    for one in given:
        if _is_number(one):
            spans.append((one - _SAME_STAMP, one + _SAME_STAMP))
        elif isinstance(one, list) and len(one) == 2 and all(map(_is_number, one)) and one[0] <= one[1]:
            spans.append((float(one[0]), float(one[1])))
        else:
            raise LogError(f"{section.at('exclude')}: {remedy}, not {excerpt(one)}")
    return tuple(spans)


def site_of(content: Section, folder: Path) -> Site:
    site, tide = content.section("site"), content.get("tide")
    site.allow(("latitude", "longitude", "date"))
    for key, most in (("latitude", 90), ("longitude", 360)):
        if key in site and not (_is_number(site[key]) and abs(site[key]) <= most):
            raise LogError(f"{site.at(key)}: `{key}` is in degrees, from -{most} to {most}")
    try:
        date = datetime.date.fromisoformat(str(site["date"])) if "date" in site else None
    except ValueError:
        raise LogError(f"{site.at('date')}: write the `date` as 2024-05-27") from None
    if tide is not None and not (isinstance(tide, str) and tide.isprintable() and len(tide) < 250):
        raise LogError(f"{content.at('tide')}: `tide` names a table with the columns t and height")
    table = folder / tide.replace("\\", "/") if tide else None
    return Site(site.get("latitude"), site.get("longitude"), date, table, exclusions_of(content))


def declination(latitude: float, longitude: float, date: datetime.date) -> float:
    """Radians to add to a magnetic heading, by the World Magnetic Model. Raises ValueError with the remedy."""
    from pygeomag import GeoMag

    year = date.year + (date.timetuple().tm_yday - 1) / 365.25
    if not _MODEL_YEARS[0] <= year < _MODEL_YEARS[1]:
        raise ValueError(
            f"the magnetic model covers {_MODEL_YEARS[0]} to {_MODEL_YEARS[1] - 1}, and the date is {date}: correct "
            "it under `site`, or give the declination as `corrections: [attitude.heading_offset=RADIANS]`"
        )
    field = GeoMag(base_year=date.year).calculate(latitude, math.remainder(longitude, 360), 0.0, year)
    return math.radians(field.d)


class Tide:
    """The surface's height above the datum."""

    def __init__(self, path: Path) -> None:
        sheet = Sheet(path, ("t", "height"))
        self._path, self._t = path, np.array(sheet.numbers("t"))
        self._heights = np.array(sheet.numbers("height", None, -100.0, 100.0))
        if len(self._t) < 2:
            raise LogError(f"{path} needs two rows or more, with t and height")
        if len(backward := np.flatnonzero(np.diff(self._t) <= 0)):
            raise sheet.error(sheet.lines[backward[0] + 1], "each time must be later than the one before")

    def check_covers(self, span: Span) -> None:
        if span[0] < self._t[0] or span[1] > self._t[-1]:
            raise LogError(
                f"{self._path} runs from t={self._t[0]:.15g} to {self._t[-1]:.15g}, but depths from {span[0]:.15g} "
                f"to {span[1]:.15g}: extend it, or put both on one clock"
            )

    def height(self, t: float) -> float:
        return float(np.interp(t, self._t, self._heights))
