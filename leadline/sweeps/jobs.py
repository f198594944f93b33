"""What a sweep is to run: a job for each log and each combination of values."""

import hashlib
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from leadline.errors import GraphError, LeadlineError, LogError, excerpt
from leadline.formats.mapping import is_mapping, read_mapping
from leadline.formats.recognition import start_of
from leadline.graphs.graph import Graph
from leadline.graphs.loader import is_graph, read_document
from leadline.graphs.registry import bundled_graphs
from leadline.graphs.settings import Typed
from leadline.graphs.user_files import neighbours
from leadline.version import __version__

MAX_RUNS = 100_000
MAX_SHIPPED_BYTES = 32 * 2**20
_PLACEHOLDER = re.compile(r"\{([\w.-]+)\}")


@dataclass(frozen=True)
class Shipment:
    """A graph as a worker gets it: a bundled name, or the path of the first of these files."""

    graph: str
    files: dict[str, bytes]


@dataclass(frozen=True)
class Simulation:
    scenario: str
    dive: int
    duration: float | None
    false_ranges: float | None
    fault: str | None = None


@dataclass(frozen=True)
class Job:
    name: str
    """Of its folder. It changes with everything that the result depends on."""
    labels: dict[str, object]
    source: str | Simulation
    settings: dict[str, object]
    reference: str | None
    align: bool
    report: bool


def ship(graph: str | Path) -> Shipment:
    """The graph file, the graphs that it includes, and the Python files that they name or import."""
    if str(graph) in bundled_graphs():
        return Shipment(str(graph), {})
    read_document(graph)
    files: dict[Path, bytes] = {}
    waiting = [Path(os.path.abspath(graph))]  # noqa: PTH100 - a link's own folder is where its neighbours are
    while waiting:
        if (path := waiting.pop(0)) in files or not path.is_file():
            continue
        if sum(map(len, files.values())) + path.stat().st_size > MAX_SHIPPED_BYTES:
            raise LeadlineError(
                f"with {path}, the graph's files pass {MAX_SHIPPED_BYTES // 2**20} MiB: install it as a package"
            )
        files[path] = path.read_bytes()
        if path.suffix == ".py":
            waiting += [file for own in neighbours(path).values() for file in own]
        else:
            waiting += [
                Path(os.path.normpath(path.parent / name)) for name in _files_named(read_document(path).content)
            ]
    root = os.path.commonpath([path.parent for path in files])
    named = {path.relative_to(root).as_posix(): data for path, data in files.items()}
    return Shipment(next(iter(named)), named)


def _files_named(value: object, key: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _files_named(item, name)
    elif isinstance(value, list):
        for item in value:
            yield from _files_named(item)
    elif isinstance(value, str) and (place := value.rpartition(":")[0]).endswith(".py"):
        yield place
    elif isinstance(value, str) and key == "use" and is_graph(value) and value not in bundled_graphs():
        yield value


def filled(value: object, known: Mapping[str, object]) -> object:
    """With each {name} that is known replaced by its value."""
    if not isinstance(value, str) or not any(name in known for name in _PLACEHOLDER.findall(value)):
        return value
    text = _PLACEHOLDER.sub(lambda found: str(known.get(found[1], found[0])), value)
    return Typed(os.path.normpath(text) if value.startswith("{log}") and "log" in known else text)


def _stamp(path: object) -> list[tuple[str, int, int]]:
    """What tells that a file or folder has changed. For anything else, nothing."""
    try:
        place = Path(path) if isinstance(path, str | Path) and str(path) else None
        files = [] if place is None else sorted(place.iterdir()) if place.is_dir() else [place]
        return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]
    except (OSError, ValueError):
        return []


def _is_file(value: object) -> bool:
    return isinstance(value, str) and os.path.isfile(value)  # noqa: PTH113 - it does not raise on any text


def _with_whole_paths(graph: Graph, settings: dict[str, object]) -> dict[str, object]:
    """A worker has another working folder. Raises GraphError if the graph cannot run so."""
    plan = graph._plan(settings)
    values = {name: value for name, value in plan.all_parameters().items() if "." in name and isinstance(value, str)}
    return settings | {name: str(Path(value).absolute()) for name, value in values.items() if _is_file(value)}


def make_jobs(
    graph: str | Path,
    shipment: Shipment,
    sources: Sequence[str | Simulation],
    vary: Mapping[str, Sequence[object]],
    params: Mapping[str, object],
    reference: str | None,
    align: bool,
    report: bool,
) -> list[Job]:
    """A job that is bound to fail is kept, and becomes a row. If all are, the mistake is raised."""
    _check(sources, vary, params)
    loaded, code = Graph.load(graph), hashlib.sha256(repr((__version__, shipment)).encode())
    planned: dict[str, dict[str, object] | GraphError] = {}
    jobs: dict[str, Job] = {}
    for values, source in product(product(*vary.values()), sources):
        varied = dict(zip(vary, values, strict=True))
        where: str | Simulation
        if isinstance(source, Simulation):
            labels, where, truth = {"log": source.scenario, "dive": source.dive, **varied}, source, reference
            known = {name: value for name, value in labels.items() if name != "log"}
        else:
            labels, where = {"log": source, **varied}, str(Path(source).absolute())
            known, beside = labels | {"log": where}, Path(where).parent / "truth"
            truth = (
                str(filled(reference, known))
                if reference
                else str(beside)
                if (beside / "trajectory.csv").is_file()
                else None
            )
        settings = {name: filled(value, known) for name, value in {**params, **varied}.items()}
        if not any("{log}" in str(value) for value in settings.values()):  # a simulated dive's files do not exist yet
            shape = repr({name: value for name, value in settings.items() if name != "seed"})
            if shape not in planned:
                try:
                    planned[shape] = _with_whole_paths(loaded, settings)
                except GraphError as error:
                    planned[shape] = error
            whole = planned[shape]
            settings |= (
                {}
                if isinstance(whole, GraphError)
                else {name: value for name, value in whole.items() if name != "seed"}
            )
        truth = str(Path(truth).absolute()) if truth else None
        digest = code.copy()
        stamps = [
            *_log_stamps(where),
            _stamp(truth),
            *(_stamp(value) for value in settings.values() if _is_file(value)),
        ]
        digest.update(repr((where, sorted(settings.items()), truth, align, report, stamps)).encode())
        slug = "_".join([Path(str(labels["log"])).name, *map(str, list(labels.values())[1:])])
        name = re.sub(r"[^A-Za-z0-9_.-]+", "-", slug).strip(".-")[:60] + "-" + digest.hexdigest()[:10]
        jobs.setdefault(digest.hexdigest(), Job(name, labels, where, settings, truth, align, report))
    if planned and all(isinstance(one, GraphError) for one in planned.values()):
        raise next(one for one in planned.values() if isinstance(one, GraphError))
    return list(jobs.values())


def _log_stamps(source: str | Simulation) -> list[object]:
    if isinstance(source, Simulation):
        return []
    try:
        path = Path(source)
        named = read_mapping(path, {}).sources if path.is_file() and is_mapping(start_of(path)) else []
    except LogError:
        named = []
    tides = [one.site.tide for one in named[:1] if one.site.tide]
    return [_stamp(source), *(_stamp(one.path) for one in named), *map(_stamp, tides)]


def _check(
    sources: Sequence[str | Simulation], vary: Mapping[str, Sequence[object]], params: Mapping[str, object]
) -> None:
    if not sources:
        raise LeadlineError("give one or more logs, or --simulate SCENARIO")
    for name, values in vary.items():
        if name in params:
            raise LeadlineError(f"{excerpt(name)} is both set and varied: leave one out")
        if isinstance(values, str) or not len(values):
            raise LeadlineError(f"{excerpt(name)} is varied over a list of values, not {excerpt(values)}")
    if (count := len(sources) * math.prod(map(len, vary.values()))) > MAX_RUNS:
        raise LeadlineError(f"that is {count:,} runs, and a sweep has {MAX_RUNS:,} at most: vary fewer values")
    if not any(isinstance(source, Simulation) or Path(source).exists() for source in sources):
        raise LogError(f"there is no log at {sources[0]}")
