"""Bathymetric grids on disk, read a window at a time, and written as GeoTIFF."""

import math
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np

from leadline.errors import LeadlineError
from leadline.navigation.terrain.casting import Raster
from leadline.navigation.terrain.windowed import Windowed

Vertical = Literal["auto", "elevation", "depth"]
MAX_BLOCK_CELLS = 100_000_000
_DRIVERS = ("GTiff", "BAG", "netCDF", "GMT", "AAIGrid", "XYZ", "GSBG", "GS7BG")  # none of them can name a URL
_SAMPLE_SIDE = 1000
_FEET = {"ft": 0.3048, "feet": 0.3048, "foot": 0.3048, "us survey foot": 1200 / 3937}


def _open(path: Path) -> Any:
    import rasterio

    for driver in _DRIVERS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                grid = rasterio.open(path.resolve(), driver=driver)
                if not grid.count and grid.subdatasets:  # a netCDF file with several variables
                    named = [n for n in grid.subdatasets if n.rpartition(":")[2].lower() in ("z", "elevation", "depth")]
                    grid = rasterio.open((named or grid.subdatasets)[0])
                return grid
        except rasterio.RasterioIOError:
            continue
    raise LeadlineError(
        f"{path} is no map: give a map.octree, or a GeoTIFF, BAG, netCDF, ESRI ASCII or regular XYZ grid"
    )


def _in_metres(grid: Any, crs: Any) -> Any:
    """The grid as it is if its axes are true metres north and east, and otherwise warped to its UTM zone."""
    from pyproj import CRS, Proj, Transformer
    from rasterio.enums import Resampling
    from rasterio.vrt import WarpedVRT

    upright = not (grid.transform.b or grid.transform.d)
    if crs is None:
        if not upright:
            raise LeadlineError(f"{grid.name} is a rotated grid without a coordinate system: set the parameter `crs`")
        return grid, ""
    system = CRS.from_user_input(crs)
    system = system.sub_crs_list[0] if system.is_compound else system
    middle = grid.xy(grid.height // 2, grid.width // 2)
    if system.is_engineering:
        return grid, ""
    longitude, latitude = Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform(*middle)
    if not math.isfinite(longitude + latitude) or abs(latitude) > 90:
        raise LeadlineError(f"{grid.name} lies off the Earth in its coordinate system: set the parameter `crs`")
    if upright and system.is_projected and system.axis_info[0].unit_conversion_factor == 1:
        scales = Proj(system).get_factors(longitude, latitude)
        if max(abs(scales.meridional_scale - 1), abs(scales.parallel_scale - 1)) < 0.005:
            return grid, system.to_wkt()
    zone = f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)}"
    options = {"resampling": Resampling.bilinear, "dtype": "float32", "nodata": math.nan, "tolerance": 1e-3}
    return WarpedVRT(grid, src_crs=system.to_wkt(), crs=zone, **options), zone


class GridFile(Windowed):
    def __init__(self, path: Path, vertical: Vertical, crs: str | None) -> None:
        from pyproj.exceptions import ProjError

        self._path, source = path, _open(path)
        if not source.count or min(source.shape) < 2 or source.transform.is_identity:
            raise LeadlineError(f"{path} holds no georeferenced grid of at least 2 by 2 cells")
        if math.prod(source.block_shapes[0]) > MAX_BLOCK_CELLS:
            raise LeadlineError(
                f"{path} is stored in blocks of over {MAX_BLOCK_CELLS:,} cells: save it as a tiled GeoTIFF"
            )
        self.notes: list[str] = []
        system = crs or (source.crs.to_wkt() if source.crs else None)
        if system is None and max(source.res) < 0.02 and max(map(abs, source.bounds)) <= 361:
            system = "EPSG:4326"
            self.notes.append(
                f"{path.name} names no coordinate system, and was taken as WGS 84 degrees; `crs` overrides that"
            )
        try:
            self._grid, self.crs = _in_metres(source, system)
        except ProjError as error:
            raise LeadlineError(
                f"{path}: cannot use the coordinate system ({error}): set the parameter `crs`"
            ) from None
        unit = _FEET.get((source.units[0] or "").lower(), 1.0)
        self._scale, self._offset = source.scales[0] * unit, source.offsets[0] * unit
        self._sign, self.resolution = 1.0, float(max(self._grid.res))
        left, bottom, right, top = self._grid.bounds
        self.bounds = complex(min(bottom, top), min(left, right)), complex(max(bottom, top), max(left, right))
        self._sign = self._find_sign("elevation" if vertical == "auto" and source.driver == "BAG" else vertical)

    def _find_sign(self, vertical: Vertical) -> float:
        if vertical != "auto":
            return -1.0 if vertical == "elevation" else 1.0
        values = self._sample()
        if not len(values):
            raise LeadlineError(f"{self._path} seems to hold no data; if it does, set the parameter `vertical`")
        if values.min() < 0 < values.max():
            raise LeadlineError(
                f"{self._path} holds values from {values.min():.1f} to {values.max():.1f}, so they may be elevations "
                "or depths: set the parameter `vertical` to elevation or depth"
            )
        if values.max() > 0:
            self.notes.append(
                f"the values of {self._path.name} are positive, and were taken as depths; `vertical` confirms that"
            )
        return 1.0 if values.max() > 0 else -1.0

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

        grid, place = self._grid, self._grid.transform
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
