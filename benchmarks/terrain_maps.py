"""Ray casts and insertions beside Embree and OctoMap, on one thread."""

import os
from unittest import mock

import numpy as np
import pyoctomap
from embreex import mesh_construction, rtcore_scene
from timing import CASES, Row, best_times, compare, per_unit

from leadline.formats.grids.grid_file import GridFile
from leadline.navigation.terrain.casting import Raster, beam_directions
from leadline.navigation.terrain.height_map import HeightMap
from leadline.navigation.terrain.octree import Forest, Octree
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


def height_maps(name, raster, terrain, poses):
    rows, columns = np.indices(raster.depths.shape)
    points = np.dstack(
        [raster.corner.real + rows * raster.spacing[0], raster.corner.imag + columns * raster.spacing[1], raster.depths]
    )
    a, b, c, d = points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]
    scene = rtcore_scene.EmbreeScene()
    mesh_construction.TriangleMesh(scene, np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3).astype(np.float32))
    beams = fan()
    origins, directions = (array.astype(np.float32) for array in rays_of(poses, beams))
    peers = {"Embree": lambda: scene.run(origins, directions, query="DISTANCE")}
    yield from compare(
        f"Height-map casts on {name}", lambda: terrain.cast(poses, beams), POSES * BEAMS, "ray", peers, 15
    )
    theirs = scene.run(origins, directions, query="DISTANCE")
    assert np.nanmedian(abs(theirs - terrain.cast(poses, beams).ravel())) < 0.1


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

    count = sum(len(ends) for _, ends in survey[:200])
    yield from compare("Octree insertion", ours, count, "ray", {"OctoMap": theirs}, 3)
    ours(survey), theirs(survey)
    tree, beams = made["ours"].compacted(), fan()
    origins, directions = rays_of(poses, beams)
    ends = np.full_like(origins, np.nan)

    def cast_theirs(reach=REACH):
        for origin, direction, end in zip(origins, directions, ends, strict=True):
            if not made["theirs"].castRay(origin, direction, end, True, reach):
                end[:] = np.nan

    # OctoMap's bindings cast one ray a call. Rays that end at once give the cost of the calls, which is taken off.
    own, calls, whole = best_times(lambda: tree.cast(poses, beams), lambda: cast_theirs(1e-6), cast_theirs, rounds=3)
    yield per_unit(
        "Octree casts", "OctoMap, less its Python calls", own / len(ends), (whole - calls) / len(ends), "ray"
    )
    assert np.nanmedian(abs(np.linalg.norm(ends - origins, axis=1) - tree.cast(poses, beams).ravel())) < 1


def large_map():
    depths = np.pad(make_seabed(RANDOM, sparse=False).depths, ((0, 600), (0, 0)), "reflect")
    terrain, tree = HeightMap(Raster(depths, -200 - 500j, (4.0, 4.0))), Octree(Forest(1.0, np.zeros(3)))
    for origin, ends in pings(terrain, np.linspace(60, 940, 8), np.arange(0, 4000, 0.75)):
        tree.insert(origin, ends, 0.0175)
    lossless, lossy = tree.compacted(), tree.compacted(lossy=True)
    sizes = f"{lossy.forest.nbytes / 1e6:.0f} MB; {lossless.forest.nbytes / 1e6:.0f} MB with all evidence kept"
    return Row("A 4 x 1 km octree at 1 m", "Fairfield and Wettergreen's 78 MB", sizes)


def rasters():
    yield "made-up seabed", make_seabed(RANDOM, sparse=False)
    for path in sorted((CASES.parent / "data/grids").glob("*.tif")):
        grid = GridFile(path, "auto", None)
        yield path.stem, grid.raster(*grid.bounds, 3000)._replace(corner=(grid.bounds[0] - grid.bounds[1]) / 2)


def rows():
    with mock.patch.dict(os.environ, LEADLINE_THREADS="1"):
        for name, raster in rasters():
            yield from height_maps(name, raster, terrain := HeightMap(raster), scattered(terrain))
        terrain = HeightMap(make_seabed(RANDOM, sparse=False))
        yield from octrees(terrain, scattered(terrain))
    yield large_map()
