"""What a user can ask of a diagram."""

import numbers
from collections.abc import Iterable
from typing import NamedTuple

from ffgc.errors import FFGError
from ffgc.options import Options

FORMATS = ("svg", "png", "pdf", "dot")
VIEWS = ("schedule", "messages", "clusters", "network")
DEFAULT_STEPS = 2
SMALL_GRAPH = 40  # With no more nodes than this, the default is to draw them all.
# The fields of Options that can change a picture.
SETTINGS = (
    *("schedule", "damping", "iterations"),
    *("preset", "neurons", "rate", "window", "tolerance", "layout", "kernel", "gains", "headroom", "chip"),
)


class Request(NamedTuple):
    """The arguments of `Model.draw`, as yet unchecked."""

    show: str | Iterable[str] = ()
    steps: int | None = None
    full: bool = False
    options: Options = Options()


def read_views(show: str | Iterable[str]) -> set[str]:
    views = list(show) if isinstance(show, Iterable) and not isinstance(show, str) else [show]
    for view in views:
        if view not in VIEWS:
            raise FFGError(f"a diagram cannot show {view!r}", hint=f"choose from {', '.join(VIEWS)}")
    if "network" in views and len(set(views)) > 1:
        raise FFGError("the network is a picture of its own", hint="draw it apart from the other views")
    return set(views)


def read_steps(steps: int | None, full: bool, nodes: int) -> int | None:
    """The steps to draw at each end of a graph of so many nodes, or None for all."""
    if steps is None:
        return None if full or nodes <= SMALL_GRAPH else DEFAULT_STEPS
    if full:
        raise FFGError("a full diagram has every step", hint="give steps or full, not both")
    if not isinstance(steps, numbers.Integral) or isinstance(steps, bool) or steps < 1:
        raise FFGError(f"steps cannot be {steps!r}", hint="give a whole number from 1 up")
    return int(steps)
