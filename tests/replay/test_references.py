import math

import pytest
from support import write

from leadline import LeadlineError
from leadline.replay.log import open_log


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
            "2010",
        ),
        ("{file: a.csv, topic: attitude, exclude: [[5, 1]]}", "", "stamps and spans"),
        ("{file: a.csv, topic: attitude, where: {kind: 1}}", "", "kind"),
        (ctd("dbar", "null"), "", "needs `surface`"),
        (ctd("dbar", "gauge"), "tide: tide.csv", "extend it"),
    ],
)
def test_a_mistake_names_its_remedy(tmp_path, source, top, words):
    with pytest.raises(LeadlineError, match=words):
        read(tmp_path, source, top, a="t,heading\n0,1\n", ctd="t,p\n50,3\n", tide="t,height\n0,1\n10,2\n")
