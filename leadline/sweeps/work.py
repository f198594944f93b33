"""One run of a sweep, on a worker. It leaves nothing there, so a worker may die at any moment."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from leadline import api
from leadline.errors import LeadlineError
from leadline.graphs.registry import describe_exception
from leadline.replay.evaluation import evaluate
from leadline.streams.estimates import Pose
from leadline.sweeps.jobs import Job, Shipment, Simulation, filled

MAX_OUTPUT_BYTES = 2**30
DIAGNOSIS_COLUMNS = {"code": "diagnosis", "about": "diagnosis_about", "value": "diagnosis_value"}


class Outcome(NamedTuple):
    row: dict[str, Any]
    files: dict[str, bytes]


def failure(why: str) -> Outcome:
    return Outcome({"status": "failed", "error": why}, {})


def work(job: Job, shipment: Shipment) -> Outcome:
    started = time.perf_counter()
    with tempfile.TemporaryDirectory(prefix="leadline-") as name:
        scratch, row = Path(name), {"status": "ok", "error": ""}
        try:
            _run(job, shipment, scratch, row)
        except Exception as error:
            row |= {"status": "failed", "error": describe_exception(error).replace(f"{scratch / 'graph'}/", "")}
        paths = [path for path in (scratch / "out").rglob("*") if path.is_file()]
        if sum(path.stat().st_size for path in paths) > MAX_OUTPUT_BYTES:
            return failure(f"its output is over {MAX_OUTPUT_BYTES // 2**30} GiB: give the graph fewer outputs")
        files = {path.relative_to(scratch / "out").as_posix(): path.read_bytes() for path in paths}
    return Outcome(row | {"seconds": round(time.perf_counter() - started, 2)}, files)


def _run(job: Job, shipment: Shipment, scratch: Path, row: dict[str, Any]) -> None:
    out, log, settings, reference = scratch / "out", job.source, job.settings, job.reference
    for name, data in shipment.files.items():
        (scratch / "graph" / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / "graph" / name).write_bytes(data)
    if isinstance(dive := log, Simulation):
        api.simulate(
            dive.scenario,
            scratch,
            seed=dive.dive,
            duration=dive.duration,
            false_ranges=dive.false_ranges,
            fault=dive.fault,
        )
        log, reference = str(scratch / "log"), reference or str(scratch / "truth")
        settings = {name: filled(value, {"log": log}) for name, value in settings.items()}
        shutil.copytree(scratch / "truth", out / "truth", ignore=shutil.ignore_patterns("*.tif"))
    graph = scratch / "graph" / shipment.graph if shipment.files else shipment.graph
    result = api.replay(graph, str(log), out=out, params=settings, report=job.report)
    row["warnings"] = len(result.warnings)
    first = next(iter(result.diagnoses), {})
    row |= {name: "" if first.get(key) is None else first[key] for key, name in DIAGNOSIS_COLUMNS.items()}
    if issubclass(result._types().get("trajectory", object), Pose) and (last := result._last("trajectory")) is not None:
        row["converged"] = int(last["converged"])
    if reference := reference or (str(out / "truth.csv") if "truth" in result else None):
        try:
            scores = evaluate(out, reference, align=job.align)
        except LeadlineError as error:
            row["error"] = f"not scored: {error}".replace(f"{scratch}/", "")
        else:
            row |= {f"{name}_{figure}": value for name, one in scores.items() for figure, value in one.items()}
