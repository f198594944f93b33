"""What the player needs of a log, whatever its format."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol

from leadline.errors import LogError
from leadline.replay.csv_log import CsvLog
from leadline.replay.mcap_log import McapLog
from leadline.replay.mcap_records import MAGIC
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event, Message


class Log(Protocol):
    path: Path
    ledger: Ledger
    """What reading has skipped, counted as `<topic>.dropped`, and its warnings."""
    topics: list[str]
    """The wanted topics that the log has."""
    about: dict[str, str]
    """What a recording says of the run that made it."""
    span: tuple[float, float] | None

    def events(self) -> Iterator[Event]: ...


def open_log(path: str | Path, wanted: Mapping[str, type[Message]] | None) -> Log:
    """A log's topics of the given names and types, or all. Messages of equal time come in that order."""
    path = Path(path)
    if path.is_dir():
        return CsvLog(path, wanted)
    remedy = "give an MCAP file, or the folder that holds one <topic>.csv for each topic"
    if not path.is_file():
        raise LogError(f"there is no log at {path}: {remedy}")
    with path.open("rb") as file:
        start = file.read(len(MAGIC))
    if MAGIC.startswith(start) and (start or path.suffix == ".mcap"):
        return McapLog(path, wanted)
    raise LogError(f"{path} is not a log: {remedy}")
