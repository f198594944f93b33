"""`leadline info` ends with a command that works as printed."""

import shlex

import pytest
from support import cli, write

import leadline
from leadline.replay.advice import advise


@pytest.mark.parametrize(
    ("scenario", "without", "graph", "note"),
    [
        ("dive", "", "fused-nav", ""),
        ("dive", "fix", "fused-nav", "starts at (0, 0)"),
        ("dive", "dvl", "fused-nav", ""),
        ("dive-usbl", "", "fused-nav", ""),
        ("lbl", "", "beacon-slam", "beacon_depth"),
        ("room", "", "beacon-slam", "beacon-tracking"),
        ("transponders", "", "range-only-slam", "turnaround"),
        ("boxin", "", "beacon-survey", ""),
        ("harbour", "", "wall-slam", ""),
        ("seabed", "", "fused-nav", "--set map=FILE"),
    ],
)
def test_the_advised_graph_runs_with_no_settings(tmp_path, scenario, without, graph, note):
    leadline.simulate(scenario, tmp_path, duration=20)
    (tmp_path / f"log/{without}.csv").unlink(missing_ok=True)
    advice = advise(leadline.info(tmp_path / "log")["topics"])
    assert advice.graph == graph
    assert note in " ".join(advice.notes)
    assert leadline.replay(graph, tmp_path / "log").summary["status"] == "ok"


@pytest.mark.parametrize("name", ["Tom's dive $1", "-dive", "run"])
def test_the_last_line_runs_as_printed(tmp_path, name):
    leadline.simulate("dive", tmp_path, duration=5)
    (tmp_path / "log").rename(tmp_path / name)
    program, *words = shlex.split(cli("info", f"./{name}", cwd=tmp_path).stdout.splitlines()[-1])
    done = cli(*words, "--no-report", cwd=tmp_path)
    assert (program, done.returncode) == ("leadline", 0), done.stderr


def test_a_log_that_nothing_can_run_says_what_it_lacks(tmp_path):
    write(tmp_path / "depth.csv", "t,depth\n0,1\n")
    write(tmp_path / "dvl.csv", "t,forward,starboard,down\n")
    assert "No bundled graph can navigate by this log: add one of dvl" in cli("info", tmp_path).stdout
