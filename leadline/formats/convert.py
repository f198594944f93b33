"""From one log format to another."""

import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from leadline.errors import LeadlineError
from leadline.formats.csv_log import write_csv_log
from leadline.formats.mcap.writer import McapWriter
from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, Event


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
        for event in log.events():
            writer.write(event)
            counts[event[0]] += 1
        writer.finish()
        os.fsync(writer.file.fileno())
    return dict(counts)


def _to_csv(log: OpenLog, folder: Path) -> dict[str, int]:
    folder.mkdir()
    paths: dict[str, Path] = {}
    for topic in log.topics:
        name = re.sub(r"[^\w-]", "_", topic)  # a topic must not choose where a file goes
        while any(path.stem.lower() == name.lower() for path in paths.values()):
            name += "_"
        paths[topic] = folder / f"{name}.csv"
    return write_csv_log((event for event in log.events() if event[0] != RESTART), paths, log.ledger.warn)
