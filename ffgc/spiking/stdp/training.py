"""Learning the equality circuit's weights by supervised STDP.

Output neuron i hears inputs x_i and y_i. A teacher's spike just after theirs strengthens the synapses, and
an inverted teacher's spike just before weakens them. Both act only while the neuron answers wrongly, so
learning stops by itself. Training sees only spikes and voltages, never the conditions of `Weights.faulty`.

The paper's amplitudes, time constants and bounds are kept. It gives no training messages, initial weights or
voltage for a unit of weight. These choices depart from it, or add to it:

- Only wrong answers change weights. Plain additive STDP has no resting point in the valid region.
- An answer must clear the threshold by MARGIN. Otherwise weights stop on the very edge of the region, where
  only a long, rare train shows a fault.
- Updates are scaled by LEARNING_RATE. One unscaled potentiation is 24 mV, and the region is 8 mV across.
- The teacher fires in the slots where both inputs do, so its rate is their product. One drawn on its own
  would contradict the inputs at random, and the errors would never end. The other teachers are controls.
- The teachers stand in for the postsynaptic spike, and do not drive the membrane, since the neuron's own
  answer is needed to tell right from wrong.
- A spike sets its trace to 1, and depression needs an inverted spike in the same slot. Traces outlast a slot,
  so one slot's lesson would otherwise be applied to the next.
- The three messages share one grid, so that neuron i stands for the same value in all of them.
- An example lasts 0.2 s, not 1 s, so each neuron sees five times as many pairs of rates in the same time.
- A spike makes the membrane jump, as it does during inference.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.errors import FFGError
from ffgc.spiking.isolation import isolated_brian2
from ffgc.spiking.lif import REST, THRESHOLD
from ffgc.spiking.stdp.weights import Recipe, Weights

Teacher = Literal["product", "either", "copy", "unrelated"]
Spikes = Mask  # One row a slot, one column a neuron.

# The paper's parameters. Times are in steps of Δt, which is 1 ms at 100 Hz.
A_PLUS = 0.25
A_MINUS = -0.125
W_MAX = 1.0
TRACE_STEPS = 20
STEPS_PER_SLOT = 10  # Also the membrane time constant.
MILLIVOLTS_PER_UNIT = 100.0  # The unit in which the paper writes its -50 mV threshold as -0.50.

LEARNING_RATE = 0.04
MARGIN = 1.0  # Millivolts by which an answer must clear the threshold to count as right.
INITIAL_RANGE = (0.0, 0.4)
SLOTS_PER_EXAMPLE = 20
DEFAULT_EXAMPLES = 200

# Of the training messages, on a grid from 0 to 1. Means overhang it so that its ends are trained too.
MEAN_RANGE = (-0.2, 1.2)
DEVIATION_RANGE = (0.1, 0.4)

MAX_NEURONS = 10_000
MAX_EXAMPLES = 10_000
MAX_NEURON_EXAMPLES = 1_000_000
RATE_RANGE = (1e-3, 1e6)

_NEURON = """
dv/dt = (rest - v) / tau_membrane : volt
dpost_trace/dt = -post_trace / tau_trace : 1  # Left by the inverted teacher.
peak : volt  # The potential that the latest input reached, kept through the reset.
inverted_at : second
taught : boolean
"""
_SYNAPSE = """
w : 1
dpre_trace/dt = -pre_trace / tau_trace : 1 (event-driven)
"""
_TRANSMIT = "v_post += w * unit"
_DEPRESS = """
pre_trace = 1
peak_post = v_post
too_eager = int(t - inverted_at_post < slot / 2 and v_post >= threshold - margin)
w = clip(w + too_eager * learning_rate * a_minus * post_trace_post, -w_max, w_max)
"""
_POTENTIATE = """
too_shy = int(peak_post < threshold + margin)
w = clip(w + too_shy * learning_rate * a_plus * pre_trace, -w_max, w_max)
"""


@dataclass(frozen=True, eq=False)
class Training:
    """A run of `train`. `x` and `y` are in millivolts, with a row for each of `times`, in seconds."""

    weights: Weights
    initial: Weights
    times: Array
    x: Array
    y: Array


def train(
    *,
    seed: int = 0,
    neurons: int = 100,
    rate: float = 100.0,
    examples: int = DEFAULT_EXAMPLES,
    teacher: Teacher = "product",
    progress: Callable[[float], None] | None = None,
) -> Training:
    """Learn weights from `examples` random pairs of Gaussian messages.

    Every teacher but "product" is a wrong one, for control experiments. `progress` is told the
    fraction done.
    """
    _check_arguments(seed, neurons, rate, examples, teacher)
    recipe = Recipe(int(seed), float(rate), int(examples), teacher)
    rng = np.random.default_rng(seed)
    initial = rng.uniform(*INITIAL_RANGE, size=2 * neurons)
    x, y = _random_messages(rng, examples, neurons), _random_messages(rng, examples, neurons)
    history = _simulate(initial, x, y, _teacher_spikes(teacher, x, y, rng), recipe.rate, progress)
    x_history, y_history = np.hsplit(history * MILLIVOLTS_PER_UNIT, 2)
    return Training(
        weights=Weights(x_history[-1].copy(), y_history[-1].copy(), recipe),
        initial=Weights(x_history[0].copy(), y_history[0].copy()),
        times=np.arange(examples + 1, dtype=np.float64) * (SLOTS_PER_EXAMPLE / recipe.rate),
        x=x_history,
        y=y_history,
    )


def _check_arguments(seed: int, neurons: int, rate: float, examples: int, teacher: str) -> None:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise FFGError(f"the seed must be a whole number, 0 or more, not {seed!r}")
    for name, count, most in (("neurons", neurons, MAX_NEURONS), ("examples", examples, MAX_EXAMPLES)):
        if not isinstance(count, numbers.Integral) or isinstance(count, bool) or not 1 <= count <= most:
            raise FFGError(f"{name} must be a whole number from 1 to {most:,}, not {count!r}")
    if int(neurons) * int(examples) > MAX_NEURON_EXAMPLES:
        raise FFGError(
            f"neurons × examples is {neurons:,} × {examples:,}, over the limit of {MAX_NEURON_EXAMPLES:,}",
            hint="train fewer neurons; a larger circuit reuses their weights",
        )
    lowest, highest = RATE_RANGE
    if not isinstance(rate, numbers.Real) or not lowest <= rate <= highest:
        raise FFGError(f"the rate must be from {lowest} to {highest:,.0f} Hz, not {rate!r}")
    if teacher not in get_args(Teacher):
        raise FFGError(f"unknown teacher {teacher!r}", hint=f"choose from {', '.join(get_args(Teacher))}")


def _random_messages(rng: np.random.Generator, examples: int, neurons: int) -> Spikes:
    """Bernoulli spikes of one random Gaussian after another, all coded on the same grid."""
    grid = np.linspace(0, 1, neurons)
    means = rng.uniform(*MEAN_RANGE, size=(examples, 1))
    deviations = rng.uniform(*DEVIATION_RANGE, size=(examples, 1))
    chances = np.exp(-0.5 * ((grid - means) / deviations) ** 2).repeat(SLOTS_PER_EXAMPLE, axis=0)
    return rng.random(chances.shape) < chances


def _teacher_spikes(teacher: Teacher, x: Spikes, y: Spikes, rng: np.random.Generator) -> Spikes:
    match teacher:
        case "product":
            # The inputs are independent, so this fires at the product of their rates: the product message.
            return x & y
        case "either":
            return x | y
        case "copy":
            return x
        case "unrelated":
            return rng.permutation(x & y)


def _simulate(
    initial: Array,
    x: Spikes,
    y: Spikes,
    taught: Spikes,
    rate: float,
    progress: Callable[[float], None] | None,
) -> Array:
    """The weights, x's and then y's, at the start and after each example."""
    with isolated_brian2("numpy") as brian2:
        slot = brian2.second / rate
        clock = brian2.Clock(slot / STEPS_PER_SLOT)
        network, synapses = _build(brian2, clock, x, y, taught)
        synapses.w = initial
        monitor = brian2.StateMonitor(synapses, "w", record=True, dt=SLOTS_PER_EXAMPLE * slot)
        network.add(monitor)
        network.run(
            len(x) * slot,
            namespace=_constants(slot, brian2.mV),
            report=(lambda _elapsed, done, _start, _duration: progress(float(done))) if progress else None,
            report_period=0.2 * brian2.second,
        )
        return np.vstack([monitor.w.T, synapses.w[:]])


def _constants(slot: Any, millivolt: Any) -> dict[str, Any]:
    return {
        "slot": slot,
        "tau_membrane": slot,
        "tau_trace": slot * TRACE_STEPS / STEPS_PER_SLOT,
        "rest": REST * millivolt,
        "threshold": THRESHOLD * millivolt,
        "margin": MARGIN * millivolt,
        "unit": MILLIVOLTS_PER_UNIT * millivolt,
        "learning_rate": LEARNING_RATE,
        "a_plus": A_PLUS,
        "a_minus": A_MINUS,
        "w_max": W_MAX,
    }


def _build(brian2: Any, clock: Any, x: Spikes, y: Spikes, taught: Spikes) -> tuple[Any, Any]:
    """The network and its plastic synapses.

    A slot's first three steps hold the inverted teacher, the inputs and the teacher, Δt apart.
    """
    neurons = x.shape[1]

    def source(raster: Spikes, step: int) -> Any:
        slots, indices = np.nonzero(raster)
        times = (slots * STEPS_PER_SLOT + step) * clock.dt
        return brian2.SpikeGeneratorGroup(
            raster.shape[1], indices, times, clock=clock, sorted=True, when="before_groups"
        )

    inverted, inputs, teacher = source(~taught, 0), source(np.hstack([x, y]), 1), source(taught, 2)
    outputs = brian2.NeuronGroup(
        neurons,
        _NEURON,
        threshold="v >= threshold",
        reset="v = rest",
        events={"lesson": "taught"},
        method="exact",
        clock=clock,
    )
    outputs.run_on_event("lesson", "taught = False", when="resets")
    outputs.v = outputs.peak = REST * brian2.mV
    outputs.inverted_at = -STEPS_PER_SLOT * clock.dt

    forbid = brian2.Synapses(inverted, outputs, on_pre="post_trace = 1; inverted_at = t", clock=clock)
    demand = brian2.Synapses(teacher, outputs, on_pre="taught = True", clock=clock)
    plastic = brian2.Synapses(
        inputs,
        outputs,
        _SYNAPSE,
        on_pre={"transmit": _TRANSMIT, "depress": _DEPRESS},
        on_post={"potentiate": _POTENTIATE},
        on_event={"transmit": "spike", "depress": "spike", "potentiate": "lesson"},
        clock=clock,
    )
    each = np.arange(neurons)
    forbid.connect(i=each, j=each)
    demand.connect(i=each, j=each)
    plastic.connect(i=np.arange(2 * neurons), j=np.tile(each, 2))
    # Spikes land after the leak and before the threshold. Plasticity follows, ahead of the reset.
    for pathway in (forbid.pre, demand.pre, plastic.transmit):
        pathway.when = "before_thresholds"
    return brian2.Network(inverted, inputs, teacher, outputs, forbid, demand, plastic), plastic
