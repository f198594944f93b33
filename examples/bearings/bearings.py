"""A sensor that Leadline does not know. docs/extending.md walks through it."""

from leadline import Calibration, Message, Sensor, SensorState, wrap


class Bearing(Message, frozen=True):
    """The direction of a pinger, clockwise from the bow, and where that pinger is."""

    bearing: float
    north: float
    east: float
    sigma: float | None = None


class PingerBearing(Sensor):
    """bearing = the direction from the sensor to the pinger + bias"""

    bias = Calibration(sigma=0.01, unit="rad")

    def residual(self, message: Bearing, at: SensorState) -> float:
        return wrap(message.bearing - self.bias - at.bearing_to(message.north, message.east))
