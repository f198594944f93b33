"""The live position, for a chart plotter or an autopilot."""

import cmath
import math
import time
from contextlib import suppress
from typing import NamedTuple

from leadline.devices import nmea
from leadline.devices.driver import LinkThread, host_time
from leadline.devices.mavlink import Codec
from leadline.devices.spec import Spec
from leadline.navigation.geometry import major_sigma
from leadline.streams.earth import moved_by
from leadline.streams.estimates import Pose

KINDS = ("nmea", "mavlink", "ros2")
_INTERVAL = 0.2  # s; ArduPilot calls a slower GPS unhealthy
_STALE = 3.0  # s
_ACCELERATION = 0.3  # m/s^2 that a position which is carried forward allows for
_BASELINE = 1.0  # s between two poses that give a velocity, where they state none


class Carried(NamedTuple):
    """A pose as it stands now. The velocity and the heading are from true north."""

    place: tuple[float, float]
    sigma: float
    depth: float
    heading: float | None
    velocity: complex | None


def carried(pose: Pose, velocity: complex | None, age: float) -> Carried | None:
    """`velocity` is in the pose's frame."""
    if pose.latitude is None or pose.longitude is None:
        return None
    if velocity is not None and pose.true_heading is not None:
        velocity *= cmath.exp(1j * (pose.true_heading - pose.heading))
    sigma = math.hypot(major_sigma(pose.var_north, pose.cov_north_east, pose.var_east), _ACCELERATION * age**2 / 2)
    place = moved_by(pose.latitude, pose.longitude, age * (velocity or 0j))
    return Carried(place, sigma, pose.depth, pose.true_heading, velocity)


class PositionOutlet(LinkThread):
    """Sends the newest pose at a steady rate. One that is unconverged, stale or not on the Earth goes as no fix."""

    def __init__(self, spec: Spec, insecure: bool) -> None:
        self._codec = Codec() if spec.kind == "mavlink" else None
        super().__init__(spec, spec.link(insecure), f"{spec.kind} position")
        self._latest: tuple[Pose, complex | None, float] | None = None
        self._earlier: tuple[Pose, complex | None] | None = None
        self._due = self._greeted = -math.inf

    def take(self, pose: Pose) -> None:
        # A pose on this host's clock is as old as its stamp says. Of any other, only its arrival is known.
        now = host_time()
        self._latest = pose, self._velocity_of(pose), pose.t if 0 <= now - pose.t < _STALE else now

    def _velocity_of(self, pose: Pose) -> complex | None:
        if pose.velocity_north is not None and pose.velocity_east is not None:
            return complex(pose.velocity_north, pose.velocity_east)
        before, velocity = self._earlier or (pose, None)
        if self._earlier is None or (pose.frame, pose.recoveries) != (before.frame, before.recoveries):
            self._earlier = pose, None
        elif pose.t - before.t >= _BASELINE:
            velocity = complex(pose.north - before.north, pose.east - before.east) / (pose.t - before.t)
            self._earlier = pose, velocity
        return self._earlier[1]

    def _step(self) -> None:
        if (wait := self._due - time.monotonic()) > 0:
            self._link.read(wait)  # it lets peers in, and keeps what they say from piling up
            return
        self._due, now, fix = time.monotonic() + _INTERVAL, host_time(), None
        if self._latest:
            pose, velocity, held_at = self._latest
            if pose.converged and now - held_at < _STALE and not (fix := carried(pose, velocity, now - held_at)):
                self.ledger.warn("the track is not on the Earth, so no fix is sent: give --set georeference=LAT,LON")
        self._send(now, fix)

    def _send(self, now: float, fix: Carried | None) -> None:
        place, sigma, depth, heading, velocity = fix or (None, 0.0, 0.0, None, None)
        if self._codec is None:
            sentences = nmea.gga(now, place, sigma, depth), nmea.rmc(now, place, velocity), nmea.vtg(velocity)
            self._link.write(b"".join(sentences) + nmea.hdt(heading))
        else:
            if time.monotonic() - self._greeted >= 1.0:
                self._greeted = time.monotonic()
                self._link.write(self._codec.heartbeat())
            place = None if velocity is None else place  # the autopilot would take a missing velocity for zero
            # No yaw: ours comes from the autopilot's own compass, which would then confirm itself.
            self._link.write(self._codec.gps_input(now, place, sigma, velocity or 0j))
        self.ledger.counts["sent with a fix" if place else "sent with no fix"] += 1

    def _hang_up(self) -> None:
        if self._stopping.is_set() and self.ledger.counts["sent with a fix"]:
            with suppress(OSError):
                self._send(host_time(), None)
        super()._hang_up()


def without_echo(device: str) -> str:
    """An autopilot repeats the position that it is sent as its GPS, which must not come back as a fix."""
    spec = Spec.parse(device)
    kept = "+".join(f"{own}:{name}" for own, name in spec.names.items() if own != "fix")
    return f"{device},topics={kept}" if spec.kind == "mavlink" and kept else device
