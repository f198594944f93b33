"""What the terrain operators share: their map, and turning pings into beams."""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from leadline.errors import LeadlineError
from leadline.formats.grids.grid_file import GridFile
from leadline.formats.octree_file import is_octree, read_octree
from leadline.navigation.arrays import Floats
from leadline.navigation.geometry import rotation
from leadline.navigation.models import noise
from leadline.navigation.terrain.casting import Terrain, beam_directions
from leadline.navigation.terrain.matching import Ping
from leadline.navigation.terrain.surface import Surface, Voxels
from leadline.operators.contract import Component
from leadline.operators.parameters import param
from leadline.streams.estimates import Relief, arm_of
from leadline.streams.messages import Attitude, Multibeam

_RELIEF_SIDE = 250
_OVERHANGING = 0.05  # of the columns


class MapUser(Component):
    map: str | None = param(None, "A map.octree, or a GeoTIFF, BAG, netCDF, ESRI ASCII or XYZ grid")
    vertical: Literal["auto", "elevation", "depth"] = param(
        "auto", "What a grid's values are; all negative means elevation"
    )
    crs: str | None = param(None, "A grid's coordinate system, such as EPSG:32619, if it names none")

    overhangs: bool | None = param(
        None, "Cast through an octree's voxels, not at its smoother surface; by default if it has any"
    )

    def check(self) -> None:
        if self.map is not None and not Path(self.map).is_file():
            raise ValueError(f"there is no map file {self.map}")

    def _open_map(self) -> Terrain:
        if self.map is None:
            raise LeadlineError("it needs a map: give one with --set map=FILE")
        if is_octree(Path(self.map)):
            surface = Surface(tree := read_octree(Path(self.map)))
            voxels = surface.overhanging > _OVERHANGING if self.overhangs is None else self.overhangs
            return Voxels(tree) if voxels else surface
        grid = GridFile(Path(self.map), self.vertical, self.crs)
        for note in grid.notes:
            self.warn(note)
        return grid


def crs_of_map(map_file: str, crs: str | None) -> str:
    if not (path := Path(map_file)).is_file():
        raise LeadlineError(f"there is no map file {path}")
    return read_octree(path).crs if is_octree(path) else GridFile(path, "depth", crs).crs


def usable_beams(ping: Multibeam, attitude: Attitude, depth: float, max_angle: float, most: int) -> Ping:
    """Up to `most` beams that returned and lie within `max_angle` of the vertical, evenly chosen."""
    directions = beam_directions(ping.angles, ping.tilts, attitude.roll, attitude.pitch, attitude.heading)
    rows = np.flatnonzero((ping.ranges > 0) & (ping.ranges < 2e4) & (directions[:, 2] >= math.cos(max_angle)))
    if len(rows) > most:
        rows = rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]
    north, east, down = (rotation(attitude.roll, attitude.pitch, attitude.heading) @ arm_of(ping)).tolist()
    sigma = noise.stated(ping.sigma, 0.2)
    return Ping(
        ping.t, depth + down, directions[rows], ping.ranges[rows], sigma, complex(north, east), attitude.heading
    )


def without_spikes(ping: Ping, resolution: float) -> Ping:
    """Leave out beams whose depth is far from their neighbours', so that false returns carve no holes in a map."""
    if len(ping.ranges) < 9:
        return ping
    depths: Floats = ping.ranges * ping.directions[:, 2]
    around = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(depths, 2, "reflect"), 5), axis=1)
    kept = abs(depths - around) <= 2 * resolution + 0.03 * around + 4 * ping.sigma
    return ping._replace(directions=ping.directions[kept], ranges=ping.ranges[kept])


def relief(t: float, terrain: Terrain, low: complex, high: complex) -> Relief:
    depths, corner, spacing = terrain.raster(low, high, _RELIEF_SIDE)
    return Relief(t, corner.real, corner.imag, *spacing, depths.shape[1], depths.astype(np.float64).round(2).ravel())
