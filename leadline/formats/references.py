"""What a mapping file says its readings are relative to: magnetic north, the surface's pressure, the tide."""

import datetime
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from leadline.errors import LogError, excerpt
from leadline.formats.exclusions import exclusions_of
from leadline.formats.tables.sheet import Sheet
from leadline.formats.tables.units import DECIBARS
from leadline.formats.timeline import Span
from leadline.formats.yaml_source import Section

_ATMOSPHERE = 10.1325  # dbar
_COARSE_TIDE = 7200.0  # s; a straight line this long misses a half-daily tide by an eighth of its amplitude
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
    declination: float | None = None
    """In degrees, east positive."""
    tide: Path | None = None
    excluded: tuple[Span, ...] = ()
    where: str = ""
    """Of `exclude`."""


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


def site_of(content: Section, folder: Path) -> Site:
    site, tide = content.section("site"), content.get("tide")
    site.allow(("latitude", "longitude", "date", "declination"))
    for key, most in (("latitude", 90), ("longitude", 360), ("declination", 180)):
        if key in site and not (_is_number(site[key]) and abs(site[key]) <= most):
            raise LogError(f"{site.at(key)}: `{key}` is in degrees, from -{most} to {most}")
    if "longitude" in site and "latitude" not in site:
        raise LogError(f"{site.at('longitude')}: give the `latitude` too")
    try:
        date = datetime.date.fromisoformat(str(site["date"])) if "date" in site else None
    except ValueError:
        raise LogError(f"{site.at('date')}: write the `date` as 2024-05-27") from None
    if tide is not None and not (isinstance(tide, str) and tide.isprintable() and len(tide) < 250):
        raise LogError(f"{content.at('tide')}: `tide` names a table with the columns t and height")
    table = folder / tide.replace("\\", "/") if tide else None
    if table and not table.is_file():
        raise LogError(
            f"{content.at('tide')}: there is no file {excerpt(tide, 200)}; paths are relative to the mapping file"
        )
    place = site.get("latitude"), site.get("longitude")
    return Site(*place, date, site.get("declination"), table, exclusions_of(content), content.at("exclude"))


def declination(latitude: float, longitude: float, date: datetime.date) -> tuple[float, bool]:
    """Radians to add to a magnetic heading, by the World Magnetic Model, and whether a compass works there.

    Raises ValueError with the remedy.
    """
    from pygeomag import GeoMag

    year = date.year + (date.timetuple().tm_yday - 1) / 365.25
    if not _MODEL_YEARS[0] <= year < _MODEL_YEARS[1]:
        raise ValueError(
            f"the magnetic model covers {_MODEL_YEARS[0]} to {_MODEL_YEARS[1] - 1}, and the date is {date}: correct "
            "it under `site`, or give a chart's value as `site: {declination: DEGREES}`, east positive"
        )
    field = GeoMag(base_year=date.year).calculate(latitude, math.remainder(longitude, 360), 0.0, year)
    return math.radians(field.d), not (field.in_caution_zone or field.in_blackout_zone)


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

    def covers(self, span: Span) -> bool:
        return bool(self._t[0] <= span[0] and span[1] <= self._t[-1])

    def warn_if_coarse(self, spans: Iterable[Span], warn: Callable[[str], None]) -> None:
        steps = np.diff(self._t)
        used = (steps[(self._t[1:] > first) & (self._t[:-1] < last)] for first, last in spans)
        if (longest := max((one.max(initial=0.0) for one in used), default=0.0)) > _COARSE_TIDE:
            warn(f"{self._path.name}: a straight line joins rows {longest / 3600:.1f} h apart; give a row every hour")

    def check_covers(self, span: Span) -> None:
        if not self.covers(span):
            raise LogError(
                f"{self._path} runs from t={self._t[0]:.15g} to {self._t[-1]:.15g}, but depths from {span[0]:.15g} "
                f"to {span[1]:.15g}: extend it, put both on one clock, or `exclude` the rest"
            )

    def height(self, t: float) -> float:
        return float(np.interp(t, self._t, self._heights))
