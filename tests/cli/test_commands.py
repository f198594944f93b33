import json
import os
import pty
import subprocess
import sys

import pytest
from support import COMMAND, cli, write


def test_the_demo_runs_twice_and_beats_dead_reckoning(tmp_path):
    for _ in range(2):
        done = cli("demo", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert "Beacons located: A, B, C, D." in done.stdout
    scores = json.loads(cli("evaluate", "demo", "demo/dive/truth", "--json", cwd=tmp_path).stdout)
    assert scores["smoothed"]["rmse"] < 1 < scores["dead_reckoning"]["rmse"]
    assert (tmp_path / "demo/report.html").stat().st_size > 50_000


def test_new_validate_and_show(tmp_path):
    assert cli("new", "beacon-slam", "mine.yaml", cwd=tmp_path).returncode == 0
    assert cli("new", "beacon-slam", "mine.yaml", cwd=tmp_path).returncode == 2
    assert "is valid" in cli("validate", "mine.yaml", "--set", "reject.window=30", cwd=tmp_path).stdout
    assert "pose <- track.pose" in cli("show", "mine.yaml", cwd=tmp_path).stdout
    assert '-->|"inliers"|' in cli("show", "mine.yaml", "--mermaid", cwd=tmp_path).stdout


def test_listings():
    assert "beacon-slam" in cli("graphs").stdout
    assert "beacon_voting" in cli("operators").stdout
    assert "window" in cli("operators", "scgp").stdout
    assert json.loads(cli("schema").stdout)["title"] == "Leadline graph"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("replay beacon-slm log", "did you mean 'beacon-slam'?"),
        ("replay beacon-slam nowhere", "there is no log at nowhere"),
        ("replay beacon-slam .", "did you mean log?"),
        ("replay beacon-slam log --out log", "is the log itself"),
        ("replay beacon-slam log --out log/range.csv", "cannot write to"),
        ("replay beacon-slam log --set beacon_depth=deep", "--set beacon_depth=deep"),
        ("replay beacon-slam log --set beacon_depth", "NAME=VALUE"),
        ("replay beacon-slam log --speed 0", "at least 0.001"),
        ("replay beacon-slam log --from soon", "is not a time"),
        ("operators scpg", "did you mean 'scgp'?"),
        ("demo beacon", "did you mean 'beacons'?"),
        ("simulate lbl --false-ranges 50", "from 0 to 1"),
        ("evaluate log truth", "has no trajectory.csv"),
    ],
)
def test_a_mistake_exits_2_without_a_traceback(room, arguments, words):
    done = cli(*arguments.split(), cwd=room)
    assert done.returncode == 2
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_an_operator_that_raises_exits_1(room, tmp_path):
    write(tmp_path / "ops.py", "from reactivex import operators\nboom = operators.map(lambda message: 1 / 0)\n")
    graph = write(
        tmp_path / "g.yaml", "leadline: 1\ninputs: {range: Range}\nnodes: {mine: {use: 'ops.py:boom', in: range}}"
    )
    done = cli("replay", graph, room / "log", "--out", tmp_path / "out")
    assert done.returncode == 1
    assert "node 'mine' failed at t=0.0" in done.stderr
    assert "(ops.py:2)" in done.stderr


def test_a_terminal_gets_a_progress_bar(room, tmp_path):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "replay", "beacon-slam", room / "log", "--out", tmp_path, "--speed", "100", "--no-report"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}, timeout=120)
    shown = os.read(ours, 65536)
    os.close(ours), os.close(theirs)
    assert b"replaying" in shown


@pytest.mark.parametrize("arguments", [["--help"], ["validate", "beacon-slam"]])
def test_commands_that_run_nothing_import_nothing_heavy(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "leadline.cli" in imported
    assert not imported & {"numba", "scipy", "pyproj"}
