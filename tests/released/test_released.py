"""What a release wrote still opens, and what it offered is still there. The folders beside this file never change."""

import inspect
import json
import re
from pathlib import Path

import pytest
import typer

import leadline
import leadline.messages
import leadline.testing
from leadline.cli import app
from leadline.formats.octree_file import export_geotiff
from leadline.graphs.registry import bundled_graphs

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name != "self" and not name.startswith("_")]


def surface():
    """Each public name with its arguments, fields or flags. `python test_released.py` prints it, for a new release."""
    found = {}
    for module in (leadline, leadline.messages, leadline.testing):
        for name in getattr(module, "__all__", ["Harness"]):
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            found[title] = arguments(value) if inspect.isfunction(value) else [*getattr(value, "__struct_fields__", ())]
            for member, method in inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ():
                if not member.startswith("_") or (member == "__init__" and name != "Result"):
                    found[f"{title}.{member}"] = arguments(method)
    for name, command in typer.main.get_command(app).commands.items():
        found[f"leadline {name}"] = [flag for one in command.params for flag in one.opts if flag.startswith("-")]
    for name in bundled_graphs():
        plan = leadline.Graph.load(name)._plan()
        found[f"graph {name}"] = [*plan.params, *plan.inputs, *plan.outputs]
    return found


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_its_public_surface_is_still_there(release):
    now = surface()
    for name, parts in json.loads((release / "surface.json").read_text()).items():
        remaining = iter(now.get(name, ()))
        assert name in now and all(part in remaining for part in parts), name


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_its_files_open_whole(release, tmp_path):
    result = leadline.replay(release / "graph.yaml", release / "dive.mcap", params={"map": str(release / "map.octree")})
    admitted = {name: counts["admitted"] for name, counts in result.summary["inputs"].items() if counts["admitted"]}
    assert admitted == {"attitude": 16, "depth": 7, "dvl": 7, "fix": 1, "multibeam": 2}
    assert export_geotiff(release / "map.octree", tmp_path / "map.tif") > 100


@pytest.mark.parametrize("release", [one for one in RELEASES if (one / "run").exists()], ids=lambda path: path.name)
def test_its_tables_mapping_beacon_file_and_output_folder_open_whole(release, tmp_path):
    params = {"beacons": str(release / "beacons.csv"), "start": [21, 46]}
    result = leadline.replay(release / "graph.yaml", release / "mapping.yaml", params=params)
    stored = json.loads((release / "run/summary.json").read_text())
    assert {name: result.summary["inputs"][name] for name in stored["inputs"]} == stored["inputs"]
    assert sorted(result["beacons"]["beacon"]) == ["A", "B", "C", "D"]
    assert leadline.evaluate(release / "run", release / "run/smoothed.csv")["smoothed"]["rmse"] < 1e-9
    leadline.convert(release / "run", tmp_path / "track.tum")
    assert len((tmp_path / "track.tum").read_text().splitlines()) == stored["outputs"]["smoothed"]


def documented(name):
    """Of a class, only the members that the docs name are public."""
    *owners, member = name.split(".")
    docs = "".join(page.read_text() for page in Path(__file__).parents[2].glob("docs/*.md"))
    return (
        not (owners and owners[-1][0].isupper()) or member == "__init__" or re.search(rf"`[\w. ]*\b{member}[`(]", docs)
    )


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in surface().items() if documented(name))
    print("{\n" + ",\n".join(lines) + "\n}")
