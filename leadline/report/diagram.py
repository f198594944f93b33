"""The wiring as an SVG drawing: a column for each depth of the graph."""

from html import escape

from leadline.graphs.describe import Box, arrows, boxes
from leadline.graphs.plan import Plan

_WIDTH, _HEIGHT, _COLUMN, _ROW = 128, 38, 178, 56


def _places(plan: Plan) -> dict[Box, tuple[float, float]]:
    feeding: dict[Box, list[Box]] = {box: [] for box in boxes(plan)}
    for arrow in arrows(plan):
        if not arrow.feedback:
            feeding[arrow.end].append(arrow.start)
    depth: dict[Box, int] = {}
    for box, sources in feeding.items():
        depth[box] = 0 if box.role == "input" else 1 + max((depth[source] for source in sources), default=0)
    last = max(depth.values(), default=0)
    depth |= {box: last for box in depth if box.role == "output"}
    columns = [[box for box in depth if depth[box] == number] for number in range(last + 1)]
    rows = max(3, *map(len, columns))
    places: dict[Box, tuple[float, float]] = {}
    for number, column in enumerate(columns):
        if number:
            column.sort(key=lambda box: sum(places[source][1] for source in feeding[box]) / max(len(feeding[box]), 1))
        for index, box in enumerate(column):
            # A lone box leaves the middle line by turns, so that arrows which skip its column do not run behind it.
            row = (index + 0.5) * rows / len(column) if len(column) > 1 else rows * (0.2, 0.8, 0.45)[number % 3]
            places[box] = (4.0 + number * _COLUMN, row * _ROW)
    return places


def wiring_svg(plan: Plan) -> str:
    places, parts = _places(plan), []
    for start, end, label, feedback in arrows(plan):
        (x1, y1), (x2, y2) = places[start], places[end]
        x1, bend = x1 + _WIDTH, 120 if feedback else 45
        sag = 60 if feedback else 0
        curve = f"M{x1},{y1:.0f} C{x1 + bend},{y1 + sag:.0f} {x2 - bend},{y2 + sag:.0f} {x2},{y2:.0f}"
        title = escape(f"{start.name} {label} to {end.name}")
        parts.append(f'<path class="{"feedback" if feedback else "edge"}" d="{curve}"><title>{title}</title></path>')
    for box, (x, y) in places.items():
        radius = 4 if box.role == "node" else 18
        parts.append(
            f'<rect class="{box.role}" x="{x}" y="{y - _HEIGHT / 2:.0f}" '
            f'width="{_WIDTH}" height="{_HEIGHT}" rx="{radius}"/>'
        )
        lines = (
            [("name", box.name, -2), ("use", plan.nodes[box.name].use, 12)]
            if box.role == "node"
            else [("name", box.name, 4)]
        )
        for style, text, drop in lines:
            shown = text if len(text) <= 18 else "…" + text[-17:]
            parts.append(f'<text class="{style}" x="{x + _WIDTH / 2}" y="{y + drop:.0f}">{escape(shown)}</text>')
    width = max((x for x, _ in places.values()), default=0) + _WIDTH + 4
    height = max((y for _, y in places.values()), default=0) + _ROW
    head = '<marker id="head" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" markerHeight="6" orient="auto">'
    return (
        f'<svg viewBox="0 0 {width:.0f} {height:.0f}" style="max-width:{width:.0f}px" '
        'role="img" aria-label="The wiring">'
        f'{head}<path d="M0,0 L8,4 L0,8z" fill="#7b8794"/></marker>{"".join(parts)}</svg>'
    )
