import hashlib
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.transform import Rotation

from leadline import LeadlineError
from leadline.formats import octree_file
from leadline.navigation.terrain.casting import Raster, beam_directions
from leadline.navigation.terrain.height_map import HeightMap
from leadline.navigation.terrain.octree import Forest, Octree
from leadline.navigation.terrain.octree_kernels import HIT, MISS, MOST
from leadline.navigation.terrain.surface import Surface

HALF = 16
VOXELS = np.indices((2 * HALF,) * 3).reshape(3, -1).T - HALF


def unit(random, count):
    directions = random.standard_normal((count, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def evidence(tree):
    """The tree as a dense grid, by plain recursion."""

    def cube(reference, level):
        if reference <= 0:
            return np.full((1 << level,) * 3, -reference - 128 if reference else 0)
        if level == 2:
            return tree.forest.bricks[reference].reshape(4, 4, 4)
        return np.block(
            [[[cube(r, level - 1) for r in b] for b in a] for a in tree.forest.nodes[reference].reshape(2, 2, 2)]
        )

    whole = np.pad(cube(tree.root, tree.level), HALF)
    return whole[(slice(len(whole) // 2 - HALF, len(whole) // 2 + HALF),) * 3].astype(int)


def crossings(origin, direction):
    """Where a ray enters and leaves every voxel, by the slab test."""
    sides = (np.stack([VOXELS, VOXELS + 1]) - origin) / direction
    return sides.min(axis=0).max(axis=1).clip(0), sides.max(axis=0).min(axis=1)


def insert_densely(grid, origin, ends):
    flat = grid.reshape(-1)
    for end in ends:
        length = np.linalg.norm(end - origin)
        enters, leaves = crossings(origin, (end - origin) / length)
        flat[(enters < leaves) & (leaves <= length - 1.5)] += MISS
        np.maximum(flat, -MOST, out=flat)
    for cell in np.floor(ends).astype(int) + HALF:
        grid[tuple(cell)] = min(grid[tuple(cell)] + HIT, MOST)


def cluttered(seed, pings=6):
    random, tree = np.random.default_rng(seed), Octree(Forest(1.0, np.zeros(3)))
    for _ in range(pings):
        tree.insert(random.uniform(-4, 4, 3), random.uniform(-13, 13, (300, 3)), 0.0)
    return tree


def test_beams_turn_as_scipy_turns_them():
    body = [[0, np.sin(0.4), np.cos(0.4)], [np.sin(0.3), 0, np.cos(0.3)]]
    expected = Rotation.from_euler("ZYX", [2.0, 0.2, -0.1]).apply(body)
    assert beam_directions(np.array([0.4, 0.0]), np.array([0.0, 0.3]), -0.1, 0.2, 2.0) == pytest.approx(expected)


@pytest.mark.parametrize("corner", [0j, 4_600_000.25 + 350_000.5j])
def test_height_map_casts_agree_with_fine_marching(corner):
    random = np.random.default_rng(0)
    depths = (50 + np.cumsum(random.normal(0, 1, (90, 70)), axis=0) / 2).astype(np.float32)
    surface = RegularGridInterpolator(
        (np.arange(90) * 2.0, np.arange(70) * 3.0), depths.astype(float), bounds_error=False
    )
    directions, steps = unit(random, 150), np.arange(0, 120, 0.01)
    for north, east, depth in ((90.0, 100.0, 20.0), (20.0, 190.0, 38.0)):
        pose = np.array([[north + corner.real, east + corner.imag, depth, 0.7]])
        ours = HeightMap(Raster(depths, corner, (2.0, 3.0))).cast(
            pose, np.column_stack([directions, np.full(150, 120.0)])
        )
        points = [north, east, depth] + steps[:, None, None] * Rotation.from_euler("z", 0.7).apply(directions)
        under = points[..., 2] >= surface(points[..., :2])
        assert under.any(axis=0).sum() > 30
        assert ours[0] == pytest.approx(
            np.where(under.any(axis=0), steps[under.argmax(axis=0)], np.nan), abs=0.02, nan_ok=True
        )


@pytest.mark.parametrize("relief", [0.05, 0.3, 1.0, 4.0])
def test_a_guess_from_the_neighbouring_beams_never_skips_a_ridge(relief):
    random = np.random.default_rng(0)
    depths = 60 + relief * random.standard_normal((90, 70)) - 25 * (random.random((90, 70)) < 0.001)
    depths[40:43, 30:34] = np.nan
    terrain = HeightMap(Raster(depths, 0j, (3.0, 4.0)))
    poses = random.uniform([-10, -10, 10, -3], [280, 290, 62, 3], (400, 4))
    beams = np.column_stack([beam_directions(np.linspace(-1.7, 1.7, 100), None, 0.1, 0.1, 0.0), np.full(100, 150.0)])
    one_by_one = np.hstack([terrain.cast(poses, beam[None]) for beam in beams])
    np.testing.assert_allclose(terrain.cast(poses, beams), one_by_one, atol=1e-7)


def test_a_hole_gives_no_range_and_the_seabed_zero():
    depths = np.full((20, 20), 30.0)
    depths[8:12, 8:12] = np.nan
    poses = np.array([[10.0, 10, 0, 0], [3, 3, 0, 0], [3, 3, 31, 0], [-5, 3, 0, 0]])
    ranges = HeightMap(Raster(depths, 0j, (1.0, 1.0))).cast(poses, np.array([[0.0, 0, 1, 99]]))
    assert ranges.ravel() == pytest.approx([np.nan, 30, 0, np.nan], nan_ok=True)


@pytest.mark.parametrize("seed", range(2))
def test_insertion_agrees_with_a_dense_grid(seed):
    random, tree, grid = np.random.default_rng(seed), Octree(Forest(1.0, np.zeros(3))), np.zeros((2 * HALF,) * 3, int)
    for reach in (5, 13, 13):  # the tree grows on the way
        origin, ends = random.uniform(-3, 3, 3), random.uniform(-reach, reach, (40, 3))
        tree.insert(origin, ends, 0.0)
        insert_densely(grid, origin, ends)
    assert (evidence(tree) == grid).all()


def test_octree_casts_agree_with_a_dense_grid():
    tree, directions, origin = cluttered(0), unit(np.random.default_rng(1), 120), np.array([0.3, -0.4, 0.2])
    solid, expected = evidence(tree).ravel() > 0, []
    assert not solid.reshape((2 * HALF,) * 3)[HALF, HALF - 1, HALF]
    for direction in directions:
        enters, leaves = crossings(origin, direction)
        middles = (enters + leaves)[solid & (enters < leaves)] / 2
        expected.append(middles.min() if len(middles) else np.nan)
    assert np.isfinite(expected).sum() > 40
    for one in (tree, tree.compacted(), tree.compacted(lossy=True)):
        ranges = one.cast(np.append(origin, 0)[None], np.column_stack([directions, np.full(120, 99.0)]))
        assert ranges[0] == pytest.approx(expected, abs=1e-3, nan_ok=True)


def test_a_cone_frees_its_inside_and_occupies_its_cap():
    tree = Octree(Forest(1.0, np.zeros(3)))
    tree.insert(np.array([0.5, 0.5, -12.5]), np.array([[0.5, 0.5, 12.5]]), 0.3)
    grid = evidence(tree)
    assert (
        (grid > 0).sum()
        == (grid[:, :, HALF + 12] > 0).sum()
        == pytest.approx(np.pi * (25 * np.tan(0.15)) ** 2, rel=0.2)
    )
    assert grid[HALF + 2, HALF, HALF + 8] < 0 == grid[HALF + 3, HALF, HALF - 8]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(["copy", "insert", "insert", "release"]), st.integers(0, 999)), max_size=25))
def test_copies_never_leak_into_each_other(steps):
    forest = Forest(1.0, np.zeros(3))
    trees = [(Octree(forest), [])]
    for action, number in steps:
        tree, history = trees[number % len(trees)]
        if action == "copy":
            trees.append((tree.copy(), list(history)))
        elif action == "insert":
            history.append(np.random.default_rng(number).uniform(-1, 1, (8, 3)) * (5, 13)[number % 2])
            tree.insert(np.full(3, 0.5), history[-1], 0.0)
        elif len(trees) > 1:
            trees.pop(number % len(trees))[0].release()
    for tree, history in trees:
        alone = Octree(Forest(1.0, np.zeros(3)))
        for ends in history:
            alone.insert(np.full(3, 0.5), ends, 0.0)
        assert (evidence(tree) == evidence(alone)).all()
        tree.release()
    assert not forest.pools[:, 2].any()


def test_a_copy_takes_no_rows_and_freed_rows_are_reused():
    tree, used = cluttered(0), []
    for _ in range(20):
        alive, copy = tree.forest.pools[:, 2].tolist(), tree.copy()
        assert tree.forest.pools[:, 2].tolist() == alive
        copy.insert(np.zeros(3), 12 * unit(np.random.default_rng(0), 50), 0.0)
        copy.release()
        used.append(tree.forest.pools[:, 0].tolist())
    assert used[0] == used[-1]


def test_compaction_and_the_file_keep_the_evidence(tmp_path):
    tree = cluttered(2)
    (tmp_path / "map").write_bytes(octree_file.to_bytes(tree.compacted()))
    assert (evidence(octree_file.read_octree(tmp_path / "map")) == evidence(tree)).all()
    assert ((evidence(tree.compacted(lossy=True)) > 0) == (evidence(tree) > 0)).all()


def test_an_overhang_is_held_far_from_the_origin():
    origin, far = np.array([[4.6e6, 3.5e5, 100.0], [4.6e6 + 900, 3.5e5, 100.0]])
    tree = Octree(Forest(0.5, origin))
    for height in (-5.1, 5.1):
        plane = np.dstack([*np.meshgrid(*[np.arange(-3, 3, 0.25)] * 2), np.full((24, 24), height)]).reshape(-1, 3)
        tree.insert(far, far + plane, 0.0)
    ranges = tree.cast(np.array([[4.6e6 + 900.1, 3.5e5 + 0.1, 100, 0]]), np.array([[0.0, 0, 1, 50], [0, 0, -1, 50]]))
    assert ranges[0] == pytest.approx([5.1, 5.1], abs=0.25)
    assert Surface(tree).overhanging > 0.9


def test_a_damaged_file_is_refused_even_if_its_checksum_holds(tmp_path):
    good, path = octree_file.to_bytes(cluttered(0, 1).compacted()), tmp_path / "map.octree"

    def resealed(at, patch):
        body = good[:at] + patch + good[at + len(patch) : -32]
        return body + hashlib.sha256(body).digest()

    cases = [(good[:n], "damaged") for n in (20, len(good) - 1)] + [
        (b"", "empty"),
        (good[:200] + b"!" + good[201:], "checksum"),
    ]
    cases += [(resealed(16, struct.pack("<I", 2)), "upgrade"), (resealed(52, struct.pack("<i", 10**6)), "nowhere")]
    for data, words in [*cases, (resealed(60, struct.pack("<I", 2**31)), "limit")]:
        path.write_bytes(data)
        with pytest.raises(LeadlineError, match=words):
            octree_file.read_octree(path)


def test_threads_change_nothing(monkeypatch):
    random = np.random.default_rng(0)
    poses, beams = random.uniform(-5, 5, (400, 4)), np.column_stack([unit(random, 64), np.full(64, 60.0)])
    for terrain in (cluttered(0), HeightMap(Raster(random.normal(12, 1, (60, 60)), -30 - 30j, (1.0, 1.0)))):
        results = set()
        for threads in "12":
            monkeypatch.setenv("LEADLINE_THREADS", threads)
            results.add(terrain.cast(poses, beams).tobytes())
        assert len(results) == 1
