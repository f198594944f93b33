"""Counts and warnings: what a node, a log or a socket tells the run beside its messages."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_WARNINGS = 50


class Finding(NamedTuple):
    """A fault as a node names it. `about` is one of its input ports, or for `beacon_misplaced` a beacon."""

    code: str
    about: str
    value: float | None
    text: str
    """What was seen, and what was done about it."""


@dataclass
class Ledger:
    """`on_warning` hears each warning the 1st, 10th, 100th, ... time, so a flood cannot drown a terminal."""

    name: str
    seed: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)
    figures: dict[str, float] = field(default_factory=dict)
    on_warning: Callable[[str], None] | None = None
    calibrations: dict[tuple[str, str], tuple[float, float, str]] = field(default_factory=dict)
    """The value, sigma and unit of each, by its sensor and its name."""
    findings: dict[tuple[str, str], Finding] = field(default_factory=dict)
    """As they stand, by code and subject. One that later data overturn is removed."""

    def warn(self, text: str, example: str = "", urgent: bool = False) -> None:
        """Equal texts are counted together. An `example` is shown live, but not kept."""
        if text not in self.warnings and len(self.warnings) >= MAX_WARNINGS and not urgent:
            text, example = "further warnings were left out", ""
        times = self.warnings[text] = self.warnings[text] + 1
        if self.on_warning and str(times).rstrip("0") == "1":
            shown = f"{self.name}: {text}" + (f" ({example})" if example else "")
            self.on_warning(shown + (f", {times} times so far" if times > 1 else ""))

    def absorb(self, other: "Ledger", prefix: str) -> None:
        self.counts.update(other.counts)
        for warning in other.listed(prefix):
            self.warn(warning)

    def listed(self, prefix: str = "") -> list[str]:
        return listed(prefix, dict(self.warnings))

    def tell(self, listener: Callable[[str], None] | None) -> None:
        """Pass on every warning so far."""
        if listener:
            for warning in self.listed():
                listener(warning)


def listed(prefix: str, warnings: Mapping[str, int]) -> list[str]:
    return [f"{prefix}{text}" + (f" ({times} times)" if times > 1 else "") for text, times in warnings.items()]
