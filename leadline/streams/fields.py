"""What a message type's fields hold, and the one checked way to build a message from outside data."""

import math
import types
import typing
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec
import numpy as np

from leadline.caching import per_class
from leadline.streams.messages import Bytes, Dvl, Message, Untyped

MAX_ARRAY_LENGTH = 100_000

M = TypeVar("M", bound=Message)
Kind = Literal["float", "int", "bool", "text", "floats", "bytes", "nested", "any"]
_ENVELOPE = ("t", "type", "source", "seq")
_SCALARS: dict[object, Kind] = {float: "float", int: "int", bool: "bool", str: "text"}


class Column(NamedTuple):
    name: str
    kind: Kind
    required: bool
    nullable: bool


@per_class
def columns(message_type: type[Message]) -> tuple[Column, ...]:
    hints = typing.get_type_hints(message_type)
    found = []
    for field in msgspec.structs.fields(message_type):
        hint = hints[field.name]
        choices = typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
        present = [choice for choice in choices if choice is not types.NoneType]
        kind = _kind(present[0]) if len(present) == 1 else "nested"
        found.append(Column(field.name, kind, field.required, len(present) < len(choices)))
    return tuple(found)


def kind_of(value: object) -> Kind:
    if isinstance(value, list | np.ndarray) and all(isinstance(item, int | float | None) for item in value):
        return "floats"
    return "float" if type(value) is int or value is None else _SCALARS.get(type(value), "nested")


def columns_of(message: Message) -> tuple[Column, ...]:
    """Those of its type, or for an untyped message those that its values suggest."""
    if not isinstance(message, Untyped):
        return columns(type(message))

    found = (Column(name, kind_of(value), False, True) for name, value in message.fields.items())
    return (Column("t", "float", True, False), *found)


@cache
def _kind(hint: Any) -> Kind:
    origin = typing.get_origin(hint) or hint
    if hint == Bytes:
        return "bytes"
    if origin is np.ndarray:
        return "floats"
    if origin is Literal:
        return _SCALARS.get(type(typing.get_args(hint)[0]), "nested")
    return _SCALARS.get(hint, "nested")


def decode_array(hint: Any, value: object) -> object:
    """The msgspec hook for array fields. Echoes may come as binary, and nil in a list of floats is nan."""
    kind = _kind(hint)
    if kind == "nested":
        raise NotImplementedError(f"cannot decode {hint}")
    if not isinstance(value, list | tuple | bytes | np.ndarray) or (isinstance(value, bytes) and kind != "bytes"):
        raise ValueError("Expected an array of numbers")
    if len(value) > MAX_ARRAY_LENGTH:
        raise ValueError(f"Expected at most {MAX_ARRAY_LENGTH} numbers")
    if isinstance(value, bytes):
        return np.frombuffer(value, np.uint8)
    if kind == "bytes" and isinstance(value, list):
        with suppress(TypeError, ValueError):  # whole numbers, as nearly always, go ten times as fast
            return np.frombuffer(bytes(value), np.uint8)
    if not isinstance(value, np.ndarray) and not set(map(type, value)) <= {float, int, types.NoneType}:
        raise ValueError("Expected an array of numbers")
    array = np.array(value, np.float64)
    if kind == "bytes":
        if not ((array >= 0) & (array <= 255)).all():
            raise ValueError("Expected numbers from 0 to 255")
        array = array.round().astype(np.uint8)
    elif np.isinf(array).any():
        raise ValueError("Expected finite numbers or nan")
    array.flags.writeable = False  # every node downstream shares it
    return array


def encode_numpy(value: object) -> object:
    """The msgspec hook for numpy arrays and scalars."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(f"cannot encode {type(value).__name__}")


def build(message_type: type[M], values: Mapping[str, object]) -> M:
    """A message from untrusted values. Raises ValueError, naming the field, if one is out of bounds."""
    try:
        return _strictly(message_type, values)
    except ValueError:
        return _strictly(message_type, _as_meant(message_type, values))


def _strictly(message_type: type[M], values: Mapping[str, object]) -> M:
    if message_type is Untyped:
        values = {"t": values.get("t"), "fields": {k: v for k, v in values.items() if k not in _ENVELOPE}}
    try:
        message = msgspec.convert(values, message_type, dec_hook=decode_array)
    except msgspec.ValidationError as error:
        problem = explain(error)
    else:
        if math.isfinite(sum(value for value in msgspec.structs.astuple(message) if type(value) is float)):
            return message
        problem = "a number is too large"
    for column in columns(message_type):
        if isinstance(value := values.get(column.name), float) and not math.isfinite(value):
            problem = f"{column.name} is {value}"
    raise ValueError(problem)


def _as_meant(message_type: type[Message], values: Mapping[str, object]) -> dict[str, object]:
    """Senders write 1 for true, and 5 for a beacon named 5. Without a bottom lock, a DVL writes anything."""
    meant = dict(values)
    for column in columns(message_type):
        value = meant.get(column.name)
        if isinstance(value, int | float) and not isinstance(value, bool) and float(value).is_integer():
            if column.kind == "bool" and value in (0, 1):
                meant[column.name] = bool(value)
            elif column.kind == "text":
                meant[column.name] = str(int(value))
        elif not column.required and (value is None or (isinstance(value, float) and math.isnan(value))):
            meant.pop(column.name, None)
        elif column.name == "reference" and isinstance(value, str):
            meant[column.name] = value.lower()
    if issubclass(message_type, Dvl) and meant.get("valid") is False:
        meant |= {"forward": 0.0, "starboard": 0.0, "down": 0.0, "sigma": None}
    return meant


def explain(error: Exception) -> str:
    """A msgspec complaint in plainer words."""
    problem, _, field = str(error).replace("`", "").partition(" - at $")
    problem = problem[:1].lower() + problem[1:160]
    return f"{field.lstrip('.')}: {problem}" if field else problem
