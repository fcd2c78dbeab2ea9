"""What ideal circuits would give. It plans the budget for a tolerance and scores circuits in reports;
no answer is taken from it."""

import dataclasses
import itertools
import math

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.options import Options
from ffgc.spiking.lowering.error_estimate import estimate_errors
from ffgc.spiking.lowering.program import Circuit, Ints, Program
from ffgc.spiking.population.tuned import expected_noise

_STANDARD_ERRORS = 3.5  # Between the least accurate answer's expected error and the tolerance.
_FEWEST_SLOTS = 20


def ideal_outputs(kinds: Ints, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Each circuit's rule, for inputs in two columns."""
    equality, total = kinds == Circuit.EQUALITY, variance.sum(axis=1)
    share = variance[:, 0] / total
    return (
        np.where(equality, mean[:, 0] + share * (mean[:, 1] - mean[:, 0]), mean.sum(axis=1)),
        np.select([equality, kinds == Circuit.ADDITION], [share * variance[:, 1], total], variance[:, 0]),
    )


def ideal_registers(program: Program) -> tuple[Array, Array]:
    means, variances = program.means.copy(), program.variances.copy()
    for start, stop in itertools.pairwise(program.levels):
        outputs = ideal_outputs(program.kinds[start:stop], *program.inputs(means, variances, start, stop))
        means[start + 1 : stop + 1], variances[start + 1 : stop + 1] = outputs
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
    worst = max(
        errors.max() for errors in estimate_errors(program, means, variances, noise, np.arange(len(program)))
    )
    slots = max(_FEWEST_SLOTS, math.ceil(_STANDARD_ERRORS * worst / options.tolerance))
    return dataclasses.replace(options, window=min(slots / options.rate, 1e9))
