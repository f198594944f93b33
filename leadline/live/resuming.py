"""Carrying a dive on after a crash, from its recording."""

import math
import os
import re
from collections.abc import Iterable
from pathlib import Path

from leadline.errors import LeadlineError
from leadline.formats.mcap.chain import RESUMES, RESUMES_AFTER
from leadline.formats.mcap.log import McapLog
from leadline.formats.mcap.records import MAGIC, is_closed
from leadline.formats.recognition import start_of
from leadline.graphs.plan import Plan
from leadline.replay.log import open_log
from leadline.replay.recorded import differences
from leadline.streams import wire
from leadline.streams.ledger import Ledger
from leadline.streams.messages import MAX_LATENESS, RESTART, Event

_PART = re.compile(r"part-(\d{4,9})\.mcap")


def _parts(folder: Path) -> list[tuple[int, Path]]:
    return sorted((int(found[1]), path) for path in folder.iterdir() if (found := _PART.fullmatch(path.name)))


def next_recording(path: Path) -> Path:
    """In a folder, recordings are numbered."""
    return path / f"part-{max(_parts(path), default=(0, path))[0] + 1:04}.mcap" if path.is_dir() else path


def _unfinished(folder: Path) -> Path | None:
    """The last recording, unless that was closed in order. A crash can leave one that does not even have its head."""
    for _, path in reversed(_parts(folder)):
        if start_of(path).startswith(MAGIC) and McapLog(path, {}, Ledger("")).about:
            return None if is_closed(path) else path
    return None


class Earlier:
    def __init__(self, path: Path, plan: Plan) -> None:
        self._path, self.log = path, open_log(path, plan.input_types)
        if self.log.about.get("order") != "admitted":
            raise LeadlineError(f"{path} is no recording of a run: --resume takes a file that `run --record` wrote")
        if self.log.missing:
            raise LeadlineError(f"{path} carries on from {self.log.missing}, which is gone or changed: put it back")
        self.last: dict[str, Event] = {}
        self._seen: set[int] = set()
        self.count, self._end = 0, -math.inf
        for event in self.log.events():
            self.count += 1
            if event[0] == RESTART:
                self.last, self._end = {}, -math.inf
                continue
            self._seen.add(hash((event[0], wire.encode(event[1]))))
            self._end = max(self._end, event[1].t)
            if event[0] not in self.last or event[1].t >= self.last[event[0]][1].t:
                self.last[event[0]] = event

    @classmethod
    def of(cls, path: Path, plan: Plan) -> "Earlier | None":
        """Of a file, or of the dive that is unfinished in a folder."""
        if not path.exists():
            raise LeadlineError(f"there is no recording or folder {path} to resume")
        found = _unfinished(path) if path.is_dir() else path
        return cls(found, plan) if found else None

    def warnings(self, plan: Plan) -> list[str]:
        graph = self.log.about.get("graph")
        other = [] if graph == plan.name else ["the resumed recording is of another graph"]
        return [*self.log.ledger.listed(), *other, *differences(self.log.about, plan)]

    def link_from(self, recording: Path) -> dict[str, str]:
        """What a new recording must say, so that the two replay as one."""
        relative = Path(os.path.relpath(self._path.resolve(), recording.resolve().parent)).as_posix()
        return {RESUMES: relative, RESUMES_AFTER: McapLog(self._path, {}, Ledger("")).fingerprint}

    def without_repeats(self, events: Iterable[Event], ledger: Ledger) -> list[Event]:
        """A sender may start again from before the crash."""
        fresh = []
        for topic, message in events:
            if message.t <= self._end and hash((topic, wire.encode(message))) in self._seen:
                ledger.counts["already in the recording"] += 1
            else:
                fresh.append((topic, message))
                if self._seen and message.t > self._end + 2 * MAX_LATENESS:
                    self._seen = set()
        return fresh
