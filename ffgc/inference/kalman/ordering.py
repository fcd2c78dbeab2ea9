"""An elimination order: one that keeps few variables alive at once, however the loops were written.

A definition changes no other belief, so it may move past a filter statement. A constraint stays in its
*epoch*: the stretch of the text between two filter statements.
"""

import bisect
import heapq
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Ints, Mask, integers
from ffgc.ir.incidence import Incidence

_FEW = 6  # So few factors need no reordering.


class Order(NamedTuple):
    factors: Ints
    first: Ints  # By variable: the positions in `factors` between which it is alive, or -1.
    last: Ints
    asked: Ints  # By query: its variable.
    after: Ints  # By query: the position after which it is answered, or -1 if it is unconstrained.
    filtered: Mask  # By query: whether it must not see later factors.
    width: int  # The most components that are alive between two factors.


def order_factors(table: Incidence, asked: Ints, times: Ints) -> Order:
    """Each query asks for a variable, given that many of the table's factors."""
    count = len(table)
    filtered = times < count

    def arranged(factors: Ints, ends: Ints) -> Order:
        first, last = table.lives(factors)
        after = np.where(filtered, ends - 1, first[asked])
        after[(first[asked] < 0) | (first[asked] > after) | (table.first[asked] >= times)] = -1
        np.maximum.at(last, asked, after)
        born, dead = (np.bincount(ends + 1, table.sizes, count + 1) for ends in (first, last))
        return Order(factors, first, last, asked, after, filtered, int(np.cumsum(born - dead).max()))

    order = arranged(np.arange(count) if filtered.any() else _constraints_first(table), times)
    widest = np.bincount(table.factors, table.sizes[table.variables]).max(initial=0)
    if order.width <= 2 * widest:
        return order
    early: dict[int, list[int]] = {}
    useful = filtered & (order.after >= 0)
    for time, variable in zip(times[useful].tolist(), asked[useful].tolist(), strict=True):
        early.setdefault(time, []).append(variable)
    factors, ends = _greedy_order(table, early)
    other = arranged(integers(factors), integers(ends)[np.searchsorted(sorted(early), times)])
    return min(order, other, key=lambda candidate: candidate.width)


def _constraints_first(table: Incidence) -> Ints:
    """The order of the text, but with each constraint moved up to where its variables all exist."""
    ready = np.full(len(table.rows), -1)
    np.maximum.at(ready, table.factors, table.first[table.variables])
    return np.argsort(ready, kind="stable")


def _greedy_order(table: Incidence, early: dict[int, list[int]]) -> tuple[list[int], list[int]]:
    """`early` has the variables asked for at each filter time. Gives the order, and where each epoch ends."""
    mentions = [
        [used[-1], *used[:-1]] if target >= 0 else used  # With the target first.
        for used, target in zip(table.as_lists(), table.targets.tolist(), strict=True)
    ]
    defines = table.defines.tolist()
    sources = np.full(len(table.sizes), -1)
    sources[table.targets[table.defines]] = np.flatnonzero(table.defines)
    source = sources.tolist()  # By variable: the factor that defines it.
    order: list[int] = []
    ends, born = [], [False] * len(source)
    for epoch in _epochs(mentions, defines, source, early) if early else [list(range(len(mentions)))]:
        if len(epoch) > _FEW:
            order += _narrow(epoch, mentions, defines, source, born)
        else:
            order += epoch
            for number in epoch:
                for variable in mentions[number]:
                    born[variable] = True
        ends.append(len(order))
    return order, ends


def _epochs(
    mentions: list[list[int]],
    defines: list[bool],
    source: list[int],
    early: dict[int, list[int]],
) -> list[list[int]]:
    """A definition waits until something needs it. One that nothing needs follows its parents at once."""
    times = sorted(early)
    never = len(times) + 1
    epoch = [never if defined else bisect.bisect(times, number) for number, defined in enumerate(defines)]
    wanted = [never] * len(source)  # By variable.
    for rank in range(len(times) - 1, -1, -1):
        for variable in early[times[rank]]:
            wanted[variable] = rank

    def postpone_definitions() -> None:
        for number in range(len(epoch) - 1, -1, -1):
            used = mentions[number]
            if defines[number] and wanted[used[0]] < never:
                epoch[number] = wanted[used[0]]
            for variable in used:
                if epoch[number] < wanted[variable]:
                    wanted[variable] = epoch[number]

    postpone_definitions()
    if never in epoch:
        for number, used in enumerate(mentions):
            if epoch[number] == never:
                # A flat parent that nothing constrains can come no sooner than the text has it.
                own = bisect.bisect(times, number)
                ready = [epoch[source[v]] if source[v] >= 0 else min(wanted[v], own) for v in used[1:]]
                epoch[number] = max(ready, default=0)
        postpone_definitions()
    found: list[list[int]] = [[] for _ in range(never)]
    for number, rank in enumerate(epoch):
        found[rank].append(number)
    return found


def _narrow(
    epoch: list[int], mentions: list[list[int]], defines: list[bool], source: list[int], born: list[bool]
) -> list[int]:
    """Greedily: work on the live variable with the fewest factors left, and the newest among equals."""
    uses: dict[int, list[int]] = {}
    waiting = dict.fromkeys(epoch, 0)  # Of each factor still to place: its variables that are not yet born.
    for number in reversed(epoch):
        for variable in mentions[number]:
            if variable in uses:
                uses[variable].append(number)
            else:
                uses[variable] = [number]
            if not born[variable]:
                waiting[number] += 1
    left = {variable: len(numbers) for variable, numbers in uses.items()}
    heap = [(left[variable], 0, variable) for variable in uses if born[variable]]
    heapq.heapify(heap)
    order: list[int] = []
    touched: set[int] = set()

    def place(number: int) -> None:
        ready = [number]
        del waiting[number]
        for number in ready:
            order.append(number)
            for variable in mentions[number]:
                left[variable] -= 1
                touched.add(variable)
                if not born[variable]:
                    born[variable] = True
                    for other in reversed(uses[variable]):
                        if other in waiting:
                            waiting[other] -= 1
                            if not waiting[other] and not defines[other]:
                                del waiting[other]
                                ready.append(other)

    starts = iter(epoch)
    while waiting:
        while heap and left[heap[0][2]] != heap[0][0]:
            heapq.heappop(heap)
        if heap:
            pending = uses[heap[0][2]]
            while pending[-1] not in waiting:
                pending.pop()
            stack = [pending[-1]]
        else:
            stack = [next(number for number in starts if number in waiting)]
        while stack:
            number = stack[-1]
            if number not in waiting:
                stack.pop()
                continue
            depth = len(stack)
            for variable in reversed(mentions[number]):
                if not born[variable] and source[variable] not in (-1, number):
                    stack.append(source[variable])
            if len(stack) == depth:
                place(stack.pop())
        for variable in touched:
            if left[variable]:
                heapq.heappush(heap, (left[variable], -len(order), variable))
        touched.clear()
    return order
