"""Kantor and Singh's room, in feet, beside their figures. docs/results.md says what had to be assumed."""

import numpy as np
from common import SCRATCH, interval, places, saved_log, swept, table

from leadline.messages import Odometry, Range
from leadline.navigation.geometry import rigid_fit

READINGS = np.array([0, 6, 12, 18, 25, 31, 37, 43, 50.0])
BEACONS = np.array([0, 25, 50, 50 + 25j, 50 + 50j, 25 + 50j, 50j, 25j])
STEPS, SLIP = 200, 0.4**0.5
NOISES = {"a variance of 6": 6.0**0.5, "a sigma of 6": 6.0}


def read(random, distances, sigma):
    noisy = distances + random.normal(0, (sigma**2 - 6.25**2 / 12) ** 0.5, np.shape(distances))
    return READINGS[abs(noisy[..., None] - READINGS).argmin(axis=-1)]


def saved(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.8g", ",", header=header, comments="")


def drive(random):
    """A robot that steers for points on a circle, and slips as the paper's does."""
    track, commands = [40 + 25j], [0j]
    for step in range(1, STEPS):
        commands.append(25 + 25j + 15 * np.exp(0.1j * step) - track[-1])
        track.append(track[-1] + commands[-1] + complex(*random.normal(0, SLIP, 2)))
    return np.array(track), commands


def events_of(readings, commands, sigma):
    events, pause = [], 1.0 if commands else 100.0
    for step, row in enumerate(readings.tolist()):
        if commands:
            events.append(
                ("odometry", Odometry(step * pause, commands[step].real, commands[step].imag, 0.0, SLIP, 1e-6))
            )
        events += [("range", Range(step * pause, str(k), reading, sigma)) for k, reading in enumerate(row)]
        if commands:  # a row of the track that has seen this step's ranges
            events.append(("odometry", Odometry(step * pause + 0.001, 0.0, 0.0, 0.0, 1e-6, 1e-6)))
    return events


def room(seed, sigma):
    """Writes three logs and their beacon files. Gives their folder, the static points, and the true track."""
    random, name = np.random.default_rng(seed), f"{sigma:.0f}-{seed}"
    (folder := SCRATCH / name).mkdir()
    distances = random.uniform(0, 71, 4000)
    saved(folder / "exact.csv", "beacon,north,east", range(8), BEACONS.real, BEACONS.imag)
    saved(folder / "calibration.csv", "range,true_range", read(random, distances, sigma), distances)
    points = random.uniform(0, 50, 200).view(complex)
    saved_log(f"{name}/static", events_of(read(random, abs(points[:, None] - BEACONS), sigma), None, None))
    track, commands = drive(random)
    saved_log(f"{name}/moving", events_of(read(random, abs(track[:, None] - BEACONS), sigma), commands, None))
    rough = BEACONS + random.normal(0, 5 / 2**0.5 * 1.16, 16).view(complex)  # a mean error of 5.13 ft
    saved(folder / "rough.csv", "beacon,north,east,sigma", range(8), rough.real, rough.imag, [5] * 8)
    ranges = abs(abs(track[:, None] - BEACONS) + random.standard_normal((STEPS, 8)))
    saved_log(f"{name}/slam", events_of(ranges, commands, 1.0))
    return folder, points, track


def tracked(rooms, log, **params):
    """For each room, the last estimate of each time, and the beacons."""
    for row in swept("beacon-tracking", [folder / log / "log" for folder in rooms], params=params):
        track = table(row["folder"], "trajectory")
        yield places(track[np.append(np.diff(track["t"]) > 0.01, True)]), places(table(row["folder"], "beacons"))


def study(sigma):
    rooms, points, tracks = zip(*(room(seed, sigma) for seed in range(10)), strict=True)
    given = {"beacons": "{log}/../../exact.csv", "calibration": "{log}/../../calibration.csv"}
    for name, log, method, truth, since in (
        ("static (1.62)", "static", "grid", points, 0),
        ("EKF (0.73)", "moving", "ekf", tracks, 20),
        ("Monte Carlo (0.93)", "moving", "particles", tracks, 20),
    ):
        ours = np.array([track for track, _ in tracked(rooms, log, method=method, **given)])
        print(f"  {name}: {interval(abs(ours - truth)[:, since:].mean(axis=1))}")
    plain, fitted = [], []
    runs = tracked(rooms, "slam", beacons="{log}/../../rough.csv", **{"filter.scale_sigma": 0})
    for (ours, beacons), track in zip(runs, tracks, strict=True):
        found, truth = np.append(beacons, ours[-1]), np.append(BEACONS, track[-1])
        turn, shift = rigid_fit(found, truth)
        plain.append(abs(found - truth).mean())
        fitted.append(abs(turn * found + shift - truth).mean())
    print(f"  SLAM (0.77): {interval(plain)}; after a rigid fit: {interval(fitted)}")


if __name__ == "__main__":
    for noise, sigma in NOISES.items():
        print(f"Mean error in ft over 10 rooms, reading 'about 6 ft' as {noise}; the paper's in brackets")
        study(sigma)
