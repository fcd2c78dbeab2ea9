"""Reading a finished run: the beliefs, their estimated errors, the cost, and any recorded spikes."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.errors import FFGError, overflow
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.options import Options
from ffgc.spiking.lowering.error_estimate import estimate_errors
from ffgc.spiking.lowering.program import Readout, flatten
from ffgc.spiking.population.arrays import FEWEST_SPIKES, Arrays
from ffgc.spiking.population.design import Design
from ffgc.spiking.readout.cost import Cost, measure_cost
from ffgc.spiking.readout.recording import Raster, circuit_kind, rasters

_NOISES = ("registers.mean_noise", "registers.variance_noise")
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
    kind = circuit_kind(program, circuit)
    return FFGError(f"the {kind} circuit for this line gave {gave}", span, ", or ".join(remedies[::-1]))


def read_beliefs(readouts: list[Readout], means: Array, variances: Array) -> list[Moments]:
    """From decoded registers to the user's variables. Vectors of one shape are worked out together."""
    by_shape: dict[tuple[int, ...], list[int]] = defaultdict(list)
    beliefs: dict[int, Moments] = {}
    for number, readout in enumerate(readouts):
        if readout.inverse.shape == (1, 1) and readout.fixed.item():
            beliefs[number] = _scalar(readout, means, variances)
        else:
            by_shape[readout.inverse.shape].append(number)
    for numbers in by_shape.values():
        with np.errstate(all="ignore"):
            alike = _alike([readouts[k] for k in numbers], means, variances)
        beliefs.update(zip(numbers, alike, strict=True))
    return [beliefs[number] for number in range(len(readouts))]


def _scalar(readout: Readout, means: Array, variances: Array) -> Moments:
    """In plain floats, because setting up arrays would be much of the time for a stream's row."""
    mean, variance, scale = 0.0, 0.0, readout.inverse.item()
    for register, gain in readout.axes[0].items():
        mean += gain * means.item(register)
        variance += gain * (gain * variances.item(register))
    return float(scale * mean), float(scale * variance * scale)


def _alike(readouts: list[Readout], means: Array, variances: Array) -> list[Moments]:
    """mean = inverse · m and covariance = inverse · diag(v) · inverseᵀ, for independent axes N(m, v)."""
    axes = [axis for readout in readouts for axis in readout.axes]
    bounds, sources, gains = flatten(axes)
    owners = np.repeat(np.arange(len(axes)), bounds[1:] - bounds[:-1])
    inverse = np.array([readout.inverse for readout in readouts])
    count, size, width = inverse.shape
    axis_means = np.bincount(owners, gains * means[sources], len(axes)).reshape(count, width, 1)
    axis_variances = np.bincount(owners, gains * (gains * variances[sources]), len(axes))
    mask = np.where([readout.fixed for readout in readouts], 1.0, np.nan)
    mean = (inverse @ axis_means)[:, :, 0] * mask
    covariance = (inverse * axis_variances.reshape(count, 1, width)) @ inverse.mT
    covariance = (covariance + covariance.mT) / 2 * mask[:, :, None] * mask[:, None, :]
    if size == 1:
        return list(zip(mean.ravel().tolist(), covariance.ravel().tolist(), strict=True))
    return list(zip(mean, covariance, strict=True))


def lesion_noise(options: Options, kinds: Ints) -> Array:
    """The standard errors that silent neurons add to each circuit, which its decoder cannot see."""
    odds = options.lesion / max(1 - options.lesion, 1e-3)
    return np.asarray(_LESION_NOISE[kinds] * math.sqrt(odds / options.neurons))


def variance_bias(options: Options) -> float:
    """A relative error of the variance that all spiking circuits share."""
    return _PAPER_BIAS * (options.preset == "paper")


def error_causes(design: Design) -> Ints:
    """Circuits with the same entry err alike: silent neurons distort every message on their lane."""
    return design.placement.lanes if design.options.lesion else np.arange(len(design.program))


def error_limits(options: Options) -> tuple[float, float]:
    """The estimated errors of a mean and of a variance above which a run warns."""
    return (options.tolerance / 2,) * 2 if options.tolerance else _POOR
