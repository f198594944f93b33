"""Measurements that arrive after later ones."""

import numpy as np
import pytest
from support import SHARED, Flight, Process, cli, needs_shared, places, tables, write

import leadline
from leadline.streams.ordering import delayed


def arrived(folder, scenario, delays, **options):
    leadline.simulate(scenario, folder, seed=2, delays=delays, **options)
    return folder / "log", folder / "delayed.mcap"


def error_of(track, truth, since=0.5):
    truth = np.genfromtxt(truth, delimiter=",", names=True)
    track = track[track["t"] >= since * track["t"].max()]
    return np.sqrt(np.mean(abs(places(track) - np.interp(track["t"], truth["t"], places(truth))) ** 2))


@pytest.mark.parametrize(
    ("graph", "scenario", "delays", "given"),
    [
        ("beacon-tracking", "dive-beacons", {"range": 12.0}, {"beacons": "given/beacons.csv"}),
        ("fused-nav", "dive", {"fix": 25.0}, {}),
        ("terrain-nav", "seabed", {"multibeam": 5.0}, {"map": "truth/seabed.tif"}),
    ],
)
def test_late_aids_serve_almost_as_well_as_punctual_ones(tmp_path, graph, scenario, delays, given):
    logs = arrived(tmp_path, scenario, delays, duration=300)
    params = {name: str(tmp_path / path) for name, path in given.items()}
    punctual, late = (leadline.replay(graph, log, params=params) for log in logs)
    errors = [error_of(result["trajectory"], tmp_path / "truth/trajectory.csv") for result in (punctual, late)]
    assert errors[1] < 1.5 * errors[0] + 0.3
    assert np.all(np.diff(late["trajectory"]["t"]) >= 0)
    assert late["trajectory"]["converged"][-1]
    assert not late.diagnoses
    assert not any(counts["late"] for counts in late.summary["nodes"].values())


def test_late_ranges_still_locate_the_beacons(tmp_path):
    punctual, late = (leadline.replay("beacon-slam", log) for log in arrived(tmp_path, "room", {"range": 6.0}))
    assert list(late["beacons"]["beacon"]) == list(punctual["beacons"]["beacon"])
    spacing = [abs(places(one["beacons"])[:, None] - places(one["beacons"])) for one in (punctual, late)]
    assert spacing[1] == pytest.approx(spacing[0], abs=0.1)


def test_rows_that_were_sent_never_change(tmp_path):
    _, log = arrived(tmp_path, "dive", {"fix": 10.0}, duration=120)
    whole = leadline.replay("fused-nav", log)["trajectory"]
    part = leadline.replay("fused-nav", log, end=60)["trajectory"]
    assert part.tobytes() == whole[: len(part)].tobytes()


def test_an_operator_gets_late_messages_only_if_it_asks(tmp_path):
    source = """
        from leadline import Operator, Output, takes_late
        from leadline.messages import Range

        class Punctual(Operator):
            out = Output(Range)

            def on_range(self, message: Range):
                self.out.emit(message)

        class Patient(Punctual):
            @takes_late
            def on_range(self, message: Range):
                self.out.emit(message)
    """
    graph = """
        leadline: 1
        inputs: {odometry: Odometry, range: Range}
        nodes:
          punctual: {use: 'ops.py:Punctual', in: range}
          patient: {use: 'ops.py:Patient', in: range}
        outputs: {punctual: punctual, patient: patient, odometry: odometry}
    """
    write(tmp_path / "ops.py", source)
    _, log = arrived(tmp_path, "room", {"range": 5.0}, duration=30)
    result = leadline.replay(write(tmp_path / "g.yaml", graph), log)
    count = leadline.info(tmp_path / "log")["topics"]["range"]["messages"]
    assert len(result["patient"]) == count > 20
    assert len(result["punctual"]) + result.summary["nodes"]["punctual"]["late"] == count
    assert any("takes no late messages" in warning for warning in result.warnings)


def test_a_delay_keeps_every_message_and_each_topic_s_own_order():
    events = Flight(duration=20).events
    late = list(delayed(events, {"range": 3.0}))
    for topic in ("range", "odometry"):
        assert [one for one in late if one[0] == topic] == [one for one in events if one[0] == topic]
    newest = np.maximum.accumulate([message.t for _, message in late])
    lags = [now - message.t for now, (topic, message) in zip(newest, late, strict=True) if topic == "range"]
    assert 2.5 < np.median(lags) <= max(lags) < 3.001


@needs_shared
def test_ranges_12_s_late_are_tracked_live_and_the_recording_replays_exactly(tmp_path):
    case = SHARED / "cases/fault-sound-beacons"
    beacons = "--set", f"beacons={case / 'given/beacons.csv'}", "--no-report"
    recording = "--record", tmp_path / "a.mcap", "--out", tmp_path / "live"
    with Process("run", "beacon-tracking", "--listen", "127.0.0.1:*", *beacons, *recording) as live:
        playing = "--to", live.endpoints[0], "--speed", 10, "--until", "+200", "--delay", "range=12"
        assert cli("play", case / "log", *playing).returncode == live.end() == 0
    again = cli("replay", "beacon-tracking", tmp_path / "a.mcap", *beacons, "--out", tmp_path / "again")
    assert (again.returncode, tables(tmp_path / "again")) == (0, tables(tmp_path / "live"))
    track = np.genfromtxt(tmp_path / "live/trajectory.csv", delimiter=",", names=True)
    assert error_of(track, case / "truth/trajectory.csv") < 0.6
