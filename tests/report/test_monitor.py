import json
import socket
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlsplit

from msgspec.structs import replace
from support import Flight, eventually, free_endpoint, tables

import leadline
from leadline import Monitor
from leadline.messages import Attitude, Dvl, Fix, Range, Tick
from leadline.report.monitor import server

MARKUP = "<img src=x onerror=alert(1)>"


def ask(monitor, path="/state", order=None, **headers):
    connection = HTTPConnection(urlsplit(monitor.url).netloc, timeout=20)
    headers = {"Content_Type": "application/json"} | headers
    connection.request(
        "POST" if order else "GET",
        path,
        order and json.dumps(order),
        {k.replace("_", "-"): v for k, v in headers.items()},
    )
    answer = connection.getresponse()
    body = answer.read()
    connection.close()
    return json.loads(body) if answer.status == 200 and path != "/" else answer.status


@contextmanager
def replaying(graph, log, **options):
    with Monitor(0, paused=True) as monitor:
        thread = threading.Thread(
            target=leadline.replay, args=(graph, log), kwargs={"monitor": monitor, "report": False, **options}
        )
        thread.start()
        try:
            eventually(lambda: ask(monitor)["status"] == "running", 120)
            yield monitor
        finally:
            ask(monitor, "/control", {"paused": False})
            thread.join()


def admitted(monitor):
    return sum(row["messages"] for row in ask(monitor)["rows"] if row["role"] == "input")


def advance(monitor, seconds):
    ask(monitor, "/control", {"step": 0})
    start = eventually(lambda: [t] if (t := ask(monitor)["t"]) is not None else None)[0]
    ask(monitor, "/control", {"step": seconds})
    eventually(lambda: ask(monitor)["t"] >= start + seconds - 1, 120)


def until(page, expression):
    return eventually(lambda: page.evaluate(expression))


def test_a_watched_paused_and_stalled_replay_gives_the_same_files(tmp_path):
    leadline.simulate("voyage", tmp_path, seed=3, duration=1000)
    params = {"beacon_depth": 20, "map": str(tmp_path / "truth/seabed.tif")}
    leadline.replay("fused-nav", tmp_path / "log", out=tmp_path / "plain", params=params, report=False)
    with replaying("fused-nav", tmp_path / "log", out=tmp_path / "watched", params=params) as monitor:
        with socket.create_connection(("127.0.0.1", urlsplit(monitor.url).port)) as stalled:
            stalled.sendall(b"GET /state HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20 + b"GET /sta")
            for seconds, kind in ((100, "walls"), (200, "candidates"), (300, "beacons"), (350, "particles")):
                advance(monitor, seconds)
                assert eventually(lambda: ask(monitor)[kind])  # noqa: B023
            assert all(row["cost"] > 0 for row in ask(monitor)["rows"] if row["role"] == "node")
            ask(monitor, "/control", {"paused": False})
            eventually(lambda: ask(monitor)["status"] == "ended", 120)
    assert tables(tmp_path / "watched") == tables(tmp_path / "plain")


def test_other_sites_and_malformed_requests_are_refused():
    with replaying("beacon-slam", Flight(duration=5).events) as monitor:
        for headers in ({"Origin": "http://example.org"}, {"Host": "example.org"}, {"Sec_Fetch_Site": "same-site"}):
            assert ask(monitor, **headers) == ask(monitor, "/control", {"step": 0}, **headers) == 403
        assert ask(monitor, "/control", {"step": 0}, Content_Type="text/plain") == ask(monitor, "/../server.py") == 404
        assert ask(monitor, "/control", {"speed": -1}) == ask(monitor, "/state?have=[") == 400
        assert admitted(monitor) == 0


def test_beyond_loopback_nothing_is_served_without_the_token(monkeypatch):
    monkeypatch.setattr(server, "is_local", lambda endpoint: False)
    with Monitor("127.0.0.1:0") as monitor:
        assert ask(monitor, "/") == ask(monitor, "/state?token=guess") == 403
        assert ask(monitor, f"/state?{urlsplit(monitor.url).query}") == {"status": "starting"}


def test_the_page_pauses_steps_and_shows_names_as_text(page):
    events = [
        (topic, replace(m, beacon=MARKUP + m.beacon) if isinstance(m, Range) else m)
        for topic, m in Flight("straight").events
    ]
    with replaying("beacon-slam", events, params={"beacon_depth": 20}) as monitor:
        page.goto(monitor.url)
        page.click("#step")
        eventually(lambda: admitted(monitor) == 1)
        page.click("#second")
        until(page, "viewer.scene.t === 1")
        page.select_option("#speed", "100")
        until(page, "viewer.scene.pace.speed === 100")
        page.click("text=Play")
        until(page, "viewer.scene.candidates.length > 1")
        page.click("text=Pause")
        until(page, "viewer.scene.pace.paused")
        until(page, "viewer.chart.layers.some((layer) => layer.name === 'candidates')")
        page.click("#fit")
        ask(monitor, "/control", {"paused": False})
        eventually(lambda: MARKUP in page.inner_text("#warnings") and "ended" in page.inner_text("#alarms"))
        assert page.locator("img").count() == 0 and "speed_scale" in page.inner_text("#calibrations")


def test_the_page_draws_the_seabed_the_particles_and_the_heading_to_steer(page, tmp_path):
    leadline.simulate("plain", tmp_path, seed=1, duration=0.1)
    clock = [("clock", Tick(n / 4)) for n in range(120)]
    with replaying("terrain-active-simulated", clock, params={"map": str(tmp_path / "truth/seabed.tif")}) as monitor:
        page.goto(monitor.url)
        advance(monitor, 25)
        until(page, "!!viewer.scene.relief && viewer.scene.particles.length > 100 && viewer.scene.command !== null")
        red, _, _, alpha = page.evaluate("[...viewer.chart.plot.ctx.getImageData(200, 100, 1, 1).data]")
        assert "steer" in page.inner_text("#place") and alpha == 255 and 50 < red < 250


def test_live_a_silent_sensor_and_lost_convergence_stand_out(page):
    stop, endpoint = threading.Event(), free_endpoint()
    with Monitor(0) as monitor, leadline.Sender(endpoint) as sender:
        options = {"stop": stop, "listen": endpoint, "max_delay": 0.0, "monitor": monitor}
        thread = threading.Thread(target=leadline.run, args=["fused-nav"], kwargs=options)
        thread.start()
        try:
            page.goto(monitor.url)
            for t in range(300):
                sender.send("attitude", Attitude(t, 1.0))
                sender.send("fix", Fix(t, 0.54 * t, 0.84 * t, sigma=1.0)) if t < 20 else None
                sender.send("dvl", Dvl(t, 1, 0, 0))
                if t == 15:
                    eventually(lambda: page.inner_text("#verdict").startswith("converged"), 120)
            eventually(
                lambda: "convergence lost" in page.inner_text("#verdict") and "fix stale" in page.inner_text("#alarms")
            )
            assert {"Residuals of gps (m)", "Residuals of dvl (m/s)"} <= {
                *page.locator("figcaption b").all_inner_texts()
            }
            assert page.is_hidden("#controls") and ask(monitor, "/control", {"step": 0}) == 409
        finally:
            stop.set()
            thread.join()


def test_a_page_of_another_origin_can_neither_read_nor_steer(page):
    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Blank) as other, replaying("beacon-slam", Flight(duration=5).events) as monitor:
        threading.Thread(target=other.handle_request, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        script = """async (url) => {
            await fetch(url + "control", {method: "POST", mode: "no-cors", body: '{"step": 0}'}).catch(() => null);
            return fetch(url + "state").then(() => "read", () => "refused");
        }"""
        assert (page.evaluate(script, monitor.url), admitted(monitor)) == ("refused", 0)
