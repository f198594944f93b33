"""Kantor and Singh's room, in feet, beside their figures. docs/results.md says what had to be assumed."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from timing import interval

import leadline
from leadline.messages import Odometry, Range

READINGS = np.array([0, 6, 12, 18, 25, 31, 37, 43, 50.0])
BEACONS = np.array([0, 25, 50, 50 + 25j, 50 + 50j, 25 + 50j, 50j, 25j])
STEPS, SLIP = 200, 0.4**0.5
NOISES = {"a variance of 6": 6.0**0.5, "a sigma of 6": 6.0}


def read(random, distances, sigma):
    noisy = distances + random.normal(0, (sigma**2 - 6.25**2 / 12) ** 0.5, np.shape(distances))
    return READINGS[abs(noisy[..., None] - READINGS).argmin(axis=-1)]


def saved(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.8g", ",", header=header, comments="")
    return str(path)


def drive(random):
    """A robot that steers for points on a circle, and slips as the paper's does."""
    track, commands = [40 + 25j], [0j]
    for step in range(1, STEPS):
        commands.append(25 + 25j + 15 * np.exp(0.1j * step) - track[-1])
        track.append(track[-1] + commands[-1] + complex(*random.normal(0, SLIP, 2)))
    return np.array(track), commands


def replay(readings, commands, sigma, **params):
    events, pause = [], 1.0 if commands else 100.0
    for step, row in enumerate(readings.tolist()):
        if commands:
            events.append(
                ("odometry", Odometry(step * pause, commands[step].real, commands[step].imag, 0.0, SLIP, 1e-6))
            )
        events += [("range", Range(step * pause, str(k), reading, sigma)) for k, reading in enumerate(row)]
        if commands:  # a row of the track that has seen this step's ranges
            events.append(("odometry", Odometry(step * pause, 0.0, 0.0, 0.0, 1e-6, 1e-6)))
    result = leadline.replay("beacon-tracking", events, params=params)
    track = result["trajectory"]
    last = track[np.append(np.diff(track["t"]) > 0, True)]
    return last["north"] + 1j * last["east"], result["beacons"]


def once(seed, sigma):
    random = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        distances = random.uniform(0, 71, 4000)
        given = {
            "beacons": saved(Path(folder, "b.csv"), "beacon,north,east", range(8), BEACONS.real, BEACONS.imag),
            "calibration": saved(Path(folder, "c.csv"), "range,true_range", read(random, distances, sigma), distances),
        }
        points = random.uniform(0, 50, 200).view(complex)
        errors = [
            abs(
                replay(read(random, abs(points[:, None] - BEACONS), sigma), None, None, method="grid", **given)[0]
                - points
            ).mean()
        ]
        track, commands = drive(random)
        readings = read(random, abs(track[:, None] - BEACONS), sigma)
        errors += [
            abs(replay(readings, commands, None, method=m, **given)[0] - track)[20:].mean()
            for m in ("ekf", "particles")
        ]

        rough = BEACONS + random.normal(0, 5 / 2**0.5 * 1.16, 16).view(complex)  # a mean error of 5.13 ft
        file = saved(Path(folder, "r.csv"), "beacon,north,east,sigma", range(8), rough.real, rough.imag, [5] * 8)
        ranges = abs(abs(track[:, None] - BEACONS) + random.standard_normal((STEPS, 8)))
        ours, beacons = replay(ranges, commands, 1.0, beacons=file, **{"filter.scale_sigma": 0})
    found, truth = np.append(beacons["north"] + 1j * beacons["east"], ours[-1]), np.append(BEACONS, track[-1])
    turn = np.sum((truth - truth.mean()) * (found - found.mean()).conj())
    return (
        *errors,
        abs(found - truth).mean(),
        abs((found - found.mean()) * turn / abs(turn) + truth.mean() - truth).mean(),
    )


if __name__ == "__main__":
    names = "static (1.62)", "EKF (0.73)", "Monte Carlo (0.93)", "SLAM (0.77)", "SLAM after a rigid fit"
    with ProcessPoolExecutor() as pool:
        for noise, sigma in NOISES.items():
            print(f"Mean error in ft over 10 rooms, reading 'about 6 ft' as {noise}; the paper's in brackets")
            for name, errors in zip(names, np.array(list(pool.map(once, range(10), [sigma] * 10))).T, strict=True):
                print(f"  {name}: {interval(errors)}")
