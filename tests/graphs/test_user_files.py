import subprocess
import sys

from support import write

import leadline

GRAPH = """
    leadline: 1
    inputs: {depth: Depth}
    nodes:
      tag: {use: 'tagging.py:Tag', in: depth}
      scale: {use: 'scaling.py:Scale', in: tag}
    outputs: {out: scale}
"""
TAGGING = """
    from leadline import Operator, Output
    from leadline.messages import Depth

    class Tagged(Depth, frozen=True):
        pass

    class Tag(Operator):
        out = Output(Tagged)

        def on_depth(self, message: Depth):
            self.out.emit(Tagged(message.t, message.depth))
"""
SCALING = """
    from leadline import Operator, Output
    from leadline.messages import Depth
    from tagging import Tagged

    class Scale(Operator):
        out = Output(Depth)

        def on_depth(self, message: Tagged):
            from site_notes.water import FACTOR

            self.out.emit(Depth(message.t, FACTOR * message.depth))
"""


def project(folder, factor):
    for name, text in (("tagging.py", TAGGING), ("scaling.py", SCALING), ("log/depth.csv", "t,depth\n0,1\n")):
        write(folder / name, text)
    write(folder / "site_notes/water.py", f"FACTOR = {factor}")
    return write(folder / "g.yaml", GRAPH), folder / "log"


def test_operator_files_import_their_own_neighbours_as_those_are_now(tmp_path):
    for folder, factor in (("a", 2), ("b", 3), ("a", 40), ("b", 3)):
        assert leadline.replay(*project(tmp_path / folder, factor))["out"]["depth"] == [factor]


def test_a_sweep_ships_the_neighbours(tmp_path):
    graph, log = project(tmp_path, 7)
    (row,) = leadline.sweep(graph, [log], out=tmp_path / "sweep", workers=1, report=False)
    assert row["status"] == "ok", row
    assert "0.0,7.0" in next((tmp_path / "sweep").rglob("out.csv")).read_text()


def test_ctrl_c_while_the_command_loads_shows_no_traceback():
    script = """
import signal, sys
sys.addaudithook(lambda event, about: event == "import" and about[0] == "numpy" and signal.raise_signal(signal.SIGINT))
from leadline.cli import main
main()
"""
    done = subprocess.run([sys.executable, "-c", script, "graphs"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")
