import csv
import math

import numpy as np
import pytest
from msgspec.structs import replace
from pyproj import Transformer
from support import Flight, eventually

import leadline

HOSTILE = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def dive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dive")
    leadline.simulate("dive", folder, seed=2)
    for name, origin in (("run", "56.45,-5.44"), ("moved", "56.4501,-5.44")):
        leadline.replay("fused-nav", folder / "log", out=folder / name, params={"georeference": origin})
    return folder


def opened(page, folder):
    page.goto((folder / "report.html").as_uri())
    return page.locator("figcaption b").all_inner_texts()


def pixels(page):
    return page.evaluate("viewer.chart.plot.ctx.canvas.toDataURL()")


def test_hostile_names_are_text_in_every_part(page, tmp_path):
    events = [(k, replace(m, beacon=HOSTILE) if k == "range" and m.beacon == "A" else m) for k, m in Flight().events]
    leadline.replay("beacon-slam", events, out=tmp_path)
    assert f"Residuals of ranges to {HOSTILE} (m)" in opened(page, tmp_path)
    table = {
        "name": "<img src=x onerror=alert(2)>.csv",
        "mimeType": "text/csv",
        "buffer": b"t,north,east\n1,0,0\n9,1,1",
    }
    page.set_input_files("#file", table)
    eventually(lambda: table["name"] in page.inner_text("#layers"))
    assert HOSTILE in page.inner_text("#layers") and page.locator("img").count() == 0


def test_the_plots_and_the_chart_share_a_cursor_and_the_plots_a_zoom(page, dive):
    titles = opened(page, dive / "run")
    assert titles[:3] == ["Depth (m)", "Uncertainty, one sigma (m)", "Residuals of gps (m)"]
    assert {"Residuals of compass (rad)", "Residuals of dvl (m/s)", "Residuals of depth (m)"} <= {*titles}
    area = page.locator("#plots .u-over").first.bounding_box()
    x, y = area["x"] + area["width"] / 2, area["y"] + 20
    page.mouse.move(x, y)
    t, lefts = (
        eventually(lambda: page.evaluate("viewer.chart.cursor")),
        "viewer.plots.views.map((v) => v.plot.cursor.left)",
    )
    assert page.evaluate(lefts) == pytest.approx([area["width"] / 2] * len(titles), abs=1)
    row = [r for r in csv.DictReader((dive / "run/smoothed.csv").read_text().splitlines()) if float(r["t"]) <= t][-1]
    place = page.inner_text("#place").split(" · ")
    assert [float(word) for word in place[1].split()[1::2]] == pytest.approx(
        [float(row["north"]), float(row["east"])], abs=0.1
    )
    assert [*map(float, place[-1].split(","))] == pytest.approx(
        [float(row["latitude"]), float(row["longitude"])], abs=1e-6
    )
    page.mouse.down()
    page.mouse.move(x + 100, y, steps=3)
    page.mouse.up()
    starts = "viewer.plots.views.map((v) => v.plot.scales.x.min)"
    eventually(lambda: page.evaluate(starts) == pytest.approx([t] * len(titles), abs=2))
    page.mouse.dblclick(x, y)
    eventually(lambda: not any(page.evaluate(starts)))


def test_the_chart_zooms_pans_hides_layers_and_is_saved(page, dive, tmp_path):
    opened(page, dive / "run")
    eventually(lambda: page.evaluate("viewer.chart.plot.scales.x.max - viewer.chart.plot.scales.x.min > 100"))
    before, fitted = pixels(page), page.evaluate("viewer.chart.scale")
    page.uncheck("#layers >> text=fixes >> nth=0")
    eventually(lambda: pixels(page) != before)
    page.mouse.move(200, 300)
    page.mouse.wheel(0, -100)
    eventually(lambda: page.evaluate("viewer.chart.scale") == pytest.approx(1.25 * fitted))
    east = page.evaluate("viewer.chart.centre[1]")
    page.mouse.down()
    page.mouse.move(300, 300)
    page.mouse.up()
    assert page.evaluate("viewer.chart.centre[1]") == pytest.approx(east - 100 / (1.25 * fitted))
    for view in ("chart", "plots"):
        with page.expect_download() as download:
            page.click(f"#save-{view}")
        download.value.save_as(tmp_path / f"{view}.png")
        picture = (tmp_path / f"{view}.png").read_bytes()
        assert picture.startswith(b"\x89PNG") and len(picture) > 10_000


def overlaid(page, path):
    count = page.evaluate("viewer.overlays.length")
    page.set_input_files("#file", path)
    eventually(lambda: page.evaluate("viewer.overlays.length") > count)
    return page.evaluate("viewer.chart.scene.tracks.at(-1).rms")


def test_a_reference_in_metres_or_degrees_and_a_second_run_are_laid_over(page, dive, tmp_path):
    opened(page, dive / "run")
    truth, own = (
        np.genfromtxt(dive / name, delimiter=",", names=True) for name in ("truth/trajectory.csv", "run/smoothed.csv")
    )
    misses = [np.interp(own["t"], truth["t"], truth[axis]) - own[axis] for axis in ("north", "east")]
    rms = math.sqrt(np.mean(np.hypot(*misses) ** 2))
    assert overlaid(page, dive / "truth/trajectory.csv") == pytest.approx(rms, abs=0.02)
    frame = "+proj=tmerc +lat_0=56.45 +lon_0=-5.44 +datum=WGS84"
    degrees = Transformer.from_crs(frame, "EPSG:4326").transform(truth["east"], truth["north"])
    rows = (f"{lon:.9f};{t};{lat:.9f}".replace(".", ",") for t, lat, lon in zip(truth["t"], *degrees, strict=True))
    (tmp_path / "excel.csv").write_text("\r\n".join(["Lon;Time (s);Lat", *rows]), "utf-8-sig")
    assert overlaid(page, tmp_path / "excel.csv") == pytest.approx(rms, abs=0.02)
    assert overlaid(page, dive / "moved/report.html") == pytest.approx(11.13, abs=0.02)  # 0.0001 degrees of latitude
    page.check("#align")
    assert page.evaluate("viewer.chart.scene.tracks.at(-1).rms") < 0.01
    (tmp_path / "bad.csv").write_text("t,north,east\n0,1,2\n1,one,2\n")
    page.set_input_files("#file", tmp_path / "bad.csv")
    eventually(lambda: "bad.csv cannot be drawn: row 3: north is not a number" in page.inner_text("#trouble"))


def test_the_copied_calibrations_mend_the_log_as_a_mapping_file(page, tmp_path):
    leadline.simulate("dive-usbl", tmp_path, seed=1)
    spoilt = ["attitude.heading_offset=0.05", "dvl.speed_scale=1.03", "dvl.yaw=0.02"]
    first = leadline.replay("fused-nav", tmp_path / "log", out=tmp_path / "run", corrections=spoilt)
    opened(page, tmp_path / "run")
    page.click("#copy")
    page.evaluate("document.body.append(document.createElement('textarea'))")
    page.focus("textarea")
    page.keyboard.press("Control+V")
    (tmp_path / "dive.yaml").write_text("leadline_mapping: 1\nsources: [{file: log}]\n" + page.input_value("textarea"))
    second = leadline.replay("fused-nav", tmp_path / "dive.yaml")
    errors = []
    for result in (first, second):
        found = {one["name"]: one["value"] for one in result.summary["calibrations"]}
        errors.append(np.abs([found["heading_offset"] + found["dvl_yaw"], found["speed_scale"] - 1]))
    assert (errors[0] > 0.01).all() and (errors[1] < errors[0] / 2).all()  # the priors keep a part


def test_a_sweep_draws_a_plot_for_each_parameter(page, dive, tmp_path):
    leadline.sweep("fused-nav", [dive / "log"], vary={"seed": [1, 2]}, out=tmp_path, workers=1, report=False)
    opened(page, tmp_path)
    assert page.locator("#plots canvas").count() == 1


def test_the_chart_comes_back_after_the_window_has_shrunk_to_nothing(page, dive):
    opened(page, dive / "run")
    before = pixels(page)
    for width, height in ((20, 20), (1400, 900)):
        page.set_viewport_size({"width": width, "height": height})
        page.wait_for_timeout(200)
    eventually(lambda: pixels(page) == before)
