"""Several parts as one log, on one clock and in the vehicle's axes."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from msgspec.structs import replace

from leadline.errors import LogError, ParameterError
from leadline.formats.mapping import Source
from leadline.formats.timeline import Span
from leadline.operators.contract import Standalone
from leadline.operators.mounting import Mounting
from leadline.replay.corrections import Corrections
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Attitude, Event, Message


class Content(Protocol):
    """What every format gives."""

    topics: list[str]
    """The wanted topics that it has."""
    about: dict[str, str]
    """What a recording says of the run that made it."""

    @property
    def spans(self) -> dict[str, Span]: ...

    def events(self) -> Iterator[Event]: ...


@dataclass
class Part:
    content: Content
    source: Source
    names: dict[str, str]
    """The topics that are taken, and the name of each in the log."""

    @property
    def spans(self) -> dict[str, Span]:
        shift = self.source.clock_offset
        return {
            self.names[own]: (a + shift, b + shift) for own, (a, b) in self.content.spans.items() if own in self.names
        }

    @property
    def is_plain(self) -> bool:
        unchanged = self.names == {topic: topic for topic in self.content.topics}
        return unchanged and not self.source.clock_offset and self.source.mounting is None


def mounting_of(source: Source) -> Mounting | None:
    if source.mounting is None:
        return None
    try:
        return Mounting(**source.mounting)
    except ParameterError as error:
        raise LogError(f"{source.mounting.where}: mounting: {error}") from None


def settle_names(parts: Sequence[Part], wanted: Mapping[str, object] | None, ledger: Ledger) -> None:
    """Two sensors of one kind must not be shuffled together unasked, so a later one becomes `<topic>_2`.

    Files that follow each other in time are one sensor's.
    """
    taken: dict[str, list[tuple[Span, Part]]] = {}
    for part in parts:
        for own, name in list(part.names.items()):
            if (span := part.spans.get(name)) is None:
                continue
            new, number, rival = name, 1, None
            while clash := next((p for (a, b), p in taken.get(new, ()) if a < span[1] and span[0] < b), None):
                if part.source.topic and clash.source.topic:
                    break
                number, rival = number + 1, rival or clash
                new = f"{name}_{number}"
            taken.setdefault(new, []).append((span, part))
            part.names[own] = new
            if rival:
                if unread := wanted is not None and new not in wanted:
                    del part.names[own]
                ledger.warn(
                    f"{name} comes from {rival.source.path.name}, so that of {part.source.path.name} "
                    f"{'was not read' if unread else 'is named ' + new}; their order, or a mapping file, chooses"
                )


def merged(parts: Sequence[Part], topics: Sequence[str], ledger: Ledger, corrections: Corrections) -> Iterator[Event]:
    """Messages of equal time come in the order of `topics`."""
    ranks = {topic: rank for rank, topic in enumerate(topics)}
    moved: list[Message] = []
    mountings = [mounting_of(part.source) for part in parts]
    mounts = {n: Standalone(mounting, {"out": moved.append}) for n, mounting in enumerate(mountings) if mounting}
    streams = [_renamed(part, number, ledger) for number, part in enumerate(parts)]
    for number, topic, message in heapq.merge(*streams, key=lambda item: (item[2].t, ranks[item[1]])):
        if number in mounts:
            try:
                mounts[number].send(message, "message")
            except ValueError as error:
                raise LogError(
                    f"{parts[number].source.where}: mounting of {topic}: {error}, or pick one topic with `from`"
                ) from None
            message = moved.pop()
        if topic == "attitude" and isinstance(message, Attitude):
            for mount in mounts.values():
                mount.send(corrections.corrected(topic, message) or message, "attitude")
        yield topic, message
    for number, mount in mounts.items():
        ledger.absorb(mount.ledger, f"{parts[number].source.path.name}: ")


def _renamed(part: Part, number: int, ledger: Ledger) -> Iterator[tuple[int, str, Message]]:
    shift = part.source.clock_offset
    for topic, message in part.content.events():
        if topic in part.names:
            yield number, part.names[topic], replace(message, t=message.t + shift) if shift else message
        else:
            ledger.counts[f"{topic} not read"] += 1
