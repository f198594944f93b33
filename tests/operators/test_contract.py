import pytest
import reactivex
from reactivex import operators as ops
from support import write

import leadline
from leadline import LeadlineError, Operator, Output, ParameterError, param
from leadline.graphs.describe import known_operators, summary_of
from leadline.messages import Depth, Range
from leadline.operators.contract import outputs_of
from leadline.operators.parameters import parameters_of
from leadline.testing import Harness

REQUIRED = {"field": "t", "interval": 1.0, "duration": 1.0, "offset": 0.0}


class Total(Operator):
    gain: float = param(1.0, "Scale", above=0)
    running = Output(Depth)
    final = Output(Depth)

    def start(self):
        self.last = Depth(0.0, 0.0)

    def on_depth(self, message: Depth):
        self.last = Depth(message.t, self.last.depth + self.gain / message.depth)
        self.running.emit(self.last)

    def finish(self):
        self.final.emit(self.last)


def collect(observable):
    return observable.pipe(ops.to_list()).run()


def test_an_operator_works_in_pipe_with_fresh_state_for_each_subscriber():
    stream = reactivex.of(Depth(1, 1), Depth(2, 0.5)).pipe(Total(gain=2))
    assert collect(stream) == collect(stream) == [Depth(1, 2), Depth(2, 6)]
    assert collect(reactivex.of(Depth(1, 1)).pipe(Total().output("final"))) == [Depth(1, 1)]


def test_errors_reach_the_subscriber():
    with pytest.raises(ZeroDivisionError):
        collect(reactivex.of(Depth(1, 0)).pipe(Total()))
    with pytest.raises(LeadlineError, match="Total takes Depth, but got Range"):
        collect(reactivex.of(Range(1, "A", 1)).pipe(Total()))


@pytest.mark.parametrize(("value", "words"), [(0, "above 0"), ("big", "must be float"), (float("inf"), "finite")])
def test_parameters_are_checked_in_python_too(value, words):
    with pytest.raises(ParameterError, match=f"'gain'.*{words}"):
        Total(gain=value)


def test_a_handler_without_a_type_is_explained():
    class Untyped(Operator):
        def on_depth(self, message):
            pass

    with pytest.raises(LeadlineError, match=r"Untyped.on_depth must take one argument annotated"):
        Harness(Untyped())


@pytest.mark.parametrize("name", known_operators())
def test_every_operator_is_documented_and_survives_an_empty_stream(name, tmp_path):
    kind = known_operators()[name]
    parameters = parameters_of(kind).values()
    assert summary_of(kind)
    assert all(parameter.doc for parameter in parameters)
    grid = write(tmp_path / "map.xyz", "0 0 -5\n1 0 -5\n0 1 -5\n1 1 -5\n")
    files = {"map": grid, "beacons": write(tmp_path / "beacons.csv", "beacon,north,east\nA,0,0\n")}
    given = {p.name: REQUIRED[p.name] for p in parameters if p.required} | {
        p.name: str(files[p.name]) for p in parameters if p.name in files
    }
    harness = Harness(leadline.operator(name, **given)).finish()
    assert not any(harness[port if port != "verdicts" else f"{kind.__name__}.{port}"] for port in outputs_of(kind))


def test_declarations_that_would_fail_silently_are_refused():
    with pytest.raises(LeadlineError, match=r"set up state in start"):
        type("Own", (Operator,), {"__init__": lambda self: None})
    with pytest.raises(LeadlineError, match="hides a method"):
        type("Own", (Operator,), {"__annotations__": {"count": int}})

    class Yielding(Operator):
        def on_depth(self, message: Depth):
            yield message

    with pytest.raises(LeadlineError, match="plain method"):
        Harness(Yielding())
