"""ROS messages as ours, from a bag or live: by their types, or as a mapping file says."""

import re
from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from leadline.devices.parser import Reader, Water
from leadline.errors import LogError, excerpt, suggest
from leadline.formats.columns import Origin, conversion
from leadline.formats.ros.conversions import CONVERTERS, Found, RosTopic, euler_angles
from leadline.formats.ros.frames import TOPIC, TYPE, Frames, is_world
from leadline.streams.fields import build
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Attitude, Dvl, Event, Message
from leadline.streams.mounts import Attitudes, Mount

PRESSURE, IMU, TWIST = "sensor_msgs/msg/FluidPressure", "sensor_msgs/msg/Imu", "geometry_msgs/msg/TwistStamped"
_ANGLES = ("roll", "pitch", "yaw")
_NO_SENSOR = {
    PRESSURE: re.compile(r"(static|diff|atm)_?pressure|(\b|_)(internal|inside|hull|housing|enclosure|air)(\b|_)"),
    TWIST: re.compile(r"cmd|command|setpoint|target|desired|reference|velocity_local|gps|gnss|fix"),
}
"""Topics whose names say that they hold the hull's air, an order, or a velocity in the world's axes."""

Route = Callable[[Any, float], list[Event]]
"""Takes a ROS message and the time of its arrival."""


@dataclass(frozen=True)
class Selection:
    """One ROS topic and its name here. With no `origins`, its type says how it is read."""

    ros_topic: str
    topic: str
    message_type: type[Message]
    origins: Mapping[str, Origin] | None
    enu: bool | None


@dataclass
class Vehicle:
    """What all topics share."""

    frames: Frames = field(default_factory=Frames)
    attitudes: Attitudes = field(default_factory=Attitudes)
    types: dict[str, str] = field(default_factory=dict)
    """Of the ROS topics, as far as they are known beforehand."""
    dry: set[str] = field(default_factory=set)
    """Barometers that their readings show to be in the hull."""
    compass: str | None = None


def is_static_tf(topic: str, kind: str) -> bool:
    return kind == TYPE and topic.rpartition("/")[2] == TOPIC


def is_sensor(topic: str, kind: str) -> bool:
    return kind in CONVERTERS and not (kind in _NO_SENSOR and _NO_SENSOR[kind].search(topic.lower()))


def _names_in(message: Any) -> list[str]:
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    return [name for name in getattr(message, "__dataclass_fields__", ()) if not name.startswith("_")]


def _field(message: Any, path: str) -> Any:
    """As in `pose.position.x`, `data.0`, or for a quaternion `orientation.yaw`."""
    for name in path.split("."):
        fields = _names_in(message)
        if name in fields:
            message = getattr(message, name)
        elif name in _ANGLES and "w" in fields:
            message = euler_angles(message)[_ANGLES.index(name)]
        elif name.isdecimal() and isinstance(message, list | np.ndarray | array):
            message = message[int(name)]
        else:
            raise LogError(f"the messages have no field {excerpt(path)}: {suggest(name, fields)}")
    if hasattr(message, "nanosec"):
        return (message.sec * 10**9 + message.nanosec) / 10**9
    if isinstance(message, np.ndarray | array):
        return np.array(message, np.float64)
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


class Translator(Reader):
    """Of several ROS topics that give one of ours, the best kind or else the first to speak gets its name.

    The next is `<name>_2`.
    """

    Options = Water

    def __init__(
        self, ledger: Ledger, options: Any, vehicle: Vehicle, selection: Selection | None = None, uses_tf: bool = True
    ) -> None:
        super().__init__(ledger, options)
        self._vehicle, self._selection = vehicle, selection
        self._uses_tf = uses_tf and not (selection and selection.origins)
        self._speakers: dict[str, list[str]] = {}
        self._mounts: dict[tuple[str, int, int], Mount | None] = {}

    def wants(self, topic: str, kind: str) -> bool:
        if selection := self._selection:
            return topic == selection.ros_topic and bool(selection.origins or kind in CONVERTERS)
        return is_sensor(topic, kind) and topic not in self._vehicle.dry

    def route(self, speaker: str, kind: str) -> Route:
        selection = self._selection
        convert = _mapped(selection) if selection and selection.origins else CONVERTERS[kind].convert
        state = RosTopic(self._options, selection.enu if selection else None)

        def route(message: Any, arrived: float) -> list[Event]:
            header = getattr(message, "header", None)
            stamp = _field(message, "header.stamp") if hasattr(header, "stamp") else 0.0
            try:
                if kind == TWIST and not selection and is_world(message.header.frame_id):
                    raise ValueError("its velocity is in the world's axes, so it is no DVL's")
                mount = self._mount(message, kind, state) if self._uses_tf else None
                state.is_placed = mount is not None
                with np.errstate(all="ignore"):
                    for topic, values in convert(state, message):
                        self._give(speaker, kind, topic, {"t": stamp or arrived, **values}, mount)
            except (ValueError, LookupError, AttributeError, TypeError, OverflowError) as error:
                self._drop(speaker, str(error))
            return self._taken()

        return route

    def _mount(self, message: Any, kind: str, state: RosTopic) -> Mount | None:
        known, frame = self._vehicle.frames, getattr(message, "child_frame_id", None) or message.header.frame_id
        if not known.version:
            return None
        key = frame, 1 if CONVERTERS[kind].has_our_axes else state.hand(message), known.version
        if key not in self._mounts:
            found = known.mounting(*key[:2])
            self._mounts = dict(list(self._mounts.items())[-100:]) | {key: found and Mount(*found)}
        return self._mounts[key]

    def _give(self, speaker: str, kind: str, topic: str, values: dict[str, Any], mount: Mount | None) -> None:
        values = {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
        selection, vehicle = self._selection, self._vehicle
        if selection and not (selection.origins or issubclass(TOPICS[topic], selection.message_type)):
            self._ledger.counts[f"{topic} not read"] += 1
            return
        message = build(selection.message_type if selection else TOPICS[topic], values)
        if mount:
            if isinstance(message, Dvl) and CONVERTERS[kind].has_our_axes and mount.is_upside_down:
                self._ledger.warn(
                    f"{speaker}: by /tf_static this DVL looks up; if not, give its `mounting` in a mapping"
                )
            message = mount.moved(message, vehicle.attitudes)
        if isinstance(message, Attitude) and (vehicle.compass or speaker) == speaker:
            vehicle.compass = speaker
            vehicle.attitudes.add(message)
        self._events.append((selection.topic if selection else self._name(speaker, kind, topic), message))

    def _name(self, speaker: str, kind: str, topic: str) -> str:
        speakers = self._speakers.setdefault(topic, [])
        if speaker not in speakers:
            for other, its in self._vehicle.types.items():
                is_better = is_sensor(other, its) and CONVERTERS[its].rank < CONVERTERS[kind].rank
                if is_better and topic == CONVERTERS[its].topic and other not in speakers:
                    speakers.append(other)
            speakers.append(speaker)
            if len(speakers) > 1:
                self._ledger.warn(
                    f"{topic} is {speakers[0]}, and {topic}_{len(speakers)} is {speaker}; a mapping file can choose"
                )
        return topic if speaker == speakers[0] else f"{topic}_{speakers.index(speaker) + 1}"
