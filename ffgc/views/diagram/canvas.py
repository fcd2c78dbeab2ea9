"""Boxes, lines and text at fixed places, as DOT. Lengths are in points, and y grows downwards."""

import itertools
import math
import unicodedata
from collections.abc import Sequence

import graphviz

from ffgc.errors import printable
from ffgc.files import MARK

Point = tuple[float, float]

INK, GREY = "black", "#5f6670"
NAME_SIZE, SMALL_SIZE, LINE_HEIGHT = 11, 9, 13
_FONT = "DejaVu Sans,Verdana,sans-serif"
_ARROW_SIZE, _ARROW_LENGTH = 0.55, 7.0
_SPARE = 1.05
_HINTING = 1.05  # Graphviz rounds each glyph to whole pixels.


def text_width(text: str, size: float) -> float:
    """An estimate for DejaVu Sans, so that the layout does not depend on the installed fonts."""

    def ems(character: str) -> float:
        if character in " .,:;ijl|'·":
            return 0.32
        if character in "[]()frt-²":
            return 0.40
        if character in "mwMW=×−+…" or unicodedata.east_asian_width(character) in "WF":
            return 1.0 if character.isalpha() or character == "…" else 0.84
        if "\u0900" <= character < "\u1d00":  # The scripts of South and South-East Asia, which DejaVu lacks.
            return 1.15
        return 0.72 if character.isupper() else 0.63

    return _HINTING * size * max(sum(map(ems, line)) for line in text.split("\n"))


def text_height(text: str, size: float) -> float:
    return 1.25 * size * (text.count("\n") + 1)


class Canvas:
    def __init__(self) -> None:
        self.left = self.right = self.top = self.bottom = 0.0
        self._names = (f"t{number}" for number in itertools.count())
        # The nop2 engine keeps every position as given.
        self._dot = graphviz.Digraph(
            "ffgc",
            comment=MARK,
            graph_attr={"layout": "nop2", "bgcolor": "white", "pad": "0.15"},
            node_attr={"shape": "plain", "fontname": _FONT, "fontsize": str(SMALL_SIZE), "color": INK},
            edge_attr={"arrowsize": str(_ARROW_SIZE), "color": INK},
        )

    @property
    def source(self) -> str:
        return str(self._dot.source)

    def box(self, name: str, at: Point, size: Point, label: str = "", **style: str) -> None:
        width, height = (f"{length / 72:.3f}" for length in size)
        style = {"shape": "box", "fixedsize": "shape", "width": width, "height": height} | style
        self._dot.node(name, _literal(label), pos=_place(at), **style)
        self._cover(at, size)

    def text(
        self, at: Point, text: str, size: int = SMALL_SIZE, colour: str = INK, start: bool = False
    ) -> None:
        """Text centred on `at`, or that starts there."""
        width, height = text_width(text, size), text_height(text, size)
        style = {} if size == SMALL_SIZE else {"fontsize": str(size)}
        if start:  # Against the side of a box that is surely wide enough, whatever the font.
            width *= _SPARE
            at = (at[0] + width / 2, at[1])
            style |= {"shape": "none", "margin": "0", "width": f"{width / 72:.3f}", "height": "0"}
        self._dot.node(next(self._names), _literal(text, start), pos=_place(at), fontcolor=colour, **style)
        self._cover(at, (width, height))

    def line(
        self, points: Sequence[Point], ends: tuple[str, str] | None = None, arrow: bool = True, **style: str
    ) -> None:
        """Straight pieces through `points`, between the boxes named by `ends` if there are any."""
        if ends is None:
            ends = (next(self._names),) * 2
            self._dot.node(ends[0], "", pos=_place(points[0]))
        for point in points:
            self._cover(point, (0, 0))
        *path, tip = points
        if arrow:
            share = _ARROW_LENGTH / math.dist(path[-1], tip)
            path.append((tip[0] + share * (path[-1][0] - tip[0]), tip[1] + share * (path[-1][1] - tip[1])))
        else:
            path.append(tip)
            style["arrowhead"] = "none"
        curve = [path[0], *(point for a, b in itertools.pairwise(path) for point in (a, b, b))]
        self._dot.edge(*ends, pos=f"e,{_place(tip)} " * arrow + " ".join(map(_place, curve)), **style)

    def _cover(self, at: Point, size: Point) -> None:
        self.left, self.right = min(self.left, at[0] - size[0] / 2), max(self.right, at[0] + size[0] / 2)
        self.top, self.bottom = min(self.top, at[1] - size[1] / 2), max(self.bottom, at[1] + size[1] / 2)


def _place(point: Point) -> str:
    return f"{round(point[0], 1) + 0.0:.10g},{round(-point[1], 1) + 0.0:.10g}"


def _literal(text: str, flush: bool = False) -> str:
    """Graphviz would read backslashes, entities and an outer <…> as markup."""
    lines = list(map(graphviz.escape, printable(text).replace("&", "&amp;").split("\n")))
    return str(graphviz.nohtml(r"\l".join([*lines, ""]) if flush else r"\n".join(lines)))
