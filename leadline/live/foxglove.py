"""A live run in Foxglove."""

from collections.abc import Iterable
from typing import Any

from leadline.errors import LeadlineError
from leadline.extras import require
from leadline.formats.foxglove import MAP_TYPES, Pictures, Shown
from leadline.streams.earth import Earth
from leadline.streams.estimates import Pose, TrackPoint
from leadline.streams.messages import Fix, Message


class FoxgloveServer:
    """On loopback only, since the protocol has no keys. From another machine, tunnel to it with ssh."""

    def __init__(self, port: int) -> None:
        self._sdk, self._pictures = require("foxglove"), Pictures()
        self._context = self._sdk.Context()
        self._channels: dict[str, Any] = {}
        try:
            self._server = self._sdk.start_server(name="Leadline", host="127.0.0.1", port=port, context=self._context)
        except (RuntimeError, OverflowError) as error:
            raise LeadlineError(f"cannot serve Foxglove on port {port}: {error}; choose another") from None
        self.url = f"ws://127.0.0.1:{self._server.port}"

    @staticmethod
    def shows(kind: type[Message]) -> bool:
        return issubclass(kind, Pose | TrackPoint | Fix)

    def take(self, topic: str, message: Message) -> None:
        self._send(message.t, self._pictures.of(topic, message))

    def show_map(self, t: float, beliefs: Iterable[Message], earth: Earth | None) -> None:
        landmarks = [one for one in beliefs if isinstance(one, MAP_TYPES)]
        self._send(t, self._pictures.of_map(t, map(earth.placed, landmarks) if earth else landmarks))

    def _send(self, t: float, shown: Shown) -> None:
        for topic, picture in shown:
            if topic not in self._channels:
                schema = picture.get_schema()
                self._channels[topic] = self._sdk.Channel(
                    f"/{topic}", schema=schema, message_encoding="protobuf", context=self._context
                )
            self._channels[topic].log(picture.encode(), log_time=round(min(max(t, 0.0), 2**32) * 1e9))

    def close(self) -> None:
        self._server.stop()
