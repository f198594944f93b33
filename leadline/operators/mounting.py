"""A sensor's mounting as a node."""

from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.streams.messages import Attitude, Depth, Dvl, Fix, Message
from leadline.streams.mounts import MOVABLE, Attitudes, Mount


class Mounting(Operator):
    """Express a sensor's messages at the vehicle's origin and in its axes.

    Takes Dvl, Attitude, Depth, Fix and Odometry.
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
        if not issubclass(message_type, MOVABLE):
            raise ValueError(
                f"{message_type.__name__} cannot be moved: this takes Dvl, Attitude, Depth, Fix, Odometry, "
                "Range, Tof, Sonar or Multibeam"
            )

    def start(self) -> None:
        self._mount, self._attitudes = Mount(self.lever_arm, self.rotation), Attitudes()

    @optional
    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        """The vehicle's attitude"""
        self._attitudes.add(attitude)

    @takes_late
    def on_message(self, message: Message) -> None:
        self.accepts("message", type(message))
        if not self._attitudes and any(self.lever_arm[:2]) and isinstance(message, Dvl | Depth | Fix):
            self.warn("a message came before any attitude, so its lever arm was taken as level and pointing north")
        self.out.emit(self._mount.moved(message, self._attitudes))
