"""What a message type's fields hold, and the one checked way to build a message from outside data."""

import math
import types
import typing
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec
import numpy as np

from leadline.caching import per_class
from leadline.streams.messages import Bytes, Message

MAX_ARRAY_LENGTH = 100_000

M = TypeVar("M", bound=Message)
Kind = Literal["float", "int", "bool", "text", "floats", "bytes", "nested"]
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
    for name, value in values.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError(f"{name} is {value}")
    try:
        return msgspec.convert(values, message_type, dec_hook=decode_array)
    except msgspec.ValidationError as error:
        raise ValueError(explain(error)) from None


def explain(error: Exception) -> str:
    """A msgspec complaint in plainer words."""
    problem, _, field = str(error).replace("`", "").partition(" - at $")
    problem = problem[:1].lower() + problem[1:160]
    return f"{field.lstrip('.')}: {problem}" if field else problem
