"""Stand-ins for devices: they send a log's messages in each vendor's own bytes."""

import json
import math
import struct
from collections import deque
from datetime import UTC, datetime

import numpy as np

from leadline.devices import nmea, ping360
from leadline.devices.driver import LinkThread, host_time
from leadline.devices.mavlink import Codec
from leadline.devices.spec import Spec
from leadline.devices.waterlinked import crc8
from leadline.navigation.geometry import wrap
from leadline.streams.messages import Attitude, Depth, Dvl, Fix, Message, Sonar

_FRESH = 1.0  # s for which a beam may answer a request


class Emulator(LinkThread):
    def __init__(self, spec: Spec, insecure: bool) -> None:
        super().__init__(spec, spec.link(insecure, as_host=False), spec.kind)
        self._waiting: deque[Message] = deque(maxlen=1000)

    def take(self, topic: str, message: Message) -> None:
        if topic in self._spec.names.values():
            self._waiting.append(message)

    def _step(self) -> None:
        self._hear(self._link.read(0.005))
        while self._waiting:
            if data := self._encode(self._waiting.popleft()):
                self._link.write(data)
                self.ledger.counts["sent"] += 1

    def _hear(self, data: bytes) -> None:
        pass

    def _encode(self, message: Message) -> bytes:
        raise NotImplementedError


class WaterLinkedEmulator(Emulator):
    """JSON, or on a serial port its text."""

    def _encode(self, message: Message) -> bytes:
        if not isinstance(message, Dvl):
            return b""
        x, y, z, fom, now = (
            message.forward,
            message.starboard,
            message.down,
            message.sigma or 0.0,
            int(host_time() * 1e6),
        )
        water = message.reference == "water"
        if self._spec.address.scheme == "serial":
            lock = "ny"[message.valid] + ("" if water else ",1.00")
            body = f"wr{'zs'[water]},{x:.3f},{y:.3f},{z:.3f},{lock},{fom:.3f},0;0;0;0;0;0;0;0;0,{now},{now},100.00,0"
            return f"{body}*{crc8(body.encode()):02x}\r\n".encode()
        report = {"time": 100.0, "vx": x, "vy": y, "vz": z, "fom": fom, "altitude": 1.0 if message.valid else -1.0}
        report |= {"velocity_valid": message.valid, "status": 0, "time_of_validity": now, "time_of_transmission": now}
        return (
            json.dumps({**report, "format": "json_v3", "type": "velocity_water" if water else "velocity"}).encode()
            + b"\n"
        )


class Pd6Emulator(Emulator):
    """As Teledyne writes it."""

    _attitude, _depth = Attitude(0.0, 0.0), 0.0

    def _encode(self, message: Message) -> bytes:
        if isinstance(message, Attitude):
            self._attitude = message
        elif isinstance(message, Depth):
            self._depth = message.depth
        if not isinstance(message, Dvl):
            return b""
        pitch, roll, heading = map(math.degrees, (self._attitude.pitch, self._attitude.roll, self._attitude.heading))
        ship = ",".join(f"{round(1000 * speed):+6d}" for speed in (message.starboard, message.forward, -message.down))
        tracks = {
            name: f"{ship},A" if message.valid and name == message.reference else "-32768,-32768,-32768,V"
            for name in ("water", "bottom")
        }
        stamp = f"{datetime.fromtimestamp(host_time(), UTC):%y%m%d%H%M%S%f}"[:14]
        return (
            f":SA,{pitch:+6.2f},{roll:+6.2f},{heading % 360:6.2f}\r\n"
            f":TS,{stamp},35.0,+10.0,{self._depth:6.1f},1500.0,  0\r\n"
            f":WS,{tracks['water']}\r\n:BS,{tracks['bottom']}\r\n"
        ).encode()


class NmeaEmulator(Emulator):
    def _encode(self, message: Message) -> bytes:
        if isinstance(message, Fix) and message.latitude is not None and message.longitude is not None:
            place = (message.latitude, message.longitude) if message.valid else None
            return nmea.gga(host_time(), place, message.sigma or 2.0)
        return nmea.hdt(message.heading) if isinstance(message, Attitude) else b""


class MavlinkEmulator(Emulator):
    """An ArduSub autopilot with a pressure sensor, and a GPS if the log has fixes in degrees."""

    def __init__(self, spec: Spec, insecure: bool) -> None:
        self._codec, self._booted = Codec(1, 1), host_time()
        super().__init__(spec, insecure)

    def _encode(self, message: Message) -> bytes:
        pack, uptime, water = self._codec.pack, int(1000 * (host_time() - self._booted)), self._spec.options
        if isinstance(message, Attitude):
            roll, pitch, rate = (
                message.roll,
                message.pitch,
                math.nan if message.turn_rate is None else message.turn_rate,
            )
            rates = (
                -rate * math.sin(pitch),
                rate * math.sin(roll) * math.cos(pitch),
                rate * math.cos(roll) * math.cos(pitch),
            )
            return pack("attitude", uptime, roll, pitch, wrap(message.heading), *rates)
        if isinstance(message, Depth):
            pascals = water.surface_pressure + message.depth * water.pascals_per_metre
            return pack("scaled_pressure2", uptime, pascals / 100, 0.0, 1000)
        if isinstance(message, Fix) and message.latitude is not None and message.longitude is not None:
            place = round(message.latitude * 1e7), round(math.remainder(message.longitude, 360) * 1e7), 0
            fix_type, hdop = 3 if message.valid else 1, min(round(50 * (message.sigma or 2.0)), 9999)
            return pack("gps_raw_int", 1000 * uptime, fix_type, *place, hdop, 65535, 0, 0, 12)
        return b""


class _Requests(ping360.PingFrames):
    asked: bytes | None = None

    def _message(self, kind: int, payload: bytes) -> None:
        if kind == ping360.TRANSDUCER and len(payload) == 14:
            self.asked = payload


class Ping360Emulator(Emulator):
    """It answers a request when the log's sonar sweeps past that bearing, in the bins that were asked for."""

    def __init__(self, spec: Spec, insecure: bool) -> None:
        super().__init__(spec, insecure)
        self._requests = _Requests(self.ledger)
        self._beams: deque[Sonar] = deque(maxlen=200)

    def _encode(self, message: Message) -> bytes:
        if isinstance(message, Sonar):
            self._beams.append(message)
        return b""

    def _hear(self, data: bytes) -> None:
        self._requests.feed(data)
        asked, options = self._requests.asked, self._spec.options
        if asked is None or len(self._beams) < 2:
            return
        _, _, angle, _, period, _ = ping360.SETTINGS.unpack_from(asked)
        bearing = (angle - options.ahead) * ping360.GRADIAN * (1 if options.clockwise else -1)
        fresh = [beam for beam in self._beams if beam.t > self._beams[-1].t - _FRESH]
        beam = min(fresh, key=lambda beam: abs(wrap(beam.bearing - bearing)))
        step = abs(wrap(self._beams[-1].bearing - self._beams[-2].bearing))
        if abs(wrap(beam.bearing - bearing)) > step / 2 + 1e-6:
            return
        count = min(int.from_bytes(asked[10:12], "little"), 1200)
        ranges = (np.arange(count) + 0.5) * period * ping360.TICK * options.sound_speed / 2
        echoes = np.append(beam.echoes, np.uint8(0))[np.minimum(ranges / beam.bin_size, len(beam.echoes)).astype(int)]
        self._link.write(
            ping360.frame(ping360.DEVICE_DATA, asked[:10] + struct.pack("<HH", count, count) + echoes.tobytes())
        )
        self._requests.asked = None
        self.ledger.counts["sent"] += 1


EMULATORS: dict[str, type[Emulator]] = {
    "ping360": Ping360Emulator,
    "waterlinked": WaterLinkedEmulator,
    "pd6": Pd6Emulator,
    "nmea": NmeaEmulator,
    "mavlink": MavlinkEmulator,
}
