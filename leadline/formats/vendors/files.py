"""Getting at the bytes of a file of any size."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from leadline.devices.parser import Parser
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event

Content = mmap.mmap


@contextmanager
def mapped(path: Path) -> Iterator[Content]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


def through(kind: type[Parser], path: Path, options: Any, ledger: Ledger) -> Iterator[Event]:
    """A file that holds just what the device sent."""
    parser = kind(ledger, options)
    with path.open("rb") as file:
        while data := file.read(65536):
            yield from parser.feed(data)
    yield from parser.finish()
