"""The Gaussian = and + rules in Nengo LIF neurons, tuned for error against spikes and simulation time.

The host only shifts and scales, by fixed constants: the two means and two variances into [-1, 1], and
the decoded mean and variance back. The rule is in the decoders. Messages are presented one after another.

What is tuned
- Layout. One layer, so no synapse has to settle. The neurons form low-dimensional groups, as in an
  EnsembleArray, but share one Ensemble, which gives the simulator the fewest operators for each step and
  lets one least-squares solve cover all groups.
- Encoders. For +, each input has its own group, so the sum is taken from spikes. For =,
      mean = (mx + my) / 2 + (mx - my) / 2 * (vy - vx) / (vx + vy),    variance = vx vy / (vx + vy),
  so one group lies along mx + my, one in the plane of the variances, and the largest near the diagonals
  of mx - my and vx - vy, where a product is decoded best.
- Range. Each encoder has unit 1-norm, so its intercept is relative to the input cube and no neuron is
  always silent. The evaluation points are a Sobol sequence in that cube.
- Readout. The decoded spikes are averaged under a half-sine taper. A flat average is off by up to one
  spike for each neuron; the taper removes most of that, and discounts the transient after a new input.
- Neurons. The refractory period is one time step, the least at which Nengo's LIF keeps its exact rate.

Group sizes, encoder spreads, intercepts, maximum rates, membrane time constants, regularisation and the
taper's shape come from a coordinate search that minimised error × √spikes on a model of periodic LIF
spike trains binned at DT. The regularisation, and the sizes and windows in BUDGETS, were then compared on
a grid in Nengo itself. Higher rates would save the = rule about a quarter of its time for twice the spikes.
The tuning holds for the range of `input_pairs` only.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import nengo
import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

Array = NDArray[np.float64]

DT = 0.001
EVAL_POINTS = 4096
INPUT_CENTRE = np.array([0.0, 1.25, 0.0, 1.25])
INPUT_RADIUS = np.array([1.0, 0.75, 1.0, 0.75])

# (neurons, seconds for each message), from rough to accurate.
BUDGETS: dict[str, list[tuple[int, float]]] = {
    "equality": [(150, 0.025), (300, 0.03), (500, 0.045), (1200, 0.07), (2000, 0.1), (3000, 0.15)],
    "addition": [(40, 0.015), (100, 0.015), (240, 0.02), (400, 0.025), (1000, 0.05), (2000, 0.1)],
}


class Run(NamedTuple):
    """Each message's answer, and the spikes and the simulation's wall time summed over all messages."""

    means: Array
    variances: Array
    spikes: int
    seconds: float


class Design(NamedTuple):
    """A rule and the tuning of the ensemble that computes it."""

    function: Callable[[Array], Array]
    encoder_groups: Callable[[int, np.random.Generator], list[Array]]
    output_centre: tuple[float, float]
    intercepts: tuple[float, float]
    max_rates: tuple[float, float]
    tau_rc: float
    regularisation: float


def _equality(pairs: Array) -> Array:
    mx, vx, my, vy = pairs.T
    return np.column_stack([(mx * vy + my * vx) / (vx + vy), vx * vy / (vx + vy)])


def _addition(pairs: Array) -> Array:
    return pairs[:, :2] + pairs[:, 2:]


def _both_ways(axis: Array, count: int) -> Array:
    return np.outer(np.resize([1.0, -1.0], count), axis)


def _equality_encoders(neurons: int, random: np.random.Generator) -> list[Array]:
    mx, vx, my, vy = np.eye(4)
    for_sum, for_variance = round(0.08 * neurons), round(0.25 * neurons)
    for_product = neurons - for_sum - for_variance
    diagonals = random.choice([-1.0, 1.0], (for_product, 2)) @ np.array([mx - my, vx - vy])
    spread = random.normal(0, [0.05, 0.12, 0.6], (for_product, 3)) @ np.array([mx - my, vx - vy, vx + vy])
    return [
        _both_ways(mx + my, for_sum),
        random.normal(size=(for_variance, 2)) @ np.array([vx, vy]),
        diagonals + spread,
    ]


def _addition_encoders(neurons: int, random: np.random.Generator) -> list[Array]:
    counts = np.diff(np.round(neurons * np.cumsum([0, 0.34, 0.16, 0.34, 0.16])).astype(int))
    return [_both_ways(axis, count) for axis, count in zip(np.eye(4), counts, strict=True)]


DESIGNS = {
    "equality": Design(
        _equality,
        _equality_encoders,
        output_centre=(0.0, 0.6),
        intercepts=(-0.15, 0.85),
        max_rates=(290, 410),
        tau_rc=0.035,
        regularisation=0.003,
    ),
    "addition": Design(
        _addition,
        _addition_encoders,
        output_centre=(0.0, 2.5),
        intercepts=(-0.3, 0.93),
        max_rates=(525, 750),
        tau_rc=0.0114,
        regularisation=0.002,
    ),
}


def input_pairs(count: int, seed: int) -> Array:
    """Rows of (mean x, variance x, mean y, variance y): uniform means in [-1, 1], variances in [0.5, 2]."""
    return INPUT_CENTRE + INPUT_RADIUS * np.random.default_rng(seed).uniform(-1, 1, (count, 4))


def run_rule(rule: str, pairs: Array, neurons: int, window: float, seed: int) -> Run:
    """Show each pair to `neurons` LIF neurons for `window` simulated seconds, rounded to whole steps."""
    design, steps = DESIGNS[rule], round(window / DT)
    network = nengo.Network(seed=seed)
    with network:
        scaled = (np.asarray(pairs) - INPUT_CENTRE) / INPUT_RADIUS
        source = nengo.Node(nengo.processes.PresentInput(scaled, presentation_time=steps * DT))
        ensemble = _ensemble(design, neurons, seed)
        output = nengo.Node(size_in=2)
        nengo.Connection(source, ensemble, synapse=None)
        points = 2 * qmc.Sobol(4, seed=seed).random(EVAL_POINTS) - 1
        nengo.Connection(
            ensemble,
            output,
            eval_points=points,
            function=design.function(INPUT_CENTRE + INPUT_RADIUS * points) - design.output_centre,
            solver=nengo.solvers.LstsqL2(reg=design.regularisation),
            synapse=None,
        )
        probe = nengo.Probe(output)

    model = nengo.builder.Model(dt=DT, decoder_cache=nengo.cache.NoDecoderCache())
    with nengo.Simulator(network, dt=DT, model=model, progress_bar=False) as simulator:
        spikes = _count_spikes(simulator, ensemble, len(pairs) * steps)
        simulator.reset()
        start = time.perf_counter()
        simulator.run_steps(len(pairs) * steps)
        seconds = time.perf_counter() - start

    taper = np.sin(np.pi * (np.arange(steps) + 0.5) / steps) ** 0.9
    decoded = simulator.data[probe].reshape(len(pairs), steps, 2)
    means, variances = (np.average(decoded, axis=1, weights=taper) + design.output_centre).T
    return Run(means, variances, spikes, seconds)


def _ensemble(design: Design, neurons: int, seed: int) -> nengo.Ensemble:
    groups = design.encoder_groups(neurons, np.random.default_rng(seed))
    encoders = np.vstack(groups)
    return nengo.Ensemble(
        neurons,
        dimensions=4,
        neuron_type=nengo.LIF(tau_rc=design.tau_rc, tau_ref=DT),
        encoders=encoders / np.abs(encoders).sum(axis=1, keepdims=True),
        normalize_encoders=False,
        intercepts=np.concatenate([np.linspace(*design.intercepts, len(group)) for group in groups]),
        max_rates=nengo.dists.Uniform(*design.max_rates),
    )


def _count_spikes(simulator: nengo.Simulator, ensemble: nengo.Ensemble, steps: int) -> int:
    """Step the simulator and read the neurons' output directly, so the timed run needs no spike probe."""
    output = simulator.signals[simulator.model.sig[ensemble.neurons]["out"]]
    spikes = 0
    for _ in range(steps):
        simulator.step()
        spikes += int(np.count_nonzero(output))
    return spikes
