"""Reading a table in blocks gives what reading it row by row does."""

from unittest import mock

import numpy as np
import pytest
from support import write

from leadline import LogError
from leadline.formats.table_blocks import BlockReader
from leadline.formats.tables import table
from leadline.replay.log import open_log
from leadline.streams.messages import TOPICS

TABLES = {
    "attitude": ("t,heading (deg),roll (rad),sigma", lambda r: f"{r.uniform(0, 360):.3f},{r.normal(0, 0.1):.4f},"),
    "dvl": ("t,forward,starboard,down,valid,reference", lambda r: f"{r.normal():.3f},0.1,-0.0,1,bottom"),
    "range": ("t,beacon,range,sigma", lambda r: f"{r.choice(['A', '007'])},{r.uniform(1, 99):.2f},0.5"),
}
ODD_CELLS = ["", " ", "nan", "NA", "inf", "-1", "0", "1e99", "1.7E+09", "1_0", " 2", "abc", "#", "WATER", "é", "1,5"]


def outcome(folder):
    try:
        log = open_log(folder, TOPICS)
        return repr(list(log.events())), dict(log.ledger.counts), log.ledger.listed()
    except LogError as error:
        return str(error)


@pytest.mark.parametrize("topic", TABLES)
def test_whatever_one_cell_holds(topic, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_CHARACTERS", 2000)
    random, (header, cells) = np.random.default_rng(0), TABLES[topic]
    rows = [f"{k / 10},{cells(random)}".split(",") for k in range(300)]
    for odd in ODD_CELLS:
        for column in range(len(rows[0])):
            spoilt = [list(row) for row in rows]
            spoilt[random.integers(len(rows))][column] = odd
            write(tmp_path / f"{topic}.csv", "\n".join([header, *map(",".join, spoilt), ""]))
            with mock.patch.object(BlockReader, "columns", return_value=None):
                by_rows = outcome(tmp_path)
            assert outcome(tmp_path) == by_rows, (odd, column)


@pytest.mark.parametrize("topic", TABLES)
def test_plain_rows_are_read_in_blocks(topic, tmp_path):
    random, (header, cells) = np.random.default_rng(0), TABLES[topic]
    write(tmp_path / f"{topic}.csv", "\n".join([header, *(f"{k / 10},{cells(random)}" for k in range(300)), ""]))
    with mock.patch.object(BlockReader, "messages", autospec=True, side_effect=BlockReader.messages) as messages:
        assert len(list(open_log(tmp_path, TOPICS).events())) == 300
    assert messages.called


def test_a_roll_in_degrees_is_refused_though_the_dive_starts_level(tmp_path):
    rows = [f"{k / 10},1.0,{15 * (1000 < k < 2000)}" for k in range(3000)]
    write(tmp_path / "attitude.csv", "\n".join(["t,heading,roll", *rows, ""]))
    assert "looks like degrees" in outcome(tmp_path)
