"""Painting an arranged Forney graph."""

import itertools
from collections import defaultdict

from ffgc.graph.forney import Kind
from ffgc.views.diagram.annotations import DataNames, caption, draw_notes, notes_size, title
from ffgc.views.diagram.canvas import GREY, INK, NAME_SIZE, SMALL_SIZE, Canvas, Point, text_height, text_width
from ffgc.views.diagram.grid import Arrangement, Cell
from ffgc.views.diagram.sketch import Extra, Sketch, Wire
from ffgc.views.diagram.spacing import Room, Spacing

# The symbol and the side of each mark.
_MARKS: dict[Kind | Extra, tuple[str, float]] = {
    Kind.GAUSSIAN: ("N", 30),
    Kind.EQUALITY: ("=", 20),
    Kind.ADDITION: ("+", 20),
    Kind.GAIN: ("×", 20),
    Kind.DATA: ("", 8),
    Kind.FUNCTION: (",", 20),  # Where it only joins two arguments. A named one is as wide as its name.
    Kind.LIKELIHOOD: ("", 30),
    Extra.GAP: ("···", 26),
    Extra.OPEN: ("", 0),
    Extra.BEND: ("", 0),
}
_UP, _DOWN, _LEFT, _RIGHT = (0, -1), (0, 1), (-1, 0), (1, 0)
_MARGIN = 4.0  # Between text and what it belongs to.
_NAME_HEIGHT = text_height("", NAME_SIZE)


def paint_graph(
    canvas: Canvas,
    sketch: Sketch,
    grid: Arrangement,
    fills: dict[int, str],
    tags: dict[int, str],
    names: DataNames,
) -> None:
    """`fills` colours the nodes of some factors, and `tags` adds a line to the caption of each one's last."""
    painter = _Painter(canvas, sketch, grid, tags, names)
    for mark in grid.cells:
        painter.measure_mark(mark)
    for wire in sketch.wires:
        painter.measure_wire(wire)
    painter.spacing.settle()
    for mark in sorted(grid.cells, key=grid.cells.__getitem__):
        painter.draw_mark(mark, fills)
    for wire in sketch.wires:
        painter.draw_wire(wire)


def _heading(start: Cell, end: Cell) -> Cell:
    return (end[0] > start[0]) - (end[0] < start[0]), (end[1] > start[1]) - (end[1] < start[1])


class _Painter:
    def __init__(
        self, canvas: Canvas, sketch: Sketch, grid: Arrangement, tags: dict[int, str], names: DataNames
    ) -> None:
        self.canvas, self.sketch, self.grid, self.spacing = canvas, sketch, grid, Spacing()
        self._captions = {node: text for node in sketch.nodes if (text := caption(sketch.graph, node, names))}
        own = {node: sketch.graph.nodes[node] for node in sorted(sketch.nodes)}
        lasts = {about.factor: node for node, about in own.items() if not (about.inserted or about.observed)}
        for factor in tags.keys() & lasts.keys():
            self._captions[lasts[factor]] = f"{self._captions.get(lasts[factor], '')}\n{tags[factor]}".strip()
        self._titles = {
            node: title(sketch.graph.model.factors[about.factor], about.kind)
            for node, about in own.items()
            if about.kind in (Kind.FUNCTION, Kind.LIKELIHOOD) and about.value is not None
        }
        self._wired: dict[int, set[Cell]] = defaultdict(set)  # The sides of each mark that have a wire.
        for wire, route in grid.routes.items():
            self._wired[wire.tail].add(_heading(route[0], route[1]))
            self._wired[wire.head].add(_heading(route[-1], route[-2]))

    def measure_mark(self, mark: int) -> None:
        (column, row), (across, up) = self.grid.cells[mark], self._halves(mark)
        self.spacing.reserve(column, 2 * row, Room(across, across, up, up))
        if mark in self._captions:
            (dx, dy), (width, height) = self._caption_box(mark)
            room = Room(width / 2 - dx, width / 2 + dx, height / 2 - dy, height / 2 + dy)
            self.spacing.reserve(column, 2 * row, room)

    def measure_wire(self, wire: Wire) -> None:
        spacing, route = self.spacing, self.grid.routes[wire]
        for (column, row), (other_column, other_row) in map(sorted, itertools.pairwise(route)):
            if column == other_column:
                for line in range(2 * row, 2 * other_row + 1):
                    spacing.reserve(column, line, Room())
            else:
                spacing.reserve_after(column, 2 * row, 0)
        column, line, heading = self._text_place(wire)
        name = text_width(wire.name, NAME_SIZE)
        width, height = notes_size(wire.notes, upright=line % 2 == 1)
        if heading[0]:
            spacing.reserve_after(column, line, max(name, width) + 4 * _MARGIN)
            spacing.reserve(
                column, line, Room(0, 0, (_NAME_HEIGHT + 3) * bool(name), height and height + _MARGIN)
            )
        elif name or width:
            half = (height + _NAME_HEIGHT * bool(name)) / 2 + 2 * _MARGIN
            spacing.reserve(column, line, Room(0, max(name, width) + 2 * _MARGIN, half, half))

    def draw_mark(self, mark: int, fills: dict[int, str]) -> None:
        kind, (x, y) = self._kind(mark), self._point(self.grid.cells[mark])
        symbol, (across, up) = self._titles.get(mark, _MARKS[kind][0]), self._halves(mark)
        style = (
            {"fontsize": str(NAME_SIZE if mark in self._titles and len(symbol) > 1 else 14)} if symbol else {}
        )
        if isinstance(kind, Extra):
            style["shape"] = "none"
        else:
            node = self.sketch.graph.nodes[mark]
            fill = "white" if node.inserted else fills.get(node.factor, "white")
            style |= {"style": "filled", "fillcolor": INK if kind is Kind.DATA else fill}
        self.canvas.box(self._name(mark), (x, y), (2 * across, 2 * up), symbol, **style)
        if mark in self._captions:
            (dx, dy), _ = self._caption_box(mark)
            colour = INK if self.sketch.graph.nodes[mark].observed else GREY
            self.canvas.text((x + dx, y + dy), self._captions[mark], colour=colour)

    def draw_wire(self, wire: Wire) -> None:
        route = self.grid.routes[wire]
        points = list(map(self._point, route))
        for end, inner, mark in ((0, 1, wire.tail), (-1, -2, wire.head)):
            (x, y), (dx, dy) = points[end], _heading(route[end], route[inner])
            across, up = self._halves(mark)
            points[end] = (x + dx * across, y + dy * up)
        style = {"penwidth": "1.8"} if self.sketch.size(wire) > 1 else {}
        ends = (self._name(wire.tail), self._name(wire.head))
        self.canvas.line(points, ends, self._kind(wire.head) is not Extra.BEND, **style)

        column, line, heading = self._text_place(wire)
        width, height = notes_size(wire.notes, upright=line % 2 == 1)
        x, y = self.spacing.x[column], self.spacing.y[line]
        if heading[0]:
            x = self.spacing.middle_after(column, line)
            name, corner = (x, y - 3 - _NAME_HEIGHT / 2), (x - width / 2, y + _MARGIN)
        else:
            x += 1.5 * _MARGIN
            name, corner = (x, y - height / 2), (x, y - (height - _NAME_HEIGHT * bool(wire.name)) / 2)
        if wire.name:
            self.canvas.text(name, wire.name, NAME_SIZE, start=not heading[0])
        draw_notes(self.canvas, wire.notes, corner, heading)

    def _text_place(self, wire: Wire) -> tuple[int, int, Cell]:
        """The column and line for a wire's text, near its tail, and the wire's heading there."""
        start, end = self.grid.routes[wire][:2]
        heading = _heading(start, end)
        return min(start[0], end[0]), 2 * start[1] + heading[1], heading

    def _caption_box(self, mark: int) -> tuple[Point, Point]:
        """The offset and size of a caption, on a side with no wire."""
        wired, text = self._wired[mark], self._captions[mark]
        sides = (_DOWN, _UP, _RIGHT, _LEFT) if wired == {_UP} else (_UP, _RIGHT, _DOWN, _LEFT)
        dx, dy = next(side for side in sides if side not in wired)
        width, height = text_width(text, SMALL_SIZE), text_height(text, SMALL_SIZE)
        reach = self._halves(mark)[dx == 0] + _MARGIN
        return (dx * (reach + width / 2), dy * (reach - 1 + height / 2)), (width, height)

    def _kind(self, mark: int) -> Kind | Extra:
        return self.sketch.extras[mark] if mark < 0 else self.sketch.graph.nodes[mark].kind

    def _halves(self, mark: int) -> Point:
        """Of a mark's width and height."""
        side = _MARKS[self._kind(mark)][1]
        width = text_width(self._titles[mark], NAME_SIZE) + 3 * _MARGIN if mark in self._titles else 0
        return max(side, width) / 2, side / 2

    def _name(self, mark: int) -> str:
        return f"n{mark}" if mark >= 0 else f"{self._kind(mark).value}{-mark}"

    def _point(self, cell: Cell) -> Point:
        return self.spacing.x[cell[0]], self.spacing.y[2 * cell[1]]
