"""map.octree: a magic word, a version, a header, zlib-packed arrays, and a SHA-256 of all that."""

import hashlib
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from leadline.errors import LeadlineError
from leadline.formats.grids.grid_file import write_geotiff
from leadline.navigation.terrain.octree import MAX_LEVEL, Forest, Octree, adopt
from leadline.navigation.terrain.surface import Surface

MAGIC = b"LEADLINE OCTREE\n"
FORMAT_VERSION = 1
MAX_EXPORT_SIDE = 10_000  # cells; a wider map is written coarser
MAX_BYTES = 4 * 2**30
MAX_EXPANSION = 250  # more than `to_bytes` reaches on zeros alone
_HEADER = struct.Struct("<IddddiIIII")  # version, resolution, origin, root, level, nodes, bricks, length of the CRS


def to_bytes(tree: Octree) -> bytes:
    """`tree` must be compacted."""
    forest, crs = tree.forest, tree.crs.encode()
    sizes = len(forest.nodes), len(forest.bricks), len(crs)
    head = _HEADER.pack(FORMAT_VERSION, forest.resolution, *forest.origin, tree.root, tree.level, *sizes)
    body = MAGIC + head + crs + zlib.compress(forest.nodes.astype("<i4").tobytes() + forest.bricks.tobytes(), 3)
    return body + hashlib.sha256(body).digest()


def is_octree(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC or path.suffix == ".octree"


def read_octree(path: Path) -> Octree:
    if not path.stat().st_size:
        raise LeadlineError(f"{path} is empty: the run that wrote it made no map, and its warnings say why")
    if path.stat().st_size > MAX_BYTES:
        raise LeadlineError(f"{path} is over the limit of {MAX_BYTES // 2**30} GiB")
    try:
        return _parse(path.read_bytes(), path)
    except (ValueError, struct.error, zlib.error) as error:
        raise LeadlineError(f"{path} is damaged ({error}): copy it again, or rebuild it with terrain-mapping") from None


def _parse(data: bytes, path: Path) -> Octree:
    version, resolution, *origin, root, level, nodes, bricks, length = _HEADER.unpack_from(data, len(MAGIC))
    if not data.startswith(MAGIC) or hashlib.sha256(data[:-32]).digest() != data[-32:]:
        raise ValueError("its checksum is wrong")
    if version != FORMAT_VERSION:
        raise LeadlineError(f"{path} has map format {version}; upgrade Leadline to read it")
    size, at = 32 * nodes + 64 * bricks, len(MAGIC) + _HEADER.size
    if size > min(MAX_BYTES, max(MAX_EXPANSION * len(data), 2**26)):
        raise LeadlineError(
            f"{path} unpacks to over the limit of {MAX_BYTES // 2**30} GiB or {MAX_EXPANSION} times its size: "
            "rebuild it with terrain-mapping"
        )
    if not (1e-4 <= resolution <= 1e4 and math.isfinite(sum(origin)) and 4 <= level <= MAX_LEVEL and nodes and bricks):
        raise ValueError("its header is out of bounds")
    arrays = zlib.decompressobj().decompress(data[at + length : -32], size)
    forest = Forest(resolution, np.array(origin), data[at : at + length].decode())
    forest.nodes = np.frombuffer(arrays, "<i4", 8 * nodes).reshape(-1, 8).astype(np.int32)
    forest.bricks = np.frombuffer(arrays, np.int8, 64 * bricks, 32 * nodes).reshape(-1, 64).copy()
    return adopt(forest, root, level)


def export_geotiff(source: Path, dest: Path) -> int:
    """Write an octree's seabed, and give the number of cells that hold a depth."""
    if dest.suffix.lower() not in (".tif", ".tiff") or dest.exists():
        raise LeadlineError(f"a map is converted to a new FILE.tif, which {dest} is not: choose another name")
    surface = Surface(read_octree(source))
    raster = surface.raster(*surface.bounds, MAX_EXPORT_SIDE)
    dest.parent.mkdir(parents=True, exist_ok=True)
    write_geotiff(dest, raster, surface.crs)
    return int(np.isfinite(raster.depths).sum())
