"""Whether an estimate can be trusted. Every estimator's `converged` is decided here."""

import math
from collections.abc import Iterable

DOUBTED = 5.0  # nats of a CUSUM statistic
_CHANCE_AGREEMENT = 0.05  # of a measurement with an estimate that is wrong
_SHARE_MEMORY = 50  # measurements
_LEAST_SHARE, _MOST_SHARE = 0.15, 0.8


class Agreement:
    """A CUSUM test on one source's verdicts: do they agree as often as they used to, or only by chance?"""

    def __init__(self, share: float = 0.7, chance: float = _CHANCE_AGREEMENT) -> None:
        self.share, self._chance = share, chance
        """The long-run share that agrees."""
        self.statistic = 0.0
        self.since, self.misses, self.judged = -math.inf, 0, 0
        """When the statistic last left zero, and the disagreements and all verdicts from then on."""
        self.agreed, self.agreed_at = 0, -math.inf

    @property
    def is_doubted(self) -> bool:
        return self.statistic >= DOUBTED

    def add(self, t: float, agrees: bool) -> float:
        """Gives the negative log-likelihood of a disagreement."""
        if self.statistic == 0:
            self.since, self.misses, self.judged = t, 0, 0
        if not self.is_doubted:
            self.share = max(self.share + (agrees - self.share) / _SHARE_MEMORY, _LEAST_SHARE)
        share = min(self.share, _MOST_SHARE)
        chance = min(self._chance, share / 2)
        odds = chance / share if agrees else (1 - chance) / (1 - share)
        self.statistic = min(max(self.statistic + math.log(odds), 0.0), 4 * DOUBTED)
        self.misses, self.judged = self.misses + (not agrees), self.judged + 1
        if agrees:
            self.agreed, self.agreed_at = self.agreed + 1, t
        return -math.log(1 - share)


class Integrity:
    """An estimate is converged when it has one mode, agrees with recent measurements, and is tight enough.

    Each aid votes True if its measurements fit, False if they do not, and None if it has none to judge by. Losing an
    aid does not by itself end convergence: a growing covariance does.
    """

    def __init__(self, max_sigma: float) -> None:
        self.max_sigma = max_sigma
        self.is_confirmed = False

    def converged(self, votes: Iterable[bool | None], sigma: float | None, modes: int = 1) -> bool:
        cast = set(votes)
        self.is_confirmed = modes == 1 and False not in cast and (self.is_confirmed or True in cast)
        return self.is_confirmed and sigma is not None and bool(sigma <= self.max_sigma)
