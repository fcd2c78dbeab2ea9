"""Reading a finished run: the beliefs, their estimated errors, the cost, and any recorded spikes."""

from dataclasses import dataclass

import numpy as np

from ffgc.algebra.moments import Moments, from_axes
from ffgc.errors import FFGError
from ffgc.language.factors import Array
from ffgc.language.linear import overflow
from ffgc.spiking.lowering.error_estimate import estimate_errors
from ffgc.spiking.lowering.program import Circuit, Readout
from ffgc.spiking.population.arrays import FEWEST_SPIKES, Arrays
from ffgc.spiking.population.design import Design
from ffgc.spiking.readout.cost import Cost, measure_cost
from ffgc.spiking.readout.recording import Raster, rasters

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


def read_outcome(design: Design, results: Arrays, watched: list[int], target: str, seconds: float) -> Outcome:
    program, options = design.program, design.options
    means, variances = (results[f"registers.{name}"][: len(program.means)] for name in ("mean", "variance"))
    _check_decoded(design, results)
    circuits = slice(1, len(program) + 1)
    noise = np.sqrt(np.abs([results[f"registers.{name}_noise"][circuits] for name in ("mean", "variance")])).T
    causes = np.arange(len(program))
    if options.lesion:  # Silent neurons distort every message on their lane in the same way.
        odds = options.lesion / max(1 - options.lesion, 1e-3)
        noise = np.hypot(noise, _LESION_NOISE[program.kinds] * np.sqrt(odds / options.neurons))
        causes = design.placement.lanes
    with np.errstate(all="ignore"):
        errors = estimate_errors(
            program, means, variances, noise, causes, _PAPER_BIAS * (options.preset == "paper")
        )
    beliefs = [_belief(readout, means, variances) for readout in program.readouts]
    spikes = rasters(design, results, watched)
    return Outcome(
        beliefs, errors, measure_cost(design, results), means, variances, spikes, target, seconds, []
    )


def _belief(readout: Readout, means: Array, variances: Array) -> Moments:
    mean, covariance = from_axes(
        readout.inverse,
        readout.fixed,
        np.array([sum(gain * means[r] for r, gain in axis.items()) for axis in readout.axes], dtype=float),
        np.array(
            [sum(gain * (gain * variances[r]) for r, gain in axis.items()) for axis in readout.axes],
            dtype=float,
        ),
    )
    return (float(mean[0]), float(covariance[0, 0])) if len(mean) == 1 else (mean, covariance)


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
    if spikes[circuit] and not np.isfinite([mean[circuit], variance[circuit]]).all():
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
