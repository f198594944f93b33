"""The Blue Robotics Ping360 scanning sonar."""

import math
import re
import struct
from typing import Annotated, Any

from msgspec import Meta, Struct

from leadline.devices.parser import FrameParser, SoundSpeed
from leadline.navigation.geometry import wrap
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Sonar

DEVICE_DATA, AUTO_DEVICE_DATA, TRANSDUCER, MOTOR_OFF = 2300, 2301, 2601, 2903
SETTINGS = struct.Struct("<BBHHHH")  # mode, gain, angle, pulse, sample period, frequency
TICK = 25e-9  # s
GRADIAN = math.tau / 400
_MOST_SAMPLES, _SHORTEST_PERIOD = 1200, 80
_LONGEST_PAYLOAD = 2048
_ANSWER_WITHIN = 4.0  # s


def frame(kind: int, payload: bytes = b"") -> bytes:
    body = struct.pack("<2sHHBB", b"BR", len(payload), kind, 0, 0) + payload
    return body + struct.pack("<H", sum(body) % 65536)


class PingFrames(FrameParser):
    _START, _HEAD = re.compile(b"BR"), 8

    def _length(self, head: bytes) -> int:
        size = int.from_bytes(head[2:4], "little")
        return size + 10 if size <= _LONGEST_PAYLOAD else 0

    def _frame(self, frame: bytes) -> None:
        if sum(frame[:-2]) % 65536 != int.from_bytes(frame[-2:], "little"):
            raise ValueError
        self._message(int.from_bytes(frame[4:6], "little"), frame[8:-2])

    def _message(self, kind: int, payload: bytes) -> None:
        raise NotImplementedError


class Ping360(PingFrames):
    """It asks for one beam at a time, which every firmware answers."""

    class Options(Struct):
        range: Annotated[float, Meta(ge=0.75, le=100)] = 30.0
        step: Annotated[int, Meta(ge=1, le=20)] = 2
        sector: Annotated[float, Meta(ge=10, le=360)] = 360.0
        gain: Annotated[int, Meta(ge=0, le=2)] = 1
        frequency: Annotated[int, Meta(ge=500, le=1000)] = 750
        ahead: Annotated[float, Meta(ge=0, le=400)] = 200.0
        clockwise: bool = True
        sound_speed: SoundSpeed = 1500.0

    topics = {"sonar": Sonar}

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._turned, self._step, self._due = 0, self._options.step, -math.inf

    def _message(self, kind: int, payload: bytes) -> None:
        if kind not in (DEVICE_DATA, AUTO_DEVICE_DATA):
            self._unused()
            return
        _, _, angle, _, period, _ = SETTINGS.unpack_from(payload)
        start = 14 if kind == DEVICE_DATA else 20
        if struct.unpack_from("<H", payload, start - 2)[0] != len(payload) - start or angle > 400:
            raise ValueError
        if angle == self._angle():
            self._advance()
        options = self._options
        if len(payload) == start:  # the head turned without a ping
            self._unused()
        elif self._now is None:
            self._drop("sonar", "a Ping360's own frames hold no time; record with Ping Viewer, or `leadline record`")
        else:
            bearing = wrap((angle - options.ahead) * (GRADIAN if options.clockwise else -GRADIAN))
            bin_size = period * TICK * options.sound_speed / 2
            self._emit("sonar", self._now, bearing=bearing, bin_size=bin_size, echoes=payload[start:])

    def _angle(self) -> int:
        return int(round(self._options.ahead) + self._turned) % 400

    def _advance(self) -> None:
        if self._options.sector < 360 and abs(self._turned + self._step) > self._options.sector / 1.8:
            self._step = -self._step
        self._turned, self._due = self._turned + self._step, -math.inf

    def request(self, clock: float) -> bytes:
        if clock < self._due:
            return b""
        self._due, options = clock + _ANSWER_WITHIN, self._options
        ticks = 2 * options.range / options.sound_speed / TICK
        samples = min(_MOST_SAMPLES, int(ticks / _SHORTEST_PERIOD))
        period = round(ticks / samples)
        interval = period * TICK * 1e6
        pulse = min(max(8000 * options.range / options.sound_speed, 2.5 * interval, 5), 500, 64 * interval)
        settings = SETTINGS.pack(1, options.gain, self._angle(), round(pulse), period, options.frequency)
        return frame(TRANSDUCER, settings + struct.pack("<HBB", samples, 1, 0))

    def farewell(self) -> bytes:
        self._due = -math.inf
        return frame(MOTOR_OFF)
