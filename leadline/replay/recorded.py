"""What a recording says of the run that made it. It is data from a log, so it never chooses code or files."""

import json
import re
from collections.abc import Mapping
from typing import Any

from leadline.errors import excerpt
from leadline.graphs.plan import ON_ERROR, Plan
from leadline.version import __version__


def recorded(about: Mapping[str, str], key: str) -> dict[str, Any]:
    try:
        value = json.loads(about.get(key, "{}"))
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def settings_to_repeat(about: Mapping[str, str], plan: Plan) -> dict[str, Any]:
    """The recorded run's numbers and error policies, if it ran this very graph and the user has not set them."""
    if recorded(about, "graph_files") != plan.texts or not all(plan.texts.values()):
        return {}
    return {
        name: value
        for name, value in recorded(about, "settings").items()
        if name not in plan.settings
        and (isinstance(value, bool | int | float | None) or value in ON_ERROR or _is_place(name, value))
    }


def _is_place(name: str, value: object) -> bool:
    """Numbers or an EPSG code; a projection in full could name files."""
    return name == "georeference" and re.fullmatch(r"(EPSG:)?[][\d.,+ -]+", str(value)) is not None


def differences(about: Mapping[str, str], plan: Plan) -> list[str]:
    """Why this replay may not equal the recorded run."""
    if about.get("graph") != plan.name:
        return []
    then, now = recorded(about, "parameters"), json.loads(json.dumps(plan.all_parameters(), default=str))
    changed = [f"{excerpt(name)} was {excerpt(value)}" for name, value in then.items() if now.get(name, value) != value]
    if about.get("version") != __version__:
        changed.append(f"Leadline was {excerpt(about.get('version'))}")
    if recorded(about, "graph_files") != plan.texts:
        changed.append("the graph file was different")
    return [f"this may differ from the recorded run, in which {', '.join(changed[:8])}"] if changed else []
