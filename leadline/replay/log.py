"""A log, from any number of files and folders in any formats."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

from leadline.devices.parser import NoOptions, read_options
from leadline.errors import LogError, excerpt, suggest
from leadline.formats.csv_log import CsvLog, topic_of
from leadline.formats.mapping import Source, is_mapping, read_mapping
from leadline.formats.mcap.chain import RESUMES, Chain
from leadline.formats.mcap.log import McapLog
from leadline.formats.mcap.records import MAGIC
from leadline.formats.recognition import FORMATS, ROS, Format, format_of, start_of
from leadline.formats.record_log import NoMessagesError, RecordLog
from leadline.formats.ros import topics as ros_topics
from leadline.formats.ros.translator import Selection
from leadline.formats.table_layout import is_by_number
from leadline.formats.table_topic import TableTopic, share_midnight
from leadline.formats.timeline import Span, check_clocks, whole_span
from leadline.formats.unread import unread_format
from leadline.replay.corrections import Corrections
from leadline.replay.merging import Content, Part, merged, mounting_of, settle_names
from leadline.replay.referencing import refer
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Attitude, Event, Message

MAX_FILES = 10_000

Paths = str | Path | Sequence[str | Path]
Wanted = Mapping[str, type[Message]] | None


class Log:
    def __init__(
        self,
        name: str,
        parts: Sequence[Part],
        wanted: Wanted,
        ledger: Ledger,
        corrections: Sequence[tuple[str, str]] = (),
        hides_attitude: bool = False,
    ) -> None:
        self._hides_attitude = hides_attitude
        """It was read only for the mountings' lever arms."""
        self.name, self._parts, self.ledger = name, parts, ledger
        """`ledger` has what reading has skipped, counted as `<topic>.dropped`, and its warnings."""
        settle_names(parts, wanted, ledger)
        refer(parts, ledger)
        found = [name for part in parts for name in part.names.values()]
        self.topics = [topic for topic in dict.fromkeys([*(wanted or TOPICS), *found]) if topic in found]
        self._order = self.topics
        if hides_attitude:
            self.topics = [topic for topic in self.topics if topic != "attitude"]
        self.about = parts[0].content.about if len(parts) == 1 and parts[0].is_plain else {}
        self.missing = "".join(part.content.missing for part in parts if isinstance(part.content, Chain))
        """The earlier recording that this one carries on from, if that was not found."""
        self._correct(corrections, wanted)
        spans: dict[str, Span] = {}
        for part in parts:
            for topic, (first, last) in part.spans.items():
                before = spans.get(topic, (first, last))
                spans[topic] = min(before[0], first), max(before[1], last)
        for topic, shift in self.corrections.shifts.items():
            if topic in spans:
                spans[topic] = spans[topic][0] + shift, spans[topic][1] + shift
        self.span = whole_span(spans)
        if self.about.get("order") != "admitted":
            check_clocks(spans, ledger.warn)

    def _correct(self, lines: Sequence[tuple[str, str]], wanted: Wanted) -> None:
        """A mapping file may serve graphs that do not read all that it corrects."""
        declared = {part.source.topic: part.source.message_type for part in self._parts}
        kinds = {topic: declared.get(topic) or TOPICS.get(topic, Message) for topic in self.topics}
        known = dict(wanted or kinds)
        self.corrections = Corrections(lines, known | {k: v for k, v in TOPICS.items() if k not in known}, self.ledger)

    def events(self) -> Iterator[Event]:
        return self.corrections.in_order(self._as_logged()) if self.corrections else self._as_logged()

    def _as_logged(self) -> Iterator[Event]:
        if len(self._parts) == 1 and self._parts[0].is_plain:
            events = self._parts[0].content.events()
        else:
            events = merged(self._parts, self._order, self.ledger, self.corrections)
        return (event for event in events if event[0] != "attitude") if self._hides_attitude else events


def as_paths(given: Paths) -> list[Path]:
    return [Path(given)] if isinstance(given, str | Path) else [Path(path) for path in given]


def open_log(given: Paths, wanted: Wanted, corrections: Sequence[tuple[str, str]] = ()) -> Log:
    """A log's topics of the given names and types, or all. Messages of equal time come in that order."""
    paths, ledger = as_paths(given), Ledger("log")
    sources: list[Source] = []
    lines: list[tuple[str, str]] = []
    for path in paths:
        mapped = not path.is_dir() and is_mapping(start_of(path))
        named, own_lines = read_mapping(path, wanted or {}) if mapped else ([Source(path)], [])
        sources += named
        lines += own_lines
    mountings = [mounting_of(source) for source in sources]  # a wrong value is refused before anything is read
    hides_attitude = False
    if wanted is not None and "attitude" not in wanted and any(one and any(one.lever_arm) for one in mountings):
        wanted, hides_attitude = {"attitude": Attitude, **wanted}, True
    parts = _joined([part for source in sources for part in _parts(source, wanted, ledger)], wanted, ledger)
    share_midnight([table for part in parts if isinstance(part.content, CsvLog) for table in part.content.tables])
    return Log(", ".join(map(str, paths)), parts, wanted, ledger, [*lines, *corrections], hides_attitude)


def _joined(parts: list[Part], wanted: Wanted, ledger: Ledger) -> list[Part]:
    """A recording that resumes others takes them in, whether or not they were named too."""
    logs = {part.content.path.resolve(): part.content for part in parts if isinstance(part.content, McapLog)}

    def opened(path: Path) -> McapLog:
        return logs.get(path.resolve()) or McapLog(path, wanted, ledger)

    resumed = [part for part in parts if isinstance(part.content, McapLog) and RESUMES in part.content.about]
    chains = [(part, Chain(cast(McapLog, part.content), list(logs), opened)) for part in resumed]
    taken = [log for _, chain in chains for log in chain.parts[:-1]]
    parts = [part for part in parts if part.content not in taken]
    for part, chain in chains:
        if part.content not in taken:
            part.content, part.names = chain, {topic: part.source.topic or topic for topic in chain.topics}
            if chain.missing:
                ledger.warn(f"it carries on from {excerpt(chain.missing)}, which was not found: give that file too")
    return parts


def _parts(source: Source, wanted: Wanted, ledger: Ledger) -> list[Part]:
    if source.topic and wanted is not None and source.topic not in wanted:
        remedy = suggest(source.topic, wanted)
        ledger.warn(f"{source.where}: topic {excerpt(source.topic)} matches no input and was not read: {remedy}")
        return []
    kind = None if source.dialect else format_of(source.path)
    if source.path.is_dir() and not kind:
        if source.topic:
            raise LogError(f"{source.where}: {source.path} is a folder: name the one file that holds {source.topic}")
        return _folder(source, wanted, ledger)
    content = _content(source, kind, wanted, ledger)
    if source.topic and not content.topics:
        raise LogError(
            f"{source.where}: {source.path} has no {source.own_topic or source.topic}; `leadline info` lists its topics"
        )
    return [Part(content, source, {topic: source.topic or topic for topic in content.topics})]


def _folder(source: Source, wanted: Wanted, ledger: Ledger) -> list[Part]:
    files = sorted(path for path in source.path.iterdir() if path.is_file() and not path.name.startswith("."))
    if len(files) > MAX_FILES:
        raise LogError(f"{source.path} holds over {MAX_FILES} files: give the folder of one dive")
    kinds = {path: format_of(path) for path in files}
    if files and all(path.name.startswith("part-") and path.suffix == ".mcap" for path in files):
        raise LogError(f"{source.path} may hold several dives: name the last part of one, such as {files[-1]}")
    named = [path for path in files if not kinds[path] and topic_of(path, wanted or ())]
    tables = CsvLog.of(named, wanted, ledger)
    parts = [Part(tables, source, {topic: topic for topic in tables.topics})] if tables.topics else []
    unread = []
    for path in files:
        if kinds[path]:
            try:
                parts += _parts(replace(source, path=path), wanted, ledger)
            except NoMessagesError as error:
                unread.append(str(error))
        elif what := unread_format(start_of(path)):
            unread.append(f"{path.name} was not read: it is {what}")
        elif path not in named:
            start = start_of(path)
            advice = "it is read only when it is named itself" if start.startswith(MAGIC) or is_mapping(start) else ""
            ledger.warn(
                f"{path.name} matches no input and was not read: {advice or 'a mapping file can read any table'}"
            )
    if unread and not parts:
        raise LogError(unread[0])
    for why in unread:
        ledger.warn(why)
    return parts


def _content(source: Source, kind: Format | None, wanted: Wanted, ledger: Ledger) -> Content:
    path = source.path
    try:
        options = read_options(kind.options if kind else NoOptions, source.options)
    except ValueError as error:
        raise LogError(f"{source.where}: {error}") from None
    uses_tf = source.mounting is None
    if kind is ROS and source.topic and source.message_type and (source.own_topic or "").startswith("/"):
        choice = Selection(str(source.own_topic), source.topic, source.message_type, source.origins, source.enu)
        return RecordLog(path, partial(ros_topics.read, path, options, selection=choice, uses_tf=uses_tf), None, ledger)
    start = b"" if kind else start_of(path)
    if what := unread_format(start):
        raise LogError(f"{path} is not read, since it is {what}")
    is_mcap = not kind and MAGIC.startswith(start[: len(MAGIC)]) and bool(start or path.suffix == ".mcap")
    if kind or is_mcap:
        if source.selection:
            raise LogError(f"{source.where}: `where` is for tables; convert this file to CSV first")
        if source.origins or source.enu is not None:
            raise LogError(f"{source.where}: `columns` and `axes` are for tables, and for a ROS topic named by `from`")
        if source.topic and source.message_type:
            wanted = {source.own_topic or source.topic: source.message_type}
        if kind:
            read = partial(ros_topics.read, uses_tf=uses_tf) if kind is ROS else kind.read
            return RecordLog(path, partial(read, path, options), wanted, ledger, tell_unread=not source.topic)
        return McapLog(path, wanted, ledger)
    if source.topic and source.message_type:
        if source.origins is not None and "t" not in source.origins:
            raise LogError(f"{source.where}: `columns` lacks t: say which column holds the time")
        if source.dialect and source.dialect.header is False and not is_by_number(source.origins, source.selection):
            raise LogError(f"{source.where}: with no header, `columns` must give each field's number, from 1")
        return CsvLog(
            [
                TableTopic(
                    source.topic,
                    path,
                    source.message_type,
                    ledger,
                    source.origins,
                    source.dialect,
                    bool(source.enu),
                    source.selection,
                )
            ]
        )
    if topic_of(path, wanted or ()):
        return CsvLog.of([path], wanted, ledger)
    known = ", ".join(one.name for one in FORMATS)
    raise LogError(
        f"{path} is not a log that Leadline knows. It reads <topic>.csv, MCAP, {known}; "
        "for any other table, write a mapping file, which starts with `leadline_mapping: 1`"
    )
