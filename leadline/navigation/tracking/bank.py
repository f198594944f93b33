"""Extended Kalman filters, one for each heading that is still possible. Roughly known beacons are states too."""

import math

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Floats
from leadline.navigation.particles import Particles, Spread, spread_of
from leadline.navigation.tracking import monte_carlo
from leadline.navigation.tracking.setting import Move, Reading, Setting, in_map

NORTH, EAST, TURN, SCALE, BIAS, TURN_SCALE, SPEED_SCALE, BEACONS = range(8)
_SECTORS = 12
_PRUNED = 25.0  # nats


class Bank:
    x: Floats
    P: Floats

    def __init__(self, setting: Setting, found: Particles, former: "Bank | None") -> None:
        """Start from a search's result, with the beacons as a `former` bank had refined them."""
        self._setting, rough = setting, np.flatnonzero(setting.sigmas)
        self._blocks = {int(number): BEACONS + 2 * k for k, number in enumerate(rough)}
        sectors = np.round(found.states[monte_carlo.TURN] * _SECTORS / math.tau) % _SECTORS
        sectors, self._hands = np.unique(np.array([sectors, found.states[monte_carlo.HAND]]), axis=1)
        spread, scale = found.spread(), float(found.weights @ found.states[monte_carlo.SCALE])
        x = np.append([spread.mean.real, spread.mean.imag, 0, scale, 0, 0, 0], setting.places[rough].view(np.float64))
        loose = 3 * spread.sigma + float(setting.sigmas.max())
        sigmas = [
            loose,
            loose,
            math.pi / _SECTORS,
            setting.scale_sigma,
            1,
            noise.TURN_SCALE_SIGMA,
            2 * noise.SPEED_SCALE_SIGMA,
        ]
        P = np.diag(np.append(sigmas, np.repeat(setting.sigmas[rough], 2)) ** 2)
        if former:
            x[BEACONS:], P[BEACONS:, BEACONS:] = (
                former.x[former.best, BEACONS:],
                former.P[former.best, BEACONS:, BEACONS:],
            )
        self.x, self.P = np.tile(x, (len(sectors), 1)), np.tile(P, (len(sectors), 1, 1))
        self.x[:, TURN] = sectors * math.tau / _SECTORS
        self._costs = np.zeros(len(sectors))

    @property
    def best(self) -> int:
        return int(np.argmin(self._costs))

    @property
    def _weights(self) -> Floats:
        weights = np.exp(-0.5 * self._costs)  # tempered, since the ranges' errors are not independent
        return np.asarray(weights / weights.sum())

    def move(self, move: Move) -> None:
        x, P = self.x, self.P
        step = in_map(move.displacement, x[:, TURN], self._hands) * (1 + x[:, SPEED_SCALE])
        F = np.tile(np.eye(BEACONS), (len(x), 1, 1))
        F[:, NORTH, TURN], F[:, EAST, TURN] = -step.imag, step.real
        F[:, NORTH, SPEED_SCALE], F[:, EAST, SPEED_SCALE] = step.real, step.imag
        F[:, TURN, BIAS], F[:, TURN, TURN_SCALE] = move.drift, move.turn
        x[:, NORTH] += step.real
        x[:, EAST] += step.imag
        x[:, TURN] += move.drift * x[:, BIAS] + move.turn * x[:, TURN_SCALE]
        P[:, :BEACONS] = F @ P[:, :BEACONS]
        P[:, :, :BEACONS] = P[:, :, :BEACONS] @ F.transpose(0, 2, 1)
        P[:, :3, :3] += np.diag([move.sigma**2, move.sigma**2, move.sigma_turn**2])

    def hear(self, reading: Reading) -> tuple[float, float, float]:
        """The reading's cost, its residual, and the variance of its prediction."""
        setting, x, P, block = self._setting, self.x, self.P, self._blocks.get(reading.beacon)
        place = x[:, block] + 1j * x[:, block + 1] if block else setting.places[reading.beacon]
        arms, scales = x[:, NORTH] + 1j * x[:, EAST] - place, np.exp(x[:, SCALE].clip(-2, 2))
        distances = np.hypot(abs(arms), reading.height) + 1e-9
        H, predicted = np.zeros_like(x), scales * distances
        H[:, NORTH], H[:, EAST], H[:, SCALE] = scales * arms.real / distances, scales * arms.imag / distances, predicted
        if block:
            H[:, block : block + 2] = -H[:, :2]
        PH = (P @ H[:, :, None])[:, :, 0]
        variances, (mean, sigma) = np.maximum((PH * H).sum(axis=1), 0), setting.moments(reading)
        # The arc leaves its tangent, so while the position is loose a range says less than its sigma.
        relative = P[:, NORTH, NORTH] + P[:, EAST, EAST]
        if block:
            relative = relative + sum(P[:, block + k, block + k] - 2 * P[:, k, block + k] for k in (NORTH, EAST))
        blurs = variances + 2 * (relative / distances) ** 2
        costs, weights = setting.weigh(reading, predicted, np.sqrt(blurs))
        gains = weights / (blurs + sigma**2)
        x += PH * (gains * (mean - predicted))[:, None]
        P -= gains[:, None, None] * PH[:, :, None] * PH[:, None, :]
        best, cost = self.best, -math.log(self._weights @ np.exp(-costs) + 1e-300)
        self._costs += costs
        self._prune()
        return cost, float(mean - predicted[best]), float(variances[best])

    def _prune(self) -> None:
        """Drop filters that are beaten, or that have become the same as the best."""
        best, x = self.best, self.x
        self._costs -= self._costs[best]
        if len(x) > 1:
            apart = abs(np.angle(np.exp(1j * (x[:, TURN] - x[best, TURN])))) > 0.5 * math.sqrt(self.P[best, TURN, TURN])
            kept = (self._costs < _PRUNED) & (apart | (self._hands != self._hands[best]) | (np.arange(len(x)) == best))
            self.x, self.P, self._hands, self._costs = x[kept], self.P[kept], self._hands[kept], self._costs[kept]

    def spread(self, block: int = NORTH) -> Spread:
        weights = self._weights
        mean, *between = spread_of(self.x[:, block] + 1j * self.x[:, block + 1], weights)
        within = weights @ self.P[:, [block, block, block + 1], [block, block + 1, block + 1]]
        return Spread(mean, *(within + between).tolist())

    def beacon(self, number: int) -> Spread | None:
        return self.spread(self._blocks[number]) if number in self._blocks else None

    def modes(self) -> list[tuple[complex, float]]:
        return [(self.spread().mean, 1.0)]

    def heading(self) -> tuple[float, float, float]:
        turn = float(self.x[self.best, TURN])
        between = np.angle(np.exp(1j * (self.x[:, TURN] - turn))) ** 2
        return turn, float(self._weights @ (between + self.P[:, TURN, TURN])), float(self._hands[self.best])

    def scale(self) -> float:
        return float(self.x[self.best, SCALE])
