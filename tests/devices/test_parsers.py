import json
import math
from itertools import pairwise

import numpy as np
import pynmeagps
import pytest
import records
from brping import PingParser
from hypothesis import given, settings
from hypothesis import strategies as st
from records import BAD
from scipy.spatial.transform import Rotation

from leadline.devices import nmea
from leadline.devices.parser import read_options
from leadline.devices.spec import PARSERS
from leadline.devices.waterlinked import crc8
from leadline.messages import Attitude, Depth, Dvl
from leadline.streams.ledger import Ledger
from leadline.streams.wire import encode

GGA = "GPGGA,{},5310.8115,N,00525.7025,W,1,08,1.5,-2,M,,M,,"
STREAMS = {
    "ping360": [records.ping_frame(angle) for angle in range(8)],
    "waterlinked": [records.waterlinked_json(n / 10) for n in range(8)],
    "pd6": [records.teledyne_pd6(n) for n in range(8)],
    "pd0": [records.pd0([n, 2, 3, 0], 1, n) for n in range(8)],
    "nmea": [records.nmea(GGA.format(f"10000{n}")) for n in range(8)],
    "mavlink": [records.mavlink("attitude", n, 0, 0, n / 10, 0, 0, 0) for n in range(8)],
}


def parse(kind, *pieces, now=None, topic=None, **options):
    parser = PARSERS[kind](ledger := Ledger(kind), read_options(PARSERS[kind].Options, options))
    events = [event for piece in pieces for event in parser.feed(piece, now)] + parser.finish()
    return [message for name, message in events if topic in (None, name)], ledger


def velocity(dvl):
    return [dvl.forward, dvl.starboard, dvl.down]


@pytest.mark.parametrize("kind", STREAMS)
@settings(max_examples=25)
@given(data=st.data())
def test_how_the_bytes_are_split_changes_nothing(kind, data):
    whole = b"".join(STREAMS[kind])
    cuts = [0, *sorted(data.draw(st.lists(st.integers(0, len(whole)), max_size=30))), len(whole)]
    messages, ledger = parse(kind, *(whole[a:b] for a, b in pairwise(cuts)), now=5.0)
    assert list(map(encode, messages)) == list(map(encode, parse(kind, whole, now=5.0)[0]))
    assert len(messages) >= 8 and not ledger.counts["damaged records"]


@pytest.mark.parametrize("kind", STREAMS)
@settings(max_examples=60)
@given(junk=st.binary(max_size=300), at=st.integers(0, 400), lost=st.integers(0, 400))
def test_after_any_damage_the_parser_finds_its_place_again(kind, junk, at, lost):
    stream = STREAMS[kind]
    damaged = b"".join([*stream[:3], stream[3][:at], junk, stream[3][at + lost :], *stream[4:]])
    found, after = (list(map(encode, parse(kind, data, now=5.0)[0])) for data in (damaged, b"".join(stream[5:])))
    assert found[-len(after) :] == after


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.parametrize("junk", [b"\x7f", b"BR\xff\x07", b"\xfe\xff", b"{[", b"$", b"\0", b":BS,"])
def test_endless_junk_is_counted_and_never_piles_up(kind, junk):
    parser, piece = PARSERS[kind](ledger := Ledger(kind)), junk * (2000 // len(junk))
    for _ in range(15):
        assert parser.feed(piece, 1.0) == []
        assert len(parser._buffer) < 20_000
    assert ledger.counts["damaged records"]


def test_ping360_beams_and_requests_agree_with_the_vendors_library():
    (beam,), _ = parse("ping360", records.ping_frame(300), now=7.0)
    assert (beam.t, beam.bearing, beam.bin_size) == pytest.approx((7.0, math.pi / 2, 0.15))
    assert beam.echoes.tolist() == list(range(200))
    (beam,), _ = parse("ping360", records.ping_frame(100), now=7.0, ahead=0, clockwise=False, sound_speed=1400)
    assert (beam.bearing, beam.bin_size) == pytest.approx((-math.pi / 2, 0.14))
    for metres in (0.75, 2, 30, 100):
        sonar, theirs = (
            PARSERS["ping360"](Ledger(""), read_options(PARSERS["ping360"].Options, {"range": metres})),
            PingParser(),
        )
        assert [theirs.parse_byte(byte) for byte in sonar.request(0.0)][-1] == PingParser.NEW_MESSAGE
        asked = theirs.rx_msg
        assert asked.number_of_samples * asked.sample_period * 25e-9 * 750 == pytest.approx(metres, rel=0.01)
        assert (
            200 <= asked.number_of_samples <= 1200 and asked.sample_period >= 80 and 5 <= asked.transmit_duration <= 500
        )
        assert (sonar.request(3.9), bool(sonar.request(4.1))) == (b"", True)


def test_a_ping360_sweeps_a_sector_to_and_fro():
    sonar = PARSERS["ping360"](Ledger(""), read_options(PARSERS["ping360"].Options, {"sector": 18, "step": 5}))
    angles = []
    for _ in range(9):
        angles.append(int.from_bytes(sonar.request(0.0)[10:12], "little"))
        sonar.feed(records.ping_frame(angles[-1]), 1.0)
    assert angles == [200, 205, 210, 205, 200, 195, 190, 195, 200]


def test_water_linked():
    (dvl, attitude), ledger = parse("waterlinked", records.WATERLINKED_SERIAL, now=9.0)
    assert (velocity(dvl), dvl.sigma, math.degrees(attitude.heading)) == ([0.12, -0.4, 2.0], 1.855, pytest.approx(19.3))
    assert "overheating" in next(iter(ledger.warnings))
    locked, lost = parse("waterlinked", records.WATERLINKED_OLD)[0]
    assert (velocity(locked), lost.valid, lost.t) == ([0.007, 0.017, 0.006], False, pytest.approx(1.16494))
    assert parse("waterlinked", records.waterlinked_json())[0] == [Dvl(1.7e9, 0.5, 0.1, -0.2, 0.01)]
    assert parse("waterlinked", records.waterlinked_json(valid=False), now=9.0)[0] == [Dvl(8.95, 0, 0, 0, valid=False)]
    assert parse("waterlinked", records.WATERLINKED_OLD.replace(b"0.017", b"0.917"))[1].counts["damaged records"] == 1


def test_pd6_of_both_vendors():
    assert parse("pd6", records.WATERLINKED_PD6)[0] == [Dvl(1644321978.0, 0.123, -0.42, 2.0)]
    t, angles = 1709287200.5, map(math.radians, (90, -3, 2))
    assert parse("pd6", records.teledyne_pd6())[0] == [Attitude(t, *angles), Depth(t, 12.5), Dvl(t, 0.5, 0.1, -0.2)]
    for lost in (b"-32768,-32768,-32768,V", b"+0,+0,+0,V"):
        assert parse("pd6", records.teledyne_pd6(0, lost), topic="dvl")[0] == [Dvl(t, 0, 0, 0, valid=False)]


@pytest.mark.parametrize("alignment", [0, 45])
@pytest.mark.parametrize("system", ["beam", "three beams", "instrument", "ship", "levelled ship", "earth"])
def test_pd0_gives_the_same_velocity_from_every_coordinate_system(system, alignment):
    """Encoded with Teledyne's own matrices: X to beam 2, Y to beam 3, Z up, and the bottom moving."""
    heading, pitch, roll, true = 130, -20, 8, np.array([1.2, -0.3, 0.4])
    ship = -1000 * np.array([true[1], true[0], -true[2]])
    x, y, z = instrument = Rotation.from_euler("z", alignment, degrees=True).apply(ship)
    (sh, sp, sr), (ch, cp, cr) = (f(np.radians([heading + alignment, pitch, roll])) for f in (np.sin, np.cos))
    earth = (
        np.array(
            [
                [ch * cr + sh * sp * sr, sh * cp, ch * sr - sh * sp * cr],
                [-sh * cr + ch * sp * sr, ch * cp, -sh * sr - ch * sp * cr],
                [-cp * sr, sp, cp * cr],
            ]
        )
        @ instrument
    )
    a, b = 1 / (2 * math.sin(math.pi / 6)), 1 / (4 * math.cos(math.pi / 6))
    beams = np.linalg.solve([[a, -a, 0, 0], [0, 0, -a, a], [b, b, b, b], [1, 1, -1, -1]], [x, y, z, 0])
    coordinates, raw = {
        "beam": (0, beams),
        "three beams": (0, [beams[0], BAD, *beams[2:]]),
        "instrument": (1, [*instrument, BAD]),
        "ship": (2, [*ship, 0]),
        "levelled ship": (2, [*Rotation.from_euler("z", heading, degrees=True).apply(earth), 0]),
        "earth": (3, [*earth, 0]),
    }[system]
    ensemble = records.pd0(raw, coordinates, 0, (heading, pitch, roll), alignment, tilts=system != "ship")
    (dvl,), _ = parse("pd0", ensemble, topic="dvl")
    assert (dvl.t, velocity(dvl)) == (1709287200.0, pytest.approx(true, abs=0.003))


def test_pd0_without_a_lock_is_no_zero_velocity_and_its_ranges_lie_along_the_beams():
    depth, dvl, ping = parse("pd0", records.pd0([BAD, BAD, 5, 5], 0, heights=(866, 0, 866, 866)))[0]
    assert (depth.depth, dvl.valid) == (12.3, False)
    np.testing.assert_allclose(ping.ranges, [10, np.nan, 10, 10], atol=0.001)
    np.testing.assert_allclose(np.degrees([ping.angles, ping.tilts]), [[-30, 30, 0, 0], [0, 0, 30, -30]], atol=1e-9)


def test_nmea_is_dated_across_midnight_and_headings_fall_between_the_fixes():
    rmc, hdg = "GPRMC,235959,A,5310.8115,N,00525.7025,W,0.0,0.0,290224,2.0,W,A", "SDHDG,1.0,0.5,E,,"
    text = records.nmea(GGA.format("235959"), rmc, hdg, hdg, GGA.format("000000"), "GPGGA,000001,,,,,0,00,,,M,,M,,")
    fixes, ledger = parse("nmea", text, topic="fix")
    assert [(fix.t, fix.latitude, fix.longitude, fix.sigma) for fix in fixes] == [
        pytest.approx((t, 53.180191667, -5.428375, 3.0), abs=1e-8) for t in (1709251199, 1709251200)
    ]
    assert ledger.counts["fix.dropped"] == 1
    found = [(one.t, math.degrees(one.heading)) for one in parse("nmea", text, topic="attitude")[0]]
    assert found == [(1709251199.25, pytest.approx(359.5)), (1709251199.75, pytest.approx(359.5))]


@pytest.mark.parametrize(
    ("line", "valid"),
    [
        *((GGA.format("100000").replace("W,1", f"W,{quality}"), quality in "12459") for quality in "01245679"),
        *((f"GPRMC,100000,{s},5310.8,N,00525.7,W,0,0,290224,,,{m}", s + m == "AD") for s, m in ("AD", "VN", "AE")),
        *((f"GPGLL,5310.8,N,00525.7,W,100000,{s},{m}", s + m == "AA") for s, m in ("AA", "VA", "AM")),
    ],
)
def test_nmea_quality_becomes_valid(line, valid):
    assert [fix.valid for fix in parse("nmea", records.nmea(line, line))[0]] == [valid]


def test_mavlink_fix_type_becomes_valid():
    reports = (3, 42e7), (1, 42e7), (0, 0)
    packets = [records.mavlink("gps_raw_int", 0, kind, int(north), 0, 0, 100, 0, 0, 0, 9) for kind, north in reports]
    fixes, ledger = parse("mavlink", *packets, now=1.0)
    assert ([fix.valid for fix in fixes], ledger.counts["fix.dropped"]) == ([True, False], 1)


@given(st.floats(-89.99, 89.99), st.floats(-179.99, 179.99), st.floats(0, 2e9), st.floats(0, math.tau))
def test_our_sentences_read_back_in_another_parser(latitude, longitude, t, heading):
    gga, hdt = map(pynmeagps.NMEAReader.parse, (nmea.gga(t, (latitude, longitude), 1.0, 4.0), nmea.hdt(heading)))
    assert (gga.lat or 0, gga.lon or 0, gga.quality, gga.alt) == pytest.approx((latitude, longitude, 1, -4), abs=2e-7)
    assert abs(math.remainder(hdt.headingT - math.degrees(heading), 360)) < 0.006
    assert pynmeagps.NMEAReader.parse(nmea.gga(t, None)).quality == 0


def test_mavlink_takes_one_vehicle_and_never_an_unsure_velocity():
    packets = [
        records.mavlink("attitude", 0, 0.0, 0.0, -1.0, 0.0, 0.0, 0.25),
        records.mavlink("attitude", 0, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0, system=2),
        records.mavlink("scaled_pressure2", 0, 1013.25 + 1005.1816, 0.0, 0),
        records.mavlink("vision_position_delta", 0, 250_000, [0, 0, 0], [0.25, 0.125, 0], 75.0),
        records.mavlink("vision_position_delta", 0, 250_000, [0, 0, 0], [0, 0, 0], 0.0),
    ]
    (attitude, depth, locked, lost), ledger = parse("mavlink", *packets, now=1.0)
    assert (attitude, depth.depth) == (Attitude(1.0, math.tau - 1, turn_rate=0.25), pytest.approx(10, abs=1e-4))
    assert (locked, lost.valid) == (Dvl(1.0, 1.0, 0.5, 0.0, 0.1), False)
    assert "more than one vehicle" in next(iter(ledger.warnings))


def test_water_linked_ranges_come_as_four_beams():
    beams = [{"id": n, "distance": 2.0 + n, "beam_valid": n != 1} for n in range(4)]
    report = records.waterlinked_json().replace(b"{", b'{"transducers":%s,' % json.dumps(beams).encode())
    lines = (f"wru,{n},0.0,{distance},-40,-95".encode() for n, distance in enumerate((2, -1, 4, 5)))
    serial = b"".join(b"%s*%02x\n" % (line, crc8(line)) for line in lines)
    for data in (report, serial):
        (ping,), _ = parse("waterlinked", data, now=1.0, topic="multibeam")
        np.testing.assert_array_equal(ping.ranges, [2, np.nan, 4, 5])
        np.testing.assert_allclose(np.cos(ping.angles) * np.cos(ping.tilts), math.cos(math.radians(22.5)))


def test_a_heading_that_is_always_zero_is_no_compass():
    pd6 = [records.teledyne_pd6(n).replace(b"90.00", heading) for n, heading in enumerate((b"0.00", b"1.00", b"0.00"))]
    pd0 = [records.pd0([1, 2, 3, 0], 1, n, (heading, 2, 3)) for n, heading in enumerate((0, 1, 0))]
    for kind, stream in (("pd6", pd6), ("pd0", pd0)):
        assert [len(parse(kind, *stream[:count], topic="attitude")[0]) for count in (1, 3)] == [0, 2]


@pytest.mark.parametrize("is_levelled", [True, False])
def test_pd6_is_not_tilted_twice(is_levelled):
    body = np.array([1.0, 0.2, 0.1])
    ship = Rotation.from_euler("YX", [-20, 8], degrees=True).apply(body) if is_levelled else body
    instrument, bottom = (",".join(f"{1000 * part:+.0f}" for part in (v[1], v[0], -v[2])) for v in (body, ship))
    text = f":SA,-20,8,90\n:TS,24030110000050,35,10,12,1500,0\n:BI,{instrument},0,A\n:BS,{bottom},A\n"
    assert velocity(parse("pd6", text.encode(), topic="dvl")[0][0]) == pytest.approx(body, abs=0.002)


@pytest.mark.parametrize(
    ("lines", "degrees", "words"),
    [
        (["APHDM,218.6,M"], [218.6], "magnetic"),
        (["GPRMC,100000,A,5310.8,N,00525.7,W,0,0,290224,2.0,W,A", "APHDM,218.6,M"], [216.6], ""),
        (["GNTHS,244.28,A", "GNTHS,1.0,V", "GNTHS,1.0,M"], [244.28], "no heading"),
        (["HEHDT,10.0,T", "GNTHS,10.0,A", "APHDM,12.0,M"], [10], ""),
        (["PASHR,100000.00,85.5,T,1,-2,0,0.1,0.1,0.5,1,1", "HEHDT,85.5,T", "PASHR,POS,0,1"], [85.5], ""),
    ],
)
def test_nmea_headings(lines, degrees, words):
    found, ledger = parse("nmea", records.nmea(*lines), now=1.0, topic="attitude")
    assert [math.degrees(one.heading) for one in found] == pytest.approx(degrees)
    assert words in "".join(ledger.warnings) and bool(words) == bool(ledger.warnings)
    if lines[0].startswith("PASHR"):
        assert np.degrees([found[0].roll, found[0].pitch, found[0].sigma]) == pytest.approx([1, -2, 0.5])


def test_gns_gives_fixes_and_headings_with_no_time_are_counted_off():
    lines = [f"GNGNS,10000{n},5310.8,N,00525.7,W,{mode},9,2.0,0,0,,,V" for n, mode in enumerate(("NA", "RF", "NN"))]
    assert [(fix.valid, fix.sigma) for fix in parse("nmea", records.nmea(*lines))[0]] == [(1, 4), (1, 0.1), (0, None)]
    found, ledger = parse("nmea", records.nmea("HEHDT,1,T", "HEHDT,2,T"))
    assert [one.t for one in found] == [0, 1] and "no sentence gives the time" in next(iter(ledger.warnings))
