"""From latitude and longitude to the local frame."""

from msgspec.structs import replace

from leadline.errors import LeadlineError
from leadline.navigation.estimators.integrity import Rival
from leadline.navigation.models import noise
from leadline.operators.contract import Emitter, Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.operators.terrain.common import crs_of_map
from leadline.streams.earth import Earth, frame_named, local_frame
from leadline.streams.estimates import crs_of
from leadline.streams.messages import BeaconFix, Depth, Fix

_MAX_DISTANCE, _MAX_COORDINATE = 1e6, 1e8  # m
_FAR, _SETTLED = 1e4, 20  # m beyond where the vehicle can have gone; fixes that settle the origin


class LocalFix(Operator):
    """Give geographic fixes a north and an east in metres. Fixes that have them keep them.

    The frame is that of `map` or `crs`. Otherwise it is a transverse Mercator centred on the origin, whose north is
    true north there.
    """

    origin: tuple[float, float] | None = param(
        None, "Latitude and longitude of (0, 0) in degrees; by default the first fix", minimum=-180, maximum=360
    )
    map: str | None = param(None, "A map whose coordinate system is to be the frame")
    crs: str | None = param(None, "The frame's coordinate system, such as EPSG:32619, or the map's if it names none")

    out = Output(Fix, like="fix")
    usbl_out = Output(Fix, "In the same frame", like="usbl")
    beacon_fix_out = Output(BeaconFix, "In the same frame", like="beacon_fix")
    depth = Output(Depth, "Of each fix that has one, with the fix's sigma")

    _by_name_only = ("usbl",)

    def check(self) -> None:
        if self.origin and abs(self.origin[0]) > 90:
            raise ValueError("origin is latitude, then longitude, and a latitude lies within 90 degrees")

    def start(self) -> None:
        self._earth: Earth | None = None
        self._rival, self._last = Rival(), (0.0, 0j)
        try:
            self._frame = crs_of_map(self.map, self.crs) if self.map else self.crs and frame_named(self.crs)
        except ValueError as error:
            raise LeadlineError(str(error)) from None

    @optional
    @takes_late
    def on_fix(self, fix: Fix) -> None:
        self._pass_on(self._in_frame(fix), self.out)

    @optional
    @takes_late
    def on_usbl(self, fix: Fix) -> None:
        """A second source of fixes"""
        self._pass_on(self._in_frame(fix), self.usbl_out)

    @optional
    @takes_late
    def on_beacon_fix(self, fix: BeaconFix) -> None:
        if (placed := self._in_frame(fix)) is not None:
            self.beacon_fix_out.emit(replace(fix, north=placed.north, east=placed.east))

    def _pass_on(self, fix: Fix | None, out: Emitter) -> None:
        if fix is not None:
            out.emit(fix)
            if fix.depth is not None:
                self.depth.emit(Depth(fix.t, fix.depth, noise.stated(fix.sigma, noise.FIX_SIGMA)))

    def _in_frame(self, fix: Fix) -> Fix | None:
        if fix.north is not None and fix.east is not None and self._frame and not crs_of(fix):
            self._earth = self._earth or Earth(self._frame)  # for the convergence of its grid
            return replace(self._earth.fix(fix.t, complex(fix.north, fix.east), fix.sigma), depth=fix.depth)
        if (fix.north is not None and fix.east is not None) or fix.latitude is None or fix.longitude is None:
            return fix
        if fix.latitude == fix.longitude == 0:
            self._refuse("a fix at latitude 0, longitude 0 was taken for a receiver without a position")
            return None
        if self._earth is None and self._frame:
            self._earth = Earth(self._frame)
        elif self._earth is None:
            if self.map:
                raise LeadlineError("a fix in degrees needs a map with a coordinate system: set the parameter `crs`")
            self._earth = self._centre_on(fix.t, *(self.origin or (fix.latitude, fix.longitude)))
        place = self._earth.to_frame(fix.latitude, fix.longitude)
        if not (self._frame or self.origin) and self._rival.support < _SETTLED and not isinstance(fix, BeaconFix):
            if abs(place - self._last[1]) <= _FAR + noise.TOP_SPEED * (fix.t - self._last[0]):
                self._rival.agree(place != self._last[1])
                self._last = fix.t, place
            elif self._rival.wins(fix.t, complex(fix.latitude, fix.longitude), 0.01, by_count=True):
                self.warn(
                    "the first fixes lay far from all that followed, as a remembered place does, and were set aside"
                )
                self._earth, place = self._centre_on(fix.t, fix.latitude, fix.longitude), 0j
            else:
                self._refuse("a fix lay further from the one before than the vehicle can have gone")
                return None
        if abs(place) < (_MAX_COORDINATE if self._frame else _MAX_DISTANCE):
            return replace(self._earth.fix(fix.t, place, fix.sigma, (fix.latitude, fix.longitude)), depth=fix.depth)
        self._refuse("a fix lay more than 1000 km from the origin; set `origin` if the first fix was wrong")
        return None

    def _centre_on(self, t: float, latitude: float, longitude: float) -> Earth:
        self.figure("origin_latitude", latitude)
        self.figure("origin_longitude", longitude)
        self._rival, self._last = Rival(), (t, 0j)
        return Earth(local_frame(latitude, longitude))

    def _refuse(self, why: str) -> None:
        self.count("rejected")
        self.warn(why)
