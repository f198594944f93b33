import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ruamel.yaml import YAML
from support import ROOT, write

from leadline import Graph, GraphError
from leadline.graphs.registry import bundled_graphs
from leadline.graphs.schema import graph_schema

GOOD = """\
leadline: 1
params: {size: {default: 10}}
inputs: {odometry: Odometry, range: Range}
nodes:
  track: {use: dead_reckoning, in: {odometry: odometry}}
  reject:
    use: scgp
    with: {window: $size}
    in: {range: range, pose: track.pose}
  filter:
    use: ekf
    stages:
      - {use: odometry_motion, in: odometry}
outputs: {inliers: reject.inliers}
"""


def problem(tmp_path, text, **settings):
    with pytest.raises(GraphError) as caught:
        Graph.load(write(tmp_path / "g.yaml", text)).set(settings).validate()
    return str(caught.value).replace(f"{tmp_path}/", "")


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("use: scgp", "use: scpg", 7, "unknown operator 'scpg': did you mean 'scgp'?"),
        ("window:", "widow:", 8, "did you mean 'window'?"),
        ("$size", "$sise", 8, "did you mean 'size'?"),
        ("$size", "wide", 8, "must be int, not 'wide'"),
        ("$size", "2", 8, "must be at least 4 and at most 500, not 2"),
        ("default: 10", "default: 2.5", 2, "must be int"),
        ("{default: 10}", "{doc: x}", 2, "--set size="),
        ("pose: track", "post: track", 9, "did you mean 'pose'?"),
        ("track.pose", "track.pos", 9, "did you mean 'pose'?"),
        ("track.pose", "trak.pose", 9, "did you mean 'track'?"),
        ("range: range, pose", "pose", 9, "input 'range' of node 'reject' is not wired"),
        ("track.pose", "odometry", 9, "takes Pose, but odometry gives Odometry: wire track.pose"),
        ("range: Range", "range: Rnage", 3, "did you mean 'Range'?"),
        ("odometry_motion, in: odometry", "scgp", 13, "not an EKF stage"),
        ("use: dead_reckoning", "use: odometry_motion", 5, "is an EKF stage"),
        ("use: scgp", "use: ops.py:Mine", 7, "there is no file"),
        ("use: scgp", "use: no.such:Module", 7, "cannot import no.such"),
        ("  filter:", "  track:", 10, "appears twice"),
        ("outputs:", "output:", 14, "did you mean 'outputs'?"),
        ("{inliers:", "{../inliers:", 14, "is no name"),
        ("leadline: 1", "leadline: 2", 1, "upgrade Leadline"),
        ("    use: scgp", "\tuse: scgp", 7, "not valid YAML"),
        ("$size", "!!python/name:os.system ''", 8, "not allowed"),
    ],
)
def test_each_mistake_names_its_file_line_and_remedy(tmp_path, old, new, line, words):
    assert old in GOOD
    message = problem(tmp_path, GOOD.replace(old, new))
    assert message.startswith(f"g.yaml:{line}: ")
    assert words in message


def test_several_mistakes_are_reported_together(tmp_path):
    assert len(problem(tmp_path, GOOD.replace("dead_reckoning", "dead").replace("$size", "1")).splitlines()) == 2


def test_an_unmarked_cycle(tmp_path):
    text = """
        leadline: 1
        inputs: {depth: Depth}
        nodes:
          a: {use: throttle, with: {interval: 1}, in: [depth, b]}
          b: {use: throttle, with: {interval: 1}, in: a}
    """
    message = problem(tmp_path, text)
    assert message.startswith("g.yaml:4: ")
    assert "{from: b, feedback: true}" in message


def test_a_generic_operator_is_checked_against_the_type_that_reaches_it(tmp_path):
    text = "leadline: 1\ninputs: {d: Depth}\nnodes:\n  f: {use: filter, with: {field: dept}, in: d}\n"
    assert "Depth has no field 'dept': did you mean 'depth'?" in problem(tmp_path, text)


def test_settings_are_checked(tmp_path):
    assert "did you mean 'reject.window'?" in problem(tmp_path, GOOD, window=5)
    assert "at most 1" in problem(tmp_path, GOOD, **{"filter.odometry_motion.slip": 7})
    assert "whole number" in problem(tmp_path, GOOD, seed=-1)


def test_bombs_are_refused(tmp_path):
    aliases = "".join(f"  a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12))
    assert "once aliases are expanded" in problem(tmp_path, "leadline: 1\nparams:\n  a0: &a0 [x]\n" + aliases)
    assert "nested more than" in problem(tmp_path, "leadline: 1\nparams: " + "[" * 600 + "]" * 600)
    assert "KiB at most" in problem(tmp_path, "leadline: 1\n" + "#" * 300_000)
    assert "include itself" in problem(tmp_path, "leadline: 1\nnodes:\n  a: {use: g.yaml}\n")
    wide = "leadline: 1\nnodes:\n" + "".join(f"  n{n}: {{use: g.yaml}}\n" for n in range(9))
    assert "more than 1000 nodes" in problem(tmp_path, wide)


@given(
    st.integers(0, len(GOOD) - 1),
    st.integers(0, 12),
    st.sampled_from(["", "[]", "{}", "null", "1", ": ", "- ", "\n", "*a", "$"]),
)
def test_no_edit_gives_anything_but_a_graph_error(tmp_path_factory, at, length, patch):
    path = tmp_path_factory.mktemp("edit") / "g.yaml"
    path.write_text(GOOD[:at] + patch + GOOD[at + length :])
    try:
        Graph.load(path).validate()
    except GraphError as error:
        assert "g.yaml" in str(error)


@pytest.mark.parametrize(
    "path", [*bundled_graphs().values(), *ROOT.glob("examples/*/*.yaml")], ids=lambda path: path.name
)
def test_shipped_graphs_meet_the_schema(path):
    jsonschema.validate(YAML(typ="safe").load(path), graph_schema())
    assert Graph.load(path)._document.content["doc"]


@pytest.mark.parametrize(
    ("old", "new"), [("$size", "2"), ("window:", "widow:"), ("pose: t", "post: t"), ("scgp", "scpg")]
)
def test_the_schema_catches_mistakes(old, new):
    validator = jsonschema.Draft202012Validator(graph_schema())
    assert validator.is_valid(YAML(typ="safe").load(GOOD))
    assert not validator.is_valid(YAML(typ="safe").load(GOOD.replace(old, new)))


def test_a_mistake_in_wiring_an_include_is_placed_in_the_users_file(tmp_path):
    text = "leadline: 1\ninputs: {depth: Depth}\nnodes:\n  slam: {use: beacon-slam, in: {range: depth}}\n"
    assert all(line.startswith("g.yaml:4: ") for line in problem(tmp_path, text).splitlines())


@pytest.mark.parametrize(
    ("first", "second", "source", "words"),
    [
        ("sub", "top", "[d, {from: b, feedback: true}]", "feedback loop across the cut"),
        ("top", "sub", "d", "against the order of `hosts`"),
        ("sub", "tpo", "d", "did you mean 'top'?"),
    ],
)
def test_a_cut_that_cannot_work_is_refused(tmp_path, first, second, source, words):
    text = f"""
        leadline: 1
        hosts: {{sub: null, top: 5600}}
        inputs: {{d: Depth}}
        nodes:
          a: {{use: throttle, with: {{interval: 1}}, in: {source}, host: {first}}}
          b: {{use: throttle, with: {{interval: 1}}, in: a, host: {second}}}
    """
    assert words in problem(tmp_path, text)
