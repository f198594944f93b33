"""A mapping file: which files make up a log, and how each is read."""

import codecs
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from leadline.errors import GraphError, LogError, excerpt, suggest
from leadline.formats.columns import Origin, conversion
from leadline.formats.exclusions import exclusions_of
from leadline.formats.references import Pressure, Site, pressure_of, site_of
from leadline.formats.tables.headings import split_unit
from leadline.formats.tables.table import Dialect
from leadline.formats.tables.text import encoding_of
from leadline.formats.tables.units import DECIBARS, is_unit
from leadline.formats.timeline import Span
from leadline.formats.yaml_source import Section, parse, read_text
from leadline.streams.catalogue import MESSAGE_TYPES
from leadline.streams.fields import columns
from leadline.streams.messages import TOPICS, Depth, Message
from leadline.streams.wire import TOPIC_PATTERN

FORMAT_VERSION = 1
MARK = "leadline_mapping"
MAX_SOURCES = 256
_DIALECT_KEYS = ("separator", "decimal", "encoding", "comment", "header", "time_format")
_KEYS = (
    "file",
    "topic",
    "type",
    "from",
    "columns",
    "axes",
    "mounting",
    "clock_offset",
    "with",
    *_DIALECT_KEYS,
    "where",
    "exclude",
    "north",
    "surface",
    "water",
)
_SEPARATORS = {"tab": "\t", "space": " ", "spaces": " "}


@dataclass(frozen=True)
class Source:
    path: Path
    where: str = ""
    topic: str | None = None
    message_type: type[Message] | None = None
    own_topic: str | None = None
    origins: Mapping[str, Origin] | None = None
    dialect: Dialect | None = None
    enu: bool | None = None
    mounting: Section | None = None
    """The parameters of the `mounting` operator, which checks their values."""
    clock_offset: float = 0.0
    options: Mapping[str, object] = field(default_factory=dict)
    selection: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For columns of a table, the values of the rows that are taken."""
    excluded: tuple[Span, ...] = ()
    is_magnetic: bool = False
    pressure: Pressure | None = None
    site: Site = field(default_factory=Site)

    @property
    def has_references(self) -> bool:
        return bool(self.excluded or self.is_magnetic or self.pressure or self.site.tide or self.site.excluded)


class MappingFile(NamedTuple):
    sources: list[Source]
    corrections: list[tuple[str, str]]
    """Each as `--correct` takes it, with where it was written."""


def is_mapping(start: bytes) -> bool:
    return re.search(rf"^[\s{{\"']*{MARK}\W*:", start.decode(encoding_of(start), "replace"), re.MULTILINE) is not None


def read_mapping(path: Path, wanted: Mapping[str, type[Message]], is_live: bool = False) -> MappingFile:
    """The sources of a live one need no `file`, so that one mapping serves a vehicle and its bags."""
    try:
        content = parse(read_text(path), str(path))
        if not isinstance(content, Section) or content.get(MARK) not in (FORMAT_VERSION, str(FORMAT_VERSION)):
            raise LogError(
                f"{path}:1: this Leadline reads `{MARK}: {FORMAT_VERSION}`; upgrade it, or correct the number"
            )
        content.allow((MARK, "doc", "sources", "corrections", "site", "tide", "exclude"))
        entries = content.get("sources")
        if not (isinstance(entries, list) and 0 < len(entries) <= MAX_SOURCES):
            raise LogError(
                f"{content.at('sources')}: `sources` lists from 1 to {MAX_SOURCES} files, as `- file: dvl.txt`"
            )
        lines, where = content.get("corrections") or [], content.at("corrections")
        if not (isinstance(lines, list) and len(lines) <= MAX_SOURCES and all(isinstance(one, str) for one in lines)):
            raise LogError(f"{where}: `corrections` lists up to {MAX_SOURCES} lines, as `- fix.clock_offset=-1.5`")
        for entry in entries if is_live else ():
            if isinstance(entry, Section):
                entry["file"] = path.name
        site = site_of(content, path.parent)
        sources = [replace(_source(entry, content.at("sources"), path.parent, wanted), site=site) for entry in entries]
        return MappingFile(sources, [(line, where) for line in lines])
    except GraphError as error:
        raise LogError(str(error)) from None


def _value(entry: Section, key: str, kind: Any, otherwise: Any = None) -> Any:
    value = entry.get(key)
    if value is None:
        return otherwise
    if kind is str and type(value) in (str, int):
        return str(value)
    if kind is float and type(value) in (int, float) and abs(value) < 1e300:
        return float(value)
    raise LogError(f"{entry.at(key)}: '{key}' must be {'text' if kind is str else 'a number'}, not {excerpt(value)}")


def _choice(entry: Section, key: str, choices: Mapping[str, Any], otherwise: Any = None) -> Any:
    if (name := _value(entry, key, str)) is None:
        return otherwise
    lower = {choice.lower(): value for choice, value in choices.items()}
    if name.lower() not in lower:
        raise LogError(f"{entry.at(key)}: '{key}' cannot be {excerpt(name)}: {suggest(name, choices)}")
    return lower[name.lower()]


def _source(entry: object, where: str, folder: Path, wanted: Mapping[str, type[Message]]) -> Source:
    if not isinstance(entry, Section) or not _value(entry, "file", str):
        raise LogError(f"{getattr(entry, 'where', where)}: each source needs a `file`, as in `- file: dvl.txt`")
    entry.allow(_KEYS)
    name, own_topic = _value(entry, "file", str), _value(entry, "from", str)
    if not name.isprintable() or len(name) > 1000 or not (path := folder / name.replace("\\", "/")).exists():
        raise LogError(
            f"{entry.at('file')}: there is no file {excerpt(name, 200)}; paths are relative to the mapping file"
        )
    topic = _value(entry, "topic", str, own_topic if own_topic in TOPICS else None)
    if topic is not None and not TOPIC_PATTERN.fullmatch(topic):
        raise LogError(f"{entry.at('topic')}: {excerpt(topic)} is no topic: use 1 to 128 printable characters")
    kind = _choice(entry, "type", MESSAGE_TYPES, wanted.get(topic) or TOPICS.get(topic) or TOPICS.get(own_topic))
    dialect = _dialect(entry) if entry.keys() & {*_DIALECT_KEYS} else None
    if kind is None and (topic or own_topic or dialect or entry.keys() & {"columns", "axes", "where"}):
        remedy = f"{suggest(topic, TOPICS)} Or give its `type`, such as Dvl" if topic else "give `topic`, such as dvl"
        raise LogError(f"{entry.at('topic')}: what does this source hold? {remedy[0].upper()}{remedy[1:]}")
    origins, pressure = _origins(entry.section("columns"), kind) if "columns" in entry else None, None
    if origins and kind is Depth and (unit := origins["depth"].unit).lower() in DECIBARS:
        origins["depth"], pressure = replace(origins["depth"], unit="m", is_pressure=True), pressure_of(entry, unit)
    elif entry.keys() & {"surface", "water"}:
        raise LogError(f"{entry.where}: `surface` and `water` go with a pressure, as in `columns: {{depth: 3 (dbar)}}`")
    selected = entry.section("where")
    return Source(
        path,
        entry.where,
        topic or own_topic,
        kind,
        own_topic,
        origins,
        dialect,
        _choice(entry, "axes", {"NED": False, "ENU": True}),
        _mounting(entry.section("mounting")) if "mounting" in entry else None,
        _value(entry, "clock_offset", float, 0.0),
        entry.section("with"),
        {str(column): _texts(selected, column) for column in selected},
        exclusions_of(entry),
        _choice(entry, "north", {"true": False, "magnetic": True}, False) if entry.get("north") is not True else False,
        pressure,
    )


def _texts(section: Section, key: str) -> tuple[str, ...]:
    """One value of a cell, or a list of them."""
    values = section[key] if isinstance(section[key], list) else [section[key]]
    if not 0 < len(values) <= MAX_SOURCES or not all(isinstance(one, str | int | float) for one in values):
        raise LogError(f"{section.at(key)}: give {excerpt(key)} a value, or a list of up to {MAX_SOURCES}")
    return tuple(map(str, values))


def _dialect(entry: Section) -> Dialect:
    separator, encoding = _value(entry, "separator", str), _value(entry, "encoding", str)
    separator = _SEPARATORS.get(separator, separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise LogError(f"{entry.at('separator')}: the separator is one character, `tab` or `spaces`")
    try:
        "".encode(codecs.lookup(encoding or "utf-8").name)
    except (LookupError, ValueError):
        raise LogError(f"{entry.at('encoding')}: {excerpt(encoding)} is no encoding, such as cp1252") from None
    return Dialect(
        separator,
        _choice(entry, "decimal", {".": ".", ",": ","}),
        encoding,
        _value(entry, "comment", str, "#"),
        entry.flag("header") if "header" in entry else None,
        _value(entry, "time_format", str),
    )


def _origins(section: Section, kind: type[Message]) -> dict[str, Origin]:
    layout = columns(kind)
    section.allow([column.name for column in layout], f"field of {kind.__name__}:")
    if missing := [column.name for column in layout[1:] if column.required and column.name not in section]:
        raise LogError(f"{section.where}: `columns` lacks {', '.join(missing)}: give a column, or {{value: 0}}")
    origins = {}
    for name, given in section.items():
        if isinstance(given, Section):
            given.allow(("column", "unit", "scale", "offset", "value", *["when", "unless"] * (name == "valid")))
            if ("column" in given) == ("value" in given):
                raise LogError(f"{given.where}: give {name} either a `column` or a `value`")
            texts = (_value(given, key, str, "") for key in ("column", "unit"))
            numbers = _value(given, "scale", float, 1.0), _value(given, "offset", float, 0.0)
            if given.keys() & {"when", "unless"} and len(given) > 2:
                raise LogError(f"{given.where}: give {name} a `column`, and only one of `when` and `unless`")
            when, unless = (_texts(given, key) if key in given else () for key in ("when", "unless"))
            origins[name] = Origin(next(texts), next(texts), *numbers, given.get("value"), when, unless)
        else:
            text = _value(section, name, str, "")
            origins[name] = Origin(*split_unit(text))
        origin = origins[name]
        try:
            if not origin.column and (origin.value is None or origin.unit or name == "t"):
                raise ValueError("give its column, or a `value` in SI")
            is_pressure = kind is Depth and name == "depth" and origin.unit.lower() in DECIBARS
            if not (is_pressure or (name == "t" and is_unit(origin.unit))):
                conversion(name, kind, origin, origin.unit, False)
        except ValueError as error:
            raise LogError(f"{section.at(name)}: {name}: {error}") from None
    return origins


def _mounting(section: Section) -> Section:
    section.allow(("lever_arm", "rotation", "rotation_deg"))
    given = dict(section)
    if isinstance(degrees := given.pop("rotation_deg", None), list) and {*map(type, degrees)} <= {int, float}:
        degrees = [math.radians(angle % 360) for angle in degrees]
    parameters = Section(section.where)
    parameters.update(given | ({} if degrees is None else {"rotation": degrees}))
    return parameters
