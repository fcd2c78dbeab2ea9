"""Placing messages on circuits that are reused over time.

An idle circuit is simulated too, so one for each message would make a chain's cost quadratic.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Ints
from ffgc.spiking.lowering.program import Circuit, Program

_MOST_LANES = 128
_FEW_STEPS = 16


@dataclass
class Placement:
    counts: tuple[int, int, int]  # Lanes of each kind of circuit, numbered in that order.
    lanes: Ints  # Of each circuit.
    steps: Ints  # From 1. A step lasts one window, or more while a hard message in it needs them.

    @property
    def length(self) -> int:
        return int(self.steps.max(initial=0))


def place_spatially(program: Program) -> Placement:
    """One lane for each message, which starts as soon as its inputs are ready."""
    members = [np.flatnonzero(program.kinds == kind) for kind in Circuit]
    counts = [max(1, len(group)) for group in members]
    lanes = np.zeros(len(program), dtype=np.int64)
    for kind, group in enumerate(members):
        lanes[group] = sum(counts[:kind]) + np.arange(len(group))
    steps = np.repeat(np.arange(1, len(program.levels)), np.diff(program.levels))
    return Placement((counts[0], counts[1], counts[2]), lanes, steps)


def place_on_lanes(program: Program, most_additions: int = _MOST_LANES) -> Placement:
    """List scheduling, with the messages on the longest remaining path first."""
    # Enough lanes that the depth, not the queue, sets the time. Powers of two, so that builds are reused.
    work = np.bincount(program.kinds, minlength=3) / max(1.25 * len(program.levels), _FEW_STEPS)
    width = 2
    while width < min(work[:2].max(), _MOST_LANES):
        width *= 2
    equalities, additions, relays = (width if amount > 2 else 2 for amount in work.tolist())
    counts = (equalities, min(additions, most_additions), 2 * relays)

    needs, kinds = program.needs, program.kinds.tolist()
    readers: list[list[int]] = [[] for _ in needs]
    heights = [0] * len(needs)
    for circuit in reversed(range(len(needs))):
        for need in needs[circuit]:
            readers[need].append(circuit)
            heights[need] = max(heights[need], heights[circuit] + 1)
    waiting = [len(need) for need in needs]
    ready: list[list[tuple[int, int]]] = [[], [], []]
    lanes, steps = [0] * len(needs), [0] * len(needs)
    freed, step = [circuit for circuit, count in enumerate(waiting) if not count], 0
    while freed or any(ready):
        for circuit in freed:
            heapq.heappush(ready[kinds[circuit]], (-heights[circuit], circuit))
        freed, step = [], step + 1
        for kind, queue in enumerate(ready):
            for lane in range(min(counts[kind], len(queue))):
                _, circuit = heapq.heappop(queue)
                lanes[circuit], steps[circuit] = sum(counts[:kind]) + lane, step
                for reader in readers[circuit]:
                    waiting[reader] -= 1
                    if not waiting[reader]:
                        freed.append(reader)
    return Placement(counts, np.array(lanes, dtype=np.int64), np.array(steps, dtype=np.int64))
