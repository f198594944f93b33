"""What the player needs of a log, whatever its format."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol

from leadline.errors import LogError
from leadline.operators.contract import Ledger
from leadline.replay.csv_log import CsvLog
from leadline.streams.messages import Event, Message


class Log(Protocol):
    path: Path
    ledger: Ledger
    """What reading has skipped, counted as `<topic>.dropped`, and its warnings."""
    topics: list[str]
    """The wanted topics that the log has."""
    span: tuple[float, float] | None

    def events(self) -> Iterator[Event]: ...


def open_log(path: str | Path, wanted: Mapping[str, type[Message]]) -> Log:
    """A log's topics of the given names and types. Messages of equal time come in that order."""
    path = Path(path)
    if path.is_dir():
        return CsvLog(path, wanted)
    if path.exists():
        raise LogError(f"{path} is a file: a log is the folder that holds one <topic>.csv for each topic")
    raise LogError(f"there is no log at {path}: give the folder that holds one <topic>.csv for each topic")
