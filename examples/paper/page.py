"""Filling in the page's template, and writing it with its figures."""

import io
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import ffgc
from examples.paper import nodes, regression, reported
from examples.paper.trials import PRESETS, Array
from ffgc.files import write_file
from ffgc.spiking.stdp import load_weights
from ffgc.spiking.stdp.training import LEARNING_RATE

_PIXELS, _COLOURS = 1260, 96  # A palette makes a chart about a third of the size.
_NOTHING = "–"


def render(**measured: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"number": _number, "spread": _spread, "rms": _rms}
    return environment.get_template("page.md.jinja").render(
        measured,
        defaults=ffgc.Options(),
        nodes=nodes,
        regression=regression,
        reported=reported,
        presets=PRESETS,
        learning_rate=LEARNING_RATE,
        shipped=load_weights(),
        allclose=np.allclose,
    )


def _number(value: float, form: str) -> str:
    return format(value, f"z{form}" if form[0] != "+" else f"+z{form[1:]}").replace("-", "−")


def _spread(values: Array, form: str) -> str:
    """The mean and the standard deviation over the seeds."""
    if len(values) < 2:
        return _number(values.item(), form) if len(values) else _NOTHING
    return f"{_number(values.mean(), form)} ± {_number(values.std(ddof=1), form.lstrip('+'))}"


def _rms(values: Array, form: str) -> str:
    return _number(np.sqrt(np.mean(values**2)), form) if values.size else _NOTHING


def write(folder: Path, text: str, figures: dict[str, Figure]) -> Path:
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        write_file(folder / "images" / f"paper-{name}.png", _small_png(figure))
    write_file(folder / "paper.md", text)
    return folder / "paper.md"


def _small_png(figure: Figure) -> bytes:
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=_PIXELS / figure.get_figwidth())
    image = Image.open(full).convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
    image.save(small, "png", optimize=True)
    return small.getvalue()
