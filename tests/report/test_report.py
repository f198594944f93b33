import re
import subprocess
import sys

import numpy as np
import pytest
from msgspec.structs import replace
from support import Flight, scene_in

import leadline
from leadline.report import tabled

HOSTILE = '<script>alert("$x^$")</script>'


def test_the_report_stands_alone_and_names_stay_text(tmp_path):
    events = [
        (k, replace(m, beacon=HOSTILE) if k == "range" and m.beacon == "A" else m)
        for k, m in Flight(duration=60).events
    ]
    leadline.replay("beacon-slam", events, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert re.findall("<h2>(.*?)</h2>", page) == ["Calibrations", "Beacons", "Wiring", "Counts"]
    assert "<script>alert" not in page and "&lt;script&gt;" in page
    assert HOSTILE in [one["beacon"] for one in scene_in(tmp_path)["beacons"]]
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}


def test_a_dive_with_only_gps_is_told_of_nothing_else(tmp_path):
    events = Flight("dive", seed=1, duration=60).events
    spoilt = {20: {"valid": False}, 30: {"north": 900.0}}
    events = [(k, replace(m, **spoilt.get(m.t, {})) if k == "fix" else m) for k, m in events]
    leadline.replay("fused-nav", events, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    told, counts = page.partition("<h2>Wiring")[0], page.partition("<h2>Counts")[2].partition("<details")[0]
    assert re.findall("<h2>(.*?)</h2>", told) == ["Calibrations"]
    text = re.sub(r"<style.*?</style>|<[^>]*>", " ", told + counts, flags=re.S)
    assert not re.findall("(?i)beacon|wall|terrain|the map", text)
    assert "Fixes from gps: 59 used, 1 refused" in text
    assert "as invalid or impossible: 1." in text
    assert "Smoothed track: uncertain by" in text


def test_an_aid_that_found_nothing_is_still_told_of(tmp_path):
    leadline.replay("fused-nav", Flight("straight", duration=20).events, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "Beacons located: none" in page
    assert "Walls mapped" not in page


def test_silent_and_mostly_rejected_sensors_are_warned_of(tmp_path):
    flight = Flight("straight", duration=60)
    events = [(k, replace(m, valid=False) if k == "dvl" and m.t > 5 else m) for k, m in flight.events if k != "range"]
    leadline.replay("beacon-slam", events, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "input &#x27;range&#x27; never spoke" in page
    assert "most of &#x27;dvl.dvl&#x27; was rejected" in page


def test_an_empty_log_gives_headers_and_a_report(tmp_path):
    (tmp_path / "range.csv").write_text("t,beacon,range\n")
    with pytest.raises(leadline.LeadlineError, match="no message reached the filter"):
        leadline.replay("beacon-slam", tmp_path, out=tmp_path / "out")
    assert (tmp_path / "out/beacons.csv").read_text().startswith("t,beacon,north,east")
    assert "never spoke" in (tmp_path / "out/report.html").read_text()


def test_thinning_a_long_run_keeps_its_peaks_and_its_refusals():
    rng = np.random.default_rng(0)
    rows = np.column_stack([np.arange(200_000.0), rng.normal(size=200_000), np.zeros(200_000)])
    rows[77_777, 1], rows[123_457, 2] = -50.0, 1
    kept = tabled._thinned(rows)
    assert len(kept) <= 3000 and {0, 77_777, 123_457, 199_999} <= {*kept[:, 0]}


def test_a_replay_imports_no_plotting_library(tmp_path):
    code = f"import leadline, sys; leadline.simulate('lbl', {str(tmp_path)!r}, duration=20)"
    code += f"; leadline.replay('beacon-slam', {str(tmp_path / 'log')!r}, out={str(tmp_path / 'out')!r})"
    subprocess.run([sys.executable, "-c", code + "; sys.exit('matplotlib' in sys.modules)"], check=True, timeout=300)
    assert scene_in(tmp_path / "out")["tracks"]
