"""Real loopback sockets and a pty, with stand-ins that send recorded or documented bytes."""

import os
import re
import socket
import threading
import time
from contextlib import ExitStack

import numpy as np
import pynmeagps
import pytest
import records
from brping import PingParser
from pymavlink.dialects.v20 import ardupilotmega
from support import ROOT, Process, cli, eventually, free_endpoint, tables, write

import leadline
from leadline import LeadlineError, Receiver
from leadline.devices import driver, position
from leadline.messages import Attitude, Dvl, Fix


def bound(kind=socket.SOCK_DGRAM):
    port = socket.socket(socket.AF_INET, kind)
    port.settimeout(20)
    port.bind(("127.0.0.1", 0))
    return port, "127.0.0.1:%d" % port.getsockname()[1]  # noqa: UP031


def free(scheme):
    return scheme + free_endpoint()[3:]


def take(receiver, count):
    events = []
    eventually(lambda: events.extend(receiver.poll(0.05)) or len(events) >= count)
    return events


@pytest.mark.parametrize("how", ["closed", "silent"])
def test_a_tcp_device_that_starts_late_and_goes_away_is_reached_again(monkeypatch, how):
    monkeypatch.setattr(driver, "_SILENCE", 0.5)
    server, address = bound(socket.SOCK_STREAM)
    with server, Receiver(devices=f"waterlinked=tcp://{address}", max_delay=None) as receiver, ExitStack() as stack:
        eventually(lambda: receiver.poll(0.05) or "refused" in " ".join(receiver.warnings))
        server.listen()
        for valid in (True, False):
            peer = stack.enter_context(server.accept()[0])
            peer.sendall(records.waterlinked_json(valid=valid) + records.waterlinked_json()[:40])
            ((_, dvl),) = take(receiver, 1)
            assert (dvl.valid, dvl.t) == (valid, pytest.approx(time.time(), abs=5))
            peer.close() if how == "closed" else None
        assert how in " ".join(receiver.warnings) and receiver.counts["waterlinked: damaged records"]


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="there are no ptys here")
@pytest.mark.parametrize(
    ("kind", "data"), [("waterlinked", records.WATERLINKED_SERIAL), ("pd6", records.WATERLINKED_PD6)]
)
def test_a_serial_port_that_is_unplugged_and_plugged_in_again(tmp_path, kind, data):
    with Receiver(devices=f"{kind}=serial://{tmp_path / 'tty'},topics=dvl", max_delay=None) as receiver:
        for _ in range(2):
            ours, theirs = os.openpty()
            os.set_blocking(ours, False)
            (tmp_path / "tty").symlink_to(os.ttyname(theirs))
            events = eventually(lambda: os.write(ours, data) and receiver.poll(0.1))  # noqa: B023
            assert events[0][1].down == 2.0
            (tmp_path / "tty").unlink()
            os.close(ours)
            os.close(theirs)
            eventually(lambda: not receiver.poll(0.3))


def test_a_ping360_is_asked_round_and_round_and_its_motor_is_stopped():
    sonar, address = bound()
    parser, asked, breaks = PingParser(), [], []

    def answer():
        while not asked or asked[-1].message_id == 2601:
            data, host = sonar.recvfrom(100)
            if not data:
                breaks.append(len(asked))
                continue
            list(map(parser.parse_byte, data))
            asked.append(parser.rx_msg)
            if asked[-1].message_id == 2601 and len(asked) < 26:
                sonar.sendto(records.ping_frame(asked[-1].angle, period=asked[-1].sample_period), host)

    thread = threading.Thread(target=answer)
    thread.start()
    with sonar:
        with Receiver(devices=f"ping360=udp://{address},range=18,step=20") as receiver:
            beams = [beam for _, beam in take(receiver, 25)]
        thread.join()
    assert np.degrees(np.unwrap([beam.bearing for beam in beams])) == pytest.approx(18 * np.arange(25))
    assert (1200 * beams[0].bin_size, asked[-1].message_id) == (pytest.approx(18), 2903)
    assert breaks == [0]  # an empty datagram stops a sonar that was left scanning by itself


def test_the_bridge_passes_nmea_on_and_the_first_device_keeps_a_shared_topic():
    first, second = free("udpin"), free("udpin")
    with Receiver("tcp://127.0.0.1:*", max_delay=None) as receiver, bound()[0] as sender:
        with Process("bridge", f"nmea={first}", f"mavlink={second}", "--to", receiver.endpoints[0]) as bridge:
            sender.sendto(records.nmea("HEHDT,90.0,T"), ("127.0.0.1", int(first.split(":")[2])))
            ((_, attitude),) = take(receiver, 1)
            packets = records.mavlink("attitude", 0, 0, 0, 1, 0, 0, 0) + records.mavlink(
                "scaled_pressure2", 0, 1013.25, 0, 0
            )
            sender.sendto(packets, ("127.0.0.1", int(second.split(":")[2])))
            assert (attitude.heading, take(receiver, 1)[0][0]) == (pytest.approx(np.pi / 2), "depth")
            assert bridge.end() == 0 and "attitude comes from nmea" in bridge.stderr


@pytest.mark.parametrize(
    ("device", "words"),
    [
        ("ping360", "KIND=ADDRESS"),
        ("ping=udp://127.0.0.1:9", "ping360"),
        ("nmea=udp://:10110", "no address"),
        ("nmea=udpin://0.0.0.0:10110", "--insecure"),
        ("ping360=udp://127.0.0.1:9,range=5000", "range"),
        ("ping360=udp://127.0.0.1:9,rang=5", "did you mean 'range'"),
        ("pd6=tcp://127.0.0.1:9,topics=sonar", "no topic"),
    ],
)
def test_a_wrong_device_is_refused_before_anything_is_sent(device, words):
    with pytest.raises(LeadlineError, match=words):
        Receiver(devices=device)


def test_the_position_is_sent_only_while_the_filter_is_converged(monkeypatch):
    monkeypatch.setattr(position, "_STALE", 1.0)
    (plotter, chart), (autopilot, vehicle) = bound(), bound()
    stop, endpoint, link = threading.Event(), free_endpoint(), ardupilotmega.MAVLink(None)
    outlets = [f"nmea=udp://{chart}", f"mavlink=udp://{vehicle}"]
    options = {"stop": stop, "listen": endpoint, "positions": outlets, "max_delay": 0.0}
    thread = threading.Thread(target=leadline.run, args=["beacon-slam"], kwargs=options)

    def sentences(quality):
        gga, _, _, hdt = map(pynmeagps.NMEAReader.parse, plotter.recv(999).splitlines(True))
        return gga.quality == quality and (gga, hdt)

    def packet(fix_type):
        (found,) = link.parse_buffer(autopilot.recv(999))
        return found.get_type() == "GPS_INPUT" and found.fix_type == fix_type and found

    thread.start()
    with plotter, autopilot, leadline.Sender(endpoint) as sender, ExitStack() as stack:
        stack.callback(thread.join)
        stack.callback(stop.set)
        assert sentences(0) and eventually(lambda: packet(1))
        for t in range(1, 4):
            sender.send("attitude", Attitude(t, 1.0))
            sender.send("fix", Fix(t + 0.1, latitude=-33.5, longitude=-70.25, sigma=1.0))
            sender.send("dvl", Dvl(t + 0.2, 0, 0, 0))
        (gga, hdt), gps = eventually(lambda: sentences(1)), eventually(lambda: packet(3))
        assert (gga.lat, gga.lon, gps.lat / 1e7, gps.lon / 1e7) == pytest.approx((-33.5, -70.25) * 2, abs=1e-6)
        assert hdt.headingT == pytest.approx(57.3, abs=0.5) and 0.3 < gps.horiz_accuracy < 2
        assert eventually(lambda: sentences(0)) and eventually(lambda: packet(1))


def test_a_graph_file_names_its_devices_and_each_emulator_is_understood(tmp_path):
    write(
        tmp_path / "log/dvl.csv", "t,forward,starboard,down\n" + "".join(f"{n / 20},1,0.5,0.25\n" for n in range(600))
    )
    write(tmp_path / "log/attitude.csv", "t,heading\n0,1\n")
    write(tmp_path / "log/fix.csv", "t,latitude,longitude\n" + "".join(f"{n / 20},5,6\n" for n in range(600)))
    dvl, gps = free("tcp"), free("tcp")
    graph = f"""
        leadline: 1
        params: {{dvl: "pd6={dvl}"}}
        inputs:
          rear: {{type: Dvl, device: $dvl}}
          compass: {{type: Attitude, device: $dvl}}
          gps: {{type: Fix, device: "nmea={gps}"}}
        outputs: {{rear: rear, compass: compass, gps: gps}}
    """
    emulated = ["--device", f"pd6={dvl}".replace("tcp", "tcpin"), "--device", f"nmea={gps}".replace("tcp", "tcpin")]
    with Process("run", write(tmp_path / "g.yaml", graph), "--no-report", cwd=tmp_path) as run:
        with Process("emulate", "log", *emulated, cwd=tmp_path) as emulator:
            eventually(lambda: all(len(data.splitlines()) > 3 for data in tables(tmp_path / "run").values()))
            assert (run.end(), emulator.end()) == (0, 0)
    rows = {name: data.splitlines()[1].decode().split(",")[1:] for name, data in tables(tmp_path / "run").items()}
    assert (rows["rear.csv"][:3], rows["gps.csv"][2:4]) == (["1.0", "0.5", "0.25"], ["5.0", "6.0"])
    assert float(rows["compass.csv"][0]) == pytest.approx(1, abs=1e-3)


def test_the_bluerov2_guide_runs_and_its_recording_replays_exactly(tmp_path):
    text = (ROOT / "docs/bluerov2.md").read_text().replace("\\\n", " ")
    for port in set(re.findall(r"127\.0\.0\.1:\d+", text)):
        text = text.replace(port, free_endpoint()[6:])
    simulate, emulate, run, replay = (line.split()[1:] for line in re.findall(r"^leadline .*", text, re.M)[:4])
    assert cli(*simulate, "--duration", 60, cwd=tmp_path).returncode == 0
    with Process(*run, "--no-report", cwd=tmp_path) as live, Process(*emulate, cwd=tmp_path) as emulator:
        eventually(lambda: len(tables(tmp_path / "run")["trajectory.csv"].splitlines()) > 25)
        assert (live.end(), emulator.end()) == (0, 0)
    assert cli(*replay, "--no-report", cwd=tmp_path).returncode == 0
    assert tables(tmp_path / "again") == tables(tmp_path / "run")
    rates = {topic: one["rate"] for topic, one in leadline.info(tmp_path / "dive.mcap")["topics"].items()}
    expected = {topic: one["rate"] for topic, one in leadline.info(tmp_path / "harbour/log")["topics"].items()}
    assert rates == pytest.approx(expected, rel=0.5)
