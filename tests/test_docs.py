"""The docs' examples run as written, and the pages that list things list them all."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, cli

import leadline
from leadline.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("name", ["tutorial", "recipes", "graphs", "extending", "api", "live", "logs", "sweeps"])
def test_the_examples_run(name, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    blocks = re.findall(r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", (ROOT / f"docs/{name}.md").read_text(), re.M | re.S)
    for _, title, text in blocks:
        if title:
            (tmp_path / title).write_text(text)
    (tmp_path / "page.py").write_text("\n".join(text for language, _, text in blocks if language == "python"))
    script = "".join(text for language, _, text in blocks if language == "sh") + "python page.py\n"
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_operator_reference_is_current():
    assert (ROOT / "docs/operators.md").read_text().endswith(cli("operators", "--markdown").stdout), "run `make docs`"


def test_the_public_surface_is_listed():
    page = (ROOT / "docs/api.md").read_text()
    commands = [command.name or command.callback.__name__ for command in app.registered_commands]
    assert [name for name in (*leadline.__all__, *commands) if f"`{name}" not in page] == ["__version__"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings], (target, anchor)


def test_every_field_of_every_message_type_is_described():
    page = (ROOT / "docs/messages.md").read_text()
    for name in set(leadline.messages.__all__) - {"Bytes", "Floats", "Message"}:
        kind = getattr(leadline.messages, name)
        entry = re.search(rf"^\| `{name}` .*|^A `{name}` is(.+\n\n)(.+\n)+", page, re.M)[0]
        named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", entry))))
        inherited = {
            field for base in kind.__mro__ if base.__name__ in named - {name} for field in base.__struct_fields__
        }
        assert set(kind.__struct_fields__) - named - inherited <= {"t"}, name
