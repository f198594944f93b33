"""Recording a dive so that a power cut loses a second at most, and a full disk loses only the recording."""

import contextlib
import json
import os
import threading
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path

from leadline.formats.mcap.writer import McapWriter
from leadline.graphs.plan import Plan
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event

_SYNC_EVERY = 0.4  # s
_MAX_BACKLOG = 1_000_000
_WRITE_AHEAD = 2000


def about_run(plan: Plan) -> dict[str, str]:
    return {
        "order": "admitted",
        "graph": plan.name,
        "graph_files": json.dumps(plan.texts),
        "seed": str(plan.seed),
        "settings": json.dumps(plan.settings, default=str),
        "parameters": json.dumps(plan.all_parameters(), default=str),
    }


class Recorder:
    """A thread does the writing and syncing, so neither a slow disk nor a busy graph holds up the other."""

    def __init__(self, path: Path, about: Mapping[str, str], on_warning: Callable[[str], None] | None = None) -> None:
        self._path, self._ledger = path, Ledger("recorder", on_warning=on_warning)
        self._writer = McapWriter(path, about)
        self._backlog: deque[Event] = deque()
        self._wake = threading.Event()
        self._closing = self.stopped = False
        self.recorded = self._offered = 0
        self._thread = threading.Thread(target=self._keep_writing, daemon=True)
        self._thread.start()

    def write(self, event: Event) -> None:
        self._offered += 1
        if self.stopped:
            self._complain()
        elif len(self._backlog) >= _MAX_BACKLOG:
            self._stop("the disk cannot keep up")
        else:
            self._backlog.append(event)
            if len(self._backlog) == _WRITE_AHEAD:
                self._wake.set()

    def _keep_writing(self) -> None:
        try:
            self._sync(0)
            self._sync_folder()
            while not self.stopped and (self._backlog or not self._closing):
                if len(self._backlog) < _WRITE_AHEAD and not self._closing:
                    self._wake.wait(_SYNC_EVERY)
                    self._wake.clear()
                if count := min(len(self._backlog), 10 * _WRITE_AHEAD):
                    for _ in range(count):
                        self._writer.write(self._backlog.popleft())
                    self._sync(count)
            if not self.stopped:
                self._writer.finish()
                os.fsync(self._writer.file.fileno())
        except Exception as error:
            self._stop(getattr(error, "strerror", None) or repr(error))
        self._backlog.clear()
        with contextlib.suppress(OSError):
            self._writer.file.close()

    def _sync(self, count: int) -> None:
        self._writer.flush()
        os.fsync(self._writer.file.fileno())
        self.recorded += count

    def _sync_folder(self) -> None:
        """Without this, a power cut can lose the file's name. Not every system can open a folder."""
        with contextlib.suppress(OSError):
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _stop(self, why: str) -> None:
        self._why, self.stopped = why, True
        self._complain()

    def _complain(self) -> None:
        self._ledger.warn(f"RECORDING STOPPED: {self._path}: {self._why}. What was written so far replays", urgent=True)

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join()
        if self.stopped:
            self._ledger.counts["not recorded"] = self._offered - self.recorded
