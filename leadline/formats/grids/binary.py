"""GeoTIFF, BAG, netCDF and Surfer grids, through GDAL."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from leadline.formats.grids.source import GridSource, Vertical
from leadline.streams.earth import local_frame

_HDF5 = b"\x89HDF"
_DRIVERS = {  # none of them can name a URL
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ("GTiff",)),
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), ("GMT", "netCDF")),
    _HDF5: ("BAG", "netCDF"),
    b"DSBB": ("GSBG",),
    b"DSRB": ("GS7BG",),
}
_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"), ("X", "Y"))
_VALUES = ("z", "elevation", "depth", "topo", "bathymetry", "band1")
_UNEVEN = 0.1  # of a cell, beyond the rounding of an axis's own type
_MIXED_RESOLUTION = 1.5
_DIRECTIONS: dict[str, Vertical] = {"up": "elevation", "down": "depth"}


def is_binary_grid(start: bytes) -> bool:
    return start[:4] in _DRIVERS


@contextmanager
def _quietly(start: bytes) -> Iterator[None]:
    """The HDF5 library prints its error stack straight to the terminal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not start.startswith(_HDF5):
            yield
            return
        sys.stderr.flush()
        kept, sink = os.dup(2), os.open(os.devnull, os.O_WRONLY)
        try:
            os.dup2(sink, 2)
            yield
        finally:
            os.dup2(kept, 2)
            os.close(kept)
            os.close(sink)


def open_binary(path: Path, start: bytes) -> GridSource:
    """Raises ValueError with GDAL's reason."""
    import rasterio

    reasons = []
    with _quietly(start):
        for driver in _DRIVERS[start[:4]]:
            try:
                dataset = rasterio.open(path.resolve(), driver=driver)
                if driver == "netCDF":
                    return _netcdf(path.resolve(), dataset)
                return _described(_refined(dataset) if driver == "BAG" else dataset)
            except rasterio.errors.RasterioError as error:
                reasons.append(str(error).replace(str(path.resolve()), path.name))
    telling = [reason for reason in reasons if "not recognized" not in reason] or reasons
    raise ValueError(f"GDAL cannot open it ({telling[-1][:300]})")


def _described(dataset: Any) -> GridSource:
    from pyproj import CRS

    source = GridSource(dataset, dataset.transform, dataset.crs.to_wkt() if dataset.crs else None)
    if not dataset.count:
        raise ValueError("it holds no grid")
    tags, axes = dataset.tags(1), CRS.from_wkt(source.crs).axis_info if source.crs else []
    height = next((axis for axis in axes if axis.direction in _DIRECTIONS), None)
    labelled = re.search(r"[(\[]([^(\[]+)[)\]]\s*$", tags.get("long_name", "")[:200])
    source.unit = dataset.units[0] or (labelled and labelled[1]) or (height and height.unit_name) or ""
    direction = "up" if dataset.driver == "BAG" else tags.get("positive", "").lower() or (height and height.direction)
    source.vertical = _DIRECTIONS.get(direction or "", "auto")
    return source


def _refined(bag: Any) -> Any:
    """A BAG of variable resolution opens as a coarse overview of itself."""
    import rasterio

    tags = bag.tags()
    if "MIN_RESOLUTION_X" not in tags:
        return bag
    if float(tags["MAX_RESOLUTION_X"]) <= _MIXED_RESOLUTION * float(tags["MIN_RESOLUTION_X"]):
        options = {"MODE": "RESAMPLED_GRID", "RES_STRATEGY": "MAX"}
    elif rasterio.env.GDALVersion.runtime().at_least("3.8"):  # resampling leaves holes between coarse nodes
        options = {"MODE": "INTERPOLATED", "RES_STRATEGY": "MIN"}
    else:
        options = {"MODE": "RESAMPLED_GRID", "RES_STRATEGY": "MAX"}
    return rasterio.open(bag.name, driver="BAG", **options)


def _netcdf(path: Path, dataset: Any) -> GridSource:
    import rasterio

    name = dataset.name
    if not dataset.count and dataset.subdatasets:
        variables = {one.rpartition(":")[2].lower(): one for one in dataset.subdatasets}
        if not (name := next((variables[one] for one in _VALUES if one in variables), "")):
            raise ValueError(f"none of its variables is named {', '.join(_VALUES[:3])}: save the seabed's alone")
        dataset = rasterio.open(name)
    source, (axes, x, y) = _described(dataset), _axes_of(path, dataset.shape)
    if x is not None and y is not None and (dataset.transform.is_identity or np.float32 in (x.dtype, y.dtype)):
        with rasterio.Env(GDAL_NETCDF_BOTTOMUP="NO"):  # the rows as they are stored
            source.dataset = rasterio.open(name, driver="netCDF")
        (left, across), (top, down) = _evenly(x), _evenly(y)
        source.transform = rasterio.Affine(across, 0, left - across / 2, 0, down, top - down / 2)
    source.crs = source.crs or _remarked(" ".join(dataset.tags().values()))
    source.crs = source.crs or ("EPSG:4326" if axes.startswith("lon") else None)
    return source


def _axes_of(path: Path, shape: tuple[int, int]) -> tuple[str, Any, Any]:
    import rasterio

    for names in _AXES:
        with suppress(rasterio.errors.RasterioError):
            x, y = (rasterio.open(f'NETCDF:"{path}":{name}').read(1).ravel() for name in names)
            if (len(y), len(x)) == shape:
                return names[0], x, y
    return "", None, None


def _evenly(axis: Any) -> tuple[float, float]:
    """Its first value and its step. GDAL gives up on float32, which rounds a UTM northing to half a metre."""
    numbers, offsets = np.arange(len(axis)), axis.astype(np.float64) - float(axis[0])
    if len(axis) < 2 or not np.isfinite(offsets).all():
        raise ValueError("it holds no grid of at least 2 by 2 cells")
    step, first = np.polyfit(numbers, offsets, 1)
    if not step or abs(first + step * numbers - offsets).max() > _UNEVEN * abs(step) + np.spacing(abs(axis).max()):
        raise ValueError("its axes are not evenly spaced: resample it, as with gdalwarp or gmt grdsample")
    return float(axis[0]) + first, float(step)


def _remarked(remarks: str) -> str | None:
    """MB-System names a grid's projection only in a remark."""
    named = found[1] if (found := re.search(r"Projection: (\S+)", remarks)) else ""
    if zone := re.fullmatch(r"UTM(\d\d?)([NS])", named):
        return f"EPSG:{(32600 if zone[2] == 'N' else 32700) + int(zone[1])}"
    if code := re.fullmatch(r"epsg:?(\d{4,6})", named, re.IGNORECASE):
        return f"EPSG:{code[1]}"
    if origin := re.fullmatch(r"LTM(-?\d+\.?\d*)/(-?\d+\.?\d*)", named):
        return local_frame(float(origin[2]), float(origin[1]))
    return "EPSG:4326" if named == "Geographic" else None
