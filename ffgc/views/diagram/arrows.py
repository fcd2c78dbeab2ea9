"""A message: a small arrow with its number or value. The two directions differ in colour and in head."""

from collections.abc import Sequence

from ffgc.views.diagram.canvas import SMALL_SIZE, Canvas, Point, text_height, text_width
from ffgc.views.diagram.sketch import Note

_FORWARD, _BACKWARD = "#0060a8", "#c8480a"
_LENGTH, _UPRIGHT_WIDTH, _PADDING = 15.0, 6.0, 4.0


def notes_size(notes: Sequence[Note], upright: bool) -> Point:
    """The room for notes, one under another."""
    arrow = (_UPRIGHT_WIDTH if upright else _LENGTH) + _PADDING
    widths = [arrow + text_width(note.text, SMALL_SIZE) for note in notes]
    return max(widths, default=0), sum(_height(note, upright) for note in notes)


def draw_notes(canvas: Canvas, notes: Sequence[Note], corner: Point, heading: Point) -> None:
    """`corner` is their top left, and `heading` the unit vector of a forward message."""
    left, top = corner
    upright = not heading[0]
    width = _UPRIGHT_WIDTH if upright else _LENGTH
    for note in notes:
        x, y = left + width / 2, top + _height(note, upright) / 2
        dx, dy = (part * _LENGTH / (2 if note.forward else -2) for part in heading)
        colour, head = (_FORWARD, "normal") if note.forward else (_BACKWARD, "empty")
        canvas.line([(x - dx, y - dy), (x + dx, y + dy)], color=colour, arrowhead=head)
        canvas.text((left + width + _PADDING, y), note.text, colour=colour, start=True)
        top += _height(note, upright)


def _height(note: Note, upright: bool) -> float:
    return max(text_height(note.text, SMALL_SIZE) + 1, (_LENGTH + _PADDING) * upright)
