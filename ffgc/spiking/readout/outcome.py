"""Reading a finished run: the beliefs, their estimated errors, the cost, and any recorded spikes."""

import math
from dataclasses import dataclass

import numpy as np

from ffgc.algebra.moments import Moments
from ffgc.errors import FFGError
from ffgc.language.factors import Array
from ffgc.language.linear import overflow
from ffgc.options import Options
from ffgc.spiking.lowering.error_estimate import estimate_errors
from ffgc.spiking.lowering.program import Circuit, Ints
from ffgc.spiking.population.arrays import FEWEST_SPIKES, Arrays
from ffgc.spiking.population.design import Design
from ffgc.spiking.readout.beliefs import read_beliefs
from ffgc.spiking.readout.cost import Cost, measure_cost
from ffgc.spiking.readout.recording import Raster, rasters

_POOR = (0.025, 0.015)  # Standard errors at which some means will be 0.05 deviations out, or variances 3%.
_PAPER_BIAS = 0.02  # Of the variance, for each cut at ±3σ.
# Measured for each kind of circuit: the errors of a mean and a variance, over √(odds of silence / neurons).
_LESION_NOISE = np.array([[4.0, 7.0], [1.7, 2.8], [0.0, 0.0]])


@dataclass
class Outcome:
    beliefs: list[Moments]
    errors: list[Array]
    cost: Cost
    means: Array  # Of every register.
    variances: Array
    spikes: dict[int, Raster]  # By circuit.
    target: str
    seconds: float  # Spent simulating, with no build.
    notes: list[str]
    noise: Array | None = None  # Each circuit's own standard errors, in the two columns of `errors`.


@dataclass
class ErrorModel:
    """What the decoders cannot see of their own errors."""

    noise: Array  # For each circuit: further standard errors of its mean and its variance.
    causes: Ints  # Circuits with the same entry err alike.
    bias: float  # A relative error of the variance, which all circuits share.


def error_model(design: Design) -> ErrorModel:
    program, options = design.program, design.options
    odds = options.lesion / max(1 - options.lesion, 1e-3)
    return ErrorModel(
        _LESION_NOISE[program.kinds] * math.sqrt(odds / options.neurons),
        # Silent neurons distort every message on their lane in the same way.
        design.placement.lanes if options.lesion else np.arange(len(program)),
        _PAPER_BIAS * (options.preset == "paper"),
    )


def error_limits(options: Options) -> tuple[float, float]:
    """The estimated errors of a mean and of a variance above which a run warns."""
    return (options.tolerance / 2,) * 2 if options.tolerance else _POOR


def read_outcome(
    design: Design, results: Arrays, watched: list[int], target: str, seconds: float, estimate: bool = True
) -> Outcome:
    program, model = design.program, error_model(design)
    means, variances = results["registers.mean"], results["registers.variance"]
    _check_decoded(design, results)
    decoders = [results[f"registers.{name}_noise"][1 : len(program) + 1] for name in ("mean", "variance")]
    noise, errors = np.hypot(np.sqrt(np.abs(decoders)).T, model.noise), []
    with np.errstate(all="ignore"):
        beliefs = read_beliefs(program.readouts, means, variances)
        if estimate:
            errors = estimate_errors(program, means, variances, noise, model.causes, model.bias)
    cost, spikes = measure_cost(design, results), rasters(design, results, watched) if watched else {}
    return Outcome(beliefs, errors, cost, means, variances, spikes, target, seconds, [], noise)


def _check_decoded(design: Design, results: Arrays) -> None:
    program, options = design.program, design.options
    mean, variance, spikes = (
        results[f"registers.{n}"][1 : len(program) + 1] for n in ("mean", "variance", "spikes")
    )
    failed = np.flatnonzero(~(np.isfinite(mean) & np.isfinite(variance) & (variance > 0)))
    if not len(failed):
        return
    circuit = failed[design.placement.steps[failed].argmin()]
    span = design.graph.span(program.ports[circuit])
    if not np.isfinite([mean[circuit], variance[circuit]]).all():
        raise overflow(span)
    remedies = ["raise --window, --rate or --neurons"]
    remedies += ["lower --lesion"] * bool(options.lesion) + ["use --preset tuned"] * (
        options.preset == "paper"
    )
    remedies += ["train the weights again"] * bool(design.weights.faulty())
    count = int(spikes[circuit])
    gave = "no spikes: too few spikes to decode"
    if count:
        alike = ", all with one label" * (count >= FEWEST_SPIKES)
        gave = f"too few spikes to decode ({count} spike{'s' * (count > 1)}{alike})"
    kind = Circuit(program.kinds[circuit]).name.lower()
    raise FFGError(f"the {kind} circuit for this line gave {gave}", span, ", or ".join(remedies[::-1]))
