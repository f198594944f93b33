"""From a sensor's own frame and place to the vehicle's."""

import cmath
import math

import numpy as np
from msgspec.structs import astuple, replace

from leadline.navigation.geometry import angles_of, rotation, wrap
from leadline.navigation.recent import Recent
from leadline.navigation.terrain.casting import beam_directions
from leadline.streams.earth import moved_by
from leadline.streams.estimates import MountedMultibeam, MountedTof, arm_of, as_reply
from leadline.streams.messages import Attitude, Depth, Dvl, Fix, Message, Multibeam, Odometry, Range, Sonar, Tof
from leadline.streams.sonar import MountedSonar

Triple = tuple[float, float, float]
MOVABLE = (Dvl, Attitude, Depth, Fix, Odometry, Sonar, Multibeam, Range, Tof)


class Attitudes:
    """The vehicle's recent ones, each with a turn rate."""

    def __init__(self) -> None:
        self._recent = Recent[Attitude]()

    def __bool__(self) -> bool:
        return bool(self._recent)

    def add(self, attitude: Attitude) -> None:
        if attitude.turn_rate is None and self._recent:
            before = self._recent.at(attitude.t)
            dt = attitude.t - before.t
            attitude = replace(
                attitude, turn_rate=wrap(attitude.heading - before.heading) / dt if dt > 0 else before.turn_rate
            )
        self._recent.add(attitude.t, attitude)

    def at(self, t: float) -> Attitude:
        """Level and pointing north, before there is any."""
        return self._recent.at(t) if self._recent else Attitude(t, 0.0)


class Mount:
    def __init__(self, lever_arm: Triple, turn: Triple) -> None:
        self._arm, self._turn, self._body_R_sensor = np.array(lever_arm), turn, rotation(*turn)
        self.is_upside_down = bool(self._body_R_sensor[2, 2] < 0)

    def _arm_of(self, message: Message) -> list[float]:
        arm: list[float] = (self._arm + arm_of(message)).tolist()
        return arm

    def moved(self, message: Message, attitudes: Attitudes) -> Message:
        """Ranges, pings and beams carry their lever arm along, for the node that uses them."""
        body_R_sensor, hand = self._body_R_sensor, -1 if self.is_upside_down else 1
        if isinstance(message, Attitude):
            roll, pitch, heading = angles_of(rotation(message.roll, message.pitch, message.heading) @ body_R_sensor.T)
            rate = message.turn_rate and message.turn_rate * hand
            return replace(message, roll=roll, pitch=pitch, heading=heading % math.tau, turn_rate=rate)
        if isinstance(message, Range | Tof):
            forward, starboard, down = self._arm_of(message)
            if isinstance(message, Tof):
                return MountedTof(message.t, message.beacon, message.tof, message.sigma, forward, starboard, down)
            return replace(as_reply(message), arm_forward=forward, arm_starboard=starboard, arm_down=down)
        if isinstance(message, Sonar):
            north, east, _ = body_R_sensor @ [math.cos(message.bearing), math.sin(message.bearing), 0.0]
            beam = replace(message, bearing=math.atan2(east, north))
            return MountedSonar(*astuple(beam)[:4], *self._arm_of(message)[:2]) if self._arm.any() else beam
        if isinstance(message, Multibeam):
            forward, starboard, down = beam_directions(message.angles, message.tilts, *self._turn).T
            fan = replace(message, angles=np.arctan2(starboard, down), tilts=np.arcsin(forward.clip(-1, 1)))
            return MountedMultibeam(*astuple(fan)[:5], *self._arm_of(message)) if self._arm.any() else fan
        if isinstance(message, Odometry):
            forward, starboard, _ = body_R_sensor @ [message.forward, message.starboard, 0.0]
            turn = message.turn * hand
            motion = complex(forward, starboard) - (cmath.exp(1j * turn) - 1) * complex(*self._arm[:2])
            return replace(message, forward=motion.real, starboard=motion.imag, turn=turn)
        return self._at_origin(message, attitudes.at(message.t))

    def _at_origin(self, message: Message, attitude: Attitude) -> Message:
        if isinstance(message, Dvl):
            spin = rotation(attitude.roll, attitude.pitch, 0.0)[2] * (attitude.turn_rate or 0.0)
            measured = self._body_R_sensor @ [message.forward, message.starboard, message.down]
            forward, starboard, down = (measured - np.cross(spin, self._arm)).tolist()
            return replace(message, forward=forward, starboard=starboard, down=down)
        north, east, down = (rotation(attitude.roll, attitude.pitch, attitude.heading) @ self._arm).tolist()
        if isinstance(message, Depth):
            return replace(message, depth=message.depth - down)
        assert isinstance(message, Fix)
        if message.north is not None and message.east is not None:
            return replace(
                message, north=message.north - north, east=message.east - east, latitude=None, longitude=None
            )
        latitude, longitude = moved_by(message.latitude or 0.0, message.longitude or 0.0, -complex(north, east))
        return replace(message, latitude=latitude, longitude=longitude)
