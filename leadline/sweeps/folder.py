"""A sweep's folder: results.csv, and under runs/ each run's output folder with its row."""

import json
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from leadline.errors import LeadlineError
from leadline.formats.cells import quote
from leadline.sweeps.jobs import Job
from leadline.sweeps.work import DIAGNOSIS_COLUMNS, Outcome

FORMAT_VERSION = 1
OWN_COLUMNS = (
    "log",
    "dive",
    "status",
    "error",
    "converged",
    *DIAGNOSIS_COLUMNS.values(),
    "warnings",
    "seconds",
    "folder",
)
_ROW = "row.json"

Row = dict[str, Any]


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path, self._runs = path, path / "runs"
        mark = path / "sweep.json"
        for name in () if mark.exists() else ("results.csv", "report.html", "runs"):
            if (path / name).exists():
                raise LeadlineError(
                    f"{path / name} exists, and no earlier sweep wrote it: choose another output folder"
                )
        self._runs.mkdir(parents=True, exist_ok=True)
        mark.write_text(json.dumps({"leadline_sweep": FORMAT_VERSION}) + "\n")
        for unfinished in self._runs.glob(".*.part"):
            shutil.rmtree(unfinished)

    def finished(self, job: Job) -> Row | None:
        """The row of a run that went well before."""
        with suppress(OSError, ValueError, TypeError, LookupError), (self._runs / job.name / _ROW).open("rb") as file:
            if (row := json.loads(file.read(2**20)))["status"] == "ok":
                return self._labelled(job, row)
        return None

    def keep(self, job: Job, outcome: Outcome) -> Row:
        """The folder appears whole or not at all."""
        part, folder = self._runs / f".{job.name}.part", self._runs / job.name
        for name, data in {**outcome.files, _ROW: json.dumps(outcome.row).encode()}.items():
            (part / name).parent.mkdir(parents=True, exist_ok=True)
            (part / name).write_bytes(data)
        shutil.rmtree(folder, ignore_errors=True)
        part.rename(folder)
        return self._labelled(job, outcome.row)

    def _labelled(self, job: Job, row: Mapping[str, Any]) -> Row:
        return {**job.labels, **row, "folder": f"runs/{job.name}"}

    def write_results(self, rows: Sequence[Row], varied: Sequence[str]) -> None:
        found = dict.fromkeys(name for row in rows for name in row)
        first, last = [*OWN_COLUMNS[:2], *varied, "status"], OWN_COLUMNS[4:] + OWN_COLUMNS[3:4]
        names = [name for name in (*first, *(n for n in found if n not in (*first, *last)), *last) if name in found]
        lines = [names, *([_cell(row.get(name)) if name in row else "" for name in names] for row in rows)]
        part = self.path / ".results.part"
        part.write_text("".join(",".join(line) + "\n" for line in lines), "utf-8", errors="backslashreplace")
        part.replace(self.path / "results.csv")


def _cell(value: object) -> str:
    return repr(value) if type(value) in (int, float) else "null" if value is None else quote(str(value))
