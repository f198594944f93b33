"""Tables that are named after their topics."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from leadline.errors import LogError, suggest
from leadline.formats.cells import row_writer, untyped_writer
from leadline.formats.table_topic import TableTopic
from leadline.formats.timeline import Span
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Event, Message, Untyped
from leadline.streams.ordering import merge_events

_TABLE = re.compile(r"([^.].*?)\.(csv|tsv|txt)(\.gz)?", re.IGNORECASE)


def topic_of(path: Path, wanted: Iterable[str] = ()) -> str | None:
    """The topic that a table's name gives. Notes end in .txt too, so such a file must have a known name."""
    if not (found := _TABLE.fullmatch(path.name)):
        return None
    name = re.sub(r"(\.csv)+$", "", found[1].strip(), flags=re.IGNORECASE)  # Windows hides the first suffix
    return (
        name if found[2].lower() != "txt" or name.lower() in {topic.lower() for topic in (*TOPICS, *wanted)} else None
    )


def topic_files(paths: Iterable[Path], wanted: Iterable[str] = ()) -> dict[str, Path]:
    """The tables among these files by their topic, in lower case."""
    files: dict[str, Path] = {}
    for path in sorted(paths):
        if topic := (topic_of(path, wanted) or "").lower():
            if topic in files:
                raise LogError(f"{path.parent} has both {files[topic].name} and {path.name}; remove one")
            files[topic] = path
    return files


class CsvLog:
    def __init__(self, tables: Sequence[TableTopic]) -> None:
        self.tables = tables
        self.about: dict[str, str] = {}
        self.topics = [table.topic for table in tables]

    @property
    def spans(self) -> dict[str, Span]:
        return {table.topic: table.span for table in self.tables if table.span}

    @classmethod
    def of(cls, paths: Sequence[Path], wanted: Mapping[str, type[Message]] | None, ledger: Ledger) -> "CsvLog":
        files = topic_files(paths, wanted or ())
        if wanted is None:
            wanted = TOPICS | {str(topic_of(path)): Untyped for topic, path in files.items() if topic not in TOPICS}
        found = [topic for topic in wanted if topic.lower() in files]
        tables = [TableTopic(topic, files.pop(topic.lower()), wanted[topic], ledger) for topic in found]
        for topic, path in files.items():
            ledger.warn(f"{path.name} matches no input and was not read: {suggest(topic, wanted)}")
        return cls(tables)

    def events(self) -> Iterator[Event]:
        return merge_events(table.events() for table in self.tables)


def write_csv_log(
    events: Iterable[Event], paths: Mapping[str, Path], warn: Callable[[str], None] = lambda _: None
) -> dict[str, int]:
    """Write each topic that speaks to its path, and count its rows. No file is overwritten."""
    writers: dict[str, Callable[[Message], None]] = {}
    counts: dict[str, int] = {}
    with ExitStack() as files:
        for topic, message in events:
            if topic not in writers:
                paths[topic].parent.mkdir(parents=True, exist_ok=True)
                write = files.enter_context(paths[topic].open("xb")).write
                untyped = isinstance(message, Untyped)
                writers[topic] = untyped_writer(message, write, warn) if untyped else row_writer(type(message), write)
            writers[topic](message)
            counts[topic] = counts.get(topic, 0) + 1
    return counts
