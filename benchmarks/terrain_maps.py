"""Ray casts and insertions beside Embree and OctoMap, on one thread. The peers come with the `bench` extra.

python benchmarks/terrain_maps.py [GRID]     by default on made-up seabed
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pyoctomap
from embreex import mesh_construction, rtcore_scene
from timing import compare

from leadline.navigation.terrain.casting import Raster, beam_directions
from leadline.navigation.terrain.grid_files import GridFile
from leadline.navigation.terrain.height_map import HeightMap
from leadline.navigation.terrain.octree import Forest, Octree
from leadline.navigation.terrain.octree_file import to_bytes
from leadline.simulation.seabed import make_seabed, seabed_depth

POSES, BEAMS, ALTITUDE, REACH = 800, 128, 40.0, 400.0
ANGLES = np.radians(np.linspace(-68, 68, BEAMS))
RANDOM = np.random.default_rng(0)


def fan(heading=0.6):
    return np.column_stack([beam_directions(ANGLES, None, 0.05, 0.08, heading), np.full(BEAMS, REACH)])


def scattered(terrain):
    places = RANDOM.normal(0, 30, (POSES, 2))
    depths = [seabed_depth(terrain, complex(*place)) - ALTITUDE for place in places]
    return np.column_stack([places, depths, RANDOM.normal(0, 0.02, POSES)])


def rays_of(poses, beams):
    flat = np.exp(1j * poses[:, 3:]) * (beams[:, 0] + 1j * beams[:, 1])
    directions = np.stack([flat.real, flat.imag, np.broadcast_to(beams[:, 2], flat.shape)], axis=-1)
    return np.repeat(poses[:, :3], len(beams), axis=0), directions.reshape(-1, 3)


def accuracy(name, ranges, truth):
    misses = abs(ranges.ravel() - truth.ravel())
    print(
        f"  {name} from the exact surface: median {np.nanmedian(misses):.3f} m, 99% "
        f"{np.nanquantile(misses, 0.99):.3f}; {np.isnan(misses).mean():.1%} no hit"
    )


def height_maps(raster, terrain, poses):
    rows, columns = np.indices(raster.depths.shape)
    points = np.dstack(
        [raster.corner.real + rows * raster.spacing[0], raster.corner.imag + columns * raster.spacing[1], raster.depths]
    )
    a, b, c, d = points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]
    scene = rtcore_scene.EmbreeScene()
    mesh_construction.TriangleMesh(scene, np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3).astype(np.float32))
    beams = fan()
    origins, directions = (array.astype(np.float32) for array in rays_of(poses, beams))
    compare(
        "Height-map casts against Embree",
        2,
        lambda: terrain.cast(poses, beams),
        lambda: scene.run(origins, directions, query="DISTANCE"),
        POSES * BEAMS,
        "ray",
    )
    theirs = scene.run(origins, directions, query="DISTANCE")
    accuracy("Embree's triangles", np.where(theirs < REACH, theirs, np.nan), terrain.cast(poses, beams))


def pings(terrain, lines, along):
    """The origin and the soundings of each ping of a survey that runs north."""
    beams = fan(0.0)
    for east in lines:
        for north in along:
            origin = np.array([north, east, seabed_depth(terrain, complex(north, east)) - ALTITUDE])
            ranges = terrain.cast(np.append(origin, 0)[None], beams)[0]
            yield origin, (origin + ranges[:, None] * beams[:, :3])[np.isfinite(ranges)]


def octrees(terrain, poses):
    survey, made = list(pings(terrain, (-90, 0, 90), np.arange(-160, 160, 0.8))), {}

    def ours(part=survey[:200]):
        made["ours"] = Octree(Forest(1.0, np.zeros(3)))
        for origin, ends in part:
            made["ours"].insert(origin, ends, 0.0)

    def theirs(part=survey[:200]):
        made["theirs"] = pyoctomap.OcTree(1.0)
        for origin, ends in part:
            made["theirs"].insertPointCloud(ends, origin)

    compare(
        "Octree insertion against OctoMap",
        10,
        ours,
        theirs,
        sum(len(ends) for _, ends in survey[:200]),
        "ray",
        rounds=3,
    )
    ours(survey), theirs(survey)
    tree, beams = made["ours"].compacted(), fan()
    origins, directions = rays_of(poses, beams)
    ends = np.full_like(origins, np.nan)

    def cast_theirs():
        for origin, direction, end in zip(origins, directions, ends, strict=True):
            if not made["theirs"].castRay(origin, direction, end, True, REACH):
                end[:] = np.nan

    compare(
        "Octree casts against OctoMap", 5, lambda: tree.cast(poses, beams), cast_theirs, POSES * BEAMS, "ray", rounds=3
    )
    accuracy("Ours", tree.cast(poses, beams), terrain.cast(poses, beams))
    accuracy("OctoMap's", np.linalg.norm(ends - origins, axis=1), terrain.cast(poses, beams))
    return tree


def threads(name, terrain, poses):
    results, seconds, beams = [], [], fan()
    for count in "12":
        os.environ["LEADLINE_THREADS"] = count
        laps = []
        for _ in range(9):
            began = time.perf_counter()
            ranges = terrain.cast(poses, beams)
            laps.append(time.perf_counter() - began)
        results.append(ranges.tobytes()), seconds.append(min(laps))
    print(f"{name} on two threads: {seconds[0] / seconds[1]:.2f}x one; identical: {results[0] == results[1]}")


def large_map():
    depths = np.pad(make_seabed(RANDOM, sparse=False).depths, ((0, 600), (0, 0)), "reflect")
    terrain, tree = HeightMap(Raster(depths, -200 - 500j, (4.0, 4.0))), Octree(Forest(1.0, np.zeros(3)))
    for origin, ends in pings(terrain, np.linspace(60, 940, 8), np.arange(0, 4000, 0.75)):
        tree.insert(origin, ends, 0.0175)
    lossless, lossy = tree.compacted(), tree.compacted(lossy=True)
    sizes = f"{lossless.forest.nbytes / 1e6:.0f} MB lossless, {lossy.forest.nbytes / 1e6:.0f} MB lossy"
    print(f"A 4 x 1 km map at 1 m: {sizes} (target 78), {len(to_bytes(lossy)) / 1e6:.1f} MB on disk")


if __name__ == "__main__":
    os.environ["LEADLINE_THREADS"] = "1"
    raster = make_seabed(RANDOM, sparse=False)
    if len(sys.argv) > 1:
        grid = GridFile(Path(sys.argv[1]), "auto", None)
        raster = grid.raster(*grid.bounds, 3000)
        raster = raster._replace(corner=(grid.bounds[0] - grid.bounds[1]) / 2)
    terrain = HeightMap(raster)
    poses = scattered(terrain)
    height_maps(raster, terrain, poses)
    tree = octrees(terrain, poses)
    threads("Height-map casts", terrain, poses)
    threads("Octree casts", tree, poses)
    large_map()
