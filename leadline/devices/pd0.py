"""Teledyne's PD0 ensembles, in beam, instrument, ship or earth coordinates."""

import math
import re
import struct
from datetime import UTC, datetime

import numpy as np
from msgspec import Struct

from leadline.devices.parser import FrameParser
from leadline.navigation.arrays import Floats
from leadline.navigation.geometry import angles_of, rotation
from leadline.streams.messages import Attitude, Depth, Dvl, Multibeam

_FIXED, _VARIABLE, _BOTTOM = 0x0000, 0x0080, 0x0600
_BEAM, _INSTRUMENT, _SHIP, _EARTH = range(4)
_LONGEST = 16_384
_BAD = -32768
_BEAM_SIDES = np.array([[0, -1], [0, 1], [1, 0], [-1, 0]])  # forward and starboard, with beam 3 ahead and facing down


class _Head:
    """How the transducers lie, from the fixed leader. Its own axes here are beam 3, beam 2 and the way it faces."""

    def __init__(self, fixed: bytes) -> None:
        self.coordinates, self.uses_tilts = fixed[25] >> 3 & 3, bool(fixed[25] & 4)
        self.alignment = math.radians(struct.unpack_from("<h", fixed, 26)[0] / 100)
        self.upside = math.pi if fixed[4] & 0x80 else 0.0
        degrees = (15, 20, 30)[fixed[5] & 3] if fixed[5] & 3 < 3 else fixed[58]
        if not 5 <= degrees <= 60:
            raise ValueError
        self.slant = math.radians(degrees)
        sides = _BEAM_SIDES * math.sin(self.slant) * (1 if fixed[4] & 8 else -1)  # a concave head's beams cross
        self.beams = np.column_stack([sides, np.full(4, math.cos(self.slant))])
        self.body_R_head: Floats = rotation(self.upside, 0.0, self.alignment)

    def body_velocity(self, raw: tuple[int, ...], heading: float, world_R_body: Floats) -> Floats | None:
        """PD0 gives the bottom's motion past the instrument; this is the vehicle's over the bottom."""
        good = np.array(raw) != _BAD
        if self.coordinates == _BEAM:
            if good.sum() < 3:
                return None
            solved: Floats = np.linalg.lstsq(self.beams[good], np.array(raw)[good] / 1000, rcond=None)[0]
            return self.body_R_head @ solved
        if not good[:3].all():  # a bad error velocity alone marks a solution from three beams
            return None
        velocity: Floats = np.array([-raw[1], -raw[0], raw[2]]) / 1000
        if self.coordinates == _INSTRUMENT:
            return self.body_R_head @ velocity
        world: Floats = velocity if self.coordinates == _EARTH else rotation(0.0, 0.0, heading) @ velocity
        return (world_R_body if self.uses_tilts else rotation(0.0, 0.0, heading)).T @ world


class Pd0(FrameParser):
    _START, _HEAD = re.compile(b"\x7f\x7f"), 8

    class Options(Struct):
        water_track: bool = False

    topics = {"dvl": Dvl, "attitude": Attitude, "depth": Depth, "multibeam": Multibeam}

    def _length(self, head: bytes) -> int:
        length, _, blocks, first = struct.unpack_from("<HBBH", head, 2)
        return length + 2 if blocks >= 2 and 6 + 2 * blocks <= first <= 10 + 2 * blocks < length <= _LONGEST else 0

    def _frame(self, frame: bytes) -> None:
        if int(np.frombuffer(frame, np.uint8)[:-2].sum()) % 65536 != int.from_bytes(frame[-2:], "little"):
            raise ValueError
        starts = sorted(struct.unpack_from(f"<{frame[5]}H", frame, 6))
        pieces = (frame[start:end] for start, end in zip(starts, [*starts[1:], len(frame) - 2], strict=True))
        blocks = {int.from_bytes(piece[:2], "little"): piece for piece in pieces}
        head, leader, bottom = _Head(blocks[_FIXED]), blocks[_VARIABLE], blocks.get(_BOTTOM, b"")
        t = self._now
        if t is None:
            year, month, day, hour, minute, second, hundredths = leader[4:11]
            year += 1900 if 80 <= year < 100 else 2000
            t = datetime(year, month, day, hour, minute, second, 10_000 * hundredths, UTC).timestamp()
        depth, *angles = struct.unpack_from("<HHhh", leader, 16)
        heading, pitch, roll = (math.radians(angle / 100) for angle in angles)
        world_R_body = rotation(roll + head.upside, pitch, heading + head.alignment) @ head.body_R_head.T
        if self._has_compass(heading):
            roll, pitch, bow = angles_of(world_R_body) if head.alignment else (roll, pitch, heading)
            self._emit("attitude", t, heading=bow % math.tau, roll=roll, pitch=pitch)
        self._emit("depth", t, depth=depth / 10)
        for reference, at in (("bottom", 24), ("water", 50))[: 1 + self._options.water_track]:
            raw = struct.unpack_from("<4h", bottom, at) if len(bottom) >= at + 8 else (_BAD,) * 4
            # With the water layer switched off, its velocities are zeros.
            velocity = head.body_velocity(raw, heading, world_R_body) if reference == "bottom" or any(raw) else None
            if velocity is not None:
                forward, starboard, down = velocity.tolist()
                self._emit("dvl", t, forward=forward, starboard=starboard, down=down, reference=reference)
                break
        else:
            self._emit("dvl", t, forward=0.0, starboard=0.0, down=0.0, valid=False)
        if len(bottom) >= 24:
            self._ranges(t, head, bottom)

    def _ranges(self, t: float, head: _Head, bottom: bytes) -> None:
        """They are in cm along the head's axis, not along each beam."""
        heights = np.frombuffer(bottom, "<u2", 4, 16) + 65536.0 * np.frombuffer(bottom[77:81].ljust(4, b"\0"), np.uint8)
        if heights.any():
            forward, starboard, down = head.body_R_head @ head.beams.T
            ranges = np.where(heights > 0, heights / 100 / math.cos(head.slant), np.nan)
            self._emit("multibeam", t, angles=np.arctan2(starboard, down), tilts=np.arcsin(forward), ranges=ranges)
