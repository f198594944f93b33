"""The wiring as an SVG drawing: a column for each depth of the graph."""

from html import escape

from leadline.graphs.describe import Box, arrows, boxes
from leadline.graphs.plan import Plan

_WIDTH, _HEIGHT, _COLUMN, _ROW, _LANE = 128, 38, 184, 52, 13

Slot = tuple[Box, int]
"""A box in its own column, or the lane in which its arrows cross a later column."""


def _layout(plan: Plan) -> tuple[dict[Box, int], dict[Slot, float]]:
    """The column of each box, and the height of each slot."""
    forward = [arrow for arrow in arrows(plan) if not arrow.feedback]
    feeding: dict[Box, list[Box]] = {box: [] for box in boxes(plan)}
    for arrow in forward:
        feeding[arrow.end].append(arrow.start)
    depth: dict[Box, int] = {}
    for box, sources in feeding.items():
        depth[box] = 0 if box.role == "input" else 1 + max((depth.get(source, 0) for source in sources), default=0)
    last = max(depth.values(), default=0)
    depth |= {box: last for box in depth if box.role == "output"}
    reach = dict(depth)
    for arrow in forward:
        reach[arrow.start] = max(reach[arrow.start], depth[arrow.end] - 1)
    heights: dict[Slot, float] = {}
    for column in range(last + 1):
        wanted = {}
        for box in depth:
            if depth[box] <= column <= reach[box]:
                before = [heights.get((b, column - 1), 0.0) for b in (feeding[box] if depth[box] == column else [box])]
                wanted[box] = sum(before) / max(len(before), 1)
        sizes = {box: _ROW if depth[box] == column else _LANE for box in sorted(wanted, key=wanted.__getitem__)}
        top = -sum(sizes.values()) / 2
        for box, size in sizes.items():
            heights[box, column], top = top + size / 2, top + size
    highest = min(heights.values(), default=0.0)
    return depth, {slot: height - highest + _ROW / 2 for slot, height in heights.items()}


def _curve(x1: float, y1: float, x2: float, y2: float, bend: float = 28, sag: float = 0) -> str:
    return f" C{x1 + bend:.0f},{y1 + sag:.0f} {x2 - bend:.0f},{y2 + sag:.0f} {x2:.0f},{y2:.0f}"


def wiring_svg(plan: Plan) -> str:
    depth, heights = _layout(plan)
    places, parts = {box: (4.0 + column * _COLUMN, heights[box, column]) for box, column in depth.items()}, []
    for start, end, label, feedback in arrows(plan):
        x, y = places[start][0] + _WIDTH, places[start][1]
        path = f"M{x:.0f},{y:.0f}"
        for column in () if feedback else range(depth[start] + 1, depth[end]):
            left, lane = 4.0 + column * _COLUMN, heights[start, column]
            path += _curve(x, y, left, lane) + f" h{_WIDTH}"
            x, y = left + _WIDTH, lane
        path += _curve(x, y, *places[end], *((120, 70) if feedback else ()))
        title = escape(f"{start.name} {label} to {end.name}")
        parts.append(f'<path class="{"feedback" if feedback else "edge"}" d="{path}"><title>{title}</title></path>')
    for box, (x, y) in places.items():
        radius = 4 if box.role == "node" else 18
        parts.append(
            f'<rect class="{box.role}" data-name="{escape(box.name)}" x="{x}" y="{y - _HEIGHT / 2:.0f}" '
            f'width="{_WIDTH}" height="{_HEIGHT}" rx="{radius}"/>'
        )
        lines = (
            [("name", box.name, -2), ("use", plan.nodes[box.name].use, 12)]
            if box.role == "node"
            else [("name", box.name, 4)]
        )
        for style, text, drop in lines:
            shown = text if len(text) <= 17 else text[:16] + "…"
            parts.append(f'<text class="{style}" x="{x + _WIDTH / 2}" y="{y + drop:.0f}">{escape(shown)}</text>')
    width = max((x for x, _ in places.values()), default=0) + _WIDTH + 4
    height = max(heights.values(), default=0) + _ROW
    head = '<marker id="head" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" markerHeight="6" orient="auto">'
    return (
        f'<svg viewBox="0 0 {width:.0f} {height:.0f}" style="max-width:{width:.0f}px" '
        'role="img" aria-label="The wiring">'
        f'{head}<path d="M0,0 L8,4 L0,8z" fill="#7b8794"/></marker>{"".join(parts)}</svg>'
    )
