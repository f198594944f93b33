import json

import numpy as np
import pytest

import leadline
from leadline.simulation.faults import FAULTS, kinds_for, spoil
from leadline.simulation.flown import Flown
from leadline.simulation.scenarios import SCENARIOS


def flown(scenario, kind="none", seed=0, duration=200):
    dive = Flown(SCENARIOS[scenario](np.random.default_rng(seed), 0.1), duration)
    return dive, spoil(dive, scenario, kind, seed)


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


def column(dive, topic, name):
    return np.array([getattr(row, name) for row in dive.topics[topic]])


@pytest.mark.parametrize("kind", [kind for kind in FAULTS if kind != "none"])
def test_a_fault_spoils_the_log_from_its_onset_and_leaves_the_truth(kind):
    scenario = next(name for name in ("dive", "dive-beacons", "seabed", "jetty") if kind in kinds_for(name))
    (sound, _), (dive, fault) = flown(scenario, duration=90), flown(scenario, kind, duration=90)
    assert repr((dive.topics, dive.surveyed)) != repr((sound.topics, sound.surveyed))
    assert dive.topics["truth"] == sound.topics["truth"]
    assert fault.seen is None or fault.onset <= fault.seen <= 90
    before = [{event for event in one.events() if event[1].t < fault.onset} for one in (dive, sound)]
    assert all(topic == "odometry" for topic, _ in before[0] - before[1])


def test_the_expected_values_mend_the_log():
    dive, fault = flown("dive", "declination")
    true = np.interp(dive.times("attitude"), dive.t, dive.headings)
    assert abs(np.angle(np.exp(1j * (column(dive, "attitude", "heading") + fault.diagnosis.value - true)))).max() < 0.2

    dive, fault = flown("dive", "turned-dvl")
    velocity = (column(dive, "dvl", "forward") + 1j * column(dive, "dvl", "starboard")).mean()
    assert np.angle(velocity * np.exp(1j * fault.diagnosis.value)) == pytest.approx(0, abs=0.03)

    dive, fault = flown("dive", "fix-clock")
    fixes = column(dive, "fix", "north") + 1j * column(dive, "fix", "east")
    sound = {fix.t: complex(fix.north, fix.east) for fix in flown("dive")[0].topics["fix"]}
    assert [sound[round(t - fault.size)] for t in dive.times("fix")] == fixes.tolist()


def test_a_clock_offset_is_seen_only_after_a_turn():
    dive, fault = flown("dive-beacons", "range-clock", duration=300)
    turned = dive.t[abs(dive.headings - dive.headings[0]) > 0.3][0]
    assert turned - abs(fault.size) < fault.seen < turned + 60
    assert fault.diagnosis.value == -fault.size
    assert flown("straight", "range-clock")[1].seen is None


def test_any_writes_the_same_files_as_the_kind_that_it_draws(tmp_path):
    leadline.simulate("dive-beacons", tmp_path / "any", seed=3, duration=60, fault="any")
    kind = json.loads((tmp_path / "any/truth/fault.json").read_text())["kind"]
    leadline.simulate("dive-beacons", tmp_path / "named", seed=3, duration=60, fault=kind)
    assert files(tmp_path / "any") == files(tmp_path / "named")
    assert (tmp_path / "any/given/beacons.csv").read_text().startswith("beacon,north,east,depth,sigma\n")


def test_the_fault_none_changes_no_byte(tmp_path):
    leadline.simulate("lbl", tmp_path / "plain", duration=20)
    leadline.simulate("lbl", tmp_path / "none", duration=20, fault="none")
    (tmp_path / "none/truth/fault.json").unlink()
    assert files(tmp_path / "plain") == files(tmp_path / "none")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fault": "range-clock"}, "needs ranges.*simulate dive-beacons"),
        ({"fault": "declinaton"}, "declination"),
        ({"fault": "pause", "duration": 5}, "at least 60 s"),
    ],
)
def test_a_fault_that_cannot_be_made_is_refused(tmp_path, options, message):
    with pytest.raises(leadline.LeadlineError, match=message):
        leadline.simulate("dive", tmp_path, **options)
    assert not files(tmp_path)
