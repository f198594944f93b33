"""Helpers that several test files share."""

import csv
import json
import re
import signal
import socket
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import leadline
from leadline.navigation.geometry import rigid_fit
from leadline.simulation.scenarios import BEACON_DEPTH, SCENARIOS

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the real recordings are not beside the checkout")
COMMAND = [sys.executable, "-m", "leadline"]


def cli(*arguments, cwd=None):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=300)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"), "utf-8")
    return path


def places(table):
    return table["north"] + 1j * table["east"]


def numerical_jacobian(function, x, step=1e-6):
    return np.column_stack([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))])


class Flight:
    """A simulated dive and its truth. `before` and `midway` may change the world then."""

    def __init__(self, scenario="room", seed=0, false_ranges=0.3, duration=None, midway=None, before=None):
        self.dive = SCENARIOS[scenario](np.random.default_rng(seed), false_ranges)
        self.duration = duration or self.dive.duration
        self.params = {"beacon_depth": None if scenario == "room" else BEACON_DEPTH}
        if before:
            before(self.dive)
        events = list(self.dive.until(self.duration / 2))
        if midway:
            midway(self.dive)
        events += self.dive.until(self.duration)
        self.truth = np.array([(m.t, m.north, m.east) for topic, m in events if topic == "truth"])
        self.events = [event for event in events if event[0] not in ("truth", "beacons", "walls")]

    def true_at(self, t):
        return np.interp(t, self.truth[:, 0], self.truth[:, 1] + 1j * self.truth[:, 2])

    def replay(self, events=None, graph="beacon-slam"):
        return leadline.replay(graph, self.events if events is None else events, params=self.params)

    def errors(self, track, since=0.0):
        """Distances from the truth after a rigid fit, from the share `since` of the dive on."""
        track = track[track["t"] >= since * self.duration]
        turn, shift = rigid_fit(places(track), self.true_at(track["t"]))
        return abs(turn * places(track) + shift - self.true_at(track["t"]))

    def beacon_errors(self, result):
        turn, shift = rigid_fit(places(result["smoothed"]), self.true_at(result["smoothed"]["t"]))
        return {b["beacon"]: abs(turn * places(b) + shift - self.dive.beacons[b["beacon"]]) for b in result["beacons"]}


def frame(topic, **fields):
    return topic.encode() + b"\0" + msgpack.packb(fields)


def csv_frames(folder):
    """A log's rows in time order, made without Leadline. Ties come in alphabetical order."""
    rows = []
    for path in sorted(folder.glob("*.csv")):
        for row in csv.DictReader(path.read_text().splitlines()):
            rows.append(
                (path.stem, {key: cell if key == "beacon" else float(cell) for key, cell in row.items() if cell})
            )
    return sorted(rows, key=lambda row: row[1]["t"])


def push(endpoint, frames, pause=0.0):
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger = socket.sndtimeo = 30_000
        socket.connect(endpoint)
        for one in frames:
            socket.send(one)
            time.sleep(pause) if pause else None


def eventually(condition, seconds=30):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "timed out"
        time.sleep(0.01)
    return found


def free_endpoint():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def tables(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


class Process:
    """A `leadline` command that has said it is ready."""

    def __init__(self, *arguments, **options):
        command = [*COMMAND, *map(str, arguments)]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)
        self.stderr = ""
        while "ready" not in (line := self.process.stderr.readline()):
            self.stderr += line
            assert line, self.stderr
        self.endpoints = re.findall(r"tcp://[\d.:]+", line)

    def end(self, how=signal.SIGINT):
        if how:
            self.process.send_signal(how)
        self.stdout, rest = self.process.communicate(timeout=120)
        self.stderr += rest
        return self.process.returncode

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self.process.poll() is None:
            self.end(signal.SIGKILL)


def scene_in(folder):
    """What a report draws."""
    page = (folder / "report.html").read_text()
    return json.loads(page.partition('type="application/json">')[2].partition("</script>")[0])
