"""Real ROS 2 nodes. Their discovery multicasts, so they run only in a network namespace that has just loopback."""

import importlib.util
import json
import math
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, cli, write

ISOLATED = ["unshare", "--map-root-user", "--net", "sh", "-ec"]
VEHICLE = shlex.join([sys.executable, str(Path(__file__).with_name("ros_vehicle.py"))])


@pytest.fixture
def isolated(tmp_path):
    if not importlib.util.find_spec("rclpy"):
        pytest.skip("rclpy is not installed")
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "ip link set lo up"], capture_output=True).returncode:
        pytest.skip("this system gives no network namespace")

    def run(foreground, background):
        """The background command gets SIGTERM once the other has ended."""
        script = f"ip link set lo up; {background} >&2 & trap 'kill $!; wait' EXIT; timeout 100 {foreground}"
        environment = os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_HOME": str(tmp_path)}
        environment.pop("ROS_STATIC_PEERS", None)
        done = subprocess.run([*ISOLATED, script], capture_output=True, text=True, env=environment, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    return run


def leadline_command(arguments):
    return f"{shlex.join(COMMAND)} {arguments}"


def test_echo_prints_the_attitude_of_a_best_effort_publisher(isolated):
    lines = isolated(leadline_command("echo --device ros2=domain://0 --topic attitude --count 3"), VEHICLE)
    assert [line["heading"] for line in lines] == pytest.approx([math.pi / 2] * 3)


def test_a_mapping_chooses_and_turns_live_topics(isolated, tmp_path):
    source = "{from: /dvl, topic: dvl, mounting: {rotation_deg: [0, 0, 90]}}"
    write(tmp_path / "m.yaml", f"leadline_mapping: 1\nsources: [{source}]")
    lines = isolated(leadline_command("echo --device ros2=domain://0,mapping=m.yaml --count 5"), VEHICLE)
    assert {(line["topic"], round(line["forward"], 6), line["starboard"]) for line in lines} == {("dvl", 0, 1)}


def test_a_node_reads_our_odometry_fix_and_diagnostics(isolated, tmp_path):
    run = leadline_command("run fused-nav --device ros2=domain://0 --position ros2=domain://0 --no-report")
    (told,) = isolated(VEHICLE, run)
    assert told["frames"] == ["map", "base_link"]
    assert (told["up"], told["turn"], told["speed"]) == pytest.approx((-2, 1, 1), abs=0.1)
    assert 0 < told["variance"] < 25
    assert told["place"] == pytest.approx([0, 3], abs=1e-3)
    inputs = json.loads((tmp_path / "run/summary.json").read_text())["inputs"]
    assert inputs["dvl"]["admitted"] > 0 == inputs["odometry"]["admitted"]  # it does not feed on its own output


@pytest.mark.parametrize("device", ["ros2=udp://127.0.0.1:9", "ros2=domain://999", "ros2=domain://0,discovery=all"])
def test_a_wrong_address_is_refused_before_any_node_starts(device):
    done = cli("echo", "--device", device)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
