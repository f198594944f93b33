"""What a newcomer's stages and motion models may count on."""

import importlib
import sys

import numpy as np
import pytest
from support import write

import leadline
from leadline import GraphError, LeadlineError, Message, Motion, Stage, State, operator
from leadline.messages import Depth, Dvl, Odometry
from leadline.testing import Harness


class Speed(Message, frozen=True):
    speed: float


class SpeedLog(Stage):
    def on_speed(self, message: Speed):
        assert self.time == message.t
        self.state.update(self.state.velocity[:1], [1], message.speed, 1e-6, linear=True)


class Thrust(Motion):
    def start(self):
        self.speed = 0.0

    def on_speed(self, message: Speed):
        self.speed = message.speed

    def advance(self, t):
        north = self.speed * (t - self.time)
        self.state.predict([State.NORTH], [self.state.x[State.NORTH] + north], [1], [0.1])
        self.moved(t, north, 0.0)
        return True


def test_a_stage_measures_the_velocity_from_the_first_message():
    harness = Harness(operator("ekf", speed_scale_sigma=0), operator("constant_velocity"), SpeedLog())
    poses = harness.send(*(Speed(float(t), 2.0) for t in range(4)))["pose"]
    np.testing.assert_allclose([pose.north for pose in poses], [0, 2, 4, 6], atol=0.01)


def test_an_input_holds_until_the_next_and_only_the_driver_paces_the_output():
    messages = [Speed(0.0, 1.0), Speed(2.0, 3.0), Speed(3.0, 0.0)]
    assert [pose.north for pose in Harness(Thrust()).send(*messages)["pose"]] == [0, 2, 5]
    behind = Harness(operator("constant_velocity"), operator("dvl"), Thrust())
    assert len(behind.send(Dvl(0.0, 1, 0, 0), Speed(0.5, 9.0), Dvl(1.0, 1, 0, 0))["pose"]) == 2


@pytest.mark.parametrize("body", [lambda self, t: True, lambda self, t: self.moved(t, 0.0, 0.0)])
def test_an_unfinished_advance_is_named(body):
    model = type("Unfinished", (Motion,), {"advance": body})
    with pytest.raises(LeadlineError, match=r"Unfinished.advance must call self.moved"):
        Harness(model(), operator("depth")).send(Depth(0.0, 1.0), Depth(1.0, 1.0))


@pytest.mark.parametrize(("models", "complaint"), [([], "need a motion model"), (["odometry_motion"], "'dvl' needs")])
def test_a_filter_that_cannot_work_is_not_valid(models, complaint):
    stages = [{"use": name, "in": {"odometry": "odometry"}} for name in models] + [{"use": "dvl", "in": {"dvl": "dvl"}}]
    graph = leadline.Graph().input("odometry", Odometry).input("dvl", Dvl).add("filter", "ekf", stages=stages)
    with pytest.raises(GraphError, match=complaint):
        graph.validate()


def test_a_file_that_the_caller_imported_is_not_loaded_again(tmp_path, monkeypatch):
    write(tmp_path / "own_types.py", "import leadline\nclass Ping(leadline.Message, frozen=True): ...\n")
    graph = write(tmp_path / "g.yaml", "leadline: 1\ninputs: {ping: 'own_types.py:Ping'}\noutputs: {out: ping}\n")
    monkeypatch.syspath_prepend(tmp_path)
    ping = importlib.import_module("own_types").Ping(1.0)
    assert len(leadline.replay(graph, [("ping", ping)])["out"]) == 1
    del sys.modules["own_types"]
    with pytest.raises(LeadlineError, match="loaded twice"):
        leadline.replay(graph, [("ping", ping)])
