"""Messages across a cut in a graph, exactly as they were emitted: subclasses, nested messages, nan and all."""

from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np

from leadline.streams.messages import Message

_MESSAGE, _ARRAY, _TUPLE, _LIST = range(4)
_MAX_NESTING = 16


class ExactCodec:
    """Builds only the types that it was given, so nothing from the network chooses what code runs."""

    def __init__(self, types: Iterable[type[Message]]) -> None:
        self._types = sorted(set(types), key=lambda kind: (kind.__name__, kind.__struct_fields__))
        self._numbers = {kind: number for number, kind in enumerate(self._types)}
        self.signature = [(kind.__name__, kind.__struct_fields__) for kind in self._types]

    def flatten(self, value: Any) -> Any:
        if isinstance(value, Message):
            kind = next(base for base in type(value).__mro__ if base in self._numbers)
            fields = msgspec.structs.astuple(value)[: len(kind.__struct_fields__)]
            return [_MESSAGE, self._numbers[kind], *map(self.flatten, fields)]
        if isinstance(value, np.ndarray):
            return [_ARRAY, value.dtype.str, value.shape, value.tobytes()]
        if isinstance(value, tuple | list):
            return [_TUPLE if isinstance(value, tuple) else _LIST, *map(self.flatten, value)]
        return value.item() if isinstance(value, np.generic) else value

    def restore(self, value: Any, depth: int = 0) -> Any:
        """Raises ValueError, TypeError or LookupError for what `flatten` did not make."""
        if not isinstance(value, list):
            return value
        if depth > _MAX_NESTING:
            raise ValueError("nested too deep")
        if value[0] == _ARRAY:
            if not isinstance(value[1], str) or np.dtype(value[1]).kind not in "biufc":
                raise ValueError("not an array of numbers")
            return np.frombuffer(value[3], value[1]).reshape(value[2])
        if value[0] == _MESSAGE:
            kind = self._types[value[1]]
            fields = [self.restore(item, depth + 1) for item in value[2:]]
            return kind(**dict(zip(kind.__struct_fields__, fields, strict=True)))
        items = [self.restore(item, depth + 1) for item in value[1:]]
        return tuple(items) if value[0] == _TUPLE else items
