"""The evidence octree's arithmetic, on the arrays of a `Forest`.

A reference is 0 for unknown space, -(128 + v) for a cube whose voxels all hold the log-odds v, or the number of a row.
At level 2 that is a row of `bricks`, with 4 x 4 x 4 voxels; above, a row of `nodes`, with eight references.
A tree of level L spans 2^L voxels on each axis, with voxel (0, 0, 0) just past its centre.

`marks[kind, row]` holds twice the row's reference count, plus one if an occupied voxel may lie under it.
`pools[kind]` holds the rows in use so far, the first free row, and the rows alive. Kind 0 is nodes, and 1 bricks.
"""

import math

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.jit import kernel

HIT, MISS, MOST = 12, -1, 120
_STORE = "i4[:,::1], i1[:,::1], i4[:,::1], i8[:,::1]"


@kernel(f"i8({_STORE}, i8, i8)", allocates=False)
def own(nodes: np.ndarray, bricks: np.ndarray, marks: np.ndarray, pools: Indices, reference: int, kind: int) -> int:
    """A row with this reference's content that only the caller refers to.

    This is where reference counts are deferred: a copy of a tree raises only its root's, and each child's is raised
    when the first write passes through its shared parent.
    """
    if reference > 0 and marks[kind, reference] < 4:
        return reference
    row = int(pools[kind, 1])
    if row:
        pools[kind, 1] = -marks[kind, row]
    else:
        row = int(pools[kind, 0])
        pools[kind, 0] += 1
    pools[kind, 2] += 1
    if reference > 0:
        marks[kind, reference] -= 2
    marks[kind, row] = 2 + (marks[kind, reference] & 1 if reference > 0 else reference < -128)
    if kind:
        for voxel in range(64):
            bricks[row, voxel] = bricks[reference, voxel] if reference > 0 else -reference - 128 if reference else 0
    else:
        for octant in range(8):
            nodes[row, octant] = nodes[reference, octant] if reference > 0 else reference
    return row


@kernel(f"i8({_STORE}, i8, i8)", allocates=False)
def own_node(
    nodes: np.ndarray, bricks: np.ndarray, marks: np.ndarray, pools: Indices, reference: int, level: int
) -> int:
    row = own(nodes, bricks, marks, pools, reference, 0)
    if row != reference:
        for octant in range(8):
            if nodes[row, octant] > 0:
                marks[1 if level == 3 else 0, nodes[row, octant]] += 2
    return row


@kernel(f"void({_STORE}, i8, i8)")
def release(nodes: np.ndarray, bricks: np.ndarray, marks: np.ndarray, pools: Indices, root: int, level: int) -> None:
    """Drop a reference, and free whatever nothing refers to any more. A free row's mark leads to the next."""
    stack, size = np.empty((8 * level, 2), np.int64), 1
    stack[0, 0], stack[0, 1] = root, level
    while size:
        size -= 1
        row, level = stack[size, 0], stack[size, 1]
        kind = 1 if level == 2 else 0
        if row <= 0:
            continue
        marks[kind, row] -= 2
        if marks[kind, row] < 2:
            marks[kind, row], pools[kind, 1] = -pools[kind, 1], row
            pools[kind, 2] -= 1
            for octant in range(0 if kind else 8):
                stack[size, 0], stack[size, 1] = nodes[row, octant], level - 1
                size += 1


@kernel(f"i8({_STORE}, i8, i8, i8, i8, i8, b1)", allocates=False)
def _brick_at(
    nodes: np.ndarray,
    bricks: np.ndarray,
    marks: np.ndarray,
    pools: Indices,
    row: int,
    level: int,
    i: int,
    j: int,
    k: int,
    solid: bool,
) -> int:
    """The brick of a voxel, made writable all the way down from a root that already is."""
    while level > 2:
        marks[0, row] |= solid
        level -= 1
        octant = (i >> level & 1) << 2 | (j >> level & 1) << 1 | k >> level & 1
        child = nodes[row, octant]
        if child <= 0 or marks[1 if level == 2 else 0, child] >= 4:
            child = (
                own(nodes, bricks, marks, pools, child, 1)
                if level == 2
                else own_node(nodes, bricks, marks, pools, child, level)
            )
            nodes[row, octant] = child
        row = child
    marks[1, row] |= solid
    return row


@kernel(f"void({_STORE}, i8, i8, f8[::1], f8[:,::1], f8)", allocates=False)
def insert(
    nodes: np.ndarray,
    bricks: np.ndarray,
    marks: np.ndarray,
    pools: Indices,
    root: int,
    level: int,
    origin: Floats,
    ends: Floats,
    spared: float,
) -> None:
    """Free each voxel that a ray crosses up to `spared` before its end; then occupy the ends. Lengths are in voxels."""
    half = 1 << level - 1
    x, y, z = origin[0] + half, origin[1] + half, origin[2] + half
    for ray in range(len(ends)):
        dx, dy, dz = ends[ray, 0] - origin[0], ends[ray, 1] - origin[1], ends[ray, 2] - origin[2]
        stop = 1 - spared / max(math.sqrt(dx * dx + dy * dy + dz * dz), 1e-12)
        i, j, k = int(x), int(y), int(z)
        per_x, per_y, per_z = 1 / max(abs(dx), 1e-30), 1 / max(abs(dy), 1e-30), 1 / max(abs(dz), 1e-30)
        next_x = (i + 1 - x if dx >= 0 else x - i) * per_x
        next_y = (j + 1 - y if dy >= 0 else y - j) * per_y
        next_z = (k + 1 - z if dz >= 0 else z - k) * per_z
        brick, was_i, was_j, was_k = 0, -4, -4, -4
        while min(next_x, next_y, next_z) <= stop:
            if (i ^ was_i | j ^ was_j | k ^ was_k) >> 2:
                brick, was_i, was_j, was_k = (
                    _brick_at(nodes, bricks, marks, pools, root, level, i, j, k, False),
                    i,
                    j,
                    k,
                )
            voxel = (i & 3) << 4 | (j & 3) << 2 | k & 3
            bricks[brick, voxel] = max(bricks[brick, voxel] + MISS, -MOST)
            if next_x <= next_y and next_x <= next_z:
                i, next_x = i + (1 if dx >= 0 else -1), next_x + per_x
            elif next_y <= next_z:
                j, next_y = j + (1 if dy >= 0 else -1), next_y + per_y
            else:
                k, next_z = k + (1 if dz >= 0 else -1), next_z + per_z
    for ray in range(len(ends)):
        i, j, k = int(ends[ray, 0] + half), int(ends[ray, 1] + half), int(ends[ray, 2] + half)
        brick, voxel = (
            _brick_at(nodes, bricks, marks, pools, root, level, i, j, k, True),
            (i & 3) << 4 | (j & 3) << 2 | k & 3,
        )
        bricks[brick, voxel] = min(bricks[brick, voxel] + HIT, MOST)


@kernel(
    "void(i4[:,::1], i1[:,::1], i4[:,::1], i8[:,::1], f8[::1], f8[:,::1], f8[:,::1], f8[:,::1])",
    allocates=False,
    threaded=True,
)
def cast(
    nodes: np.ndarray,
    bricks: np.ndarray,
    marks: np.ndarray,
    trees: Indices,
    frame: Floats,
    poses: Floats,
    beams: Floats,
    ranges: Floats,
) -> None:
    """The middle of each ray's way through the first occupied voxel. `trees` has a root and a level for each pose."""
    for pose in range(len(poses)):
        root, top = trees[pose, 0], trees[pose, 1]
        side, size = 1 << top, frame[3]
        x, y = (poses[pose, 0] - frame[0]) / size + side / 2, (poses[pose, 1] - frame[1]) / size + side / 2
        z, c, s = (poses[pose, 2] - frame[2]) / size + side / 2, math.cos(poses[pose, 3]), math.sin(poses[pose, 3])
        for beam in range(len(beams)):
            dx = c * beams[beam, 0] - s * beams[beam, 1] + 1e-15
            dy, dz = s * beams[beam, 0] + c * beams[beam, 1] + 1e-15, beams[beam, 2] + 1e-15
            per_x, per_y, per_z, found = 1 / dx, 1 / dy, 1 / dz, math.nan
            t = max(0.0, (side * (dx < 0) - x) * per_x, (side * (dy < 0) - y) * per_y, (side * (dz < 0) - z) * per_z)
            limit = beams[beam, 3] / size
            limit = min(
                limit, (side * (dx > 0) - x) * per_x, (side * (dy > 0) - y) * per_y, (side * (dz > 0) - z) * per_z
            )
            start, start_level, was_i, was_j, was_k = root, top, 0, 0, 0
            while t + 1e-7 < limit:
                inside = t + 1e-7
                i, j, k = int(x + inside * dx), int(y + inside * dy), int(z + inside * dz)
                if (i ^ was_i | j ^ was_j | k ^ was_k) >> start_level:
                    start, start_level = root, top
                row, level, was_i, was_j, was_k = start, start_level, i, j, k
                while level > 2 and row > 0 and marks[0, row] & 1:
                    if level == 5:  # most steps stay within this node, and can start from it
                        start, start_level = row, level
                    level -= 1
                    row = nodes[row, (i >> level & 1) << 2 | (j >> level & 1) << 1 | k >> level & 1]
                occupied = row < -128
                if occupied:
                    level = 0
                elif level == 2 and row > 0 and marks[1, row] & 1:
                    level, occupied = 0, bricks[row, (i & 3) << 4 | (j & 3) << 2 | k & 3] > 0
                leave = min(
                    (((i >> level) + (dx > 0) << level) - x) * per_x,
                    (((j >> level) + (dy > 0) << level) - y) * per_y,
                    (((k >> level) + (dz > 0) << level) - z) * per_z,
                )
                if occupied:
                    found = size * (t + leave) / 2 if t > 0 else 0.0
                    break
                t = max(leave, inside)
            ranges[pose, beam] = found


@kernel("f8[:,::1](f8[::1], f8[:,::1], f8)")
def cone_caps(origin: Floats, ends: Floats, half_angle: float) -> Floats:
    """Points a voxel apart over the cap of each beam's cone, and at most 81 for a beam."""
    caps, count = np.empty((81 * len(ends), 3)), 0
    for ray in range(len(ends)):
        dx, dy, dz = ends[ray, 0] - origin[0], ends[ray, 1] - origin[1], ends[ray, 2] - origin[2]
        flat, length = math.hypot(dx, dy), math.sqrt(dx * dx + dy * dy + dz * dz) + 1e-12
        north, east = (dx / flat, dy / flat) if flat > 1e-9 else (1.0, 0.0)
        radius = length * math.tan(half_angle)
        pitch = max(1.0, radius / 4)
        rings = int(radius / pitch)
        for a in range(-rings, rings + 1):
            for b in range(-rings, rings + 1):
                if math.hypot(a, b) * pitch <= radius:
                    caps[count, 0] = ends[ray, 0] + pitch * (a * north * dz / length - b * east)
                    caps[count, 1] = ends[ray, 1] + pitch * (a * east * dz / length + b * north)
                    caps[count, 2] = ends[ray, 2] - pitch * a * flat / length
                    count += 1
    return caps[:count]
