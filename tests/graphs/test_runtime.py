import json

import pytest
import reactivex
from reactivex import operators as ops
from support import write

import leadline
from leadline import Graph, Operator, OperatorError, Output
from leadline.messages import Depth, Tick

EVENTS = [("depth", Depth(float(t), float(t))) for t in range(1, 5)]
DOUBLE = """
    from leadline import Operator, Output
    from leadline.messages import Depth

    class Double(Operator):
        out = Output(Depth)

        def on_depth(self, message: Depth):
            self.out.emit(Depth(message.t, 2 * message.depth))
"""


class Add(Operator):
    amount: float = 0.0
    out = Output(Depth)

    def on_depth(self, message: Depth):
        self.out.emit(Depth(message.t, message.depth + self.amount))


class Difference(Operator):
    out = Output(Depth)

    def on_left(self, message: Depth):
        self.left = message

    def on_right(self, message: Depth):
        self.right = message

    def settle(self):
        self.out.emit(Depth(self.left.t, self.left.depth - self.right.depth))


def graph():
    return Graph().input("depth", Depth)


def depths(graph, events=EVENTS, **options):
    return leadline.replay(graph, events, **options)["out"]["depth"].tolist()


def test_a_diamond_never_sees_half_an_update():
    diamond = graph().add("join", Difference, {"left": "far", "right": "near"})
    diamond.add("far", Add(amount=5), "mid").add("mid", Add(amount=5), "depth").add("near", Add(amount=1), "depth")
    assert depths(diamond.output("out", "join")) == [9] * 4


def test_feedback_arrives_after_the_pass_and_before_the_next_message():
    seen = []

    class Head(Operator):
        out = Output(Depth)

        def on_back(self, message: Depth):
            seen.append(("back", message.depth))

        def on_depth(self, message: Depth):
            seen.append(("in", message.depth))
            self.out.emit(message)

    loop = graph().add("head", Head, {"depth": "depth", "back": {"from": "tail", "feedback": True}})
    leadline.replay(loop.add("tail", Add(amount=10), "head"), EVENTS[:2])
    assert seen == [("in", 1), ("back", 11), ("in", 2), ("back", 12)]


def test_a_loop_that_never_rests_is_stopped():
    with pytest.raises(OperatorError, match=r"node 'a'.*did not come to rest"):
        leadline.replay(graph().add("a", Add, ["depth", {"from": "a", "feedback": True}]), EVENTS)


def test_a_long_chain():
    chain = graph().add("n0", Add(amount=1), "depth")
    for n in range(1, 900):
        chain.add(f"n{n}", Add(amount=1), f"n{n - 1}")
    assert depths(chain.output("out", "n899")) == [901, 902, 903, 904]


def test_an_operator_that_raises_ends_the_run_and_results_so_far_are_written(tmp_path):
    class Brittle(Add):
        def on_depth(self, message: Depth):
            self.out.emit(Depth(message.t, 1 / (3 - message.depth)))

    failing = graph().add("inverse", Brittle, "depth").add("window", "time_window", "inverse", params={"duration": 99})
    with pytest.raises(
        OperatorError, match=r"node 'inverse' failed at t=3.0 .*Depth\(t=3.0.*ZeroDivision.*test_runtime.py"
    ) as caught:
        leadline.replay(failing.output("out", "inverse").output("held", "window"), EVENTS, out=tmp_path)
    assert (caught.value.node, caught.value.t) == ("inverse", 3.0)
    assert (tmp_path / "out.csv").read_text() == "t,depth,sigma\n1.0,0.5,\n2.0,1.0,\n"
    assert len((tmp_path / "held.csv").read_text().splitlines()) == 2
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"
    assert "ZeroDivisionError" in (tmp_path / "report.html").read_text()


def test_emitting_the_wrong_type_is_the_emitters_fault():
    class Liar(Add):
        def on_depth(self, message: Depth):
            self.out.emit(Tick(message.t))

    with pytest.raises(OperatorError, match=r"node 'liar'.*liar.out carries Depth, not Tick"):
        leadline.replay(graph().add("liar", Liar, "depth").add("next", Add, "liar"), EVENTS)


def test_random_numbers_follow_the_seed_and_the_nodes_name():
    class Dice(Add):
        def on_depth(self, message: Depth):
            self.out.emit(Depth(message.t, self.random.random()))

    def rolls(name, seed, others=()):
        dice = graph()
        for each in (*others, name):
            dice.add(each, Dice, "depth")
        return depths(dice.output("out", name), params={"seed": seed})

    assert rolls("a", 1) == rolls("a", 1, others=["b"])
    assert rolls("b", 1) != rolls("a", 1) != rolls("a", 2)


def test_plain_rx_operators_are_nodes():
    chain = graph().add("even", ops.filter(lambda m: m.t % 2 == 0), "depth")
    chain.add("last", "reactivex.operators:take_last", "even", params={"count": 1})
    assert depths(chain.output("out", "last")) == [4]


def test_a_graph_works_in_pipe():
    stream = reactivex.from_iterable(EVENTS[:1]).pipe(graph().add("a", Add(amount=1), "depth").output("out", "a"))
    assert stream.pipe(ops.to_list()).run() == [("out", Depth(1, 2))]


def test_includes_take_parameters_settings_and_files_beside_them(tmp_path):
    write(tmp_path / "parts/ops.py", DOUBLE)
    inner = """
        leadline: 1
        params: {least: {default: 0}}
        inputs: {raw: Depth, spare: {type: Depth, optional: true}}
        nodes:
          deep: {use: filter, with: {field: depth, minimum: $least}, in: [raw, spare]}
          double: {use: "ops.py:Double", in: deep}
        outputs: {doubled: double}
    """
    write(tmp_path / "parts/inner.yaml", inner)
    outer = """
        leadline: 1
        params: {floor: 2}
        inputs: {depth: Depth}
        nodes:
          one: {use: parts/inner.yaml, with: {least: $floor}, in: {raw: depth}}
          two: {use: parts/inner.yaml, in: one.doubled}
        outputs: {out: two}
    """
    path = write(tmp_path / "outer.yaml", outer)
    assert depths(path) == [8, 12, 16]
    assert depths(path, params={"floor": 3, "two.deep.maximum": 7}) == [12]


def test_operators_come_from_modules_and_entry_points(tmp_path, monkeypatch):
    write(tmp_path / "lab_ops.py", DOUBLE)
    write(tmp_path / "lab-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: lab\nVersion: 1.0\n")
    write(tmp_path / "lab-1.0.dist-info/entry_points.txt", "[leadline.operators]\ndouble = lab_ops:Double\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert depths(graph().add("a", "lab_ops:Double", "depth").add("b", "double", "a").output("out", "b")) == [
        4,
        8,
        12,
        16,
    ]


def test_mistakes_in_python_name_the_line_too():
    with pytest.raises(leadline.GraphError, match=r"test_runtime.py:\d+: 'dept' .*did you mean 'depth'"):
        graph().add("a", Add, "dept").validate()


class Counting(Operator):
    out = Output(Depth)

    def start(self):
        self.seen = 0

    def on_depth(self, message: Depth):
        self.seen += 1
        if message.t == 3:
            raise SystemExit(0)
        self.out.emit(Depth(message.t, self.seen))


@pytest.mark.parametrize(
    ("settings", "expected"), [({"on_error": "skip"}, [1, 2, 4]), ({"a.on_error": "restart"}, [1, 2, 1])]
)
def test_a_node_can_skip_the_message_or_restart(settings, expected):
    result = leadline.replay(graph().add("a", Counting, "depth").output("out", "a"), EVENTS, params=settings)
    assert result["out"]["depth"].tolist() == expected
    assert result.summary["nodes"]["a"]["dropped"] == 1
    assert "SystemExit" in result.warnings[0]


def test_an_operator_cannot_exit_quietly():
    with pytest.raises(OperatorError) as caught:
        depths(graph().add("a", Counting, "depth").output("out", "a"))
    assert len(caught.value.result["out"]) == 2
