import math

import pytest
from support import write

from leadline.messages import Depth, Fix
from leadline.replay.log import open_log

MAPPING = """leadline_mapping: 1
sources:
  - {file: fix.csv, mounting: {lever_arm: [2, 0, 0]}}
  - {file: depth.csv, mounting: {lever_arm: [2, 0, 0]}}
"""


def opened(folder, more=""):
    write(folder / "fix.csv", "t,north,east\n0,10,10\n")
    write(folder / "depth.csv", "t,depth\n0,5\n")
    write(folder / "attitude.csv", f"t,heading,pitch\n0,{math.pi / 2},{math.pi / 6}\n")
    return open_log(write(folder / "dive.yaml", MAPPING + more), {"fix": Fix, "depth": Depth})


def test_a_lever_arm_uses_an_attitude_that_the_graph_does_not_take(tmp_path):
    log = opened(tmp_path, "  - {file: attitude.csv}\n")
    (_, fix), (_, depth) = log.events()
    assert (fix.north, fix.east, depth.depth) == pytest.approx((10, 10 - 3**0.5, 6))
    assert (log.topics, log.ledger.listed()) == (["fix", "depth"], [])


def test_a_lever_arm_in_a_log_without_attitude_is_pointed_out(tmp_path):
    log = opened(tmp_path)
    assert len(list(log.events())) == 2
    assert any("taken as level and pointing north" in warning for warning in log.ledger.listed())
