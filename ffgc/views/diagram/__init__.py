"""Diagrams of a model and of its network. Graphviz is imported only when one is drawn."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import Loaded
from ffgc.errors import FFGError
from ffgc.files import refuse_foreign, write_file
from ffgc.options import Options
from ffgc.views.diagram.request import read_format, read_steps, read_views

if TYPE_CHECKING:
    from ffgc.views.diagram.canvas import Canvas


def model_svg(loaded: Loaded) -> str:
    """The default diagram, as an <svg> element to put in a page. One that is too large says so instead."""
    from ffgc.views.diagram.compose import notice
    from ffgc.views.diagram.render import inline_svg

    try:
        canvas = _canvas(loaded)
    except FFGError as error:
        canvas = notice(f"Not drawn: {error.message}.")
    return inline_svg(canvas)


def model_dot(
    loaded: Loaded,
    show: str | Iterable[str] = (),
    steps: int | None = None,
    full: bool = False,
    options: Options | None = None,
) -> str:
    return _canvas(loaded, show, steps, full, options).source


def save_diagram(
    loaded: Loaded,
    path: str | os.PathLike[str],
    show: str | Iterable[str] = (),
    steps: int | None = None,
    full: bool = False,
    options: Options | None = None,
) -> None:
    """The ending of `path` gives the format."""
    from ffgc.views.diagram.render import render

    form = read_format(path)
    refuse_foreign(path)
    write_file(path, render(_canvas(loaded, show, steps, full, options), form))


def _canvas(
    loaded: Loaded,
    show: str | Iterable[str] = (),
    steps: int | None = None,
    full: bool = False,
    options: Options | None = None,
) -> "Canvas":
    from ffgc.views.diagram.compose import compose

    views, loaded = read_views(show), fit_model(loaded)
    steps = read_steps(steps, full, len(loaded.forney.nodes))
    return compose(loaded, views, steps, options or Options())
