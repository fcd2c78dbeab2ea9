"""Reading a finished run: the beliefs, their estimated errors, the cost, and any recorded spikes."""

from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, overflow
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.spiking.lowering.error_estimate import estimate_errors
from ffgc.spiking.lowering.program import Circuit
from ffgc.spiking.population.arrays import FEWEST_SPIKES, Arrays
from ffgc.spiking.population.design import Design
from ffgc.spiking.readout.beliefs import read_beliefs
from ffgc.spiking.readout.cost import Cost, measure_cost
from ffgc.spiking.readout.error_model import error_causes, lesion_noise, variance_bias
from ffgc.spiking.readout.recording import Raster, rasters

_NOISES = ("registers.mean_noise", "registers.variance_noise")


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


def read_outcome(
    design: Design, results: Arrays, watched: list[int], target: str, seconds: float, estimate: bool = True
) -> Outcome:
    program, options = design.program, design.options
    means, variances = results["registers.mean"], results["registers.variance"]
    circuits = slice(1, len(program) + 1)
    if not (variances[circuits] > 0).all() or not np.isfinite([means[circuits], variances[circuits]]).all():
        raise _failure(design, results)
    noise = np.sqrt(np.abs([results[name][circuits] for name in _NOISES])).T
    if options.lesion:
        noise = np.hypot(noise, lesion_noise(options, program.kinds))
    errors = []
    if estimate:
        with np.errstate(all="ignore"):
            causes, bias = error_causes(design), variance_bias(options)
            errors = estimate_errors(program, means, variances, noise, causes, bias)
    beliefs = read_beliefs(program.readouts, means, variances)
    cost, spikes = measure_cost(design, results), rasters(design, results, watched) if watched else {}
    return Outcome(beliefs, errors, cost, means, variances, spikes, target, seconds, [], noise)


def _failure(design: Design, results: Arrays) -> FFGError:
    """The error for the first circuit that stored no message."""
    program, options = design.program, design.options
    mean, variance, spikes = (
        results[f"registers.{n}"][1 : len(program) + 1] for n in ("mean", "variance", "spikes")
    )
    failed = np.flatnonzero(~(np.isfinite(mean) & np.isfinite(variance) & (variance > 0)))
    circuit = failed[design.placement.steps[failed].argmin()]
    span = design.graph.span(program.ports[circuit])
    if not np.isfinite([mean[circuit], variance[circuit]]).all():
        return overflow(span)
    remedies = ["raise --window, --rate or --neurons"]
    remedies += ["lower --lesion"] * bool(options.lesion)
    remedies += ["use --preset tuned"] * (options.preset == "paper")
    remedies += ["train the weights again"] * bool(design.weights.faulty())
    count = int(spikes[circuit])
    gave = "no spikes: too few spikes to decode"
    if count:
        alike = ", all with one label" * (count >= FEWEST_SPIKES)
        gave = f"too few spikes to decode ({count} spike{'s' * (count > 1)}{alike})"
    kind = Circuit(program.kinds[circuit]).name.lower()
    return FFGError(f"the {kind} circuit for this line gave {gave}", span, ", or ".join(remedies[::-1]))
