"""The function behind `leadline sweep`."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from leadline.api import check_simulation
from leadline.errors import LeadlineError
from leadline.extras import require
from leadline.replay.log import Paths, as_paths
from leadline.sweeps import cluster
from leadline.sweeps.folder import OWN_COLUMNS, SweepFolder
from leadline.sweeps.jobs import MAX_RUNS, Simulation, make_jobs, ship
from leadline.sweeps.page import write_sweep_report
from leadline.sweeps.ranking import Ranking

_WRITE_EVERY = 1.0  # s


def sweep(
    graph: str | Path,
    logs: Paths = (),
    *,
    out: str | Path,
    vary: Mapping[str, Sequence[object]] | None = None,
    params: Mapping[str, object] | None = None,
    simulate: str | None = None,
    dives: int = 1,
    duration: float | None = None,
    false_ranges: float | None = None,
    reference: str | Path | None = None,
    align: bool = True,
    scheduler: str | None = None,
    workers: int | None = None,
    report: bool = True,
    progress: Callable[[float], None] | None = None,
    on_warning: Callable[[str], None] | None = None,
    fault: str | None = None,
    first_seed: int = 0,
) -> list[dict[str, Any]]:
    """Run a graph over each log and simulated dive, for every combination of the values in `vary`.

    Gives the rows of results.csv. Runs that an earlier sweep finished in `out` are not done again.
    """
    require("distributed")
    vary = dict(vary or {})
    if taken := vary.keys() & {*OWN_COLUMNS}:
        raise LeadlineError(f"'{min(taken)}' is a column of results.csv: vary it as node.parameter, or rename it")
    if not 1 <= dives <= MAX_RUNS or not 1 <= (1 if workers is None else workers) <= cluster.MAX_WORKERS:
        raise LeadlineError(f"a sweep has from 1 to {MAX_RUNS:,} dives, and from 1 to {cluster.MAX_WORKERS} workers")
    if scheduler and workers:
        raise LeadlineError("--workers is for the local cluster; a scheduler has its own")
    sources: list[str | Simulation] = list(map(str, as_paths(logs)))
    if simulate:
        check_simulation(simulate, first_seed, duration, false_ranges, fault)
        sources += [Simulation(simulate, first_seed + n, duration, false_ranges, fault) for n in range(dives)]
    elif dives > 1 or duration:
        raise LeadlineError("--dives and --duration go with --simulate SCENARIO")
    elif fault is not None or first_seed:
        raise LeadlineError("--fault and --first-seed go with --simulate SCENARIO")
    if reference and "{" not in str(reference) and not Path(reference).exists():
        raise LeadlineError(f"there is no reference {reference}")
    shipment = ship(graph)
    jobs = make_jobs(graph, shipment, sources, vary, params or {}, str(reference) if reference else None, align, report)
    folder = SweepFolder(Path(out))
    rows = {job.name: folder.finished(job) or {**job.labels, "status": "not run"} for job in jobs}
    due, written = [job for job in jobs if rows[job.name]["status"] != "ok"], 0.0
    try:
        if due:
            with cluster.connected(scheduler, min(workers or cluster.cores(), len(due))) as client:
                if on_warning and not cluster.thread_count(client):
                    on_warning(f"waiting for workers: start some with `dask worker {scheduler}`")
                for done, (job, outcome) in enumerate(
                    cluster.outcomes(client, due, shipment), len(jobs) - len(due) + 1
                ):
                    rows[job.name] = folder.keep(job, outcome)
                    if progress:
                        progress(done / len(jobs))
                    if time.monotonic() - written > _WRITE_EVERY * (1 + len(jobs) / 1000):
                        written = time.monotonic()
                        folder.write_results(list(rows.values()), list(vary))
    finally:
        folder.write_results(list(rows.values()), list(vary))
    write_sweep_report(Path(graph).stem, Ranking(list(rows.values()), list(vary)), list(vary), folder.path)
    return list(rows.values())
