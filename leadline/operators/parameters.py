"""One declaration of a parameter serves the constructor, graph files, the JSON Schema and the docs."""

import dataclasses
import math
import typing
from dataclasses import MISSING, dataclass
from typing import Any

import msgspec
import numpy as np

from leadline.caching import per_class
from leadline.errors import ParameterError, excerpt
from leadline.streams.fields import explain


def param(
    default: Any = MISSING,
    doc: str = "",
    *,
    minimum: float | None = None,
    maximum: float | None = None,
    above: float | None = None,
) -> Any:
    """Declare a parameter with its description and bounds. Without a default, it is required."""
    return dataclasses.field(default=default, metadata={"doc": doc, "bounds": (minimum, maximum, above)})


@dataclass(frozen=True)
class Parameter:
    name: str
    hint: Any
    default: Any
    doc: str
    minimum: float | None = None
    maximum: float | None = None
    above: float | None = None

    @property
    def required(self) -> bool:
        return self.default is MISSING

    @property
    def type_name(self) -> str:
        text = self.hint.__name__ if isinstance(self.hint, type) else str(self.hint)
        return text.replace("typing.", "").replace("None", "null")

    @property
    def bounds(self) -> str:
        limits = (("above", self.above), ("at least", self.minimum), ("at most", self.maximum))
        return " and ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)

    def check(self, value: object) -> Any:
        """The value as the declared type, or a ParameterError."""
        try:
            checked = msgspec.convert(value.item() if isinstance(value, np.generic) else value, self.hint)
        except msgspec.ValidationError as error:
            problem = f"must be {self.type_name}, not {excerpt(value)}"
            raise ParameterError(
                self.name, f"{problem} ({explain(error)})" if " at " in str(error) else problem
            ) from None
        for number in checked if isinstance(checked, list | tuple) else [checked]:
            if isinstance(number, float) and not math.isfinite(number):
                raise ParameterError(self.name, f"must be finite, not {number}")
            if isinstance(number, int | float) and not self._allows(number):
                raise ParameterError(self.name, f"must be {self.bounds}, not {excerpt(number)}")
        return checked

    def _allows(self, number: float) -> bool:
        return (
            (self.minimum is None or number >= self.minimum)
            and (self.maximum is None or number <= self.maximum)
            and (self.above is None or number > self.above)
        )


@per_class
def parameters_of(owner: type) -> dict[str, Parameter]:
    hints = typing.get_type_hints(owner)
    return {
        field.name: Parameter(
            field.name,
            hints[field.name],
            field.default if field.default_factory is MISSING else field.default_factory(),
            field.metadata.get("doc", ""),
            *field.metadata.get("bounds", ()),
        )
        for field in dataclasses.fields(owner)
        if field.init and not field.metadata.get("structural")
    }
