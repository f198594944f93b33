"""From a sensor's own frame and place to the vehicle's."""

import cmath
import math

import numpy as np
from msgspec.structs import astuple, replace

from leadline.navigation.geometry import angles_of, rotation, wrap
from leadline.navigation.terrain.casting import beam_directions
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.parameters import param
from leadline.streams.estimates import MountedMultibeam, MountedTof, arm_of, as_reply
from leadline.streams.messages import Attitude, Depth, Dvl, Fix, Message, Multibeam, Odometry, Range, Sonar, Tof
from leadline.streams.sonar import MountedSonar

_MOVABLE = (Dvl, Attitude, Depth, Fix, Odometry, Sonar, Multibeam, Range, Tof)


class Mounting(Operator):
    """Express a sensor's messages at the vehicle's origin and in its axes.

    Takes Dvl, Attitude, Depth, Fix (north and east) and Odometry.
    The lever arm of a DVL, depth sensor or fix needs `attitude`. Ranges, travel times, pings and sonar beams
    carry theirs along, for the node that uses them.
    """

    lever_arm: tuple[float, float, float] = param(
        (0.0, 0.0, 0.0), "The sensor's place on the vehicle: forward, starboard, down, m", minimum=-1000, maximum=1000
    )
    rotation: tuple[float, float, float] = param(
        (0.0, 0.0, 0.0), "The sensor's roll, pitch and yaw on the vehicle, rad", minimum=-6.3, maximum=6.3
    )

    out = Output(Message, like="message")

    def accepts(self, port: str, message_type: type[Message]) -> None:
        if port != "message":
            return
        if not issubclass(message_type, _MOVABLE):
            raise ValueError(
                f"{message_type.__name__} cannot be moved: this takes Dvl, Attitude, Depth, Fix, Odometry, "
                "Range, Tof, Sonar or Multibeam"
            )

    def start(self) -> None:
        self._body_R_sensor = rotation(*self.rotation)
        self._arm = np.array(self.lever_arm)
        self._attitude: Attitude | None = None
        self._turn_rate = 0.0

    @optional
    def on_attitude(self, attitude: Attitude) -> None:
        """The vehicle's attitude"""
        if attitude.turn_rate is not None:
            self._turn_rate = attitude.turn_rate
        elif self._attitude and attitude.t > self._attitude.t:
            self._turn_rate = wrap(attitude.heading - self._attitude.heading) / (attitude.t - self._attitude.t)
        self._attitude = attitude

    def on_message(self, message: Message) -> None:
        self.accepts("message", type(message))
        self.out.emit(self._moved(message))

    def _arm_of(self, message: Message) -> list[float]:
        arm: list[float] = (self._arm + arm_of(message)).tolist()
        return arm

    def _moved(self, message: Message) -> Message:
        if isinstance(message, Attitude):
            world_R_body = rotation(message.roll, message.pitch, message.heading) @ self._body_R_sensor.T
            roll, pitch, heading = angles_of(world_R_body)
            rate = message.turn_rate and message.turn_rate * math.copysign(1, self._body_R_sensor[2, 2])
            return replace(message, roll=roll, pitch=pitch, heading=heading % math.tau, turn_rate=rate)
        if isinstance(message, Range | Tof):
            forward, starboard, down = self._arm_of(message)
            if isinstance(message, Tof):
                return MountedTof(message.t, message.beacon, message.tof, message.sigma, forward, starboard, down)
            return replace(as_reply(message), arm_forward=forward, arm_starboard=starboard, arm_down=down)
        if isinstance(message, Sonar):
            north, east, _ = self._body_R_sensor @ [math.cos(message.bearing), math.sin(message.bearing), 0.0]
            beam = replace(message, bearing=math.atan2(east, north))
            return MountedSonar(*astuple(beam)[:4], *self._arm_of(message)[:2]) if any(self.lever_arm) else beam
        if isinstance(message, Multibeam):
            forward, starboard, down = beam_directions(message.angles, message.tilts, *self.rotation).T
            fan = replace(message, angles=np.arctan2(starboard, down), tilts=np.arcsin(forward.clip(-1, 1)))
            return MountedMultibeam(*astuple(fan)[:5], *self._arm_of(message)) if any(self.lever_arm) else fan
        if isinstance(message, Odometry):
            forward, starboard, _ = self._body_R_sensor @ [message.forward, message.starboard, 0.0]
            turn = message.turn * math.copysign(1, self._body_R_sensor[2, 2])
            motion = complex(forward, starboard) - (cmath.exp(1j * turn) - 1) * complex(*self.lever_arm[:2])
            return replace(message, forward=motion.real, starboard=motion.imag, turn=turn)
        attitude = self._attitude or Attitude(message.t, 0.0)
        if self._attitude is None and any(self.lever_arm[:2]):
            self.warn("a message came before any attitude, so its lever arm was taken as level and pointing north")
        if isinstance(message, Dvl):
            spin = rotation(attitude.roll, attitude.pitch, 0.0)[2] * self._turn_rate
            velocity = self._body_R_sensor @ [message.forward, message.starboard, message.down] - np.cross(
                spin, self._arm
            )
            return replace(message, **dict(zip(("forward", "starboard", "down"), velocity.tolist(), strict=True)))
        north, east, down = (rotation(attitude.roll, attitude.pitch, attitude.heading) @ self._arm).tolist()
        if isinstance(message, Depth):
            return replace(message, depth=message.depth - down)
        if not isinstance(message, Fix) or message.north is None or message.east is None:
            raise ValueError("this fix has no north and east: put a local_fix node before the mounting")
        return replace(message, north=message.north - north, east=message.east - east, latitude=None, longitude=None)
