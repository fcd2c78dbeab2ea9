"""What ffgc's plots share: colours, the figure, and users' text as plain text."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.ticker import AutoLocator

from ffgc.errors import printable
from ffgc.views.fonts import FONT, font_with, warn_of_missing_fonts
from ffgc.views.plot.figures import NotebookFigure

if TYPE_CHECKING:
    from ffgc.inference.approximation import Approximation

# The Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
INK, GREY, FAINT = "#1A1A1A", "#5A5A5A", "#BBBBBB"
WIDTH = 9.0  # Inches.
BAND = 2  # Standard deviations on each side of a mean.
MANY = 2000  # Above this many points, an SVG or PDF holds them as an image.
_LONGEST, _NARROW = 44, 28  # Characters in a name, and along the side of a small panel.


def new_figure(height: float, width: float = WIDTH) -> NotebookFigure:
    return NotebookFigure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    if type(locator := axes.yaxis.get_major_locator()) is AutoLocator:
        # Steps of 2.5 add a digit that comes and goes as the layout resizes a panel, and pushes its name out.
        locator.set_params(steps=[1, 2, 5, 10])


def legible(text: str, longest: int = _LONGEST) -> str:
    """`text` at a length that fits, with an escape for each character that no installed font has."""
    text = printable(text)
    warn_of_missing_fonts(text, "escapes such as \\u6c34", "use other names")
    text = "".join(c if font_with(c) else c.encode("unicode_escape").decode() for c in text)
    return text if len(text) <= longest else f"{text[: longest - 11]}…{text[-10:]}"


def name_axis(axis: Axis, text: str, longest: int = _LONGEST, width: int = _NARROW) -> None:
    """A long name is broken into lines of `width` characters."""
    text = textwrap.fill(legible(text, longest), width)
    axis.set_label_text(text, **literal(text))


def literal(*texts: str) -> dict[str, Any]:
    """Text properties under which `texts` are drawn as they are written."""
    fonts = {font_with(c) or FONT for text in texts for c in text} - {FONT}
    properties: dict[str, Any] = {"parse_math": False, "usetex": False}
    return properties | ({"fontfamily": [FONT, *sorted(fonts)]} if fonts else {})


def label_legend(legend: Legend, labels: Sequence[str]) -> None:
    """Set afterwards, since Matplotlib would drop a label that starts with an underscore."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **literal(label))


def approximation_note(about: "Approximation | None") -> str:
    """What a plot of a model that is not linear-Gaussian says of itself."""
    if about is None:
        return ""
    if about.converged:
        return f"Approximate, by {about.method}."
    return f"Approximate, by {about.method}. It did not converge in {about.effort}."


def rounded(value: float, deviation: float) -> str:
    """`value` to the decimal place of the third digit of `deviation`."""
    if not 0 < deviation < math.inf:
        return f"{value:.12g}"
    places = 2 - math.floor(math.log10(deviation))
    if not (value := round(float(value), places)):
        return "0"
    kept = places + 1 + math.floor(math.log10(abs(value)))
    return f"{value:#.{min(kept, 16)}g}".rstrip(".").replace(".e", "e")
