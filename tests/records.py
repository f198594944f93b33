"""Records in vendors' formats, built from their documents and without Leadline."""

import struct

import numpy as np
from brping import PingMessage
from pymavlink.dialects.v20 import ardupilotmega
from pynmeagps import calc_checksum

BAD = -32768


def ping_frame(angle, echoes=bytes(range(200)), period=8000):
    message = PingMessage(2300)
    message.mode, message.angle, message.sample_period, message.transmit_frequency = 1, angle, period, 750
    message.number_of_samples = message.data_length = len(echoes)
    message.data = bytearray(echoes)
    message.pack_msg_data()
    return bytes(message.msg_data)


def ping_viewer(pieces, encoding="utf-16-be"):
    def array(data):
        return struct.pack(">I", len(data)) + data

    head = (
        array("PingViewer sensor log file".encode(encoding))
        + struct.pack(">i", 1)
        + 5 * array(b"")
        + struct.pack(">ii", 1, 2)
    )
    return head + b"".join(array(stamp.encode(encoding)) + array(data) for stamp, data in pieces)


def pd0(velocities, coordinates, second=0, angles=(0, 0, 0), alignment=0, tilts=True, heights=(0, 0, 0, 0)):
    """From a convex head with 30 degree beams that faces down. Angles are heading, pitch and roll in degrees."""
    fixed, leader, bottom = bytearray(59), bytearray(60), bytearray(81)
    fixed[4], fixed[5], fixed[25] = 0b1001011, 0b1000010, coordinates << 3 | 4 * tilts
    struct.pack_into("<h", fixed, 26, 100 * alignment)
    struct.pack_into(
        "<H2x7B5xHHhh", leader, 0, 0x80, 24, 3, 1, 10, 0, second, 0, 123, *(round(100 * a) for a in angles)
    )
    struct.pack_into("<H14x4H4h", bottom, 0, 0x600, *heights, *(round(v) for v in velocities))
    body = struct.pack("<2sHxB3H", b"\x7f\x7f", 214, 3, 12, 71, 131) + fixed + leader + bottom + b"\0\0"
    return body + struct.pack("<H", sum(body) % 65536)


def nmea(*bodies):
    return "".join(f"${body}*{calc_checksum(body)}\r\n" for body in bodies).encode()


def mavlink(kind, *fields, system=1, component=1):
    link = ardupilotmega.MAVLink(None, system, component)
    return bytes(getattr(link, f"{kind}_encode")(*fields).pack(link))


def tlog(packets, start=1.7e9, step=1.0):
    return b"".join(struct.pack(">Q", int((start + n * step) * 1e6)) + packet for n, packet in enumerate(packets))


def dataflash(rows):
    """Each row is a record's name, its format, its columns and their values."""
    codes, numbers, data = str.maketrans({"c": "h", "C": "H", "L": "i", "N": "16s"}), {}, b""
    for name, layout, columns, *values in rows:
        body = struct.pack("<" + layout.translate(codes), *values)
        if name not in numbers:
            texts = (text.encode() for text in (name, layout, columns))
            data += struct.pack("<3sBB4s16s64s", b"\xa3\x95\x80", len(numbers), len(body) + 3, *texts)
        data += bytes([0xA3, 0x95, numbers.setdefault(name, len(numbers))]) + body
    return data


def gsf(pings):
    def record(kind, body):
        return struct.pack(">II", len(body) + -len(body) % 4, kind) + body + bytes(-len(body) % 4)

    def part(kind, body):
        return struct.pack(">I", kind << 24 | len(body)) + body

    scales = part(100, struct.pack(">I", 2) + struct.pack(">B3xiiB3xii", 1, 100, -10, 2, 10, 0))
    beams = part(1, np.array([3000, 2000, 3000], ">u2").tobytes()) + part(2, np.array([-300, 0, 300], ">i2").tobytes())
    heads = (
        struct.pack(">IIiiH12xH24x", 1_700_000_000 + n, 0, 100_000_000, 420_000_000 + 100 * n, 3, 0)
        for n in range(pings)
    )
    return record(1, b"GSF-v03.07") + b"".join(record(2, head + scales + beams + part(16, b"\0\0\1")) for head in heads)


# Water Linked's own examples.
WATERLINKED_SERIAL = (
    b"wrz,0.120,-0.400,2.000,y,1.30,1.855,1e-07;0;1.4;0;1.2;0;0.2;0;1e+09,7,14,123.00,1*50\r\n"
    b"wru,0,0.070,1.10,-40,-95*9c\r\nwrp,49056.809,0.41,0.15,1.23,0.4,53.9,13.0,19.3,0*de\r\n"
)
WATERLINKED_OLD = b"wrx,112.83,0.007,0.017,0.006,0.000,0.93,y,0*d2\nwrx,1164.94,0.000,0.000,0.000,2.707,-1.00,n,1*39\n"
WATERLINKED_PD6 = (
    b":SA, +0.00, +0.00,  0.00\r\n:TS,22020812061800, 0.0, +0.0,   0.0,1475.0,  0\r\n:WS,    +0,    +0,    +0,V\r\n"
    b":BI,  +123,  -420, +2000,    +0,A\r\n:BS,  -420,  +123, +2000,A\r\n:BE,    +0,    +0,    +0,V\r\n"
)


def waterlinked_json(forward=0.5, valid=True, at=1_700_000_000_000_000):
    fields = f'"time":100,"vx":{forward},"vy":0.1,"vz":-0.2,"fom":0.01,"velocity_valid":{str(valid).lower()},"status":0'
    return f'{{{fields},"time_of_validity":{at},"time_of_transmission":{at + 50_000},"type":"velocity"}}\n'.encode()


def teledyne_pd6(second=0, bottom=b"  +100,  +500,  +200,A"):
    return b":SA, +2.00, -3.00, 90.00\r\n:TS,2403011000%02d50,35.0,+10.0,  12.5,1500.0,  0\r\n:BS,%s\r\n" % (
        second,
        bottom,
    )
