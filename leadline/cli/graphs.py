"""Commands that look at graphs and operators, and run nothing."""

import json
from pathlib import Path
from typing import Annotated

import typer

from leadline.cli.options import GraphName, Sets, settings
from leadline.cli.terminal import console, say, show_table
from leadline.errors import LeadlineError, suggest
from leadline.graphs import describe
from leadline.graphs.graph import Graph
from leadline.graphs.loader import read_document
from leadline.graphs.registry import bundled_graphs, find_operator
from leadline.graphs.schema import graph_schema
from leadline.operators.contract import Component
from leadline.operators.ekf.stage import Stage


def validate(graph: GraphName, sets: Sets = None) -> None:
    """Check a graph without running it."""
    plan = Graph.load(graph)._plan(settings(sets))
    say(f"{graph} is valid: {len(plan.inputs)} inputs, {len(plan.nodes)} nodes, {len(plan.outputs)} outputs")


def graphs() -> None:
    """List the bundled graphs."""
    documents = {name: read_document(name).content for name in bundled_graphs()}
    rows = ((name, content.get("doc", ""), ", ".join(content.section("params"))) for name, content in documents.items())
    show_table(("graph", "what it does", "parameters"), rows, 3)


def operators(
    name: Annotated[str | None, typer.Argument(help="A name as in `use:`, such as scgp or my_ops.py:Class.")] = None,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the full reference as Markdown.")] = False,
) -> None:
    """List the operators and EKF stages, or give one's ports and parameters."""
    known = describe.known_operators() if name is None else {name: find_operator(name, Path())}
    if not all(isinstance(kind, type) and issubclass(kind, Component) for kind in known.values()):
        raise LeadlineError(f"{name} is not a subclass of leadline.Operator or leadline.Stage, so it declares nothing")
    if markdown:
        print("\n".join(describe.reference(*item) for item in known.items()), end="")
    elif name:
        from rich.markdown import Markdown

        console().print(Markdown(describe.reference(name, known[name])))
    else:
        rows = (
            (key, "stage" if issubclass(kind, Stage) else "node", describe.summary_of(kind))
            for key, kind in known.items()
        )
        show_table(("name", "kind", "what it does"), rows, 3)


def show(
    graph: GraphName,
    sets: Sets = None,
    mermaid: Annotated[bool, typer.Option("--mermaid", help="Print a Mermaid flowchart.")] = False,
) -> None:
    """Print a graph's wiring."""
    plan = Graph.load(graph)._plan(settings(sets))
    say(describe.mermaid(plan) if mermaid else describe.wiring(plan))


def new(
    graph: Annotated[str, typer.Argument(help="The bundled graph to copy.")],
    file: Annotated[Path | None, typer.Argument(help="By default, my-<GRAPH>.yaml.")] = None,
) -> None:
    """Copy a bundled graph to a file, to edit."""
    if graph not in bundled_graphs():
        raise LeadlineError(f"unknown bundled graph '{graph}': {suggest(graph, bundled_graphs())}")
    file = file or Path(f"my-{graph}.yaml")
    if file.exists():
        raise LeadlineError(f"{file} exists: choose another name, or remove it")
    file.write_bytes(bundled_graphs()[graph].read_bytes())
    say(f"Wrote {file}. Edit it, then: leadline validate {file}")


def schema() -> None:
    """Print the JSON Schema of graph files, for editors."""
    print(json.dumps(graph_schema(), indent=2))
