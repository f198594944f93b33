"""The recordings of one dive that was resumed, as one log."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from leadline.formats.mcap.log import McapLog
from leadline.formats.mcap.records import MAGIC
from leadline.formats.timeline import Span
from leadline.streams.messages import Event

RESUMES, RESUMES_AFTER = "resumes", "resumes_after"
"""In a recording's metadata: the path of the one before, and that one's fingerprint."""
MAX_PARTS = 1000


def _is_mcap(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except (OSError, ValueError):
        return False


class Chain:
    def __init__(self, last: McapLog, others: Sequence[Path], opener: Callable[[Path], McapLog]) -> None:
        """Each earlier part is where the next one says, or among the `others`. Only its fingerprint proves it."""
        self.parts, self.missing = [last], ""
        while (name := self.parts[0].about.get(RESUMES)) and not self.missing:
            first, used = self.parts[0], {part.path.resolve() for part in self.parts}
            places = [first.path.parent / name, first.path.parent / Path(name).name] if name.isprintable() else []
            logs = (opener(path) for path in (*places, *others) if _is_mcap(path) and path.resolve() not in used)
            before = next((log for log in logs if log.fingerprint == first.about.get(RESUMES_AFTER)), None)
            if before and len(self.parts) < MAX_PARTS:
                self.parts.insert(0, before)
            else:
                self.missing = name[:200]
        self.about = {key: value for key, value in last.about.items() if key not in (RESUMES, RESUMES_AFTER)}
        self.topics = list(dict.fromkeys(topic for part in self.parts for topic in part.topics))
        self.spans: dict[str, Span] = {}
        for topic, (start, end) in (item for part in self.parts for item in part.spans.items()):
            known = self.spans.get(topic, (start, end))
            self.spans[topic] = min(known[0], start), max(known[1], end)

    def events(self) -> Iterator[Event]:
        return itertools.chain.from_iterable(part.events() for part in self.parts)
