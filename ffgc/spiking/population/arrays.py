"""The values that the host writes into a network before its one run, and reads back after it."""

import numpy as np

from ffgc.language.factors import Array
from ffgc.options import Options
from ffgc.spiking.lowering.lanes import Placement
from ffgc.spiking.lowering.program import Program
from ffgc.spiking.population.shape import Shape
from ffgc.spiking.stdp.weights import Weights

# Arrays by "group.variable". One shorter than its variable fills the start.
Arrays = dict[str, Array]

FEWEST_SPIKES = 8  # That a decoder accepts.
MOST_WINDOWS = 64  # For one hard message.
MODULUS = 2**31 - 1  # Of the generator behind the paper preset's Bernoulli spikes.
RECORDED = ("inputs", "coincidence", "pooling")
RANGE = ("origin", "unit", "input_origin", "input_unit", "heat")  # What a lane chose for its message.
_STORED = ("mean", "variance", "mean_noise", "variance_noise", "spikes", "first_window", "windows")


def result_names(shape: Shape) -> list[str]:
    names = [f"registers.{name}" for name in _STORED] + ["control.step", "control.windows"]
    names += [f"{group}.fired" for group in shape.populations]
    names += [f"registers.{name}" for name in RANGE if shape.recording]
    return names + [f"{group}_record.{name}" for group in RECORDED for name in "it" if shape.recording]


def initial_values(
    program: Program, placement: Placement, shape: Shape, options: Options, weights: Weights
) -> Arrays:
    dithers, draws, lesions = map(np.random.default_rng, np.random.SeedSequence(options.seed).spawn(3))
    # Each lane follows a linked list through the registers that it fills; 0 ends it.
    following, first = np.zeros(len(program)), np.zeros(shape.lanes)
    for circuit in np.argsort(-placement.steps).tolist():
        lane = placement.lanes[circuit]
        following[circuit], first[lane] = first[lane], circuit + 1
    by_circuit = {
        "step": placement.steps,
        "following": following,
        "first_tap": program.bounds[:-1:2] + 1,
        "middle_tap": program.bounds[1::2] + 1,
        "end_tap": program.bounds[2::2] + 1,
        "dither": dithers.random(len(program)),
        "watched": np.zeros(len(program)),
    }
    learned = np.stack([np.resize(side, shape.population) for side in (weights.x, weights.y)])
    values = {f"registers.{name}": np.append(0.0, column) for name, column in by_circuit.items()} | {
        "registers.mean": program.means,
        "registers.variance": program.variances,
        "taps.reads": np.append(0.0, program.sources),
        "taps.gain": np.append(0.0, program.gains),
        "lanes.filling": first,
        "control.steps": np.array([placement.length], dtype=float),
        "control.slots": np.array([options.slots], dtype=float),
        "slot_clock.dt": np.array([1 / options.rate]),
        # A hair short, so that rounding never puts a window's first slot before its bridges.
        "window_clock.dt": np.array([options.slots / options.rate * (1 - 1e-14)]),
        "equality_synapses.w": np.tile(learned.ravel(), shape.equalities) * 1e-3,
    }
    for group, size in shape.populations.items():
        values[f"{group}.silenced"] = (lesions.permutation(size) < round(options.lesion * size)).astype(float)
    if shape.preset == "paper":
        values["inputs.draw"] = draws.integers(1, MODULUS, shape.populations["inputs"]).astype(float)
    return values
