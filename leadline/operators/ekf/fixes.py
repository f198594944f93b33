"""The stage for position fixes, which also ties the filter to their frame."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from leadline.errors import LeadlineError
from leadline.navigation.estimators.channel import USUAL_SPAN, Channel
from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.integrity import Rival, Watch
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.estimators.state import FrameChange
from leadline.navigation.models import instruments, noise
from leadline.navigation.rows import Rows
from leadline.operators.contract import takes_late
from leadline.operators.ekf.sensor import Sensor, SensorInSmoother
from leadline.operators.parameters import param
from leadline.streams.estimates import CheckedFix, convergence_of, crs_of
from leadline.streams.messages import Fix, Message

_VAGUE = 100.0  # times the errors so far, for a frame that only the fix at hand is to place
_SHOWS_NORTH = 8.0  # sigmas of travel from the first fix
_NORTH_SIGMA = 0.5  # rad
_LOCKED = 2.0  # s since the last velocity


class FixStage(Sensor):
    """Measure the position. The first fix moves the whole map into its frame; without a compass, later ones turn it."""

    wander: float = param(
        noise.FIX_WANDER, "The size of the error that wanders, in sigmas of a fix", minimum=0, maximum=100
    )
    wander_time: float = param(noise.FIX_WANDER_TIME, "The correlation time of that error, s", above=0)
    launch: tuple[float, float] | None = param(
        None, "North and east of the start, where no fix gives it, m", minimum=-1e8, maximum=1e8
    )
    launch_sigma: float = param(noise.FIX_SIGMA, "The error of that, m", above=0, maximum=1e5)

    reads, residual_size, _unit = ("north", "east"), 2, "m"
    linearise, outliers_are_a_fault = staticmethod(instruments.fix), True

    def start(self) -> None:
        self._rival, self._crs = Rival(), ""
        self._placed_at, self._frozen = -math.inf, Rows(("t", "north", "east", "sigma"))
        self._last: tuple[tuple[float, float], complex] | None = None
        """The last reading, and the dead reckoning when it first came."""

    def _settles(self) -> bool:
        return self.launch is not None

    def settle(self) -> None:
        if self.launch and not self.ekf.position_is_referenced and self.ekf.began < math.inf:
            self.on_fix(Fix(self.ekf.began, *self.launch, sigma=self.launch_sigma))

    def noise(self, fix: Fix) -> float:
        return noise.stated(fix.sigma, self.sigma or noise.FIX_SIGMA)

    @takes_late
    def on_fix(self, fix: Fix) -> None:
        if fix.north is None or fix.east is None:
            raise LeadlineError("this fix has no north and east: put a local_fix node before the filter")
        if self._screen.is_copy(fix) or not self.is_current(fix):
            return
        ekf, channel = self.ekf, self.channels[0] if self.channels else self.open_channel(2)
        reading, sigma = (fix.north, fix.east), self.noise(fix)
        is_repeat, crs = self._last is not None and reading == self._last[0], crs_of(fix)
        self._last = self._last if self._last and is_repeat else (reading, ekf.reckoned)
        has_moved = abs(ekf.reckoned - self._last[1]) > sigma / 2 if ekf.measures_motion else None
        if self._screen.is_frozen(fix.t, reading, has_moved=has_moved):
            if ekf.smooths:
                self._frozen.add((fix.t, *reading, sigma))
            return
        has_new_origin, self._crs = bool(crs and self._crs and crs != self._crs), crs
        if has_new_origin or not ekf.position_is_referenced:
            turn, ekf.convergence, ekf.crs = ekf.convergence - convergence_of(fix), convergence_of(fix), ""
            if ekf.heading_is_referenced and abs(turn) > 1e-9:
                ekf.change_frame(FrameChange(turn, ekf.state.position()), announced=False)
            self._place_frame(channel, fix.t, reading, sigma)
        elif self._lacks_north and not self._find_north(channel, fix.t, reading, sigma):
            self.count("held until the heading is known")
            channel.keep(fix.t, reading, sigma, 1.0, USUAL_SPAN * sigma)
        else:
            self._update(channel, fix.t, reading, sigma, is_repeat)
        if not self._lacks_north:
            ekf.crs = ekf.crs or crs

    @property
    def _lacks_north(self) -> bool:
        """Whether the track has a shape, but one that may still be turned against the fixes."""
        ekf = self.ekf
        return not ekf.heading_is_referenced and (ekf.measures_motion or (ekf.awaits_motion and ekf.driver is None))

    @staticmethod
    def _miss(channel: Channel, t: float, reading: tuple[float, float], sigma: float) -> complex:
        return complex(*channel.linearise(t, np.array([reading]), sigma).y)

    def _place_frame(self, channel: Channel, t: float, reading: tuple[float, float], sigma: float) -> None:
        ekf, P = self.ekf, self.state.P
        channel.forget()  # earlier fixes placed it wrongly
        vague = _VAGUE * (sigma + math.sqrt(P[0, 0] + P[1, 1]))
        ekf.change_frame(FrameChange(shift=self._miss(channel, t, reading, sigma), shift_sigma=vague))
        ekf.position_is_referenced, ekf.first_fix = True, complex(*reading)
        self.tell(t, channel.update(t, reading, sigma, share=1.0))
        self._watch, self._rival, self._placed_at = Watch(), Rival(), t
        self._watch.agreement.add(t, True)
        self._rival.agree()

    def _find_north(self, channel: Channel, t: float, reading: tuple[float, float], sigma: float) -> bool:
        """Turn the frame once the vehicle has gone far enough from the first fix to show its direction."""
        first = self.ekf.first_fix or 0j
        true = complex(*reading) - first
        ours = true - self._miss(channel, t, reading, sigma)
        if min(abs(true), abs(ours)) < _SHOWS_NORTH * sigma:
            return False
        self.ekf.change_frame(FrameChange(cmath.phase(true / ours), first, angle_sigma=_NORTH_SIGMA))
        self.ekf.heading_is_referenced = True
        return True

    def _update(self, channel: Channel, t: float, reading: tuple[float, float], sigma: float, is_repeat: bool) -> None:
        verdict, rival = self.take(t, reading, sigma), self._rival
        miss, agreed_at = complex(*verdict.residual), self._watch.agreement.agreed_at
        # Soon after the first fix, only fixes speak for the frame. Later the motion since then does too.
        is_young = t - self._placed_at <= self.timeout
        if verdict.inlier:
            rival.agree(not is_repeat)
        elif rival.wins(t, miss, self.gate / 2 * verdict.noise, by_count=is_young):
            if is_young:
                self._place_frame(channel, t, reading, sigma)
                return
            self.ekf.relocate(miss, 0.0, np.diag([abs(miss) ** 2, abs(miss) ** 2, 0.0]), agreed_at)
            text = f"From t={rival.since:.1f} its fixes lay {abs(miss):.3g} m from the track, and no ordinary fault"
            self.diagnose("misfit", "fix", abs(miss), f"{text} explains that. The track was moved to them.")
            self._watch, self._rival, self._disputed = Watch(), Rival(), 0

    def restarted(self) -> None:
        super().restarted()
        self._rival.agree()

    def agrees(self) -> bool | None:
        if self.ekf.position_is_referenced and self._lacks_north:
            return False
        return super().agrees()

    def finish(self) -> None:
        if self.channels and self._lacks_north:
            self.warn(
                "there is no compass, and the fixes lie too close together to show north: the track may be turned"
            )

    def in_smoother(self, measurements: Measurements, smoother: Smoother) -> SensorInSmoother:
        return _SmoothedFixes(measurements, smoother, self._frozen)


class UsblStage(FixStage):
    """The same for acoustic fixes, whose errors wander within seconds, grow with depth, and come late and in bursts."""

    outliers: float = param(0.1, "The share of false fixes to expect", minimum=0, maximum=0.9)
    wander_time: float = param(noise.USBL_WANDER_TIME, "The correlation time of the error that wanders, s", above=0)
    clock_sigma: float = param(1.5, "The prior error of its stamps, s", minimum=0, maximum=100)
    angle_sigma: float = param(
        noise.USBL_ANGLE_SIGMA, "Error of its bearings, for fixes that state no sigma, rad", minimum=0, maximum=1
    )

    def start(self) -> None:
        super().start()
        self._course, self._has_turned = 0j, False

    def added_variance(self) -> float:
        """Late stamps show only once a measured velocity has turned. Until then its noise passes for that."""
        ekf = self.ekf
        if not self._has_turned and ekf.time - ekf.velocity_measured_at < _LOCKED:
            self._course = self._course or ekf.velocity
            self._has_turned = (ekf.velocity * self._course.conjugate()).real < abs(self._course) ** 2 / 2
        return super().added_variance() + (0.0 if self._has_turned else abs(self.clock_sigma * ekf.velocity) ** 2)

    def noise(self, fix: Fix) -> float:
        """The vehicle's depth is the least that the range can be. The ship's place is not known here."""
        depth = self.ekf.pose_at(fix.t).depth if fix.depth is None else fix.depth
        return noise.stated(fix.sigma, math.hypot(self.sigma or noise.USBL_SIGMA, self.angle_sigma * depth))


class _SmoothedFixes(SensorInSmoother):
    _is_sampled = False

    def __init__(self, measurements: Measurements, smoother: Smoother, frozen: Rows) -> None:
        super().__init__(measurements, smoother)
        self._frozen = frozen

    def messages(self) -> Iterator[Message]:
        yield from super().messages()
        own, x, frozen = self.measurements, self.smoother.x, self._frozen.table()
        at = own.values_at_sensor(x)
        places = np.append(at[:, 0] + 1j * at[:, 1], self.smoother.track.positions(x, frozen[:, 0]))
        verdicts = np.where(own.inliers(x), "inlier", np.where(own.usable, "outlier", "unused")).tolist()
        rows = np.vstack([np.column_stack([own.t, own.readings, own.stated]), frozen])
        for k in np.argsort(rows[:, 0], kind="stable").tolist():
            t, north, east, sigma = rows[k].tolist()
            verdict: Any = verdicts[k] if k < len(verdicts) else "frozen"
            miss = complex(north, east) - complex(places[k])
            by_north, by_east = (None, None) if verdict == "unused" else (miss.real, miss.imag)
            yield CheckedFix(t, own.channel.name, north, east, verdict, by_north, by_east, sigma)
