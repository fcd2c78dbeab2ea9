"""Sorting recorded spikes by the message that they served."""

from dataclasses import dataclass

import numpy as np

from ffgc.errors import Span
from ffgc.language.factors import Array
from ffgc.spiking.design import Design
from ffgc.spiking.loading import Arrays
from ffgc.spiking.program import Circuit, Ints


@dataclass
class Train:
    """The spikes of one population: which neuron, in the order of their labels, and when."""

    size: int
    neurons: Ints
    times: Array  # Seconds from the start of the run.


@dataclass
class Raster:
    """The spikes that computed one message, from `start` to `end` seconds into the run.

    An equality has a "first input", a "second input" and an "output"; an addition has an "input" and an
    "output", since its other operand sets the kernel. The tuned circuits sort their operands: an
    equality's first input carries the wider, and an addition's input the narrower.
    """

    kind: str
    span: Span
    start: float
    end: float
    populations: dict[str, Train]


def rasters(design: Design, results: Arrays, watched: list[int]) -> dict[int, Raster]:
    shape, options, found = design.shape, design.options, {}
    window, size = options.slots / options.rate, shape.population
    for circuit in watched:
        kind, lane = Circuit(design.program.kinds[circuit]), int(design.placement.lanes[circuit])
        start = float(results["registers.first_window"][circuit + 1]) * window
        end = start + float(results["registers.windows"][circuit + 1]) * window
        if kind is Circuit.EQUALITY:
            places = {
                "first input": ("inputs", 2 * lane * size, size),
                "second input": ("inputs", (2 * lane + 1) * size, size),
                "output": ("coincidence", lane * size, size),
            }
        else:
            lane, outputs = lane - shape.equalities, shape.addition_sites * shape.replicas
            first = 2 * shape.equalities * size + lane * shape.addition_inputs + shape.padding
            places = {"input": ("inputs", first, size), "output": ("pooling", lane * outputs, outputs)}
        populations = {}
        for name, (group, first, count) in places.items():
            neurons, times = results[f"{group}_record.i"], results[f"{group}_record.t"]
            during = slice(*np.searchsorted(times, np.array([start, end]) - 0.5 / options.rate))
            own = (first <= neurons[during]) & (neurons[during] < first + count)
            populations[name] = Train(
                count, neurons[during][own].astype(np.int64) - first, times[during][own]
            )
        span = design.graph.span(design.program.ports[circuit])
        found[circuit] = Raster(kind.name.lower(), span, start, end, populations)
    return found
