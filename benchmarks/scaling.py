"""How time and memory grow with the job."""

import multiprocessing
import os
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import ordinary_log
from timing import LEADLINE, Row, own_peak, process

import leadline
from leadline.formats.csv_log import write_csv_log
from leadline.formats.grids.grid_file import GridFile, write_geotiff
from leadline.messages import Depth
from leadline.simulation.scenarios import SCENARIOS
from leadline.simulation.sensors import Ranger

SPAWN, DAY = multiprocessing.get_context("spawn"), 86400


def grown(work, peer, small, large):
    (seconds, peak), (longer, higher) = small, large
    result = f"{longer / seconds:.1f}x the time, {higher / peak:.2f}x the memory ({longer:.0f} s, {higher:.0f} MB)"
    return Row(work, peer, result)


def growth(work, peer, scratch, graph, small, large):
    small, large = (
        min(process(*LEADLINE, "replay", graph, *arguments, "--out", scratch / "out") for _ in range(rounds))
        for arguments, rounds in ((small, 3), (large, 1))
    )
    return grown(work, peer, small, large)


def a_day(scratch):
    """The short log runs again and again on another core meanwhile, since a machine's speed drifts over minutes."""
    short, long = (
        (*LEADLINE, "replay", "fused-nav", log, "--out", log.with_name("out"))
        for log in (ordinary_log.make(scratch / "hour"), ordinary_log.make(scratch / "day", DAY))
    )
    laps = []
    process(*short)  # compiles the kernels
    with ThreadPoolExecutor(1) as pool:
        day = pool.submit(process, *long)
        while not day.done():
            laps.append(process(*short))
    return grown("`fused-nav`, 24 hours of the ordinary log", "67 minutes", np.mean(laps, axis=0), day.result())


def simulated(scratch, scenario, duration):
    leadline.simulate(scenario, folder := scratch / f"{scenario}-{duration}", duration=duration)
    return folder / "log"


def many_beacons(scratch, count):
    """Each is heard as often as each of the usual four."""
    dive = SCENARIOS["lbl"](random := np.random.default_rng(0), 0.3)
    beacons = dict(enumerate(np.mean(list(dive.beacons.values())) + random.uniform(-300, 300, 2 * count).view(complex)))
    names = [{f"B{n}": beacons[n] for n in range(first, first + 4)} for first in range(0, count, 4)]
    dive.sensors[-1:] = [Ranger(random, four, 20.0, 0.75, 0.5, 0.0, 0.3) for four in names]
    topics = "attitude", "depth", "dvl", "range"
    events = (event for event in dive.until(dive.duration) if event[0] in topics)
    write_csv_log(events, {topic: scratch / f"beacons-{count}/{topic}.csv" for topic in topics})
    return scratch / f"beacons-{count}"


def wider(path):
    """The same seabed in the middle of ten times the area."""
    grid = GridFile(path, "auto", None)
    raster = grid.raster(*grid.bounds, 3000)
    margin = round(len(raster.depths) * (10**0.5 - 1) / 2)
    corner = raster.corner - margin * complex(*raster.spacing)
    write_geotiff(
        path.with_name("wide.tif"), raster._replace(depths=np.pad(raster.depths, margin, "reflect"), corner=corner), ""
    )
    return path.with_name("wide.tif")


def send_a_day(scenario, endpoint):
    with leadline.Sender(endpoint) as sender:
        for topic, message in SCENARIOS[scenario](np.random.default_rng(0), 0.3).until(DAY):
            if topic not in ("truth", "beacons", "walls"):
                sender.send(topic, message)
        sender.close(600)


def live_for_a_day(graph, scenario, params, peaks):
    stop = threading.Event()

    class Hours(leadline.Operator):
        def on_depth(self, depth: Depth):
            if depth.t % 3600 == 0:
                peaks[int(depth.t // 3600)] = own_peak()
            if depth.t >= DAY:
                os._exit(0)  # the closing solve is not what this measures

    def begin(endpoints):
        SPAWN.Process(target=send_a_day, args=(scenario, endpoints["listen"][0])).start()

    graph = leadline.Graph.load(graph).add("hours", Hours, "depth")
    leadline.run(graph, listen="tcp://127.0.0.1:*", stop=stop, params=params, out=params.pop("out"), on_ready=begin)


def rows():
    with tempfile.TemporaryDirectory() as name:
        scratch, deep = Path(name), ("--set", "beacon_depth=20")
        yield a_day(scratch)
        short, long = ((simulated(scratch, "lbl", seconds), *deep) for seconds in (1200, 10_800))
        yield growth("`beacon-slam`, three hours", "Twenty minutes", scratch, "beacon-slam", short, long)
        few, many = ((many_beacons(scratch, count), *deep) for count in (4, 40))
        yield growth("`beacon-slam`, 40 beacons and their ranges", "Four", scratch, "beacon-slam", few, many)
        short, long = ([simulated(scratch, "canal", seconds)] for seconds in (1200, 12_000))
        yield growth("`wall-slam`, 6 km of new walls", "600 m", scratch, "wall-slam", short, long)
        grid = (log := simulated(scratch, "seabed", 200)).with_name("truth") / "seabed.tif"
        small, large = ((log, "--set", f"map={path}") for path in (grid, wider(grid)))
        yield growth("`terrain-nav`, a map of 40 km²", "4 km²", scratch, "terrain-nav", small, large)
        for graph, scenario, params in (("beacon-slam", "lbl", {"beacon_depth": 20}), ("wall-slam", "harbour", {})):
            peaks, params = SPAWN.Array("d", 25), params | {"out": scratch / graph}
            (child := SPAWN.Process(target=live_for_a_day, args=(graph, scenario, params, peaks))).start()
            child.join()
            result = f"{peaks[2]:.0f} MB after 2 hours, {peaks[12]:.0f} after 12, {peaks[24]:.0f} after 24"
            yield Row(f"`{graph}` live for a simulated day", "", result)
