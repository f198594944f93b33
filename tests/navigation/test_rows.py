import tempfile

import numpy as np
import pytest

from leadline.navigation.rows import Rows


@pytest.mark.parametrize("has_disk", [True, False])
def test_rows_come_back_as_they_went_in(has_disk, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if has_disk else tmp_path / "gone"))
    rows, values = Rows(3), np.random.default_rng(0).normal(size=(60_000, 3))
    for row in values[:25_000].tolist():
        rows.add(row)
    for end in range(30_000, 60_001, 5000):
        rows.add_table(values[end - 5000 : end])
        for last in (0, 1, 7000, 20_000, 10**6):
            assert len(rows) == end and np.array_equal(rows.table(last), values[:end][-last:])
    assert (len(rows._values) < 40_000) == has_disk and not list(tmp_path.iterdir())


def test_named_fields_come_back_as_columns():
    rows = Rows(("t", "depth"))
    assert rows.columns()["depth"].shape == (0,)
    rows.add_table(np.arange(6).reshape(3, 2))
    assert {name: column.tolist() for name, column in rows.columns(2).items()} == {"t": [2, 4], "depth": [3, 5]}
