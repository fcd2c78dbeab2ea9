"""The order in which a forward pass meets the factors. Each function gives the rank of every factor."""

import numpy as np

from ffgc.arrays import Ints, is_uniform
from ffgc.inference.kalman.ordering import order_factors
from ffgc.ir.incidence import Incidence
from ffgc.ir.model import IR


def order_for_infer(model: IR) -> Ints:
    """The filter's own order, in which each observation comes as soon as its variables exist."""
    nothing = np.zeros(0, np.intp)
    return np.argsort(order_factors(Incidence.of(model), nothing, nothing).factors)


def order_for_filter(model: IR) -> Ints:
    """The order of the text, as in a stream.

    The exception is a loop that only defines variables, with their observations in a later loop. Each of
    its factors waits until something needs it, or every function there would be linearised at the prior.
    """
    table, count = Incidence.of(model), model.factor_count
    events = np.sort(
        np.append(np.flatnonzero(~table.defines), model.queries.times[model.queries.inferred :] - 0.5)
    )
    waits = np.zeros(count, bool)
    for block, numbers in zip(model.blocks, model.numbers, strict=True):
        if block.steps is not None and not is_uniform(block.steps):
            first, last = (
                np.searchsorted(events, numbers.min()),
                np.searchsorted(events, numbers.max(), "right"),
            )
            waits[numbers] = first == last
    places = np.arange(count, dtype=float)
    if any(block.curve and waits[own].any() for block, own in zip(model.blocks, model.numbers, strict=True)):
        needed = np.full(len(model.variables), float(count))
        np.minimum.at(needed, model.queries.variables, model.queries.times - 0.5)
        for number, mentions in reversed(list(enumerate(table.as_lists()))):
            if waits[number]:
                places[number] = needed[mentions[-1]]
            needed[mentions] = np.minimum(needed[mentions], places[number])
    return np.argsort(np.argsort(places, kind="stable"))
