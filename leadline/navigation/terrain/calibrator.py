"""When to run the patch test beside the particles, and whether to believe it."""

import math

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.terrain import localiser as particles
from leadline.navigation.terrain.localiser import Cast, Localiser, Tuning
from leadline.navigation.terrain.matching import Ping
from leadline.navigation.terrain.patch_test import (
    EAST,
    FAULTY,
    NORTH,
    ORDINARY,
    ROLL,
    SPEED_SCALE,
    TIDE,
    YAW,
    Fit,
    PatchTest,
    Swath,
    corrected,
)

_FIRST, _GROWTH, _LONGEST_WAIT = 3.0, 0.4, 20.0  # patches of travel; the share of all travel; patches
_DECISIVE = 10.0  # nats
_STANDS_OUT = 3.0  # sigmas, of the estimate and of the ordinary prior
_FITS = 1.5  # times the map's usual error
_MOST_SEARCHES = 6  # in vain, one after the other


class Calibrator:
    def __init__(self, tuning: Tuning) -> None:
        self._tuning, self.swath = tuning, Swath(tuning.patch)
        self._ordinary = ORDINARY.copy()
        self._ordinary[[YAW, TIDE]] = max(ORDINARY[YAW], tuning.heading_sigma), tuning.tide_sigma + 1e-3
        self._due, self._searches = _FIRST * tuning.patch, 0
        self.values = np.zeros(len(ORDINARY))
        """The faults that are being taken out."""
        self.last: Fit | None = None
        self.objects = False
        """Whether the last test found the soundings to fit nowhere as well as the map should let them."""

    def corrected(self, ping: Ping) -> Ping:
        return corrected(ping, self.values) if self.values[ROLL:].any() else ping

    def seed(self, localiser: Localiser) -> None:
        localiser.particles.states += self.values[[YAW, SPEED_SCALE, TIDE], None]

    def review(self, cast: Cast, localiser: Localiser, start: complex, sigma: float, travel: complex) -> Fit | None:
        """Test, if it is time to. Gives a fit from which the particles should start again.

        The vehicle was within a `sigma` of `start`, and has made `travel` since by dead reckoning.
        """
        tuning, travelled = self._tuning, self.swath.travelled
        if travelled < self._due:
            return None
        self._due = travelled + min(max(_GROWTH * travelled, tuning.patch), _LONGEST_WAIT * tuning.patch)
        test = PatchTest(cast, self.swath.soundings(), tuning.resolution, tuning.patch, tuning.map_sigma)
        here, spread, faulty = self.values.copy(), localiser.particles.spread(), np.maximum(FAULTY, self._ordinary)
        here[[NORTH, EAST]] = spread.mean.real, spread.mean.imag
        here[[YAW, SPEED_SCALE, TIDE]] = (localiser.particles.states @ localiser.particles.weights)[
            [particles.YAW, particles.SCALE, particles.TIDE]
        ]
        sound, free = test.fit(here, self._ordinary), test.fit(here, faulty)
        if sound is None or free is None:
            return None
        fits = [free]
        if free.misfit > _FITS * tuning.map_sigma and self._searches < _MOST_SEARCHES:
            fits = sorted([free, *test.search(start, sigma, travel, faulty)], key=lambda fit: fit.cost)
        best = self._narrowed(test, fits[0], faulty)
        self.objects = min(best.misfit, sound.misfit) > 2 * _FITS * tuning.map_sigma
        self._searches = (self._searches + 1) * (best.misfit > _FITS * tuning.map_sigma)
        rivals = [fit for fit in fits if abs(fit.place - best.place) > tuning.patch / 2]
        is_clear = best.place_sigma < tuning.patch / 4 and all(fit.cost > fits[0].cost + _DECISIVE for fit in rivals)
        is_apart = abs(best.place - spread.mean) > max(
            _STANDS_OUT * math.hypot(best.place_sigma, spread.sigma), tuning.resolution
        )
        if self.objects or not is_clear or not (is_apart or best.cost < sound.cost - _DECISIVE):
            self.last = sound if localiser.proven else self.last
            return None
        faults = np.where(self._faults(best), best.values, 0.0)
        is_news = (abs(faults - self.values) > _STANDS_OUT * np.maximum(best.sigmas, self._ordinary / 2)).any()
        self.values, self.last = faults, best
        if is_news and not is_apart:  # the map has borne this place out, and need not do so again
            localiser.particles.positions += best.place - spread.mean
            localiser.particles.states += (best.values - here)[[YAW, SPEED_SCALE, TIDE], None]
        return best if is_apart else None

    def _faults(self, fit: Fit) -> Floats:
        is_fault = abs(fit.values) > np.maximum(_STANDS_OUT * fit.sigmas, _STANDS_OUT * self._ordinary)
        is_fault[:YAW] = False
        return np.asarray(is_fault)

    def _narrowed(self, test: PatchTest, free: Fit, faulty: Floats) -> Fit:
        """The same with only those calibrations free that stand out."""
        return test.fit(free.values, np.where(self._faults(free), faulty, self._ordinary)) or free
