"""ESRI ASCII grids and tables of points. GDAL would read any number that it cannot parse as zero."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from leadline.errors import LogError, excerpt
from leadline.formats.grids.source import GridSource, Vertical, lattice, metres_in
from leadline.formats.tables import numbers
from leadline.formats.tables.headings import split_unit
from leadline.formats.tables.table import Dialect, Row, Table
from leadline.formats.tables.text import encoding_of, tidy
from leadline.streams.messages import Floats

MAX_CELLS = 100_000_000
_SPARSEST = 200  # cells for each point; scattered soundings would need far more
_BATCH = 200_000  # numbers
_PLACES = (("east", "north"), ("longitude", "latitude"), ("x", "y"), ("e", "n"))
_VALUES: dict[str, Vertical] = {
    "depth": "depth",
    **dict.fromkeys(("elevation", "elev", "height", "altitude", "topo"), "elevation"),
    **dict.fromkeys(("z", "bathymetry", "value"), "auto"),
}
_NCOLS = re.compile(r"^\W*n(cols|rows)\W+\d", re.IGNORECASE | re.MULTILINE)


def open_text(path: Path, start: bytes, crs: str | None) -> GridSource:
    """Raises ValueError, or a LogError that names the line."""
    text = start.decode(encoding_of(start), "replace")
    if "\0" in text[:1000] and not start.startswith(b"\x1f\x8b"):
        raise ValueError("it is in no format that is known")
    crs = crs or _sidecar(path)
    return _esri(path, crs) if _NCOLS.search(text[:1000]) else _points(path, crs)


def _sidecar(path: Path) -> str | None:
    """GDAL knows ESRI's old keywords as well as WKT, but reads them only from beside a grid."""
    import rasterio

    prj = next((one for suffix in (".prj", ".PRJ") if (one := path.with_suffix(suffix)).is_file()), None)
    if prj is None:
        return None
    with prj.open("rb") as file, tempfile.TemporaryDirectory() as folder:
        data = file.read(100_000)
        Path(folder, "a.prj").write_text(data.decode(encoding_of(data), "replace"), "utf-8")
        Path(folder, "a.asc").write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0\n")
        with rasterio.open(Path(folder, "a.asc"), driver="AAIGrid") as grid:
            if not grid.crs:
                raise ValueError(f"{prj.name} holds no coordinate system that is known: set the parameter `crs`")
            return str(grid.crs.to_wkt())


def _in_memory(values: Floats, west: float, north: float, across: float, down: float, crs: str | None) -> GridSource:
    """`west` and `north` are of the first cell's corner."""
    import rasterio

    place, (height, width) = rasterio.Affine(across, 0, west, 0, -down, north), values.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = rasterio.open("", "w+", "MEM", width, height, 1, None, place, "float32", np.nan)
    dataset.write(values.astype(np.float32), 1)
    return GridSource(dataset, place, crs)


def _numbers(table: Table, rows: Iterator[Row], cells_of: Callable[[Row], list[str]], mark: str | None) -> Floats:
    """All in one array. An empty cell is nan."""

    def carefully(row: Row) -> Iterator[float]:
        for cell in cells_of(row):
            try:
                numbers.refuse_if_rounded(cell)
                yield np.nan if tidy(cell).lower() in numbers.MISSING else float(numbers.plain(cell, mark))
            except ValueError as error:
                raise table.error(row[0], f"{excerpt(cell)} {error}") from None

    parts, count = [np.zeros(0)], 0
    while batch := list(islice(rows, max(_BATCH // len(table.header), 1))):
        cells = list(chain.from_iterable(map(cells_of, batch)))
        if (count := count + len(cells)) > MAX_CELLS:
            raise table.error(batch[0][0], f"a text grid may hold {MAX_CELLS:,} numbers at most: save it as a GeoTIFF")
        with suppress(ValueError):
            if mark == "." and "E" not in "".join(cells):
                parts.append(np.array(cells, np.float64))
                continue
        parts.append(np.fromiter(chain.from_iterable(map(carefully, batch)), np.float64))
    return np.concatenate(parts)


def _esri(path: Path, crs: str | None) -> GridSource:
    table, keys = Table(path, dialect=Dialect(" ", header=False)), {}
    with closing(table.rows()) as rows:
        for first in rows:
            if not tidy(first[1][0])[:1].isalpha() or first[1][0].lower() == "nan":
                break
            keys[tidy(first[1][0]).lower()] = first[0], first[1][1:2] or [""]
        stated = [cells[0] for _, cells in keys.values()]
        mark = numbers.proven_mark([*stated, *first[1]]) or ("," if "," in "".join(first[1]) else ".")
        header = {key: _numbers(table, iter([row]), lambda row: row[1], mark).item() for key, row in keys.items()}
        values = _numbers(table, chain([first], rows), lambda row: row[1], mark)
    try:
        height, width = int(header["nrows"]), int(header["ncols"])
        across, down = (header.get(key) or header["cellsize"] for key in ("dx", "dy"))
        west, south = (
            header[f"{axis}llcenter"] - step / 2 if f"{axis}llcenter" in header else header[f"{axis}llcorner"]
            for axis, step in (("x", across), ("y", down))
        )
    except KeyError as error:
        raise ValueError(f"its header lacks {error.args[0]}") from None
    if len(values) != width * height or not (min(width, height, across, down) > 0 and np.isfinite(west + south)):
        raise ValueError(f"it holds {len(values):,} values where its header says {width} by {height}: is it cut short?")
    values[values == header.get("nodata_value", np.nan)] = np.nan
    return _in_memory(values.reshape(height, width), west, south + height * down, across, down, crs)


def _columns(path: Path) -> tuple[Table, list[int], list[str]]:
    """The places of east, north and the value among the columns, and notes on what had to be assumed."""
    for pair in _PLACES:
        with suppress(LogError):
            table = Table(path, pair, _VALUES)
            others = [name for name in table.header if name and name not in pair]
            named = [name for name in _VALUES if name in others] or others
            if len(named) > 1 and not {*named} <= {*_VALUES}:
                raise ValueError(f"name the seabed's column depth or elevation; it has {excerpt(', '.join(others))}")
            if named:
                notes = [f"its column {named[0]} was read, and not {named[1]}"] if named[1:] else []
                return table, [table.header.index(name) for name in (*pair, named[0])], notes
    table = Table(path)
    with closing(table.rows()) as rows:
        if any(len(cell.split()) > 1 for _, cells in islice(rows, 1) for cell in cells):  # its commas are decimal
            table = Table(path, dialect=Dialect(" "))
    if len(table.header) < 3 or (table.header_line and len(table.header) > 3):
        raise ValueError("a table of points needs the columns east, north and depth, or x, y and z")
    is_plain = len(table.header) == 3 and not table.header_line
    return table, [0, 1, 2], [] if is_plain else ["its first columns were taken as east, north and the seabed"]


def _points(path: Path, crs: str | None) -> GridSource:
    table, columns, notes = _columns(path)
    width = len(table.header)

    def cells_of(row: Row) -> list[str]:
        if len(row[1]) <= max(columns) or "".join(row[1][width:]).strip():
            raise table.error(row[0], f"{len(row[1])} cells lie under {width} headings: give each row one for each")
        return [row[1][column] for column in columns]

    mark = table.decimal_mark(columns)
    with closing(table.rows()) as rows:
        points = _numbers(table, rows, cells_of, mark).reshape(-1, 3)
    is_placed = np.isfinite(points[:, :2]).all(axis=1)
    if (is_stray := ~is_placed & np.isfinite(points[:, 2])).any():
        with closing(table.rows()) as rows:
            line, _ = next(islice(rows, int(is_stray.argmax()), None))
        raise table.error(line, "this sounding has no position: give it one, or remove the row")
    east, north, values = points[is_placed].T
    headings = [table.headings[column] for column in columns]
    units = [heading.unit or split_unit(heading.written)[1] for heading in headings]
    if headings[0].name == "longitude":
        crs, east = crs or "EPSG:4326", east % 360 if len(east) and np.ptp(east) > 180 else east
    elif units[0] or units[1]:
        east, north = (axis * _to_system(unit or units[0] or units[1], crs) for axis, unit in zip((east, north), units))  # noqa: B905
    source = _gridded(east, north, values, crs)
    source.unit, source.notes = units[2], notes
    # Some files label elevations as depths, so a name counts only where most of the grid is then under water.
    named, usual = _VALUES.get(headings[2].name, "auto"), np.nanmedian(values) if np.isfinite(values).any() else 0.0
    source.vertical = named if (named == "depth") == (usual > 0) else "auto"
    return source


def _to_system(unit: str, crs: str | None) -> float:
    from pyproj import CRS

    axis: Any = CRS.from_user_input(crs).axis_info[0] if crs else None
    if unit.lower().startswith(("deg", "°")):
        return 1.0
    factor = metres_in(unit) / (axis.unit_conversion_factor if axis else 1.0)
    return 1.0 if abs(factor - 1) < 1e-5 else factor  # any foot is the system's own


def _gridded(east: Floats, north: Floats, values: Floats, crs: str | None) -> GridSource:
    remedy = "grid the soundings first, as with gdal_grid or mbgrid"
    try:
        (west, across, columns), (south, down, rows) = lattice(east), lattice(north)
    except ValueError as error:
        raise ValueError(f"{error}; {remedy}") from None
    height, width = int(rows.max()) + 1, int(columns.max()) + 1
    if height * width > min(_SPARSEST * len(values), MAX_CELLS):
        raise ValueError(f"its points do not fill a regular grid; {remedy}")
    grid = np.full((height, width), np.nan)
    grid[rows, columns] = values
    if not np.array_equal(grid[rows, columns], values, equal_nan=True):
        raise ValueError(f"it gives several values for one place; {remedy}")
    return _in_memory(grid[::-1], west - across / 2, south + (height - 0.5) * down, across, down, crs)
