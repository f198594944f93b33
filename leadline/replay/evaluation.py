"""Scoring a run against a reference track."""

import math
import statistics
from pathlib import Path

import numpy as np

from leadline.errors import LogError
from leadline.formats.csv_log import topic_files
from leadline.formats.tables.sheet import Sheet
from leadline.formats.tables.table import Table
from leadline.navigation.arrays import Floats
from leadline.navigation.geometry import rigid_fit
from leadline.streams.estimates import UNKNOWN

_TRACKS = ("trajectory", "smoothed", "dead_reckoning", "track")
_COVARIANCE = ["var_north", "cov_north_east", "var_east"]
_COVERED_WITHIN = 2.0  # s
_CHI_SQUARE_95 = 5.991


def evaluate(run: str | Path, reference: str | Path, *, align: bool = True) -> dict[str, dict[str, float]]:
    """Errors in metres of each track in an output folder, or of one CSV file, and of the beacons.

    `reference` is a CSV file with t, north and east, or a folder with trajectory.csv and perhaps beacons.csv.
    With `align`, the best rotation and shift are taken out first, as a map made without fixes needs, and a
    mirror too where handedness is undetermined. Rows that say the position is unknown count as not covered, and
    so do those in another `frame` than the last, or with `align` than the commonest.
    """
    if not isinstance(run, str | Path):
        raise LogError("evaluate reads an output folder: give replay an `out`, and pass that path")
    ours, theirs = _files(Path(run), Path(run).name.partition(".")[0]), _files(Path(reference), "trajectory")
    if "trajectory" not in theirs:
        raise LogError(f"{reference} has no trajectory.csv: give the reference as a CSV file with t, north and east")
    tracks = {name: path for name, path in ours.items() if name in _TRACKS or not Path(run).is_dir()}
    if not tracks:
        raise LogError(f"{run} has no trajectory.csv or smoothed.csv: give the output folder of a run")
    truth = _track(theirs["trajectory"])
    if len(truth) < 2:
        raise LogError(f"{theirs['trajectory']} has too few rows to be a reference")
    hand = 1
    if (
        align and "beacons" in ours and "handedness" in Table(ours["beacons"], ["beacon"]).header
    ):  # it may be a mirror image
        best = tracks.get("smoothed") or next(iter(tracks.values()))
        hand = min((1, -1), key=lambda hand: _track_errors(best, truth, True, hand).get("rmse", 0.0))
    scores = {name: _track_errors(path, truth, align, hand) for name, path in tracks.items()}
    if not any(score["coverage"] for score in scores.values()):
        raise LogError(f"{run} has no track of two rows or more")
    if "beacons" in ours and "beacons" in theirs:
        scores["beacons"] = _beacon_errors(ours["beacons"], theirs["beacons"], align, hand)
    return scores


def _files(path: Path, name: str) -> dict[str, Path]:
    if not path.exists():
        raise LogError(f"there is no file or folder {path}")
    return topic_files(path.iterdir()) if path.is_dir() else {name: path}


def _track(path: Path, align: bool = False) -> Floats:
    """Rows of t, north and east, and of the covariance if there is one."""
    sheet = Sheet(path, ("t", "north", "east"), (*_COVARIANCE, "frame"), max_bytes=math.inf, text=("frame",))
    names = ["t", "north", "east", *(_COVARIANCE if all(name in sheet for name in _COVARIANCE) else [])]
    rows = np.column_stack([sheet.numbers(name, None, -math.inf, math.inf) for name in names])
    if "frame" in sheet and "var_north" in sheet and len(rows):
        frames = sheet.texts("frame")
        return np.asarray(rows[np.array(frames) == (statistics.mode(frames) if align else frames[-1])])
    return rows


def _track_errors(path: Path, truth: Floats, align: bool, hand: int) -> dict[str, float]:
    ours = _track(path, align)
    uncertain = ours.shape[1] > 3
    ours = ours[np.argsort(ours[:, 0], kind="stable")]
    ours = ours[ours[:, 3] < UNKNOWN] if uncertain else ours
    t = truth[:, 0]
    if len(ours) < 2:
        return {"coverage": 0.0}
    after = np.searchsorted(ours[:, 0], t).clip(1, len(ours) - 1)
    covered = np.minimum(abs(ours[after, 0] - t), abs(ours[after - 1, 0] - t)) <= _COVERED_WITHIN
    if covered.sum() < 2:
        spans = f"t={ours[0, 0]:.15g} to {ours[-1, 0]:.15g}, and the reference from {t.min():.15g} to {t.max():.15g}"
        raise LogError(f"{path} runs from {spans}: put both on one clock")
    t, true = t[covered], (truth[:, 1] + 1j * truth[:, 2])[covered]
    north, east, *covariance = (np.interp(t, ours[:, 0], column) for column in ours.T[1:])
    east *= hand
    turn, shift = rigid_fit(north + 1j * east, true) if align else (1, 0)
    miss = turn * (north + 1j * east) + shift - true
    scores = _statistics(abs(miss)) | {"final": float(abs(miss[np.argmax(t)])), "coverage": float(covered.mean())}
    if uncertain and not align:
        nn, ne, ee = covariance
        form = ee * miss.real**2 - 2 * ne * miss.real * miss.imag + nn * miss.imag**2
        scores["outside_95"] = float(np.mean(form > _CHI_SQUARE_95 * (nn * ee - ne**2)))
    return scores | {"shift": float(abs(np.mean(north + 1j * east - true)))} if align else scores


def _beacon_errors(ours: Path, theirs: Path, align: bool, hand: int) -> dict[str, float]:
    found, true = _places(ours), _places(theirs)
    common = [name for name in true if name in found]
    scores = {"coverage": len(common) / max(len(true), 1)}
    if len(common) < (2 if align else 1):
        return scores
    points, onto = (np.array([places[name] for name in common]) for places in (found, true))
    points.imag *= hand
    turn, shift = rigid_fit(points, onto) if align else (1, 0)
    return _statistics(abs(turn * points + shift - onto)) | scores


def _places(path: Path) -> dict[str, complex]:
    sheet = Sheet(path, ("beacon", "north", "east"), text=("beacon",))
    return dict(zip(sheet.texts("beacon"), map(complex, sheet.numbers("north"), sheet.numbers("east")), strict=True))


def _statistics(errors: Floats) -> dict[str, float]:
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "mean": float(errors.mean()), "max": float(errors.max())}
