import csv
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest
from support import COMMAND, cli, eventually, free_endpoint, tables, write

import leadline
from leadline import LeadlineError

OPERATOR = """
    import os, pathlib, time
    from leadline import Operator, Output
    from leadline.messages import Depth

    class Scale(Operator):
        gain: float = 1.0
        gate: str = ""
        out = Output(Depth)

        def on_depth(self, depth: Depth):
            if self.gain == 13:
                raise ValueError("=unlucky <b>")
            if self.gain == 66:
                os._exit(1)
            if self.gate and self.gain == 3:
                (pathlib.Path(self.gate) / f"{os.getpid()}.pid").touch()
                while not pathlib.Path(self.gate, "open").exists():
                    time.sleep(0.02)
            self.out.emit(Depth(depth.t, self.gain * depth.depth + self.random.random()))
"""


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "ops/scale.py", OPERATOR)
    inner = "leadline: 1\ninputs: {depth: Depth}\n"
    inner += "nodes: {scale: {use: ../ops/scale.py:Scale, in: depth}}\noutputs: {out: scale}"
    write(tmp_path / "graphs/inner.yaml", inner)
    write(
        tmp_path / "graphs/g.yaml",
        inner.replace("{scale: {use: ../ops/scale.py:Scale", "{a: {use: inner.yaml").replace(": scale}", ": a}"),
    )
    write(tmp_path / "log/depth.csv", "t,depth\n1,5\n2,6\n")
    return tmp_path


def results(folder):
    return list(csv.DictReader((folder / "sweep/results.csv").read_text().splitlines()))


def assert_equal_to_single_replays(folder, rows, graph, log, **fixed):
    for row in rows:
        params = {name: float(row[name]) for name in row if "." in name} | {"seed": int(row.get("seed", 0))}
        leadline.replay(graph, log, out=folder / "single", params=params | fixed, report=False)
        assert tables(folder / "sweep" / row["folder"]) == tables(folder / "single") != {}


def test_failed_runs_are_rows_and_the_rest_equal_single_replays(folder):
    done = cli("sweep", "graphs/g.yaml", "log", "--vary", "a.scale.gain=2,13,66,x", "--vary", "seed=0..1", cwd=folder)
    rows = results(folder)
    assert (done.returncode, [row["status"] for row in rows]) == (0, ["ok"] * 2 + ["failed"] * 6), done.stderr
    for row, words in zip(rows[2::2], ("unlucky", "killed its worker", "must be float"), strict=True):
        assert words in row["error"]
    assert_equal_to_single_replays(folder, rows[:2], folder / "graphs/g.yaml", folder / "log")
    assert "unlucky &lt;b&gt;" in (folder / "sweep/report.html").read_text()


def test_simulated_dives_are_scored_and_ranked(tmp_path):
    dives = ["--simulate", "room", "--dives", 2, "--duration", 60]
    done = cli("sweep", "beacon-slam", *dives, "--vary", "reject.tolerance=0,2.5", "--no-report", cwd=tmp_path)
    rows = results(tmp_path)
    assert [(row["dive"], row["reject.tolerance"]) for row in rows] == [
        ("0", "0"),
        ("1", "0"),
        ("0", "2.5"),
        ("1", "2.5"),
    ]
    leadline.simulate("room", tmp_path / "dive", seed=1, duration=60)
    assert_equal_to_single_replays(tmp_path, rows[3:], "beacon-slam", tmp_path / "dive/log")
    assert (
        float(rows[3]["smoothed_rmse"])
        == leadline.evaluate(tmp_path / "single", tmp_path / "dive/truth")["smoothed"]["rmse"]
    )
    best = min(
        "0",
        "2.5",
        key=lambda value: sum(float(row["smoothed_rmse"]) for row in rows if row["reject.tolerance"] == value),
    )
    assert done.stdout.splitlines()[1].split()[0] == best


def test_an_interrupted_sweep_goes_on_and_a_changed_log_is_run_again(folder):
    arguments = [
        "sweep",
        "graphs/g.yaml",
        "log",
        "--vary",
        "a.scale.gain=1..3",
        "--set",
        f"a.scale.gate={folder / 'gate'}",
        "--no-report",
    ]
    (folder / "gate").mkdir()
    with subprocess.Popen([*COMMAND, *arguments], cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        eventually(lambda: len(list(folder.glob("sweep/runs/log*"))) == 2, 60)
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), "Traceback" in process.stderr.read()) == (130, False)
    assert [row["status"] for row in results(folder)] == ["ok", "ok", "not run"]
    before = {path: path.stat().st_mtime_ns for path in folder.glob("sweep/runs/*/out.csv")}
    (folder / "gate/open").touch()
    assert cli(*arguments, cwd=folder).returncode == 0
    assert [row["status"] for row in results(folder)] == ["ok"] * 3 and len(list(folder.glob("sweep/runs/*"))) == 3
    assert before == {path: path.stat().st_mtime_ns for path in before}
    write(folder / "log/depth.csv", "t,depth\n1,7\n")
    assert cli(*arguments, cwd=folder).returncode == 0
    assert_equal_to_single_replays(folder, results(folder), folder / "graphs/g.yaml", folder / "log")


def test_a_separate_cluster_gets_the_operator_files_and_redoes_a_killed_workers_runs(folder):
    address, dask = free_endpoint(), [sys.executable, "-m", "dask"]
    (folder / "elsewhere").mkdir()
    (folder / "gate").mkdir()
    with ExitStack() as stack:

        def start(*arguments, cwd=folder / "elsewhere"):
            process = stack.enter_context(subprocess.Popen(arguments, cwd=cwd, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        quiet = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        start(*dask, "scheduler", "--host", address, *quiet)
        workers = [
            start(*dask, "worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", *quiet)
            for _ in "ab"
        ]
        options = (
            "--vary",
            "a.scale.gain=1..6",
            "--set",
            f"a.scale.gate={folder / 'gate'}",
            "--scheduler",
            address,
            "--no-report",
        )
        sweep = start(*COMMAND, "sweep", "graphs/g.yaml", "log", *options, cwd=folder)
        (mark,) = eventually(lambda: list(folder.glob("gate/*.pid")), 60)
        (folder / "ops/scale.py").rename(folder / "ops/away.py")
        next(worker for worker in workers if worker.pid == int(mark.stem)).kill()
        eventually(lambda: len(list(folder.glob("gate/*.pid"))) == 2, 60)
        (folder / "gate/open").touch()
        assert sweep.wait(60) == 0
    (folder / "ops/away.py").rename(folder / "ops/scale.py")
    assert [row["status"] for row in results(folder)] == ["ok"] * 6
    assert_equal_to_single_replays(folder, results(folder), folder / "graphs/g.yaml", folder / "log")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"vary": {"windw": [1, 2]}}, "did you mean 'window'"),
        ({"vary": {"window": [8]}, "params": {"window": 8}}, "both set and varied"),
        ({"vary": {"seed": range(1000), "window": range(1000)}}, "1,000,000 runs"),
        ({"simulate": "lake"}, "unknown scenario"),
        ({"reference": "nowhere.csv"}, "no reference"),
    ],
)
def test_a_mistake_is_refused_before_any_run(folder, options, words):
    with pytest.raises(LeadlineError, match=words):
        leadline.sweep("beacon-slam", folder / "log", out=folder / "sweep", **options)
    assert not (folder / "sweep").exists()
