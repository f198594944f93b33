"""Between a run's north and east, and latitude and longitude."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from msgspec.structs import replace

from leadline.errors import excerpt
from leadline.streams.estimates import UNKNOWN, Beacon, Candidate, Pose, ProjectedFix, TrackPoint
from leadline.streams.messages import Fix, Message
from leadline.streams.sonar import Pile, Wall

PLACED = (Pose, TrackPoint, Beacon, Candidate, Wall, Pile)
M = TypeVar("M", bound=Message)


def local_frame(latitude: float, longitude: float) -> str:
    """A transverse Mercator whose origin is this place, and whose north is true north there."""
    return f"+proj=tmerc +lat_0={latitude!r} +lon_0={longitude!r} +datum=WGS84 +units=m"


def is_north_east_metres(system: Any) -> bool:
    """Some projections, such as South Africa's, count westings and southings."""
    is_in_metres = system.is_projected and system.axis_info[0].unit_conversion_factor == 1
    return bool(is_in_metres) and all(axis.direction != "west" for axis in system.axis_info)


def frame_named(value: Any) -> str:
    """From LAT,LON or the name of a projection in metres. Raises ValueError with the remedy."""
    try:
        latitude, longitude = map(float, value.split(",") if isinstance(value, str) else value)
    except (ValueError, TypeError):
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        try:
            system = CRS.from_user_input(value) if isinstance(value, str) else None
        except CRSError:
            system = None
        if system and is_north_east_metres(system):
            return str(value)
    else:
        if abs(latitude) <= 90 and abs(longitude) <= 360:
            return local_frame(latitude, longitude)
    raise ValueError(
        f"{excerpt(value)} is no georeference: give the latitude and longitude of (0, 0), as in 42.2037,3.1047, "
        "or the projection in metres that north and east are in, as in EPSG:32631"
    )


class Earth:
    def __init__(self, crs: str) -> None:
        self.use(crs)

    def use(self, crs: str) -> None:
        from pyproj import Proj, Transformer

        self.crs, self._projection = crs, Proj(crs)
        self._convergence = complex(math.inf), 0.0
        # Latitudes and longitudes are in WGS 84, while the frame may be on a datum that lies 200 m from it.
        self._from_wgs84 = Transformer.from_crs("EPSG:4326", crs, always_xy=True)

    def to_frame(self, latitude: float, longitude: float) -> complex:
        east, north = self._from_wgs84.transform(longitude, latitude)
        return complex(north, east)

    def to_degrees(self, north: float, east: float) -> tuple[float, float] | tuple[None, None]:
        longitude, latitude = self._from_wgs84.transform(east, north, direction="INVERSE")
        return (latitude, longitude) if math.isfinite(latitude + longitude) else (None, None)

    def convergence(self, latitude: float, longitude: float) -> float:
        """The true heading of the frame's north."""
        return math.radians(self._projection.get_factors(longitude, latitude).meridian_convergence)

    def _convergence_near(self, place: complex, latitude: float, longitude: float) -> float:
        if abs(place - self._convergence[0]) > 100:  # it is slow to compute
            self._convergence = place, self.convergence(latitude, longitude)
        return self._convergence[1]

    def fix(self, t: float, place: complex, sigma: float | None, degrees: tuple[float, float] | None = None) -> Fix:
        latitude, longitude = degrees or self.to_degrees(place.real, place.imag)
        turn = 0.0 if latitude is None or longitude is None else self._convergence_near(place, latitude, longitude)
        return ProjectedFix(t, place.real, place.imag, latitude, longitude, sigma, self.crs, turn)

    def placed(self, message: M) -> M:
        """With its latitude and longitude, unless it has them or says that it may be anywhere."""
        if isinstance(message, Wall) and message.latitude1 is None:
            ends = *self.to_degrees(message.north1, message.east1), *self.to_degrees(message.north2, message.east2)
            return replace(message, latitude1=ends[0], longitude1=ends[1], latitude2=ends[2], longitude2=ends[3])
        if not isinstance(message, Pose | TrackPoint | Beacon | Candidate | Pile) or message.latitude is not None:
            return message
        latitude, longitude = self.to_degrees(message.north, message.east)
        if not isinstance(message, Pose):
            return replace(message, latitude=latitude, longitude=longitude)
        if latitude is None or longitude is None or message.var_north >= UNKNOWN:
            return message
        turn = self._convergence_near(complex(message.north, message.east), latitude, longitude)
        true_heading = (message.heading + turn) % math.tau
        return replace(message, latitude=latitude, longitude=longitude, true_heading=true_heading)

    def placing(self, emit: Callable[[M], None]) -> Callable[[M], None]:
        return lambda message: emit(self.placed(message))


def moved_by(latitude: float, longitude: float, step: complex) -> tuple[float, float]:
    """After a short step of north + i east, m, on WGS 84."""
    radius, squared_eccentricity = 6378137.0, 0.00669437999014
    flattening = 1 - squared_eccentricity * math.sin(math.radians(latitude)) ** 2
    meridian = radius * (1 - squared_eccentricity) / flattening**1.5
    parallel = radius * max(math.cos(math.radians(latitude)), 1e-9) / flattening**0.5
    return latitude + math.degrees(step.real / meridian), longitude + math.degrees(step.imag / parallel)
