"""3D evidence octrees that share whatever they have in common (Fairfield and Wettergreen, section IV)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from leadline.errors import LeadlineError
from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.terrain import octree_kernels as kernels
from leadline.navigation.terrain.casting import over_poses

MAX_LEVEL = 26
MAX_OCCUPIED = 100_000_000
MAX_ROWS = 2**27
_SPARED = 1.5  # voxels before its end that a ray leaves alone, since at a grazing angle they hold seabed too
_OCTANTS = np.array([(i, j, k) for i in (0, 1) for j in (0, 1) for k in (0, 1)])


class Forest:
    """The storage that trees share: flat arrays, laid out as `octree_kernels` describes."""

    def __init__(self, resolution: float, origin: Floats, crs: str = "") -> None:
        self.resolution, self.crs = resolution, crs
        self.origin = np.round(origin / resolution) * resolution
        self.nodes, self.bricks = np.zeros((1, 8), np.int32), np.zeros((1, 64), np.int8)
        self.marks, self.pools = np.zeros((2, 1), np.int32), np.array([[1, 0, 0], [1, 0, 0]])

    @property
    def store(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Indices]:
        return self.nodes, self.bricks, self.marks, self.pools

    @property
    def nbytes(self) -> int:
        return self.nodes.nbytes + self.bricks.nbytes + self.marks.nbytes

    def reserve(self, nodes: int, bricks: int) -> None:
        """Make sure that so many more rows can be had."""
        needed = self.pools[:, 2] + [nodes + 1, bricks + 1]
        if needed.max() > MAX_ROWS:
            raise ValueError(f"the map has outgrown {MAX_ROWS:,} blocks: set a coarser resolution")
        if needed[0] > len(self.nodes):
            self.nodes = np.pad(self.nodes, ((0, int(1.5 * needed[0]) - len(self.nodes)), (0, 0)))
        if needed[1] > len(self.bricks):
            self.bricks = np.pad(self.bricks, ((0, int(1.5 * needed[1]) - len(self.bricks)), (0, 0)))
        if (missing := max(len(self.nodes), len(self.bricks)) - self.marks.shape[1]) > 0:
            self.marks = np.pad(self.marks, ((0, 0), (0, missing)))

    def cast(self, trees: "list[Octree]", poses: Floats, beams: Floats) -> Floats:
        """`Terrain.cast` with a tree for each pose, or one for all."""
        roots = np.ascontiguousarray(
            np.broadcast_to([(tree.root, tree.level) for tree in trees], (len(poses), 2))
        ).copy()
        ranges, frame = np.empty((len(poses), len(beams))), np.append(self.origin, self.resolution)
        over_poses(lambda p: kernels.cast(*self.store[:3], roots[p], frame, poses[p], beams, ranges[p]), *ranges.shape)
        return ranges


@dataclass
class Octree:
    forest: Forest
    root: int = 0
    level: int = 4
    roughness: ClassVar[float] = 0.45

    @property
    def resolution(self) -> float:
        return self.forest.resolution

    @property
    def crs(self) -> str:
        return self.forest.crs

    def copy(self) -> "Octree":
        """In O(1). Call `release` when done with it."""
        if self.root > 0:
            self.forest.marks[0, self.root] += 2
        return Octree(self.forest, self.root, self.level)

    def release(self) -> None:
        kernels.release(*self.forest.store, self.root, self.level)
        self.root = 0

    def cast(self, poses: Floats, beams: Floats) -> Floats:
        return self.forest.cast([self], poses, beams)

    def insert(self, origin: Floats, ends: Floats, beamwidth: float) -> None:
        """Add the evidence of beams from `origin`: free space within each cone, and an occupied cap."""
        forest = self.forest
        origin = (origin - forest.origin) / forest.resolution
        ends = kernels.cone_caps(
            origin, np.ascontiguousarray((ends - forest.origin) / forest.resolution), beamwidth / 2
        )
        while max(abs(origin).max(), abs(ends).max(initial=0)) + 2 >= 1 << self.level - 1:
            self._grow()
        bricks = int(abs(ends - origin).sum() / 4) + 5 * len(ends)
        forest.reserve(bricks + 4 * self.level * len(ends) + 1, bricks)
        self.root = kernels.own_node(*forest.store, self.root, self.level)
        kernels.insert(*forest.store, self.root, self.level, origin, ends, _SPARED)

    def _grow(self) -> None:
        """Double the span about the same centre: each octant moves to the inner corner of a new one."""
        if self.level >= MAX_LEVEL:
            raise ValueError(
                f"a beam lies over {2 ** (MAX_LEVEL - 1) * self.resolution:.3g} m from the start of the map"
            )
        forest = self.forest
        forest.reserve(9, 0)
        self.root = kernels.own_node(*forest.store, self.root, self.level)
        for octant, child in enumerate(forest.nodes[self.root].tolist()):
            if child:
                row = forest.nodes[self.root, octant] = kernels.own(*forest.store, 0, 0)
                forest.nodes[row, 7 - octant] = child
                forest.marks[0, row] |= forest.marks[0, child] & 1 if child > 0 else child < -128
        self.level += 1

    def _solid_leaves(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The level, references and lowest voxels of the cubes and bricks that may be occupied."""
        nodes, _, marks, _ = self.forest.store
        references, corners = np.array([self.root]), np.full((1, 3), -(1 << self.level - 1))
        for level in range(self.level, 1, -1):
            deeper = references > 0
            deeper[deeper] = marks[int(level == 2), references[deeper]] & 1
            if (leaves := (references < -128) | (deeper & (level == 2))).any():
                yield level, references[leaves], corners[leaves]
            if level > 2:
                corners = (corners[deeper, None] + (_OCTANTS << level - 1)).reshape(-1, 3)
                references = nodes[references[deeper]].ravel()

    def occupied(self) -> np.ndarray:
        """The indices of the occupied voxels, a row each."""
        found = [np.zeros((0, 3), np.int32)]
        for level, references, corners in self._solid_leaves():
            if (whole := references < 0).any():
                if int(whole.sum()) << 3 * level > MAX_OCCUPIED:
                    raise LeadlineError(f"the map has over {MAX_OCCUPIED:,} occupied voxels: build it coarser")
                found.append((corners[whole, None] + np.indices((1 << level,) * 3).reshape(3, -1).T).reshape(-1, 3))
            bricks, *within = np.nonzero(self.forest.bricks[references[~whole]].reshape(-1, 4, 4, 4) > 0)
            found.append(corners[~whole][bricks] + np.column_stack(within))
        return np.vstack(found, dtype=np.int32, casting="unsafe")

    def compacted(self, lossy: bool = False) -> "Octree":
        """A copy in storage of its own, in which each cube of equal voxels is one reference.

        `lossy` first rounds the evidence to occupied, free or unknown, and calls a brick free if any of it is and
        none is occupied. Rays give the same ranges either way.
        """
        source, levels = self.forest, [np.array([self.root], np.int32)]
        for _ in range(self.level, 2, -1):
            levels.append(source.nodes[levels[-1][levels[-1] > 0]].ravel())
        packed = Forest(source.resolution, source.origin, source.crs)
        nodes = [packed.nodes]
        below: np.ndarray = np.zeros(0, np.int32)
        for level, references in enumerate(reversed(levels), 2):
            if lossy:
                references = np.where(references < 0, -128 - kernels.HIT * np.sign(-128 - references), references)
            if level == 2:
                rows = source.bricks[references[references > 0]]
                if lossy:
                    rows = np.sign(rows)
                    empty = rows.max(axis=1, initial=0) <= 0
                    rows[empty] = rows[empty].min(axis=1, keepdims=True, initial=0)
                    rows *= kernels.HIT
                uniform, whole = (
                    (rows == rows[:, :1]).all(axis=1),
                    np.where(rows[:, 0], -128 - rows[:, 0].astype(np.int32), 0),
                )
                packed.bricks, start = np.vstack([packed.bricks, rows[~uniform]]), 1
            else:
                rows = np.reshape(below, (-1, 8))
                uniform, whole = (rows == rows[:, :1]).all(axis=1) & (rows[:, 0] <= 0), rows[:, 0]
                start = sum(map(len, nodes))
                nodes.append(rows[~uniform])
            below = references.astype(np.int32)
            below[references > 0] = np.where(uniform, whole, start - 1 + np.cumsum(~uniform))
        packed.nodes = np.vstack(nodes)
        return adopt(packed, int(below[0]), self.level)


def adopt(forest: Forest, root: int, level: int) -> Octree:
    """Make a tree of bare arrays that hold nothing else. Raises ValueError if they are not one."""
    tables, levels = (forest.nodes, forest.bricks), [np.array([root])]
    seen = [np.zeros(len(table), np.int64) for table in tables]
    for depth in range(level, 1, -1):
        kind, rows = int(depth == 2), levels[-1][levels[-1] > 0]
        if levels[-1].min(initial=0) < -128 - kernels.MOST or rows.max(initial=0) >= len(tables[kind]):
            raise ValueError("a reference leads nowhere")
        seen[kind] += np.bincount(rows, minlength=len(seen[kind]))
        if seen[kind].max() > 1:
            raise ValueError("a block is referred to twice")
        levels.append(forest.nodes[rows].ravel() if depth > 2 else rows)
    forest.marks = np.full((2, max(len(forest.nodes), len(forest.bricks))), 2, np.int32)
    forest.marks[1, : len(forest.bricks)] |= (forest.bricks > 0).any(axis=1)
    for depth, references in enumerate(reversed(levels[:-2]), 3):
        children = forest.nodes[references[references > 0]]
        solid = np.where(children > 0, forest.marks[int(depth == 3), children.clip(0)] & 1, children < -128)
        forest.marks[0, references[references > 0]] |= solid.any(axis=1)
    forest.pools = np.array([[len(table), 0, len(table) - 1] for table in tables])
    return Octree(forest, root, level)
