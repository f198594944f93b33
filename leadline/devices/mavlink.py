"""MAVLink as ArduSub speaks it, on a link or in a .tlog. pymavlink decodes each packet; finding them is done here."""

import math
import re
from typing import Any, ClassVar

from leadline.devices.parser import FrameParser, Water
from leadline.extras import require
from leadline.navigation.geometry import heading_rate
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Attitude, Depth, Dvl, Fix

# Not system 255: a heartbeat from there would hide the loss of the pilot's station from the failsafe.
_OUR_SYSTEM, _OUR_COMPONENT = 254, 191
_AUTOPILOT = 1
_FIX_2D = 2  # the least GPS_FIX_TYPE that is a fix
_IGNORED = 0b1011_0101  # altitude, VDOP, the vertical velocity, and the accuracies of speed and height
_GPS_EPOCH, _LEAP_SECONDS, _WEEK = 315_964_800, 18, 604_800


class Codec:
    def __init__(self, system: int = _OUR_SYSTEM, component: int = _OUR_COMPONENT) -> None:
        self.dialect = require("pymavlink.dialects.v20.ardupilotmega")
        self.link = self.dialect.MAVLink(None, system, component)

    def pack(self, kind: str, *fields: object) -> bytes:
        packet = bytes(getattr(self.link, f"{kind}_encode")(*fields).pack(self.link))
        self.link.seq = (self.link.seq + 1) % 256
        return packet

    def heartbeat(self) -> bytes:
        return self.pack("heartbeat", 18, 8, 0, 0, 4)  # an onboard computer, no autopilot, active

    def gps_input(self, t: float, place: tuple[float, float] | None, sigma: float, velocity: complex = 0j) -> bytes:
        """With no `place`, it says that there is no fix. EKF3 fuses the velocity even if told to ignore it."""
        week, seconds = divmod(max(t - _GPS_EPOCH + _LEAP_SECONDS, 0.0), _WEEK)
        latitude, longitude = place or (0.0, 0.0)
        fix_type, hdop, satellites = (3, min(max(sigma / 2, 0.1), 99.0), 12) if place else (1, 99.0, 0)
        when = round(t * 1e6), 0, _IGNORED, int(seconds * 1000), int(week)
        where = round(latitude * 1e7), round(math.remainder(longitude, 360) * 1e7), 0.0, hdop, 65535.0
        return self.pack(
            "gps_input", *when, fix_type, *where, velocity.real, velocity.imag, 0.0, 0.0, sigma, 0.0, satellites
        )


def packet_length(head: bytes) -> int:
    if head[0] == 0xFE:
        return head[1] + 8
    return head[1] + 12 + 13 * head[2] if head[0] == 0xFD and head[2] <= 1 else 0


class Mavlink(FrameParser):
    """Attitude, pressure and GPS are taken from the first autopilot that speaks."""

    _START, _HEAD = re.compile(rb"[\xfd\xfe]"), 3
    _STAMP: ClassVar[int] = 0

    Options = Water
    topics = {"attitude": Attitude, "depth": Depth, "dvl": Dvl, "fix": Fix}

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._codec, self._greeted = Codec(), -math.inf
        self._vehicle: int | None = None
        self._stamp: float | None = None

    def _length(self, head: bytes) -> int:
        length = packet_length(head[self._STAMP :])
        return length and length + self._STAMP

    def _frame(self, frame: bytes) -> None:
        try:
            packet = self._codec.link.decode(bytearray(frame[self._STAMP :]))
        except self._codec.dialect.MAVError:
            raise ValueError from None
        kind = packet.get_type()
        if kind.startswith("UNKNOWN") and not (self._in_step and self.records):  # its checksum cannot be tested
            raise ValueError
        t = int.from_bytes(frame[:8]) / 1e6 if self._STAMP else self._now
        before, self._stamp = self._stamp, t
        if not self._in_step and t and before and abs(t - before) > 3600:  # no checksum covers the stamp
            raise ValueError
        read = getattr(self, f"_on_{kind.lower()}", None)
        if read and t is not None and (kind == "VISION_POSITION_DELTA" or self._is_ours(packet)):
            read(t, packet)
        else:
            self._unused()

    def _is_ours(self, packet: Any) -> bool:
        if packet.get_srcComponent() != _AUTOPILOT:
            return False
        self._vehicle = self._vehicle or packet.get_srcSystem()
        if packet.get_srcSystem() != self._vehicle:
            self._ledger.warn(f"more than one vehicle speaks, and only system {self._vehicle} was read")
        return bool(packet.get_srcSystem() == self._vehicle)

    def _on_attitude(self, t: float, packet: Any) -> None:
        roll, pitch = packet.roll, packet.pitch
        rate = heading_rate(roll, pitch, packet.pitchspeed, packet.yawspeed)
        self._emit("attitude", t, heading=packet.yaw % math.tau, roll=roll, pitch=pitch, turn_rate=rate)

    def _on_scaled_pressure2(self, t: float, packet: Any) -> None:
        try:
            self._emit("depth", t, depth=self._options.depth(100 * packet.press_abs))
        except ValueError as error:
            self._drop("depth", str(error))

    def _on_gps_raw_int(self, t: float, packet: Any) -> None:
        valid = packet.fix_type >= _FIX_2D
        if not (valid or packet.lat or packet.lon):
            self._drop("fix", "the receiver had no fix")
            return
        sigma = packet.h_acc / 1000 or (packet.eph / 50 if 0 < packet.eph < 65535 else None)
        self._emit("fix", t, latitude=packet.lat / 1e7, longitude=packet.lon / 1e7, sigma=sigma, valid=valid)

    def _on_vision_position_delta(self, t: float, packet: Any) -> None:
        """How BlueOS passes on a DVL. Its confidence falls from 100 to 0 as the figure of merit nears 0.4 m/s."""
        valid = packet.confidence > 0 and packet.time_delta_usec > 0
        forward, starboard, down = (
            1e6 * step / packet.time_delta_usec if valid else 0.0 for step in packet.position_delta
        )
        sigma = 0.4 * (1 - min(packet.confidence, 100) / 100) or None
        self._emit("dvl", t, forward=forward, starboard=starboard, down=down, sigma=sigma, valid=valid)

    def request(self, clock: float) -> bytes:
        """A server sends only to those that it hears from."""
        if clock - self._greeted < 1.0:
            return b""
        self._greeted = clock
        return self._codec.heartbeat()


class Tlog(Mavlink):
    """Each packet follows its time of arrival in Unix microseconds, whose first byte is zero until the year 4253."""

    _START, _HEAD, _STAMP = re.compile(rb"\0.{7}[\xfd\xfe]", re.DOTALL), 11, 8

    @classmethod
    def recognises(cls, start: bytes) -> bool:
        """Without pymavlink, so that its absence can be explained."""
        for found in cls._START.finditer(start[:4096]):
            at, chained = found.start(), 0
            while (
                chained < 4
                and cls._START.match(start, at)
                and (length := packet_length(start[at + 8 : at + 11] + b"\0\0"))
            ):
                at, chained = at + 8 + length, chained + 1
            if chained == 4 or (at == len(start) and not found.start()):
                return True
        return False
