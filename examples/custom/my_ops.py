"""An operator, a message type and an EKF stage of your own. docs/extending.md walks through them."""

import math

from leadline import Message, Operator, Output, Stage, State, param
from leadline.messages import Dvl


class SpeedLimit(Operator):
    """Drop DVL rows that are faster than the vehicle can go."""

    limit: float = param(3.0, "Top speed, m/s", above=0)

    out = Output(Dvl)

    def on_dvl(self, dvl: Dvl) -> None:
        if math.hypot(dvl.forward, dvl.starboard) <= self.limit:
            self.out.emit(dvl)
        else:
            self.count("rejected")


class Altitude(Message, frozen=True):
    altitude: float


class FlatSeabed(Stage):
    """Hold the depth by an altimeter, over a flat seabed whose depth is estimated too."""

    sigma: float = param(0.1, "The altimeter's noise, m", above=0)

    def start(self) -> None:
        self.seabed = None

    def on_altitude(self, message: Altitude) -> None:
        state, depth = self.state, self.state.x[State.DEPTH]
        if self.seabed is None:
            # The seabed is placed from the vehicle's depth, so it inherits that error.
            (self.seabed,) = state.add([depth + message.altitude], [self.sigma**2], indices=[State.DEPTH], jacobian=[1])
        else:
            innovation = message.altitude - (state.x[self.seabed] - depth)
            state.update([self.seabed, State.DEPTH], [1, -1], innovation, self.sigma**2, huber=3)

    def finish(self) -> None:
        if self.seabed is not None:
            self.figure("seabed_depth", self.state.x[self.seabed])
