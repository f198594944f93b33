"""Sharing jobs out among Dask's workers."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from leadline.errors import LeadlineError, excerpt
from leadline.extras import require
from leadline.sweeps.jobs import Job, Shipment
from leadline.sweeps.work import Outcome, failure, work
from leadline.version import __version__

MAX_WORKERS = 1024
_ONE_THREAD = dict.fromkeys(("LEADLINE_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_AHEAD = 2  # jobs handed out for each of the workers' threads


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def connected(scheduler: str | None, workers: int) -> Iterator[Any]:
    """A client of that scheduler, or of a new cluster on loopback."""
    distributed, dask = require("distributed"), require("dask")
    with ExitStack() as stack:
        if scheduler is None:
            # A kernel holds the GIL, so a worker's silence says nothing of its health.
            settings: dict[str, Any] = {
                "nanny.pre-spawn-environ": _ONE_THREAD,
                "scheduler.worker-ttl": None,
                "scheduler.allowed-failures": 1,
            }
            settings |= {"worker.profile.enabled": False, "scheduler.http.routes": [], "worker.http.routes": []}
            stack.enter_context(dask.config.set({f"distributed.{key}": value for key, value in settings.items()}))
            stack.enter_context(_environment_kept())
            options = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "scheduler_kwargs": {"dashboard": False},
            }
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers, threads_per_worker=1, memory_limit=0, silence_logs=logging.CRITICAL, **options
                )
            )
        elif re.fullmatch(r"\d+", scheduler):
            scheduler = f"tcp://127.0.0.1:{scheduler}"
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=10, set_as_default=False))
        except (OSError, ValueError):
            raise LeadlineError(
                f"no Dask scheduler answers at {excerpt(scheduler)}: give it as tcp://HOST:8786"
            ) from None
        yield client


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets its workers' variables in this process."""
    before = {name: os.environ.get(name) for name in _ONE_THREAD}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})


def thread_count(client: Any) -> int:
    return int(sum(client.nthreads().values()))


def _attempt(version: str, job: Job, shipment: Shipment) -> Outcome:
    if version != __version__:
        return failure(f"the worker has Leadline {__version__}, not {version}: install the same everywhere")
    return work(job, shipment)


def outcomes(client: Any, jobs: Sequence[Job], shipment: Shipment) -> Iterator[tuple[Job, Outcome]]:
    """As they finish. Dask gives a dead worker's jobs to another, and after a few deaths gives up on them."""
    distributed, suspects = require("distributed"), []
    running: dict[Any, Job] = {}
    waiting, finished = iter(jobs), distributed.as_completed(loop=client.loop)

    def submit(job: Job) -> Any:
        return client.submit(_attempt, __version__, job, shipment, key=f"run-{job.name}-{os.urandom(4).hex()}")

    def outcome_of(future: Any) -> Outcome | None:
        try:
            return Outcome(*future.result())
        except distributed.KilledWorker:
            return None
        except CancelledError:
            raise LeadlineError("the scheduler went away; the same command goes on from here") from None
        except Exception as error:
            return failure(f"the worker could not run it: {error}; is Leadline installed there?")

    while True:
        for job in islice(waiting, max(_AHEAD * max(thread_count(client), 1) - len(running), 0)):
            running[future := submit(job)] = job
            finished.add(future)
        if not running:
            break
        job = running.pop(future := next(finished))
        if outcome := outcome_of(future):
            yield job, outcome
        else:
            suspects.append(job)
    for job in suspects:  # each alone, since it may only have waited behind the job that killed its worker
        yield (
            job,
            outcome_of(submit(job))
            or failure("it killed its worker each time, as by a crash or by using up the memory"),
        )
