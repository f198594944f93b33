"""The output folder: a CSV file for each output, and summary.json."""

import contextlib
import io
import json
import tempfile
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import count
from pathlib import Path
from typing import IO, Any

from leadline.errors import LeadlineError
from leadline.formats.cells import row_writer
from leadline.formats.feature_files import WRITERS
from leadline.formats.features import geo_features
from leadline.streams.estimates import File
from leadline.streams.messages import Message

FORMAT_VERSION = 1
_ON_EARTH = {f"results{suffix}": writer for suffix, writer in WRITERS.items()}
_HELD_BYTES = 2**20
_MAX_SUMMARY_BYTES = 64 * 2**20


class OutputFolder:
    """With no path, the files are kept in memory. With `warn`, a failed write is reported and not raised."""

    def __init__(
        self, path: Path | None, types: Mapping[str, type[Message]], warn: Callable[[str], None] | None
    ) -> None:
        self.path, self._warn = path, warn
        self.error: OSError | None = None
        self._exports: list[str] = []
        self.names = {name: name + (kind.suffix if issubclass(kind, File) else ".csv") for name, kind in types.items()}
        unnamed = partial(tempfile.SpooledTemporaryFile, _HELD_BYTES) if warn else io.BytesIO  # a live run has no end
        try:
            if path:
                _claim(path, list(self.names.values()), keep=warn is not None)
            self.write_summary(
                {
                    "status": "running",
                }
            )
            self._files: dict[str, IO[bytes]] = {
                name: (path / self.names[name]).open("wb") if path else unnamed() for name in types
            }
        except OSError as error:
            raise LeadlineError(
                f"cannot write to {error.filename}: {error.strerror}; choose another output folder"
            ) from None
        self.sinks: dict[str, Callable[[Any], Any]] = {
            name: (_file_writer if issubclass(kind, File) else row_writer)(
                kind, partial(self._attempt, self._files[name].write) if warn else self._files[name].write
            )
            for name, kind in types.items()
        }

    def _attempt(self, action: Callable[..., object], *arguments: object) -> None:
        try:
            if self.error is None:
                action(*arguments)
        except OSError as error:
            self.error = OSError(error.errno, f"cannot write to {self.path}: {error.strerror}")
            if self._warn:
                self._warn(f"OUTPUT FILES STOPPED: {self.error.strerror}")

    def flush(self) -> None:
        for file in self._files.values():
            self._attempt(file.flush)

    def close(self) -> dict[str, Path | bytes]:
        self.flush()
        tables = {
            name: self.path / self.names[name] if self.path else _content(file) for name, file in self._files.items()
        }
        for file in self._files.values():
            with contextlib.suppress(OSError):  # the flush has already reported it
                file.close()
        return tables

    def write_features(self, names: Iterable[str]) -> None:
        if self.path and not self.error and (features := geo_features({n: self.path / self.names[n] for n in names})):
            self._exports = list(_ON_EARTH)
            for name, writer in _ON_EARTH.items():
                self._attempt((self.path / name).write_text, writer(features), "utf-8")

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        if self.path:
            text = json.dumps(
                {
                    "leadline_summary": FORMAT_VERSION,
                    **summary,
                    "files": list(self.names.values()),
                    "exports": self._exports,
                },
                indent=2,
                default=str,
            )
            self._attempt((self.path / "summary.json").write_text, text + "\n", "utf-8")


def _content(file: IO[bytes]) -> bytes:
    file.seek(0)
    return file.read()


def _file_writer(kind: type[Message], write: Callable[[bytes], object]) -> Callable[[Any], object]:
    return lambda file: write(file.data)


def earlier_files(path: Path) -> set[str]:
    """The names that an earlier run wrote in this folder."""
    with (
        contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError),
        (path / "summary.json").open("rb") as file,
    ):
        earlier = json.loads(file.read(_MAX_SUMMARY_BYTES))
        if earlier["leadline_summary"]:
            return {
                "summary.json",
                "report.html",
                "results.geojson",  # older summaries do not list it
                *(
                    name
                    for name in (*earlier["files"], *earlier.get("exports", ()))
                    if isinstance(name, str) and name.isprintable()
                ),
            }
    return set()


def _claim(path: Path, names: list[str], keep: bool) -> None:
    """Clear away what an earlier run wrote, and refuse to overwrite anything else.

    A live run cannot be made again, so with `keep` the earlier files move to a folder of their own.
    """
    path.mkdir(parents=True, exist_ok=True)
    ours = earlier_files(path)
    for name in ("summary.json", "report.html", *_ON_EARTH, *names):
        if name not in ours and (path / name).exists():
            raise LeadlineError(f"{path / name} exists, and no earlier run wrote it: choose another output folder")
    aside = next(folder for number in count(1) if not (folder := path / f"earlier-{number}").exists())
    for file_path in list(path.iterdir()):
        if file_path.name in ours and file_path.is_file():
            if keep:
                aside.mkdir(exist_ok=True)
                file_path.rename(aside / file_path.name)
            else:
                file_path.unlink()
