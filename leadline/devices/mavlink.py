"""MAVLink as ArduSub speaks it, on a link or in a .tlog. pymavlink decodes each packet; finding them is done here."""

import math
import re
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from leadline.devices.ardusub import AUTOPILOT, HULL_PRESSURE, DepthChoice, sounding, velocity_of
from leadline.devices.parser import FrameParser, Water
from leadline.extras import require
from leadline.navigation.geometry import heading_rate
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Attitude, Depth, Dvl, Event, Fix, Multibeam

# Not system 255: a heartbeat from there would hide the loss of the pilot's station from the failsafe.
_OUR_SYSTEM, _OUR_COMPONENT = 254, 191
_AUTOPILOT, SUBMARINE = 1, 12  # a component, and a MAV_TYPE
_FROM_COMPANIONS = ("VISION_POSITION_DELTA", "DISTANCE_SENSOR")
_NO_SIGNAL, _RANGER_SILENCE = 1, 2.0  # a signal_quality; s
FIX_2D = 2  # the least GPS_FIX_TYPE that is a fix
_IGNORED = 0b1011_0101  # altitude, VDOP, the vertical velocity, and the accuracies of speed and height
_GPS_EPOCH, _LEAP_SECONDS, _WEEK = 315_964_800, 18, 604_800


def unix_time(gps_week: int, seconds: float) -> float:
    return _GPS_EPOCH - _LEAP_SECONDS + _WEEK * gps_week + seconds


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
    """Of several vehicles, it reads the one that says it is a submarine, or else the first to speak."""

    _START, _HEAD = re.compile(rb"[\xfd\xfe]"), 3
    _STAMP: ClassVar[int] = 0

    class Options(Water):
        system: Annotated[int, Meta(ge=1, le=255)] | None = None

    topics = {"attitude": Attitude, "depth": Depth, "dvl": Dvl, "fix": Fix, "multibeam": Multibeam}

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._codec, self._greeted = Codec(), -math.inf
        self._vehicle: int | None = self._options.system
        self._kinds: dict[int, int | None] = {}
        """Each autopilot's MAV_TYPE, once its heartbeat has come."""
        self._stamp: float | None = None
        self._is_unfiltered = False
        self._rangers: dict[int, tuple[tuple[int, ...], float]] = {}
        """For each orientation, who gives its ranges and when they last did."""
        self._depths = self._fresh_depths()

    def _fresh_depths(self) -> DepthChoice:
        return DepthChoice(Water(self._options.surface_pressure, self._options.density) == Water())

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
        if packet.get_srcComponent() == _AUTOPILOT and packet.get_srcSystem() < _OUR_SYSTEM:
            self._meet(packet.get_srcSystem(), packet.type if kind == "HEARTBEAT" else None)
        read = getattr(self, f"_on_{kind.lower()}", None)
        self._is_unfiltered |= read is None
        if read and t is not None and self._is_ours(packet, kind in _FROM_COMPANIONS):
            read(t, packet)
        else:
            self._unused()

    def _meet(self, system: int, kind: int | None) -> None:
        kinds = self._kinds
        kinds[system] = kinds.get(system) if kind is None else kind
        if self._vehicle is None:
            self._vehicle = system
        elif kinds[system] == SUBMARINE != kinds.get(self._vehicle) and not self._options.system:
            self._ledger.warn(f"system {system} is a submarine, so it is read from now on, and not {self._vehicle}")
            self._vehicle, self._depths = system, self._fresh_depths()

    def _is_ours(self, packet: Any, from_companions: bool) -> bool:
        """BlueOS passes on sensors under system numbers of its own."""
        system = packet.get_srcSystem()
        if system != self._vehicle and system in self._kinds:
            self._ledger.warn(f"more than one vehicle speaks, and only system {self._vehicle} was read; see system=")
            return False
        return from_companions or (system == self._vehicle and packet.get_srcComponent() == _AUTOPILOT)

    def _on_attitude(self, t: float, packet: Any) -> None:
        roll, pitch = packet.roll, packet.pitch
        rate = heading_rate(roll, pitch, packet.pitchspeed, packet.yawspeed)
        self._emit("attitude", t, heading=packet.yaw % math.tau, roll=roll, pitch=pitch, turn_rate=rate)

    def _on_scaled_pressure(self, t: float, packet: Any) -> None:
        number, pascals = int(packet.get_type().removeprefix("SCALED_PRESSURE") or 1), 100 * packet.press_abs
        try:
            depth = self._options.depth(pascals)
        except ValueError as error:
            self._drop("depth", str(error))
            return
        # A link that carries nothing but what is read has been filtered, so no better source will follow.
        may_wait = number != 2 or bool(self._STAMP) or self._is_unfiltered
        self._depths.add(number, t, depth, pascals > HULL_PRESSURE, may_wait)
        self._emit_depths()

    _on_scaled_pressure2 = _on_scaled_pressure3 = _on_scaled_pressure

    def _on_global_position_int(self, t: float, packet: Any) -> None:
        """ArduSub keeps its home at the surface."""
        if self._kinds.get(packet.get_srcSystem()) in (None, SUBMARINE):
            self._depths.add(AUTOPILOT, t, -packet.relative_alt / 1000, False, may_wait=True)
            self._emit_depths()
        else:
            self._unused()

    def _emit_depths(self, ending: bool = False) -> None:
        before = self._depths.source
        for t, depth in self._depths.taken(ending):
            self._unused() if depth is None else self._emit("depth", t, depth=depth)
        if before not in (None, now := self._depths.source):
            self._ledger.warn(f"depth now comes from {f'barometer {now}' if now else 'the autopilot'}, so it may step")

    def _on_distance_sensor(self, t: float, packet: Any) -> None:
        """The autopilot repeats what a companion sends it, so one sender is followed."""
        orientation = self._codec.dialect.enums["MAV_SENSOR_ORIENTATION"].get(packet.orientation)
        sender = packet.get_srcSystem(), packet.get_srcComponent(), packet.id
        owner, heard = self._rangers.get(packet.orientation, (sender, t))
        ping = sounding(orientation.name, packet.current_distance / 100) if orientation else None
        if ping is None or (owner != sender and t - heard < _RANGER_SILENCE):
            self._unused()
        elif packet.signal_quality == _NO_SIGNAL or not (
            max(packet.min_distance, 1) <= packet.current_distance < (packet.max_distance or math.inf)
        ):
            self._drop("multibeam", "the range finder had no echo")
        else:
            self._rangers[packet.orientation] = sender, t
            self._emit("multibeam", t, **ping)

    def _on_gps_raw_int(self, t: float, packet: Any) -> None:
        valid = packet.fix_type >= FIX_2D
        if not (valid or packet.lat or packet.lon):
            self._drop("fix", "the receiver had no fix")
            return
        sigma = packet.h_acc / 1000 or (packet.eph / 50 if 0 < packet.eph < 65535 else None)
        self._emit("fix", t, latitude=packet.lat / 1e7, longitude=packet.lon / 1e7, sigma=sigma, valid=valid)

    def _on_vision_position_delta(self, t: float, packet: Any) -> None:
        self._emit("dvl", t, **velocity_of(packet.position_delta, packet.time_delta_usec / 1e6, packet.confidence))

    def finish(self) -> list[Event]:
        events = super().finish()
        self._emit_depths(ending=True)
        return events + self._taken()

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
