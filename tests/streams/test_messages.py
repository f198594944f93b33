import numpy as np
import pytest
import reactivex
from hypothesis import given
from hypothesis import strategies as st
from reactivex.subject import Subject

from leadline import merge_by_time
from leadline.messages import Depth, Dvl, Fix, Multibeam, Range, Sonar
from leadline.streams.fields import build


@given(st.lists(st.lists(st.integers(0, 9)).map(sorted), max_size=4), st.randoms())
def test_merging_does_not_depend_on_the_order_of_arrival(times, random):
    streams = [[Depth(t, number) for t in stream] for number, stream in enumerate(times)]
    subjects, merged, done = [Subject() for _ in streams], [], []
    merge_by_time(*subjects).subscribe(merged.append, on_completed=lambda: done.append(True))
    turns = [number for number, stream in enumerate(streams) for _ in range(len(stream) + 1)]
    random.shuffle(turns)
    pending = [iter(stream) for stream in streams]
    for number in turns:
        message = next(pending[number], None)
        subjects[number].on_next(message) if message else subjects[number].on_completed()
    assert merged == sorted((m for stream in streams for m in stream), key=lambda m: m.t)
    assert done == [True]


def test_merging_cold_observables():
    merged = []
    merge_by_time(reactivex.of(Depth(1, 0), Depth(3, 0)), reactivex.of(Depth(2, 1))).subscribe(merged.append)
    assert [m.t for m in merged] == [1, 2, 3]


@pytest.mark.parametrize(
    ("kind", "values", "named"),
    [
        (Depth, {"depth": float("nan")}, "depth"),
        (Depth, {"depth": "deep"}, "depth"),
        (Range, {"beacon": "A", "range": -1.0}, "range"),
        (Dvl, {"forward": 0, "starboard": 0, "down": 0, "reference": "sky"}, "reference"),
        (Fix, {"north": 1.0}, "north and east"),
        (Sonar, {"bearing": 0, "bin_size": 0.1, "echoes": [1, 256]}, "echoes"),
        (Sonar, {"bearing": 0, "bin_size": 0.1, "echoes": [0] * 100_001}, "at most"),
        (Multibeam, {"angles": [0.0], "ranges": [1.0, 2.0]}, "equally long"),
    ],
)
def test_a_bad_value_is_named(kind, values, named):
    with pytest.raises(ValueError, match=named):
        build(kind, {"t": 0.0, **values})


def test_arrays_are_typed_and_read_only():
    beam = build(Sonar, {"t": 0, "bearing": 0, "bin_size": 0.1, "echoes": [0, 255]})
    assert beam.echoes.dtype == np.uint8
    assert not beam.echoes.flags.writeable
    assert np.isnan(build(Multibeam, {"t": 0, "angles": [0], "ranges": [None]}).ranges[0])
