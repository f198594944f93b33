"""Every built-in message type, by name."""

from leadline.streams import estimates, sonar
from leadline.streams.messages import TOPICS, Message, Tick

MESSAGE_TYPES: dict[str, type[Message]] = {
    kind.__name__: kind
    for kind in (*TOPICS.values(), Tick, *vars(estimates).values(), *vars(sonar).values())
    if isinstance(kind, type) and issubclass(kind, Message) and kind is not Message
}
