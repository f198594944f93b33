"""Logs with gaps, repeats, dead sensors and wild values must end in a result that holds no nan, never in a crash."""

import numpy as np
import pytest
from msgspec.structs import replace
from support import Flight, write

import leadline
from leadline.formats.grids.grid_file import write_geotiff
from leadline.messages import Multibeam, Range, Tof

RUNS = [
    ("beacon-tracking", "lbl", 120, {"method": "ekf"}),
    ("beacon-tracking", "room", 15, {"method": "particles", "filter.errors": "gaussian"}),
    ("beacon-tracking", "lbl", 60, {"method": "grid"}),
    ("range-only-slam", "transponders", 600, {"turnaround": 0.05}),
    ("beacon-survey", "boxin", 400, {}),
    ("terrain-active", "seabed", 20, {}),
    ("terrain-mapping", "seabed", 20, {}),
    ("terrain-slam", "seabed", 20, {"filter.particles": 10}),
]


def roughened(events, random):
    dead, gap = random.choice([topic for topic, _ in events]), random.uniform(0, events[-1][1].t)
    pause, wild, step = random.choice([0, 100, 1e5]), random.choice([0.02, 0.6]), random.choice([1e-3, 5.0])
    for topic, message in events:
        if topic == dead and message.t > gap / 2:
            continue
        message = replace(message, t=float(1.7e9 + step * round(message.t / step) + pause * (message.t > gap)))
        factor = float(random.choice([0, 1e-6, 3, 1e3])) if random.random() < wild else 1.0
        if isinstance(message, Range):
            message = replace(
                message, range=max(factor * message.range, 1e-9), sigma=[None, 1e-9, message.sigma][int(gap) % 3]
            )
        elif isinstance(message, Tof):
            message = replace(message, tof=max(factor * message.tof, 1e-9))
        elif isinstance(message, Multibeam):
            kept = slice(random.choice([0, 1, 128, 128]))
            message = replace(message, angles=message.angles[kept], ranges=factor * message.ranges[kept])
        yield topic, message


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("graph", "scenario", "seconds", "params"), RUNS)
def test_a_rough_log_gives_a_result(tmp_path, graph, scenario, seconds, params, seed):
    flight = Flight(scenario, seed, 0.2, seconds)
    if graph == "beacon-tracking":
        rows = "".join(f"{name},{place.real},{place.imag}\n" for name, place in flight.dive.beacons.items())
        params = params | {"beacons": str(write(tmp_path / "b.csv", "beacon,north,east\n" + rows))}
    if graph == "terrain-active":
        write_geotiff(tmp_path / "map.tif", flight.dive.seabed, "")
        params = {"map": str(tmp_path / "map.tif")}
    result = leadline.replay(graph, list(roughened(flight.events, np.random.default_rng(seed))), params=params)
    for name in {"trajectory", "beacons"} & set(result):
        assert np.isfinite([result[name][column] for column in ("north", "east", "var_north")]).all()
