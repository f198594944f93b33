"""A ROS bag's topics as ours."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from leadline.devices.ardusub import HULL_PRESSURE
from leadline.devices.parser import OTHER_KINDS, skip_damaged
from leadline.errors import LogError, excerpt, suggest
from leadline.formats.ros.bags import Channel, decoder, raw_messages
from leadline.formats.ros.translator import IMU, PRESSURE, Selection, Translator, Vehicle, is_sensor, is_static_tf
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event

_MOST_LISTED = 12
_OPENING = 15 * 10**9  # ns of a bag, in which its topics and static frames have come


def _survey(path: Path) -> Vehicle:
    """A first look. It goes through the whole bag only to choose among several barometers."""
    vehicle, began = Vehicle(), None
    decoders: dict[Channel, Callable[[bytes], Any]] = {}
    pressures: dict[str, tuple[float, float]] = {}
    for channel, arrived, data in raw_messages(path, Ledger("")):
        topic, kind, began = channel.topic, channel.type, began or arrived
        if arrived > began + _OPENING and len(pressures) < 2:
            break
        vehicle.types.setdefault(topic, kind)
        if is_static_tf(topic, kind) or (kind == PRESSURE and is_sensor(topic, kind)):
            with suppress(Exception):  # the reading proper counts what is damaged
                message = (decoders.get(channel) or decoders.setdefault(channel, decoder(channel)))(data)
                if kind == PRESSURE:
                    low, high = pressures.get(topic, (message.fluid_pressure,) * 2)
                    pressures[topic] = min(low, message.fluid_pressure), max(high, message.fluid_pressure)
                else:
                    vehicle.frames.add(message)
    if any(high > HULL_PRESSURE for _, high in pressures.values()):
        vehicle.dry = {topic for topic, (_, high) in pressures.items() if high <= HULL_PRESSURE}
    elif pressures:
        vehicle.dry = set(pressures) - {max(pressures, key=lambda topic: pressures[topic][1] - pressures[topic][0])}
    return vehicle


def read(
    path: Path, options: Any, ledger: Ledger, selection: Selection | None = None, uses_tf: bool = True
) -> Iterator[Event]:
    vehicle = _survey(path)
    translator = Translator(ledger, options, vehicle, selection, uses_tf)
    routes: dict[Channel, tuple[Callable[[bytes], Any], Callable[[Any, float], list[Event]]] | None] = {}
    taken: set[str] = set()

    def add_frames(message: Any, arrived: float) -> list[Event]:
        with suppress(ValueError):
            vehicle.frames.add(message)
        return []

    def route_of(topic: str, kind: str) -> Callable[[Any, float], list[Event]] | None:
        if translator.wants(topic, kind):
            taken.add(topic)
            return translator.route(topic, kind)
        if kind == IMU and vehicle.frames.version:  # for the lever arm of the topic that is selected
            follow = Translator(Ledger(""), options, vehicle).route(topic, kind)
            return lambda message, arrived: follow(message, arrived)[:0]
        return add_frames if is_static_tf(topic, kind) else None

    for channel, arrived, data in raw_messages(path, ledger):
        if channel not in routes:
            try:
                route = route_of(channel.topic, channel.type)
                routes[channel] = (decoder(channel), route) if route else None
            except ValueError as error:
                routes[channel] = None
                taken.discard(channel.topic)
                ledger.warn(f"{channel.topic}: {error}")
        if not (found := routes[channel]):
            ledger.counts[OTHER_KINDS] += 1
            continue
        try:
            message = found[0](data)
        except Exception:  # damage surfaces from the library as many kinds
            skip_damaged(ledger)
            continue
        yield from found[1](message, arrived / 10**9)
    unread = sorted({one.topic for one in routes if not (one.topic in taken or is_static_tf(one.topic, one.type))})
    if selection and not taken:
        name = selection.ros_topic
        remedy = "give `columns` for its type" if name in unread else suggest(name, unread)
        raise LogError(f"{path} has no topic {excerpt(name)} that can be read: {remedy}")
    if not selection and (unread := [topic for topic in unread if not topic.startswith("/rosout")]):
        listed = ", ".join(unread[:_MOST_LISTED]) + (", ..." if len(unread) > _MOST_LISTED else "")
        ledger.warn(f"topics that are no known sensor's were not read, though a mapping file can read them: {listed}")
