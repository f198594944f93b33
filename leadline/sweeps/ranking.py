"""Which values did best."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

_SCORES = ("smoothed_rmse", "trajectory_rmse", "track_rmse", "dead_reckoning_rmse", "beacons_rmse")

Row = dict[str, Any]


class Rank(NamedTuple):
    values: tuple[str, ...]
    runs: int
    failed: int
    unscored: int
    scores: list[float]
    converged: int
    seconds: float
    causal: list[float]

    @property
    def mean(self) -> float:
        return fmean(self.scores) if self.scores else math.inf


class Ranking:
    """Runs that differ only in their log or seed are one entry. Failed or unscored runs rank it lower."""

    def __init__(self, rows: Sequence[Row], varied: Sequence[str]) -> None:
        self.rows = rows
        self.names = [name for name in varied if name != "seed"] or ["log"]
        self.score = next((name for name in _SCORES if any(name in row for row in rows)), None)
        groups: dict[tuple[str, ...], list[Row]] = {}
        for row in rows:
            groups.setdefault(tuple(str(row[name]) for name in self.names), []).append(row)
        ranks = [self._rank(values, group) for values, group in groups.items()]
        self.ranks = sorted(
            ranks, key=lambda one: (one.unscored / one.runs, one.failed / one.runs, one.mean, -one.converged)
        )

    def _rank(self, values: tuple[str, ...], rows: list[Row]) -> Rank:
        scores = [row[self.score] for row in rows if self.score in row]
        failed, converged = sum(row["status"] != "ok" for row in rows), sum(row.get("converged", 0) for row in rows)
        seconds = fmean(row.get("seconds", 0) for row in rows)
        causal = [row["trajectory_rmse"] for row in rows if "trajectory_rmse" in row]
        return Rank(values, len(rows), failed, len(rows) - len(scores), scores, converged, seconds, causal)

    def table(self, most: int) -> tuple[list[str], list[list[str]]]:
        score = (self.score or "").replace("_rmse", " RMS (m)").replace("_", " ")
        causal = self.score == "smoothed_rmse"
        header = [
            *self.names,
            *([score, "worst"] if score else []),
            *["causal"] * causal,
            "runs",
            "failed",
            "converged",
            "seconds",
        ]
        rows = []
        for one in self.ranks[:most]:
            errors = [f"{one.mean:.3g}", f"{max(one.scores):.3g}"] if one.scores else ["-", "-"] * bool(score)
            errors += [f"{fmean(one.causal):.3g}" if one.causal else "-"] * causal
            rows.append(
                [
                    *one.values,
                    *errors,
                    f"{len(one.scores)} scored of {one.runs}" if score and one.unscored else str(one.runs),
                    *(str(n or "-") for n in (one.failed, one.converged)),
                    f"{one.seconds:.1f}",
                ]
            )
        return header, rows
