"""wall-slam: a whole replay against real time, and the cost of a beam as a long run goes on.

python benchmarks/walls.py [LOG]     LOG is the marina run, or by default a simulated harbour
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import leadline
from leadline.simulation.scenarios import canal

LONG_RUN, PARTS = 30_000.0, 10


def whole_process(log):
    with tempfile.TemporaryDirectory() as scratch:
        if log is None:
            leadline.simulate("harbour", scratch)
            log = Path(scratch) / "log"
        out = Path(scratch) / "out"
        for _ in range(2):  # the first may compile
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "leadline", "replay", "wall-slam", log, "--out", out],
                check=True,
                capture_output=True,
            )
            seconds = time.perf_counter() - began
        first, last = json.loads((out / "summary.json").read_text())["span"]
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(
        f"wall-slam, whole process with report: {(last - first) / seconds:.0f}x real time (target 200x), "
        f"peak {peak:.0f} MB"
    )


def long_run():
    """Each tenth is simulated first, so that only the graph is timed."""
    dive, costs = canal(np.random.default_rng(0), 0.0), []

    def events():
        for part in range(1, PARTS + 1):
            batch = [event for event in dive.until(part * LONG_RUN / PARTS) if event[0] not in ("truth", "walls")]
            began = time.perf_counter()
            yield from batch
            costs.append(1e6 * (time.perf_counter() - began) / sum(topic == "sonar" for topic, _ in batch))

    result = leadline.replay("wall-slam", events())
    print(
        f"Over {LONG_RUN / 3600:.1f} hours of canal, µs a beam in each tenth: "
        f"{' '.join(f'{cost:.0f}' for cost in costs)}"
    )
    print(
        f"  {len(result['walls'])} walls in {len(result['local_maps'])} local maps; closing took "
        f"{result.summary['timings']['finish']:.0f} s"
    )


if __name__ == "__main__":
    whole_process(sys.argv[1] if len(sys.argv) > 1 else None)
    long_run()
