"""Echoes from walls as factors of the smoother. Each has its own time, so smoothing undoes motion distortion anew."""

import math

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask, Points
from leadline.navigation.geometry import wrap
from leadline.navigation.noise import SONAR_YAW_SIGMA
from leadline.navigation.robust import Cauchy, Loss, Shared
from leadline.navigation.smoothing import Track
from leadline.navigation.walls.segments import Evidence, Segment

_VAGUE = 1e3


class WallFactor:
    def __init__(self, track: Track, rows: Floats) -> None:
        """`rows` hold t, wall number from 0 up, bearing, range, sigma, the wall's normal on board, the echo's
        thickness, and its share of its line."""
        self._track = track
        t, walls, self._bearings, self._ranges, self._stated, normals, self._thicknesses, self._parts = rows.T
        self.walls = walls.astype(np.int64)
        self.mounting = int(track.add([0.0], [SONAR_YAW_SIGMA])[0])
        self.surface = int(track.add([0.0], [0.2])[0])
        """Where in a thick echo the wall lies, in thicknesses beyond its middle. It depends on sonar and wall."""
        self._before, self._share = track.between(t)
        _, arms, hits = self._hits(track.x)
        counts = np.bincount(self.walls)

        def mean(values: Points) -> Points:
            return np.asarray(
                (np.bincount(self.walls, values.real) + 1j * np.bincount(self.walls, values.imag)) / counts
            )

        self._anchors = mean(hits)
        thetas = np.angle(mean(arms / self._ranges * np.exp(1j * (normals - self._bearings))))
        self._blocks = np.array([track.add([0.0, theta], [_VAGUE, _VAGUE])[0] for theta in thetas.tolist()])
        self.factor = 1.0
        self.loss: Loss = Cauchy()
        self._wire()

    def _wire(self) -> None:
        before, block = self._before, self._blocks[self.walls]
        self.columns: Indices = np.column_stack(
            [
                *(before + k for k in range(6)),
                block,
                block + 1,
                np.full_like(block, self.mounting),
                np.full_like(block, self.surface),
            ]
        )

    def _hits(self, x: Floats) -> tuple[Points, Points, Points]:
        """Where the vehicle was, the way to each echo, and the echo."""
        before, share = self._before, self._share
        north, east, heading = ((1 - share) * x[before + k] + share * x[before + 3 + k] for k in range(3))
        arms = (self._ranges + x[self.surface] * self._thicknesses) * np.exp(
            1j * (heading + x[self.mounting] + self._bearings)
        )
        return north + 1j * east, arms, north + 1j * east + arms

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        _, arms, hits = self._hits(x)
        block, share, sigmas = self._blocks[self.walls], self._share, self.factor * self._stated
        normal = np.exp(1j * x[self._blocks + 1])[self.walls]
        local = (hits - self._anchors[self.walls]) * normal.conj()
        by_pose = [normal.real, normal.imag, -(arms * normal.conj()).imag]
        parts = [weight * part for weight in (1 - share, share) for part in by_pose]
        J = np.column_stack(
            [
                *parts,
                -np.ones(len(share)),
                local.imag,
                by_pose[2],
                self._thicknesses * (arms * normal.conj()).real / abs(arms),
            ]
        )
        return (local.real - x[block]) / sigmas, J / sigmas[:, None]

    def inliers(self) -> Mask:
        return abs(self.linearise(self._track.x)[0]) < 3

    def fit_noise(self) -> None:
        spread = 1.48 * float(np.median(abs(self.linearise(self._track.x)[0]))) * self.factor
        self.factor = min(max(spread, 0.05), 20.0)
        self.soften(2.0)

    def soften(self, scale: float) -> None:
        """The echoes of one line err together, so between them they count as one measurement."""
        self.loss = Shared(Cauchy(scale), self._parts)

    def carry(self, turn: complex, shift: complex) -> None:
        self._anchors = turn * self._anchors + shift
        self._track.x[self._blocks + 1] += np.angle(turn)

    def segments(self) -> dict[int, Segment]:
        """Each wall as far as its echoes reach, a few strays aside."""
        x, inliers, found = self._track.x, self.inliers(), {}
        hits = self._hits(x)[2]
        for wall in np.unique(self.walls[inliers]).tolist():
            offset, theta = x[self._blocks[wall] : self._blocks[wall] + 2].tolist()
            point = complex(self._anchors[wall]) + offset * complex(math.cos(theta), math.sin(theta))
            along = ((hits[inliers & (self.walls == wall)] - point) * np.exp(-1j * theta)).imag
            found[wall] = Segment(point, theta, *np.quantile(along, [0.005, 0.995]).tolist())
        return found

    def merge_repeats(self) -> bool:
        """Make one wall of two that now lie on each other. False if there were none."""
        segments, merged = self.segments(), False
        order = sorted(segments, key=lambda wall: segments[wall].start - segments[wall].end)
        for position, wall in enumerate(order):
            rows, own = self.walls == wall, segments[wall]
            tolerance = 3 * self.factor * float(np.median(self._stated[rows]))
            for longer in order[:position]:
                other = segments.get(longer)
                if other and abs(wrap(other.theta - own.theta)) < 0.2 and other.gap_to(own) < 0:
                    low, high = own.span_of(other)
                    if (
                        all(
                            abs(other.local(own.at(end)).real) < tolerance
                            for end in (max(low, own.start), min(high, own.end))
                        )
                        and abs(wrap(other.theta - own.theta)) * (own.end - own.start) < 2 * tolerance
                    ):
                        self.walls[rows], merged = longer, True
                        del segments[wall]
                        break
        self._wire()
        return merged

    def evidence(self) -> dict[int, Evidence]:
        eyes, _, hits = self._hits(self._track.x)
        rows = {wall: (segment, self.walls == wall) for wall, segment in self.segments().items()}
        return {
            wall: Evidence(segment, eyes[own], hits[own], float(np.median(self._stated[own])))
            for wall, (segment, own) in rows.items()
        }
