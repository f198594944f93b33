"""YAML read into plain values that remember their file and line."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from leadline.errors import GraphError, excerpt, suggest
from leadline.formats.tables.text import encoding_of, is_undecoded

MAX_FILE_BYTES = 256 * 1024
MAX_VALUES = 50_000
MAX_NESTING = 32

_PLAIN_TAGS = {"null", "bool", "int", "float"}
_PROSE = re.compile(r"(^|\s)#.*|\bdoc:.*")  # where an unknown code page does no harm
_TEXT_TAGS = {"str", "timestamp", "value", "merge"}


class Section(dict[str, Any]):
    """A mapping, with the place where it and each of its keys were written."""

    def __init__(self, where: str) -> None:
        super().__init__()
        self.where = where
        self.places: dict[str, str] = {}

    def at(self, key: str) -> str:
        return self.places.get(key, self.where)

    def put(self, key: str, value: object, where: str) -> None:
        self[key] = value
        self.places[key] = where

    def section(self, key: str) -> "Section":
        """The mapping under `key`; an empty one if there is none."""
        value = self.get(key)
        if value is None:
            return Section(self.at(key))
        if not isinstance(value, Section):
            raise GraphError(f"{self.at(key)}: '{key}' must be a mapping such as {{name: value}}, not {excerpt(value)}")
        return value

    def flag(self, key: str) -> bool:
        value = self.get(key, False)
        if not isinstance(value, bool):
            raise GraphError(f"{self.at(key)}: '{key}' must be true or false, not {excerpt(value)}")
        return value

    def allow(self, keys: Collection[str], what: str = "key") -> None:
        for key in self:
            if key not in keys:
                raise GraphError(f"{self.at(key)}: unknown {what} {excerpt(key)}: {suggest(key, keys)}")


def located(value: Any, where: str) -> Any:
    """Python values as if they had been read from a file at `where`."""
    if isinstance(value, dict) and not isinstance(value, Section):
        section = Section(where)
        section.update({key: located(item, where) for key, item in value.items()})
        return section
    return [located(item, where) for item in value] if isinstance(value, list) else value


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise GraphError(f"{path}: cannot read the file: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise GraphError(f"{path}: a graph or mapping file may hold {MAX_FILE_BYTES // 1024} KiB at most; is this one?")
    text = data.decode(encoding_of(data), "surrogateescape" if encoding_of(data) == "utf-8-sig" else "replace")
    lines = text.rstrip("\0\x1a").splitlines(keepends=True) if not text.isascii() else []
    for number, line in enumerate(lines):
        lines[number] = line = _as_typed(line)
        if is_undecoded(_PROSE.sub("", line)):
            raise GraphError(f"{path}:{number + 1}: this is not UTF-8 text; save the file as UTF-8")
    return re.sub("[\udc80-\udcff]", "\ufffd", "".join(lines)) if lines else text.rstrip("\0\x1a")


def _as_typed(line: str) -> str:
    """Undo what web pages and word processors do to spaces, quotes and minus signs."""
    line = re.sub("[\u00a0\udca0]", " ", line).replace("\ufeff", "").replace("\u200b", "")
    line = re.sub(r"(?<=[:,\[] )[\u2212\u2013](?=\d)", "-", line)
    line = re.sub('(?<=[:,\\[-] )\u201c([^"\u201c\u201d]*)\u201d(?= *([,\\]}#]|$))', r'"\1"', line)
    return re.sub("(?<=[:,\\[-] )\u2018([^'\u2018\u2019]*)\u2019(?= *([,\\]}#]|$))", r"'\1'", line)


def parse(text: str, name: str) -> Any:
    yaml = YAML(typ="safe", pure=True)
    try:
        root = yaml.compose(text)
        return None if root is None else _Converter(yaml, name).convert(root, 0)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = ", ".join(filter(None, (error.context, error.problem)))
        remedy = "; indent with spaces, not tabs" if "'\\t'" in problem else ""
        raise GraphError(f"{name}:{mark.line + 1 if mark else 1}: not valid YAML: {problem}{remedy}") from None
    except RecursionError:
        raise GraphError(f"{name}: nested more than {MAX_NESTING} deep") from None
    except (YAMLError, ValueError, AssertionError) as error:
        raise GraphError(f"{name}: not valid YAML: {' '.join(str(error).split())[:200]}") from None


class _Converter:
    """Expands aliases itself, so that it can stop at a limit."""

    def __init__(self, yaml: YAML, name: str) -> None:
        self._yaml, self._name, self._values = yaml, name, 0

    def _where(self, node: Node) -> str:
        return f"{self._name}:{node.start_mark.line + 1}"

    def convert(self, node: Node, depth: int) -> Any:
        self._values += 1
        if self._values > MAX_VALUES:
            raise GraphError(f"{self._where(node)}: more than {MAX_VALUES} values once aliases are expanded")
        if depth > MAX_NESTING:
            raise GraphError(f"{self._where(node)}: nested more than {MAX_NESTING} deep")
        tag = str(node.tag).removeprefix("tag:yaml.org,2002:")
        if isinstance(node, SequenceNode) and tag == "seq":
            return [self.convert(item, depth + 1) for item in node.value]
        if isinstance(node, MappingNode) and tag == "map":
            return self._mapping(node, depth)
        if isinstance(node.value, str) and tag in _TEXT_TAGS:
            return node.value
        if isinstance(node.value, str) and tag in _PLAIN_TAGS:
            try:
                return self._yaml.constructor.construct_object(node)
            except (ValueError, LookupError):
                raise GraphError(f"{self._where(node)}: {excerpt(node.value)} is not a valid {tag}") from None
        raise GraphError(f"{self._where(node)}: the tag {excerpt(tag)} is not allowed; write plain values")

    def _mapping(self, node: MappingNode, depth: int) -> Section:
        section, inherited = Section(self._where(node)), []
        for key, child in node.value:
            if not isinstance(key.value, str):
                raise GraphError(f"{self._where(key)}: a key must be a name")
            value = self.convert(child, depth + 1)
            if key.value == "<<" and isinstance(value, Section):
                inherited.append(value)
            elif key.value in section:
                first = section.at(key.value)
                raise GraphError(
                    f"{self._where(key)}: {excerpt(key.value)} appears twice (also at {first}); rename one"
                )
            else:
                section.put(key.value, value, self._where(key))
        for base in inherited:
            for name in base:
                if name not in section:
                    section.put(name, base[name], base.at(name))
        return section
