import re

import pytest
from msgspec.structs import replace
from support import Flight

import leadline

HOSTILE = '<script>alert("$x^$")</script>'


def test_the_report_stands_alone_and_names_stay_text(tmp_path):
    events = [
        (k, replace(m, beacon=HOSTILE) if k == "range" and m.beacon == "A" else m)
        for k, m in Flight(duration=60).events
    ]
    leadline.replay("beacon-slam", events, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    sections = ["Track", "Uncertainty", "Ranges", "Votes", "Calibrations", "Wiring", "Counts"]
    assert re.findall("<h2>(.*?)</h2>", page) == sections
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}


def test_a_dive_with_only_gps_is_told_of_nothing_else(tmp_path):
    events = Flight("dive", seed=1, duration=60).events
    spoilt = {20: {"valid": False}, 30: {"north": 900.0}}
    events = [(k, replace(m, **spoilt.get(m.t, {})) if k == "fix" else m) for k, m in events]
    leadline.replay("fused-nav", events, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    told, counts = page.partition("<h2>Wiring")[0], page.partition("<h2>Counts")[2].partition("<details")[0]
    assert re.findall("<h2>(.*?)</h2>", told) == ["Track", "Uncertainty", "Fixes", "Calibrations"]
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
