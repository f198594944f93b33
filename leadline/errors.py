"""The errors that Leadline raises on purpose, and help with wording them."""

import difflib
from collections.abc import Iterable


class LeadlineError(Exception):
    """Something the user can put right. The message says where, and how."""


class GraphError(LeadlineError):
    """A graph that cannot run. The message has one line for each problem."""


class LogError(LeadlineError):
    """A log or table that cannot be read."""


class ParameterError(LeadlineError):
    """A parameter of the wrong type or out of range."""

    def __init__(self, parameter: str, problem: str) -> None:
        super().__init__(parameter, problem)
        self.parameter = parameter

    def __str__(self) -> str:
        return f"parameter '{self.args[0]}' {self.args[1]}"


class OperatorError(LeadlineError):
    """An operator raised. `node` is its name, `t` the time of the message it was handling, if any."""

    def __init__(self, text: str, node: str = "", t: float | None = None) -> None:
        super().__init__(text)
        self.node = node
        self.t = t


def suggest(word: object, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else the choice."""
    names = sorted(known)
    if nearest := difflib.get_close_matches(str(word).lower(), [name.lower() for name in names], n=1):
        return f"did you mean '{next(name for name in names if name.lower() == nearest[0])}'?"
    if not names:
        return "there are none"
    return "choose from " + ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")


def excerpt(value: object, length: int = 60) -> str:
    """A value quoted for a message, with control characters escaped and long text cut."""
    text = " ".join(repr(value).split()) if not isinstance(value, str) else repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."


TWO_COPIES = "its file was loaded twice; import it before the graph is loaded, or name it as module:Class everywhere"
