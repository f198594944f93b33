"""From one log format to another."""

import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from leadline.errors import LeadlineError, LogError
from leadline.formats.csv_log import write_csv_log
from leadline.formats.foxglove import MAP_TYPES, Pictures
from leadline.formats.mcap.writer import McapWriter
from leadline.streams.estimates import Beacon, Candidate, Pose
from leadline.streams.fields import build
from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, Event, Message, Untyped
from leadline.streams.sonar import Pile, Wall

_MARKS: dict[type[Message], set[str]] = {
    Pose: {"north", "east", "heading"},
    Wall: {"north1", "east2"},
    Pile: {"north", "east", "pile"},
    Candidate: {"north", "east", "beacon", "rank"},
    Beacon: {"north", "east", "beacon", "var_north"},
}


class OpenLog(Protocol):
    """What a conversion needs of a log."""

    topics: list[str]
    about: dict[str, str]
    ledger: Ledger

    def events(self) -> Iterator[Event]: ...


def convert_log(log: OpenLog, dest: Path, as_json: bool) -> dict[str, int]:
    """Write a new MCAP file or CSV folder. It appears whole or not at all. Gives the messages of each topic."""
    to_mcap = dest.suffix.lower() == ".mcap"
    if dest.exists() and (to_mcap or not dest.is_dir() or any(dest.iterdir())):
        raise LeadlineError(f"{dest} exists, and a log is never overwritten: choose another name")
    if as_json and not to_mcap:
        raise LeadlineError("JSON channels need a destination that ends in .mcap")
    dest.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{dest.name}-", dir=dest.parent))
    try:
        made = scratch / "log"
        counts = _to_mcap(log, made, as_json) if to_mcap else _to_csv(log, made)
        if not any(counts.values()):
            why = "; ".join(log.ledger.listed()[:3]) or "it is empty"
            raise LogError(f"the log gave no message, so nothing was written: {why}")
        if dest.is_dir():
            for file in made.iterdir():
                file.rename(dest / file.name)
        else:
            made.rename(dest)
    finally:
        shutil.rmtree(scratch)
    return counts


def _to_mcap(log: OpenLog, path: Path, as_json: bool) -> dict[str, int]:
    about = {"order": "time"} | {key: value for key, value in log.about.items() if key != "format"}
    writer, counts = McapWriter(path, about, as_json), Counter[str]()
    with writer.file:
        for event in _pictured(log, writer) if as_json else log.events():
            writer.write(event)
            counts[event[0]] += 1
        writer.finish()
        os.fsync(writer.file.fileno())
    return dict(counts)


def _pictured(log: OpenLog, writer: McapWriter) -> Iterator[Event]:
    """Writes poses and fixes in Foxglove's schemas too. The map stands at the start, to be seen throughout."""
    try:
        pictures = Pictures()
    except LeadlineError as error:
        log.ledger.warn(f"only JSON channels were written. {error}")
        yield from log.events()
        return
    first, landmarks = None, []
    for topic, message in log.events():
        yield topic, message
        first = message.t if first is None else first
        if isinstance(estimate := _as_estimate(message), MAP_TYPES):
            landmarks.append(estimate)
        for name, picture in pictures.of(topic, estimate):
            writer.write_picture(name, message.t, picture)
    for name, picture in pictures.of_map(first or 0.0, landmarks):
        writer.write_picture(name, first or 0.0, picture)


def _as_estimate(message: Message) -> Message:
    """The tables of an output folder state no types, but their columns tell them."""
    if isinstance(message, Untyped):
        for kind, marks in _MARKS.items():
            if marks <= message.fields.keys():
                with suppress(ValueError):
                    known = {name: value for name, value in message.fields.items() if name != "parts"}
                    return build(kind, {"t": message.t, **known})
    return message


def _to_csv(log: OpenLog, folder: Path) -> dict[str, int]:
    folder.mkdir()
    paths: dict[str, Path] = {}
    for topic in log.topics:
        name = re.sub(r"[^\w-]", "_", topic)  # a topic must not choose where a file goes
        while any(path.stem.lower() == name.lower() for path in paths.values()):
            name += "_"
        paths[topic] = folder / f"{name}.csv"
    return write_csv_log((event for event in log.events() if event[0] != RESTART), paths, log.ledger.warn)
