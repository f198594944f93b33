import math

import pytest
from support import write

from leadline import LeadlineError
from leadline.formats.columns import Origin, conversion
from leadline.replay.log import open_log
from leadline.streams.messages import Fix


def read(folder, sources, top="", **files):
    for name, text in files.items():
        write(folder / f"{name}.csv", text)
    log = open_log(write(folder / "m.yaml", f"leadline_mapping: 1\n{top}\nsources: [{sources}]\n"), None)
    return [message for _, message in log.events()], log.ledger


def ctd(unit, surface):
    return f"{{file: ctd.csv, topic: depth, columns: {{t: t, depth: p ({unit})}}, surface: {surface}}}"


@pytest.mark.parametrize(("stamp", "degrees"), [(1735689600, 1.28), (1577836800, -1.28)])
def test_declination_is_that_of_the_model_s_published_test_values(tmp_path, stamp, degrees):
    sources = "{file: a.csv, topic: attitude, north: magnetic}, {file: fix.csv}"
    (attitude, _), _ = read(tmp_path, sources, a=f"t,heading\n{stamp},1\n", fix=f"t,latitude,longitude\n{stamp},80,0\n")
    assert math.degrees(attitude.heading - 1) == pytest.approx(degrees, abs=0.01)


@pytest.mark.parametrize(
    ("unit", "surface", "reading"),
    [("dbar", "gauge", 1000), ("bar", "absolute", 101.01325), ("kPa", 99.5, 10099.5), ("psi", "gauge", 1450.37738)],
)
def test_pressure_gives_the_check_value_of_teos_10(tmp_path, unit, surface, reading):
    (depth,), _ = read(tmp_path, ctd(unit, surface), "site: {latitude: 4}", ctd=f"t,p\n0,{reading}\n")
    assert depth.depth == pytest.approx(992.0919, abs=1e-3)


def test_the_surface_is_found_and_fresh_water_is_lighter(tmp_path):
    rows = "t,p\n" + "".join(f"{t},{1.02 + (t >= 10)}\n" for t in range(20))
    depths, ledger = read(tmp_path, ctd("bar", "found, water: fresh"), ctd=rows)
    assert [depths[0].depth, depths[-1].depth] == pytest.approx([0, 1e5 / 1000 / 9.806], abs=0.01)
    assert any("taken for the surface" in warning for warning in ledger.warnings)


def test_a_tide_is_interpolated_and_taken_from_the_depth(tmp_path):
    files = {"depth": "t,depth\n25,10\n", "tide": "t,height (cm)\n0,100\n100,300\n"}
    (depth,), _ = read(tmp_path, "{file: depth.csv}", "tide: tide.csv", **files)
    assert depth.depth == pytest.approx(8.5)


def test_rows_are_selected_ruled_out_and_counted(tmp_path):
    rows = "t,id,n,e,q\n" + "".join(f"{t},{name},0,{t},{t % 3}\n" for t in range(10) for name in ("Auv", "ship"))
    columns = "{t: t, north: n, east: e, valid: {column: q, when: [1, 2]}}"
    source = f"{{file: u.csv, topic: usbl, columns: {columns}, where: {{id: auv}}, clock_offset: 100, exclude: [101]}}"
    fixes, ledger = read(tmp_path, source, "exclude: [[104, 107.5], [105, 106]]", u=rows)
    assert [(fix.east, fix.valid) for fix in fixes] == [(0, False), (2, True), (3, False), (8, True), (9, False)]
    assert ledger.counts == {"usbl.not selected": 10, "usbl.excluded": 5}


@pytest.mark.parametrize(
    ("source", "top", "words"),
    [
        ("{file: a.csv, topic: attitude, north: magnetic}", "", "add `site"),
        (
            "{file: a.csv, topic: attitude, north: magnetic}",
            "site: {latitude: 1, longitude: 2, date: 2004-08-25}",
            "2010.*declination: DEGREES",
        ),
        ("{file: a.csv, topic: attitude, exclude: [[5, 1]]}", "", "stamps and spans"),
        ("{file: a.csv, topic: attitude, where: {kind: 1}}", "", "kind"),
        ("{file: a.csv, topic: attitude, where: {heading: 2}}", "", "a.csv:2: no row matches `where`.*1"),
        ("{file: a.csv, topic: attitude, exclude: [yesterday]}", "", "m.yaml:3.*ISO dates"),
        ("{file: a.csv, topic: attitude}", "tide: none.csv", "m.yaml:2: there is no file"),
        ("{file: a.csv, topic: attitude}", "site: {declination: 3W}", "in degrees"),
        ("{file: a.csv, topic: depth, columns: {t: 1, depth: 2, sigma: 2 (bar)}}", "", "can read a pressure"),
        (ctd("bar", "found"), "", "never reaches the surface"),
        (ctd("dbar", "null"), "", "needs `surface`"),
        (ctd("dbar", "gauge"), "tide: tide.csv", "extend it"),
    ],
)
def test_a_mistake_names_its_remedy(tmp_path, source, top, words):
    with pytest.raises(LeadlineError, match=words):
        read(tmp_path, source, top, a="t,heading\n0,1\n", ctd="t,p\n50,3\n", tide="t,height\n0,1\n10,2\n")


def test_a_stated_declination_serves_a_log_older_than_the_model(tmp_path):
    source, rows = "{file: a.csv, topic: attitude, north: magnetic}", "t,heading (deg)\n2004-08-25 12:00:00,1\n"
    (attitude,), _ = read(tmp_path, source, "site: {declination: -2.5}", a=rows)
    assert math.degrees(attitude.heading) == pytest.approx(358.5)


def test_the_place_comes_from_fixes_that_are_valid_and_not_ruled_out(tmp_path):
    sources = "{file: a.csv, topic: attitude, north: magnetic}, {file: g.csv, topic: gps, type: Fix, exclude: [[0, 1]]}"
    fixes = "t,lat,lon,valid\n0,10,50,1\n1,10,50,1\n2,20,50,0\n3,0,0,1\n4,0,120,1\n"
    (attitude, *_), ledger = read(tmp_path, sources, "site: {date: 2020-01-01}", a="t,heading\n0,1\n", g=fixes)
    assert math.degrees(attitude.heading - 1) == pytest.approx(0.16, abs=0.01)  # a test value of WMM2020
    assert ledger.counts == {"gps.excluded": 2}
    assert any("+0.16 degrees" in warning for warning in ledger.warnings)


def test_a_compass_near_the_magnetic_pole_is_warned_of(tmp_path):
    site = "site: {latitude: 86, longitude: 140, date: 2025-01-01}"
    _, ledger = read(tmp_path, "{file: a.csv, topic: attitude, north: magnetic}", site, a="t,heading\n0,1\n")
    assert any("magnetic pole" in warning for warning in ledger.warnings)


def test_depths_are_the_published_ones_of_gsw_z_from_p_whatever_the_axes(tmp_path):
    rows = "t,p\n" + "".join(f"{t},{dbar * 10_000}\n" for t, dbar in enumerate((10, 50, 125, 250, 600)))
    depths, _ = read(tmp_path, ctd("Pa", "gauge, axes: ENU"), "site: {latitude: 4}", ctd=rows)
    assert [one.depth for one in depths] == pytest.approx(
        [9.94458, 49.71809, 124.27262, 248.47006, 595.82535], abs=1e-3
    )


def test_impossible_pressures_are_told(tmp_path):
    depths, ledger = read(tmp_path, ctd("dbar", "absolute"), ctd="t,p\n0,0.1\n1,101325\n")
    assert len(depths) == ledger.counts["depth.dropped"] == 1
    assert [warning.rpartition(": ")[2] for warning in ledger.warnings] == ["is `surface` right?", "is its unit right?"]


def test_what_is_ruled_out_is_neither_the_surface_nor_in_need_of_a_tide(tmp_path):
    files = {"ctd": "t,p\n0,0\n10,10.2\n20,10.2\n", "tide": "t,height\n10,1\n20,2\n"}
    depths, _ = read(tmp_path, ctd("dbar", "found, exclude: [0]"), "tide: tide.csv", **files)
    assert [one.depth for one in depths] == pytest.approx([-1, -2])


def test_a_tide_must_cover_the_fixes_that_have_a_depth(tmp_path):
    tide, rows = "t,height\n0,1\n21600,2\n", "t,north,east,depth (ft)\n0,0,0,10\n21700,0,0,"
    fixes, ledger = read(tmp_path, "{file: usbl.csv}", "tide: tide.csv", usbl=rows + "\n", tide=tide)
    assert [one.depth for one in fixes] == [pytest.approx(2.048), None]
    assert any("6.0 h apart" in warning for warning in ledger.warnings)
    with pytest.raises(LeadlineError, match="extend it"):
        read(tmp_path, "{file: usbl.csv}", "tide: tide.csv", usbl=rows + "10\n")


@pytest.mark.parametrize("rule", ["when: [1, 4]", "unless: [0, 6]"])
def test_a_quality_that_is_bad_or_missing_is_not_valid(tmp_path, rule):
    rows = "t,q\n" + "".join(f"{t},{quality}\n" for t, quality in enumerate(("1", "4.0", "0", "6", "", "NA")))
    columns = f"{{t: t, north: t, east: t, valid: {{column: q, {rule}}}}}"
    fixes, _ = read(tmp_path, f"{{file: g.csv, topic: fix, columns: {columns}}}", g=rows)
    assert [fix.valid for fix in fixes] == [True, True, False, False, False, False]


def test_dates_rule_rows_out_and_an_entry_that_finds_nothing_is_told(tmp_path):
    rows = "t,depth\n" + "".join(f"{1577836800 + t},{t}\n" for t in range(5))
    source = "{file: depth.csv, exclude: [[2020-01-01 00:00:01, 2020-01-01T01:00:03+01:00], 1577836800.5]}"
    depths, ledger = read(tmp_path, source, "exclude: [[2, 3]]", depth=rows)
    assert [one.depth for one in depths] == [0, 4]
    assert [warning.split(": ")[1] for warning in ledger.warnings] == [
        "`exclude` found nothing at t=2",
        "`exclude` found nothing at t=1577836800.5",
    ]


def test_a_quality_rule_takes_the_numbers_of_a_ros_field():
    is_valid = conversion("valid", Fix, Origin("status.status", unless=("-1",)), "", True)
    assert [is_valid(status) for status in (-1, 0, 2)] == [False, True, True]
