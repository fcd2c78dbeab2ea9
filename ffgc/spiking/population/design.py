"""From a schedule to everything that defines its network. Brian2 is not needed yet.

What ideal circuits would give serves to choose the window for a tolerance, and to score circuits in
reports. No answer is taken from it.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ffgc import limits
from ffgc.arrays import Array, Ints
from ffgc.errors import FFGError
from ffgc.graph.forney import Graph
from ffgc.options import Options
from ffgc.schedule.balance import balanced
from ffgc.schedule.ops import Schedule
from ffgc.spiking.lowering.error_estimate import estimate_errors
from ffgc.spiking.lowering.lanes import Placement, place_on_lanes, place_spatially
from ffgc.spiking.lowering.lower import lower, lower_shallow
from ffgc.spiking.lowering.program import Circuit, Program, Tuning
from ffgc.spiking.population.arrays import Arrays, message_values, network_values, schedule_values
from ffgc.spiking.population.shape import Shape, choose_shape
from ffgc.spiking.population.tuned import expected_noise, likelihood_noise
from ffgc.spiking.stdp.weights import Weights, load_weights

Match = Callable[[Tuning, Array, Array], tuple[float, float]]  # A likelihood's rule, for its two inputs.

_STANDARD_ERRORS = 3.5  # Between the least accurate answer's expected error and the tolerance.
_FEWEST_SLOTS = 20


@dataclass
class Design:
    graph: Graph
    options: Options  # With the window that a tolerance chose.
    program: Program
    placement: Placement
    shape: Shape
    weights: Weights

    def initial_values(self) -> Arrays:
        return (
            network_values(self.shape, self.options, self.weights)
            | schedule_values(self.program, self.placement, self.shape)
            | message_values(self.program, self.shape, self.options.seed)
        )


def design_network(schedule: Schedule, options: Options, cycles: Sequence[int]) -> Design:
    weights = load_weights(options.weights)
    if schedule.kind == "tree" and options.preset == "tuned":
        program = lower_shallow(schedule)
    else:
        program = lower(balanced(schedule), options.damping, cycles)
    options = meet_tolerance(program, options)
    placement = place(program, options)
    shape = choose_shape([program], placement.counts, options)
    return Design(schedule.graph, options, program, placement, shape, weights)


def place(program: Program, options: Options) -> Placement:
    if options.layout == "spatial":
        placement = place_spatially(program)
    elif options.preset == "paper" and options.kernel == "built":
        placement = place_on_lanes(program, most_additions=1)  # One such circuit has a million neurons.
    else:
        placement = place_on_lanes(program)
    if (slots := placement.length * options.slots) > limits.SIMULATED_SLOTS:
        raise FFGError(
            f"the run would take {slots:,} time steps; the limit is {limits.SIMULATED_SLOTS:,}",
            hint="raise --tolerance or --neurons" if options.tolerance else "lower --window or --rate",
        )
    return placement


def ideal_outputs(kinds: Ints, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Each circuit's rule, for inputs in two columns."""
    equality, total = kinds == Circuit.EQUALITY, variance.sum(axis=1)
    share = variance[:, 0] / total
    return (
        np.where(equality, mean[:, 0] + share * (mean[:, 1] - mean[:, 0]), mean.sum(axis=1)),
        np.select([equality, kinds == Circuit.ADDITION], [share * variance[:, 1], total], variance[:, 0]),
    )


def ideal_registers(program: Program, match: Match | None = None) -> tuple[Array, Array]:
    """Without `match`, a likelihood's message has its planned variance, and the mean of the one it meets."""
    means, variances = program.means.copy(), program.variances.copy()
    for start, stop in itertools.pairwise(program.levels):
        inputs = program.inputs(means, variances, start, stop)
        means[start + 1 : stop + 1], variances[start + 1 : stop + 1] = ideal_outputs(
            program.kinds[start:stop], *inputs
        )
        for c in (c for c in range(start, stop) if c in program.tunings) if program.tunings else ():
            mean, variance = (part[c - start] for part in inputs)
            planned = mean[0], program.planned_variances[c + 1]
            means[c + 1], variances[c + 1] = match(program.tunings[c], mean, variance) if match else planned
    return means, variances


def meet_tolerance(program: Program, options: Options) -> Options:
    """`options` with the window at which every answer is expected to lie within the tolerance."""
    if options.tolerance is None or not len(program):
        return options
    if options.preset != "tuned":
        raise FFGError(
            "no budget removes the paper preset's bias", hint="use --tolerance with --preset tuned"
        )
    means, variances = ideal_registers(program)
    noise = expected_noise(program.kinds, *program.inputs(means, variances), options.neurons)
    noise[program.likelihoods] = likelihood_noise(options.neurons)
    estimates = estimate_errors(program, means, variances, noise, np.arange(len(program)))
    worst = max(errors.max() for errors in estimates)
    slots = max(_FEWEST_SLOTS, math.ceil(_STANDARD_ERRORS * worst / options.tolerance))
    return dataclasses.replace(options, window=min(slots / options.rate, 1e9))
