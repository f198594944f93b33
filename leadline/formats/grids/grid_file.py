"""Bathymetric grids on disk, read a window at a time, and written as GeoTIFF."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from leadline.errors import LeadlineError
from leadline.formats.grids.binary import is_binary_grid, open_binary
from leadline.formats.grids.source import GridSource, Vertical, metres_in
from leadline.formats.grids.text import open_text
from leadline.navigation.terrain.casting import Raster
from leadline.navigation.terrain.windowed import Windowed
from leadline.streams.earth import is_north_east_metres

MAX_BLOCK_CELLS = 100_000_000
_SAMPLE_SIDE = 1000


def _point(place: Any, column: float, row: float) -> tuple[float, float]:
    return place.c + place.a * column + place.b * row, place.f + place.d * column + place.e * row


def _open(path: Path, crs: str | None) -> GridSource:
    """Raises ValueError."""
    with path.open("rb") as file:
        start = file.read(4096)
    source = open_binary(path, start) if is_binary_grid(start) else open_text(path, start, crs)
    source.crs, shape, place = crs or source.crs, source.dataset.shape, source.transform
    if min(shape) < 2 or place.is_identity:
        raise ValueError("it holds no georeferenced grid of at least 2 by 2 cells")
    if source.dataset.driver != "MEM" and math.prod(source.dataset.block_shapes[0]) > MAX_BLOCK_CELLS:
        raise ValueError(f"it is stored in blocks of over {MAX_BLOCK_CELLS:,} cells: save it as a tiled GeoTIFF")
    corners = (place.c, place.f, *_point(place, *shape[::-1]))
    if source.crs is None and max(abs(place.a), abs(place.e)) < 0.02 and max(map(abs, corners)) <= 361:
        source.crs = "EPSG:4326"
        source.notes.append("it names no coordinate system, and was taken as WGS 84 degrees; `crs` overrides that")
    return source


def _in_metres(source: GridSource) -> tuple[Any, Any, str]:
    """The grid, its transform and its system: as they are if in true metres north and east, and otherwise in UTM."""
    from pyproj import CRS, Proj, Transformer
    from rasterio.enums import Resampling
    from rasterio.vrt import WarpedVRT

    grid, place = source.dataset, source.transform
    upright = not (place.b or place.d)
    if source.crs is None:
        if not upright:
            raise ValueError("it is a rotated grid without a coordinate system: set the parameter `crs`")
        return grid, place, ""
    system = CRS.from_user_input(source.crs)
    system = system.sub_crs_list[0] if system.is_compound else system
    if system.is_engineering:
        return grid, place, ""
    middle = _point(place, grid.width / 2, grid.height / 2)
    longitude, latitude = Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform(*middle)
    if not math.isfinite(longitude + latitude) or abs(latitude) > 90:
        raise ValueError("it lies off the Earth in its coordinate system: set the parameter `crs`")
    if system.is_projected and system.axis_info[0].unit_conversion_factor != 1 and not source.unit:
        source.notes.append("its axes are not in metres, but its values name no unit and were taken as metres")
    if upright and is_north_east_metres(system):
        scales = Proj(system).get_factors(longitude, latitude)
        if max(abs(scales.meridional_scale - 1), abs(scales.parallel_scale - 1)) < 0.005:
            return grid, place, system.to_wkt()
    zone = f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)}"
    options = {"resampling": Resampling.bilinear, "dtype": "float32", "nodata": math.nan, "tolerance": 1e-3}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warped = WarpedVRT(grid, src_crs=system.to_wkt(), src_transform=place, crs=zone, **options)
    return warped, warped.transform, zone


class GridFile(Windowed):
    def __init__(self, path: Path, vertical: Vertical, crs: str | None) -> None:
        from pyproj.exceptions import ProjError

        self._path = path
        try:
            source = _open(path, crs)
            self._grid, self._place, self.crs = _in_metres(source)
        except ProjError as error:
            raise LeadlineError(
                f"{path}: cannot use the coordinate system ({error}): set the parameter `crs`"
            ) from None
        except ValueError as error:
            raise LeadlineError(f"{path} cannot be read as a map: {error}") from None
        try:
            unit = metres_in(source.unit)
        except ValueError as error:
            raise LeadlineError(f"{path}: {error}; name the right one, as with `gdal_edit -units m`") from None
        self.notes = [f"{path.name}: {note}" for note in source.notes]
        self._scale, self._offset = source.dataset.scales[0] * unit, source.dataset.offsets[0] * unit
        self._sign, self.resolution = 1.0, float(max(abs(self._place.a), abs(self._place.e)))
        (left, top), (right, bottom) = _point(self._place, 0, 0), _point(self._place, *self._grid.shape[::-1])
        self.bounds = complex(min(bottom, top), min(left, right)), complex(max(bottom, top), max(left, right))
        if vertical == "auto":
            vertical = "elevation" if source.dataset.driver == "BAG" else self._vertical(source.vertical)
        self._sign = -1.0 if vertical == "elevation" else 1.0

    def _vertical(self, stated: Vertical) -> Vertical:
        """A seabed lies under water, whatever its file says. So only values of both signs need the statement."""
        values = self._sample()
        if not len(values):
            raise LeadlineError(f"{self._path} seems to hold no data; if it does, set the parameter `vertical`")
        if values.min() < 0 < values.max():
            if stated != "auto":
                return stated
            raise LeadlineError(
                f"{self._path} holds values from {values.min():.1f} to {values.max():.1f}, so they may be elevations "
                "or depths: set the parameter `vertical` to elevation or depth"
            )
        if values.max() > 0 and stated != "depth":
            self.notes.append(
                f"the values of {self._path.name} are positive, and were taken as depths; `vertical` confirms that"
            )
        return "depth" if values.max() > 0 else "elevation"

    def _sample(self) -> np.ndarray:
        """A small grid whole, and of a huge one a lattice of patches."""
        low, high = self.bounds
        if max(self._grid.shape) <= 4 * _SAMPLE_SIDE:
            values = self.raster(low, high, _SAMPLE_SIDE).depths.ravel()
        else:
            size, shares = high - low, np.linspace(0.02, 0.98, 12)
            corners = [low + complex(a * size.real, b * size.imag) for a in shares for b in shares]
            values = np.concatenate(
                [self.raster(c, c + 64 * self.resolution * (1 + 1j), 99).depths.ravel() for c in corners]
            )
        return np.asarray(values[~np.isnan(values)])

    def raster(self, low: complex, high: complex, most: int) -> Raster:
        from rasterio import RasterioIOError
        from rasterio.windows import Window

        grid, place = self._grid, self._place
        columns, rows = np.sort(
            np.array([((end.imag - place.c) / place.a, (end.real - place.f) / place.e) for end in (low, high)]).T
        )
        (left, right), (top, bottom) = (
            (first := int(np.clip(ends[0] - 1, 0, size - 2)), int(np.clip(ends[1] + 2, first + 2, size)))
            for ends, size in ((columns, grid.width), (rows, grid.height))
        )
        step = math.ceil(max(right - left, bottom - top) / most)
        shape = max((bottom - top) // step, 2), max((right - left) // step, 2)
        try:
            values = grid.read(1, window=Window(left, top, right - left, bottom - top), out_shape=shape, masked=True)
        except RasterioIOError as error:
            raise LeadlineError(f"{self._path} is damaged: {error.__cause__ or error}") from None
        values = values.astype(np.float64).filled(np.nan) * self._scale + self._offset
        values[(abs(values) > 12_000) | (abs(values) == 9999)] = np.nan  # no-data marks that the file did not declare
        down, across = place.e * (bottom - top) / shape[0], place.a * (right - left) / shape[1]
        norths = place.f + place.e * top + down * (np.array([0, shape[0] - 1]) + 0.5)
        easts = place.c + place.a * left + across * (np.array([0, shape[1] - 1]) + 0.5)
        depths = self._sign * values[:: 1 if down > 0 else -1, :: 1 if across > 0 else -1]
        return Raster(depths, complex(norths.min(), easts.min()), (abs(down), abs(across)))


def write_geotiff(path: Path, raster: Raster, crs: str) -> None:
    """As elevations, positive up, which is what GIS programs expect."""
    import rasterio

    depths, corner, (north, east) = raster
    place = rasterio.Affine(east, 0, corner.imag - east / 2, 0, -north, corner.real + (len(depths) - 0.5) * north)
    height, width = depths.shape
    options = {"count": 1, "dtype": "float32", "nodata": math.nan, "compress": "deflate"}
    with rasterio.open(
        path, "w", driver="GTiff", width=width, height=height, crs=crs or None, transform=place, **options
    ) as file:
        file.write(-depths[::-1].astype(np.float32), 1)
