"""The stage for position fixes, which also ties the filter to their frame."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from leadline.errors import LeadlineError
from leadline.navigation.estimators.channel import USUAL_SPAN, Channel
from leadline.navigation.estimators.integrity import Agreement
from leadline.navigation.estimators.state import FrameChange
from leadline.navigation.models import instruments, noise
from leadline.operators.ekf.sensor import Sensor
from leadline.operators.parameters import param
from leadline.streams.estimates import convergence_of, crs_of
from leadline.streams.messages import Fix

_VAGUE = 100.0  # times the errors so far, for a frame that only the fix at hand is to place
_SHOWS_NORTH = 8.0  # sigmas of travel from the first fix
_NORTH_SIGMA = 0.5  # rad
_LEAST_RIVAL, _MOST_SUPPORT = 3, 20  # fixes


@dataclass
class _Rival:
    """Refused fixes that agree with each other and with the motion."""

    since: float
    miss: complex
    count: int = 1


class FixStage(Sensor):
    """Measure the position. The first fix moves the whole map into its frame; without a compass, later ones turn it."""

    wander: float = param(
        noise.FIX_WANDER, "The size of the error that wanders, in sigmas of a fix", minimum=0, maximum=100
    )

    reads, residual_size = ("north", "east"), 2
    linearise = staticmethod(instruments.fix)

    def start(self) -> None:
        self._rival: _Rival | None = None
        self._support, self._placed_frame = 0, False

    def on_fix(self, fix: Fix) -> None:
        if fix.north is None or fix.east is None:
            raise LeadlineError("this fix has no north and east: put a local_fix node before the filter")
        if not self.is_current(fix):
            return
        ekf, channel = self.ekf, self.channels[0] if self.channels else self.open_channel(2)
        reading, sigma = (fix.north, fix.east), noise.stated(fix.sigma, self.sigma or noise.FIX_SIGMA)
        if not ekf.position_is_referenced:
            ekf.convergence = convergence_of(fix)
            if ekf.heading_is_referenced and abs(ekf.convergence) > 1e-9:
                ekf.change_frame(FrameChange(-ekf.convergence, ekf.state.position()), announced=False)
            self._place_frame(channel, fix.t, reading, sigma)
        elif self._lacks_north and not self._find_north(channel, fix.t, reading, sigma):
            self.count("held until the heading is known")
            channel.keep(fix.t, reading, sigma, 1.0, USUAL_SPAN * sigma)
        else:
            self._update(channel, fix.t, reading, sigma)
        if not self._lacks_north:
            ekf.crs = ekf.crs or crs_of(fix)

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
        vague = _VAGUE * (sigma + math.sqrt(P[0, 0] + P[1, 1]))
        ekf.change_frame(FrameChange(shift=self._miss(channel, t, reading, sigma), shift_sigma=vague))
        ekf.position_is_referenced, ekf.first_fix = True, complex(*reading)
        self.tell(t, channel.update(t, reading, sigma, share=1.0), sigma)
        self.agreement, self._support, self._placed_frame = Agreement(), 1, True
        self.agreement.add(t, True)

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

    def _update(self, channel: Channel, t: float, reading: tuple[float, float], sigma: float) -> None:
        if t - self.agreement.agreed_at > self.timeout and self._rival is None:
            self._support, self._placed_frame = 0, False
        verdict, rival = self.take(t, reading, sigma), self._rival
        miss, noise_sigma = complex(*verdict.residual), channel.noise.factor * sigma
        if verdict.inlier:
            self._rival, self._support = None, self._support + 1
        elif rival is None or abs(miss - rival.miss) > self.gate / 2 * noise_sigma:
            self._rival = _Rival(t, miss)
        else:
            rival.miss, rival.count = miss, rival.count + 1
            if rival.count >= max(min(self._support + 1, _MOST_SUPPORT), _LEAST_RIVAL):
                self._rival = None
                if self._placed_frame and self._support < _MOST_SUPPORT:
                    self._place_frame(channel, t, reading, sigma)
                else:
                    self.ekf.relocate(
                        miss, 0.0, np.diag([abs(miss) ** 2, abs(miss) ** 2, 0.0]), self.agreement.agreed_at
                    )
                    self.agreement, self._support = Agreement(), rival.count

    def agrees(self) -> bool | None:
        if self.ekf.position_is_referenced and self._lacks_north:
            return False
        return super().agrees()

    def finish(self) -> None:
        if self.channels and self._lacks_north:
            self.warn(
                "there is no compass, and the fixes lie too close together to show north: the track may be turned"
            )
