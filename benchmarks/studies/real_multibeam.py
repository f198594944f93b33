"""Real pings end to end: map from a GSF file's even pings, then find the odd ones on that map from 100 m off.

Usage: real_multibeam.py FILE.gsf
"""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from pyproj import Geod

import leadline
from leadline.replay.log import open_log

OFF = 100.0  # m
GEOD = Geod(ellps="WGS84")


def errors(path, directions=8):
    """For each direction of the first fix's error: the distance from the ship's GPS at each odd ping, and the track."""
    events = list(open_log(path, None).events())
    fixes = [message for topic, message in events if topic == "fix"]
    even = {fix.t for fix in fixes[::2]}
    with tempfile.TemporaryDirectory() as folder:
        mapping = [(topic, m) for topic, m in events if topic != "multibeam" or m.t in even]
        cell = leadline.replay("terrain-mapping", mapping, out=folder, report=False).summary["nodes"]["mapping"]
        for turn in range(directions):
            longitude, latitude, _ = GEOD.fwd(fixes[0].longitude, fixes[0].latitude, 360 * turn / directions, OFF)
            start = replace(fixes[0], latitude=latitude, longitude=longitude, sigma=OFF)
            dive = [
                (topic, start if topic == "fix" else m)
                for topic, m in events
                if (m is fixes[0] if topic == "fix" else topic != "multibeam" or m.t not in even)
            ]
            track = leadline.replay("terrain-nav", dive, params={"map": str(Path(folder, "map.octree"))})["trajectory"]
            rows = track[[np.flatnonzero(track["t"] == fix.t)[-1] for fix in fixes[1::2]]]
            true = np.array([(fix.longitude, fix.latitude) for fix in fixes[1::2]])
            yield GEOD.inv(rows["longitude"], rows["latitude"], *true.T)[2], rows, cell["figures"]["resolution"]


if __name__ == "__main__":
    for miss, rows, cell in errors(sys.argv[1]):
        rms = math.sqrt(np.mean(miss[len(miss) // 2 :] ** 2))
        print(
            f"voxels of {cell:g} m: {rms:.1f} m RMS over the second half, {miss[-1]:.1f} m at the end, "
            f"where sigma is {rows['map_sigma'][-1]:.1f} m; converged at {rows['converged'].sum()} of {len(rows)} pings"
        )
