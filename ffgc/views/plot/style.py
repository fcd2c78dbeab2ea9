"""What ffgc's plots share: colours, the figure, and users' text as plain text."""

import functools
import math
from typing import Any

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ffgc.errors import printable
from ffgc.views.figures import Sheet

# The Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
INK, GREY, FAINT = "#1A1A1A", "#5A5A5A", "#BBBBBB"
WIDTH = 9.0  # Inches.
BAND = 2  # Standard deviations on each side of a mean.
MANY = 2000  # Above this many points, an SVG or PDF holds them as an image.
_FONT, _LONGEST = "DejaVu Sans", 32


def new_figure(height: float, width: float = WIDTH) -> Sheet:
    return Sheet(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)


def legible(text: str) -> str:
    """`text` at a length that fits, with an escape for each character that no installed font has."""
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST - 11]}…{text[-10:]}"
    return "".join(c if _font_with(c) else c.encode("unicode_escape").decode() for c in printable(text))


def literal(*texts: str) -> dict[str, Any]:
    """Text properties under which `texts` are drawn as they are written."""
    fonts = {_font_with(c) or _FONT for text in texts for c in text} - {_FONT}
    properties: dict[str, Any] = {"parse_math": False, "usetex": False}
    return properties | ({"fontfamily": [_FONT, *sorted(fonts)]} if fonts else {})


def rounded(value: float, deviation: float, digits: int = 3) -> str:
    """`value` to the decimal place of the last of `digits` digits of `deviation`."""
    if not 0 < deviation < math.inf:
        return f"{value:.12g}"
    places = digits - 1 - math.floor(math.log10(deviation))
    if not (value := round(float(value), places)):
        return "0"
    kept = places + 1 + math.floor(math.log10(abs(value)))
    return f"{value:#.{min(kept, 16)}g}".rstrip(".").replace(".e", "e")


@functools.cache
def _font_with(character: str) -> str | None:
    if character.isascii():
        return _FONT
    upright = (f for f in font_manager.fontManager.ttflist if f.style == "normal" and f.weight == 400)
    for font in sorted(upright, key=lambda font: (font.name != _FONT, font.name)):
        try:
            # Last Resort has a placeholder for every character.
            if "Last Resort" not in font.name and font_manager.get_font(font.fname).get_char_index(
                ord(character)
            ):
                return font.name
        except (OSError, RuntimeError):
            continue  # Removed or damaged since Matplotlib listed it.
    return None
