"""The live position, for a chart plotter or an autopilot."""

import math
import time
from contextlib import suppress

from leadline.devices import nmea
from leadline.devices.driver import LinkThread, host_time
from leadline.devices.mavlink import Codec
from leadline.devices.spec import Spec
from leadline.navigation.geometry import major_sigma
from leadline.streams.estimates import Pose

KINDS = ("nmea", "mavlink")
_INTERVAL = 0.2  # s; ArduPilot calls a slower GPS unhealthy
_STALE = 3.0  # s


class PositionOutlet(LinkThread):
    """Sends the newest pose at a steady rate. One that is unconverged, stale or not on the Earth goes as no fix."""

    def __init__(self, spec: Spec, insecure: bool) -> None:
        self._codec = Codec() if spec.kind == "mavlink" else None
        super().__init__(spec, spec.link(insecure), f"{spec.kind} position")
        self._latest: tuple[Pose, float] | None = None
        self._due = self._greeted = -math.inf

    def take(self, pose: Pose) -> None:
        self._latest = pose, time.monotonic()

    def _step(self) -> None:
        if (wait := self._due - time.monotonic()) > 0:
            self._link.read(wait)  # it lets peers in, and keeps what they say from piling up
            return
        self._due = time.monotonic() + _INTERVAL
        pose, heard = self._latest or (None, -math.inf)
        usable = pose and pose.converged and time.monotonic() - heard < _STALE
        if usable and pose and pose.latitude is None:
            self.ledger.warn("the track is not on the Earth, so no fix is sent: give --set georeference=LAT,LON")
        self._send(pose if usable else None)

    def _send(self, pose: Pose | None) -> None:
        place = (
            None if pose is None or pose.latitude is None or pose.longitude is None else (pose.latitude, pose.longitude)
        )
        sigma = major_sigma(pose.var_north, pose.cov_north_east, pose.var_east) if pose and place else 0.0
        heading = pose.true_heading if pose and place else None
        if self._codec is None:
            self._link.write(nmea.gga(host_time(), place, sigma, pose.depth if pose else 0.0) + nmea.hdt(heading))
        else:
            if time.monotonic() - self._greeted >= 1.0:
                self._greeted = time.monotonic()
                self._link.write(self._codec.heartbeat())
            # No yaw: ours comes from the autopilot's own compass, which would then confirm itself.
            self._link.write(self._codec.gps_input(host_time(), place, sigma))
        self.ledger.counts["sent with a fix" if place else "sent with no fix"] += 1

    def _hang_up(self) -> None:
        if self._stopping.is_set() and self.ledger.counts["sent with a fix"]:
            with suppress(OSError):
                self._send(None)
        super()._hang_up()


def without_echo(device: str) -> str:
    """An autopilot repeats the position that it is sent as its GPS, which must not come back as a fix."""
    spec = Spec.parse(device)
    kept = "+".join(f"{own}:{name}" for own, name in spec.names.items() if own != "fix")
    return f"{device},topics={kept}" if spec.kind == "mavlink" and kept else device
