"""An order of the factors that keeps few variables alive at once, however the loops were written."""

from typing import NamedTuple

import numpy as np

from ffgc.arrays import Ints, integers
from ffgc.inference.kalman.greedy import greedy_order
from ffgc.inference.kalman.mentions import Mentions
from ffgc.ir.factors import Unrolled


class Order(NamedTuple):
    factors: Ints
    first: Ints  # By variable: the positions in `factors` between which it is alive, or -1.
    last: Ints
    asked: Ints  # By query: its variable.
    after: Ints  # By query: the position after which it is answered, or -1 if it is unconstrained.
    filtered: Ints  # By query: 1 if it must not see later factors.


def order_factors(model: Unrolled, table: Mentions) -> Order:
    count = len(model.factors)
    asked = integers([query.variable for query in model.queries])
    times = integers([query.time for query in model.queries])
    filtered = times < count

    def arranged(factors: Ints, ends: Ints) -> Order:
        first, last = table.lives(factors)
        after = np.where(filtered, ends - 1, first[asked])
        after[(first[asked] < 0) | (first[asked] > after) | (table.first[asked] >= times)] = -1
        np.maximum.at(last, asked, after)
        return Order(factors, first, last, asked, after, filtered.astype(np.intp))

    order = arranged(np.arange(count) if filtered.any() else _constraints_first(table), times)
    widest = np.bincount(table.factors, table.sizes[table.variables]).max(initial=0)
    if _width(order, table.sizes) <= 2 * widest:
        return order
    early: dict[int, list[int]] = {}
    useful = filtered & (order.after >= 0)
    for time, variable in zip(times[useful].tolist(), asked[useful].tolist(), strict=True):
        early.setdefault(time, []).append(variable)
    factors, ends = greedy_order(model, table, early)
    other = arranged(integers(factors), integers(ends)[np.searchsorted(sorted(early), times)])
    return min(order, other, key=lambda candidate: _width(candidate, table.sizes))


def _constraints_first(table: Mentions) -> Ints:
    """The order of the text, but with each constraint moved up to where its variables all exist."""
    ready = np.full(len(table.rows), -1)
    np.maximum.at(ready, table.factors, table.first[table.variables])
    return np.argsort(ready, kind="stable")


def _width(order: Order, sizes: Ints) -> int:
    """The most components that are alive between two factors."""
    born, dead = (np.bincount(ends + 1, sizes, len(order.factors) + 1) for ends in (order.first, order.last))
    return int(np.cumsum(born - dead).max())
