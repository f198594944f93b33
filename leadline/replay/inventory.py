"""What a log holds: topics, rates and gaps."""

from array import array
from collections import defaultdict
from typing import Any

import numpy as np

from leadline.replay.log import Log
from leadline.replay.recorded import recorded

_GAP = 5  # usual intervals


def inventory(log: Log) -> dict[str, Any]:
    times: dict[str, array[float]] = defaultdict(lambda: array("d"))
    types = {}
    for topic, message in log.events():
        times[topic].append(message.t)
        types[topic] = type(message).__name__
    topics = {}
    for topic in log.topics:
        t = np.array(times[topic])
        steps = np.diff(t)
        usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
        topics[topic] = {
            "type": types.get(topic, ""),
            "messages": len(t),
            "first": float(t[0]) if len(t) else None,
            "last": float(t[-1]) if len(t) else None,
            "rate": (len(t) - 1) / float(np.ptp(t)) if usual else None,
            "gaps": int((steps > _GAP * usual).sum()),
            "longest_gap": float(steps.max()) if usual else None,
            "longest_gap_at": float(t[steps.argmax()]) if usual else None,
        }
    run: dict[str, Any] = {key: log.about[key] for key in ("version", "graph", "seed") if key in log.about}
    run |= {key: recorded(log.about, key) for key in ("settings", "parameters", "graph_files") if key in log.about}
    return {"topics": topics, "recorded": run, "counts": dict(log.ledger.counts), "warnings": list(log.ledger.warnings)}
