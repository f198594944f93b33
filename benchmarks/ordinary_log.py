"""An ordinary log: a 100 Hz AHRS, depth at 10 Hz, a DVL at 5 Hz and a fix every 2 s, on a lawnmower track.

python benchmarks/ordinary_log.py FOLDER [SECONDS]
"""

import sys
from pathlib import Path

import numpy as np
from pyproj import Proj
from scipy.signal import lfilter

BEGAN, SPEED, LEG, TURN = 1.7e9, 1.5, 200.0, 20.0  # Unix s, m/s, s, s


def save(path, **columns):
    formats = [{"t": "%.3f", "latitude": "%.8f", "longitude": "%.8f"}.get(name, "%.5f") for name in columns]
    table = np.column_stack(np.broadcast_arrays(*columns.values()))
    np.savetxt(path, table, formats, ",", header=",".join(columns), comments="")


def make(folder, seconds=4020.0, in_degrees=True):
    random, t = np.random.default_rng(0), np.arange(0, seconds, 0.01)
    legs, within = np.divmod(t, LEG + TURN)
    rate = np.where(within > LEG, np.pi / TURN * np.where((legs + legs // 20) % 2, -1, 1), 0) + 0.01 * np.sin(t / 7)
    heading, depth, sinking = 0.3 + np.cumsum(rate) * 0.01, 20 + 2 * np.sin(t / 60), 2 / 60 * np.cos(t / 60)
    roll, pitch = 0.03 * np.sin(t * 1.1), -np.arcsin(sinking / SPEED)
    place = np.cumsum(SPEED * np.cos(pitch) * np.exp(1j * heading)) * 0.01
    for name in ("log", "truth"):
        (folder / name).mkdir(parents=True, exist_ok=True)

    def noisy(values, rows, sigma):
        return (values if np.isscalar(values) else values[rows]) + random.normal(0, sigma, len(t[rows]))

    every, tenth, fifth, fixed = slice(None), slice(3, None, 10), slice(7, None, 20), slice(1, None, 200)
    tilts = {"roll": noisy(roll, every, 0.002), "pitch": noisy(pitch, every, 0.002)}
    compass = noisy(heading + 0.02, every, 0.01) % (2 * np.pi)
    save(folder / "log/attitude.csv", t=BEGAN + t, heading=compass, **tilts, turn_rate=noisy(rate, every, 0.005))
    save(folder / "log/depth.csv", t=BEGAN + t[tenth], depth=noisy(depth, tenth, 0.02))
    speeds = {name: noisy(speed, fifth, 0.02) for name, speed in (("forward", 1.005 * SPEED), ("starboard", 0.0))}
    save(folder / "log/dvl.csv", t=BEGAN + t[fifth], **speeds, down=noisy(0.0, fifth, 0.02))
    wander = lfilter([0.18], [1, -0.983], noisy(0.0, fixed, 1) + 1j * noisy(0.0, fixed, 1))
    fixes = noisy(place, fixed, 0.7) + 1j * noisy(0.0, fixed, 0.7) + wander
    longitude, latitude = Proj("+proj=tmerc +lat_0=42 +lon_0=3")(fixes.imag, fixes.real, inverse=True)
    where = {"latitude": latitude, "longitude": longitude} if in_degrees else {"north": fixes.real, "east": fixes.imag}
    save(folder / "log/fix.csv", t=BEGAN + t[fixed], **where, sigma=1.0)
    save(folder / "truth/trajectory.csv", t=BEGAN + t[fifth], north=place[fifth].real, east=place[fifth].imag)
    return folder / "log"


if __name__ == "__main__":
    make(Path(sys.argv[1]), *map(float, sys.argv[2:]))
