"""Whether an estimate can be trusted. Every estimator's `converged` is decided here."""

import math
from collections.abc import Iterable, Iterator, Sequence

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


class Steadiness:
    """The mean of one source's recent innovations. Errors that are correlated do not average to nothing."""

    _RATE = 0.1  # of each new innovation
    _CHANCE = _RATE / (2 - _RATE)  # the variance of the mean of white ones
    _ALARM, _USUAL = 25.0, 4.0  # times that

    def __init__(self) -> None:
        self._mean: list[float] = []
        self._square = self._unit = 0.0
        self.since = math.inf
        """When the misfit became steady, if it is."""

    def add(self, t: float, innovation: Sequence[float], sigma: float, metres: float) -> None:
        """`sigma` is the innovation's, and `metres` the error of position that one unit of it stands for."""
        before = self._mean or [0.0] * len(innovation)
        self._mean = [mean + self._RATE * (part / sigma - mean) for mean, part in zip(before, innovation, strict=True)]
        self._square, self._unit = math.hypot(*self._mean) ** 2, (sigma * metres) ** 2
        self.since = min(self.since, t) if self._square > self._ALARM * self._CHANCE else math.inf

    @property
    def variance(self) -> float:
        """To add to the position's, m^2. The filter has absorbed as much of a steady error again as it shows."""
        return 2 * self._unit * max(self._square - self._USUAL * self._CHANCE * len(self._mean), 0.0)


class Rival:
    """Refused positions that agree with each other and with the motion. It wins only by outlasting a burst."""

    _LONGEST_BURST, _LEAST_COUNT = 60.0, 3  # s, and measurements

    def __init__(self) -> None:
        self.miss, self.count, self.since = 0j, 0, math.inf
        self.support = 0
        """The measurements that have agreed with the estimate instead."""

    def agree(self, is_news: bool = True) -> None:
        self.count, self.since, self.support = 0, math.inf, self.support + is_news

    def wins(self, t: float, miss: complex, tolerance: float, by_count: bool = False) -> bool:
        """Add a refused measurement, by how far it lies from the estimate.

        `by_count` is for an estimate that rests on nothing but its own few measurements.
        """
        if not self.count or abs(miss - self.miss) > tolerance:
            self.count, self.since = 0, t
        self.miss, self.count = miss, self.count + 1
        outnumbers = by_count and self.count > self.support
        return self.count >= self._LEAST_COUNT and (outnumbers or t - self.since >= self._LONGEST_BURST)


class Probation:
    """After a large correction the estimate rests on a few measurements, which may all be false. For a while its
    covariance also covers where it was before."""

    _TIME, _LARGE = 20.0, 3.0  # s; the factor by which the sigma fell
    _AGAIN = 300.0  # s

    def __init__(self) -> None:
        self._sigma, self._corrections, self._until, self._frame = 0.0, 0j, -math.inf, -1
        self._jump, self._jump_until, self._wait = 0.0, -math.inf, self._TIME

    def relocated(self, t: float, jump: float) -> None:
        """A vehicle that has to be found again and again has a fault that nothing has explained."""
        self._wait = 2 * self._wait if t < self._jump_until + self._AGAIN else self._TIME
        self._jump, self._jump_until = jump, t + self._wait

    def after_jump(self, t: float) -> float:
        return self._jump**2 if t < self._jump_until else 0.0

    def variance(self, t: float, sigma: float, corrections: complex, frame: int) -> float:
        """`corrections` is the position less the sum of all motion."""
        if frame != self._frame:
            self._frame, self._until = frame, -math.inf
        elif self._sigma > self._LARGE * sigma and t >= self._until:
            self._until = t + self._TIME
        self._sigma = sigma
        if t < self._until:
            return abs(corrections - self._corrections) ** 2
        self._corrections = corrections
        return 0.0


class Watch:
    """One source of position, or one beacon: whether it agrees with the estimate, and if not, for how long."""

    _DISPUTE = 20.0  # s of disagreement that call for an explanation

    def __init__(self, share: float = 0.7) -> None:
        self.agreement, self.steadiness = Agreement(share), Steadiness()
        self._heard_at, self._miss = -math.inf, 0.0

    def add(self, t: float, inlier: bool, innovation: Sequence[float], sigma: float, metres: float) -> float:
        """Gives the negative log-likelihood of a disagreement."""
        if inlier:
            self.steadiness.add(t, innovation, sigma, metres)
        self._heard_at, self._miss = t, 0.0 if inlier else metres * math.hypot(*innovation)
        return self.agreement.add(t, inlier)

    def troubles(self) -> Iterator[tuple[str, float]]:
        """Each with the time since which it holds."""
        agreement = self.agreement
        is_long = self._heard_at - agreement.since >= self._DISPUTE or agreement.misses > agreement.agreed
        if agreement.is_doubted and is_long:
            yield "refused", agreement.since
        if self.steadiness.since < math.inf:
            yield "steady", self.steadiness.since

    @property
    def variance(self) -> float:
        """To add to the position's, m^2: in a dispute, either side may be right."""
        return self.steadiness.variance + (self._miss**2 / 4 if self.agreement.is_doubted else 0.0)

    def restart(self) -> None:
        self.agreement.statistic, self.steadiness = 0.0, Steadiness()
