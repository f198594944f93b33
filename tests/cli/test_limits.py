"""Input past a stated limit, in a process that is killed if it takes much memory or time."""

import gzip
import hashlib
import json
import re
import resource
import struct
import subprocess
import zlib

import numpy as np
import pytest
import rasterio
import zstandard
from support import COMMAND, write

import leadline
from leadline.formats import octree_file

MEMORY, SECONDS, GIB = 2**30, 30, 2**30
HEAD = "leadline: 1\ninputs: {depth: Depth}\n"


def capped(*arguments, cwd):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
        resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))

    command = ["env", "OPENBLAS_NUM_THREADS=1", *COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, preexec_fn=cap, timeout=300)


@pytest.fixture(scope="module")
def dive(tmp_path_factory):
    leadline.simulate("seabed", folder := tmp_path_factory.mktemp("dive"), duration=10)
    return folder


def alias_bomb(folder, dive):
    levels = "".join(f"  p{n}: &p{n} [{', '.join([f'*p{n - 1}'] * 10)}]\n" for n in range(1, 12))
    return ["validate", write(folder / "g.yaml", HEAD + "params:\n  p0: &p0 [x]\n" + levels)], "50,?000"


def merge_key_bomb(folder, dive):
    levels = "".join(f"  p{n}: &p{n} {{<<: [{', '.join([f'*p{n - 1}'] * 10)}]}}\n" for n in range(1, 12))
    return ["validate", write(folder / "g.yaml", HEAD + "params:\n  p0: &p0 {a: 1}\n" + levels)], "50,?000|<<"


def deep_nesting(folder, dive):
    return ["validate", write(folder / "g.yaml", HEAD + "doc: " + "[" * 100_000)], "32"


def including(folder, leaf):
    write(folder / "g0.yaml", HEAD + leaf)
    for n in range(1, 8):
        nodes = "".join(f"  n{k}: {{use: g{n - 1}.yaml, in: {{depth: depth}}}}\n" for k in range(30))
        write(folder / f"g{n}.yaml", HEAD + "nodes:\n" + nodes)
    return ["validate", folder / "g7.yaml"], "1,?000"


def include_bomb(folder, dive):
    return including(folder, "nodes: {track: {use: dead_reckoning, in: {depth: depth}}}")


def include_bomb_of_empty_graphs(folder, dive):
    return including(folder, "outputs: {depth: depth}")


def include_of_itself(folder, dive):
    return ["validate", write(folder / "g.yaml", HEAD + "nodes: {n: {use: g.yaml, in: {depth: depth}}}")], "itself"


def huge_cell(folder, dive):
    with write(folder / "log/depth.csv", "t,depth\n0,1\n1,").open("a") as file:
        file.writelines("7" * 2**20 for _ in range(64))
    return ["replay", "beacon-slam", "log"], r"depth.csv:3.*(2,?000,?000|2 million)"


def zipped(folder, block):
    (folder / "log").mkdir()
    member = gzip.compress(block * (2**24 // len(block)))
    (folder / "log/depth.csv.gz").write_bytes(gzip.compress(b"t,depth\n0,1\n") + member * 256)
    return ["replay", "beacon-slam", "log"], "300 times|2,?000,?000|2 million"


def zipped_cell(folder, dive):
    return zipped(folder, b"7")


def zipped_rows(folder, dive):
    return zipped(folder, b"1.0000000000000,2.0000000000000\n")


def mcap_bomb(folder, dive):
    data = zstandard.compress(bytes(2**24)) * 512
    chunk = struct.pack("<QQQII", 0, 0, 8 * GIB, 0, 4) + b"zstd" + struct.pack("<Q", len(data)) + data
    (folder / "log.mcap").write_bytes(b"\x89MCAP0\r\n" + struct.pack("<BQ", 6, len(chunk)) + chunk)
    return ["replay", "beacon-slam", "log.mcap"], "past the limit"


def octree_bomb(folder, dive):
    packer = zlib.compressobj()
    block = packer.compress(bytes(2**24)) + packer.flush(zlib.Z_FULL_FLUSH)
    head = struct.pack("<IddddiIIII", 1, 1.0, 0, 0, 0, 1, 8, 1, 3 * GIB // 64, 0)
    body = octree_file.MAGIC + head + block + block[2:] * 200
    (folder / "map.octree").write_bytes(body + hashlib.sha256(body).digest())
    return ["replay", "terrain-nav", dive / "log", "--set", "map=map.octree"], "over the limit"


def grid_of_one_huge_block(folder, dive):
    shape = {"width": 40_000, "height": 40_000, "blockxsize": 40_000, "blockysize": 40_000, "tiled": True}
    form = {"count": 1, "dtype": np.int8, "compress": "deflate", "sparse_ok": True}
    rasterio.open(folder / "map.tif", "w", transform=rasterio.Affine(2, 0, 0, 0, -2, 0), **shape, **form).close()
    return ["replay", "terrain-nav", dive / "log", "--set", "map=map.tif"], "blocks of over"


def absurd_particle_count(folder, dive):
    return ["replay", "terrain-nav", dive / "log", "--set", "filter.particles=1000000000"], "25,?000"


def absurd_count_of_maps(folder, dive):
    return ["replay", "terrain-slam", dive / "log", "--set", "filter.particles=1000000"], "2,?000"


def absurd_range_of_values(folder, dive):
    return ["sweep", "beacon-slam", dive / "log", "--vary", "seed=0..999999999999"], "100,000"


def absurd_duration(folder, dive):
    return ["simulate", "lbl", "--duration", "1e12", "--out", "dive"], "604800"


@pytest.mark.parametrize(
    "make",
    [
        *(alias_bomb, merge_key_bomb, deep_nesting, include_bomb, include_bomb_of_empty_graphs, include_of_itself),
        *(huge_cell, zipped_cell, zipped_rows, mcap_bomb, octree_bomb, grid_of_one_huge_block),
        *(absurd_particle_count, absurd_count_of_maps, absurd_range_of_values, absurd_duration),
    ],
)
def test_it_is_refused_with_its_limit(make, dive, tmp_path):
    arguments, limit = make(tmp_path, dive)
    done = capped(*arguments, cwd=tmp_path)
    assert done.returncode == 2 and re.search(limit, done.stderr) and len(done.stderr) < 3000, done.stderr[-1500:]


@pytest.mark.parametrize(
    ("graph", "scenario", "topic", "column"),
    [
        ("beacon-slam", "lbl", "range", "range"),
        ("range-only-slam", "transponders", "tof", "tof"),
        ("beacon-survey", "boxin", "range", "range"),
        ("wall-slam", "harbour", "sonar", "bin_size"),
        ("terrain-mapping", "seabed", "multibeam", "ranges"),
    ],
)
def test_absurd_ranges_are_counted_and_take_no_room(graph, scenario, topic, column, tmp_path):
    leadline.simulate(scenario, tmp_path, duration=100)
    leadline.replay(graph, tmp_path / "log", report=False)  # so that compiling does not count against the cap
    header, *rows = (line.split(",") for line in (tmp_path / f"log/{topic}.csv").read_text().splitlines())
    for number, row in enumerate(rows[::4]):
        cells = row[at := header.index(column)].split()
        row[at] = " ".join([["1e300", "999999", "19999", "1e-300"][number % 4]] * len(cells))
    write(tmp_path / f"log/{topic}.csv", "".join(",".join(row) + "\n" for row in (header, *rows)))
    done = capped("replay", graph, "log", cwd=tmp_path)
    assert done.returncode == 0, done.stderr[-1500:]
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["inputs"][topic]["dropped"] or summary["nodes"]["mapping"]["rejected"]
