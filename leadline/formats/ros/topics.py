"""A ROS bag's topics as ours: by their types, or as a mapping file says."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from leadline.devices.parser import Reader, Water
from leadline.errors import LogError, excerpt, suggest
from leadline.formats.columns import Origin, conversion
from leadline.formats.ros.bags import Channel, decoder, raw_messages
from leadline.formats.ros.conversions import CONVERTERS, Found, RosTopic, euler_angles
from leadline.streams.fields import build
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Event, Message

_ANGLES = ("roll", "pitch", "yaw")
_MOST_LISTED = 12


@dataclass(frozen=True)
class Selection:
    """One ROS topic and its name here. With no `origins`, its type says how it is read."""

    ros_topic: str
    topic: str
    message_type: type[Message]
    origins: Mapping[str, Origin] | None
    enu: bool | None


def _field(message: Any, path: str) -> Any:
    """As in `pose.position.x`, `data.0`, or for a quaternion `orientation.yaw`."""
    for name in path.split("."):
        fields = [field for field in getattr(message, "__dataclass_fields__", ()) if not field.startswith("_")]
        if name in fields:
            message = getattr(message, name)
        elif name in _ANGLES and "w" in fields:
            message = euler_angles(message)[_ANGLES.index(name)]
        elif name.isdecimal() and isinstance(message, list | np.ndarray):
            message = message[int(name)]
        else:
            raise LogError(f"the messages have no field {excerpt(path)}: {suggest(name, fields)}")
    if hasattr(message, "nanosec"):
        return (message.sec * 10**9 + message.nanosec) / 10**9
    if isinstance(message, np.ndarray):
        return message.astype(np.float64)
    return message.item() if isinstance(message, np.generic) else message


def _mapped(selection: Selection) -> Callable[[RosTopic, Any], Found]:
    origins = selection.origins or {}
    steps = {
        name: conversion(name, selection.message_type, one, one.unit, selection.enu is not False)
        for name, one in origins.items()
    }

    def convert(_: RosTopic, message: Any) -> Found:
        values = {name: _field(message, one.column) if one.column else one.value for name, one in origins.items()}
        yield (
            selection.topic,
            {n: step(v) if (step := steps[n]) and origins[n].column else v for n, v in values.items()},
        )

    return convert


class Bag(Reader):
    """Of several ROS topics that give one of ours, the first to speak gets its name, and the next `<name>_2`."""

    Options = Water

    def __init__(self, ledger: Ledger, options: Any, selection: Selection | None) -> None:
        super().__init__(ledger, options)
        self._selection = selection
        self._routes: dict[Channel, Callable[[int, bytes], None] | None] = {}
        self._speakers: dict[str, list[str]] = {}

    def read(self, path: Path) -> Iterator[Event]:
        for channel, arrived, data in raw_messages(path, self._ledger):
            if channel not in self._routes:
                self._routes[channel] = self._route(channel)
            if route := self._routes[channel]:
                route(arrived, data)
                yield from self._taken()
            else:
                self._unused()
        unread = sorted({channel.topic for channel, route in self._routes.items() if not route})
        if self._selection and not any(self._routes.values()):
            name = self._selection.ros_topic
            remedy = "give `columns` for its type" if name in unread else suggest(name, unread)
            raise LogError(f"{path} has no topic {excerpt(name)} that can be read: {remedy}")
        if not self._selection and (unread := [topic for topic in unread if not topic.startswith("/rosout")]):
            listed = ", ".join(unread[:_MOST_LISTED]) + (", ..." if len(unread) > _MOST_LISTED else "")
            self._ledger.warn(f"topics of other types were not read, though a mapping file can read them: {listed}")

    def _route(self, channel: Channel) -> Callable[[int, bytes], None] | None:
        selection = self._selection
        convert = _mapped(selection) if selection and selection.origins else CONVERTERS.get(channel.type)
        if convert is None or (selection and channel.topic != selection.ros_topic):
            return None
        try:
            decode, state = decoder(channel), RosTopic(self._options, selection.enu if selection else None)
        except ValueError as error:
            self._ledger.warn(f"{channel.topic}: {error}")
            return None

        def route(arrived: int, data: bytes) -> None:
            try:
                message = decode(data)
            except Exception:  # damage surfaces from the library as many kinds
                self._damaged()
                return
            stamp = _field(message, "header.stamp") if hasattr(getattr(message, "header", None), "stamp") else 0.0
            try:
                with np.errstate(all="ignore"):
                    for topic, values in convert(state, message):
                        self._give(channel.topic, topic, {"t": stamp or arrived / 10**9, **values})
            except (ValueError, LookupError, AttributeError, TypeError, OverflowError) as error:
                self._drop(channel.topic, str(error))

        return route

    def _give(self, speaker: str, topic: str, values: dict[str, Any]) -> None:
        values = {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
        if selection := self._selection:
            if selection.origins or issubclass(TOPICS[topic], selection.message_type):
                self._events.append((selection.topic, build(selection.message_type, values)))
            else:
                self._ledger.counts[f"{topic} not read"] += 1
            return
        message, speakers = build(TOPICS[topic], values), self._speakers.setdefault(topic, [])
        if speaker not in speakers:
            speakers.append(speaker)
            if len(speakers) > 1:
                self._ledger.warn(
                    f"{topic} is {speakers[0]}, and {topic}_{len(speakers)} is {speaker}; a mapping file can choose"
                )
        self._events.append((f"{topic}_{speakers.index(speaker) + 1}" if speaker != speakers[0] else topic, message))


def read(path: Path, options: Any, ledger: Ledger, selection: Selection | None = None) -> Iterator[Event]:
    return Bag(ledger, options, selection).read(path)
