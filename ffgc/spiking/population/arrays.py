"""The values that the host writes into a network before a run, and reads back after it."""

import hashlib
import itertools

import numpy as np

from ffgc.arrays import Array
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
# What a register keeps of its message, and of the range that its lane chose.
STORED = ("mean", "variance", "mean_noise", "variance_noise", "spikes", "first_window", "windows")
RANGE = ("origin", "unit", "input_origin", "input_unit", "root_temperature")
OPENING = ("origin", "unit", "window")  # And of a likelihood's first try, which is the one that rasters show.
_DITHERS, _DRAWS, _LESIONS = range(3)  # Independent streams of random numbers from one seed.


def result_names(shape: Shape) -> list[str]:
    names = [f"registers.{name}" for name in STORED] + ["control.windows"]
    names += [f"{group}.fired" for group in shape.populations]
    names += [f"registers.{name}" for name in RANGE if shape.recording]
    names += [f"registers.opening_{name}" for name in OPENING if shape.recording and shape.formulas]
    return names + [f"{group}_record.{name}" for group in RECORDED for name in "it" if shape.recording]


def likelihood_columns(shape: Shape) -> list[str]:
    """What a register holds of a likelihood: the number of its formula, from 1, and what that reads."""
    most = max(sum(each.operation == "known" for each in formula.instructions) for formula in shape.formulas)
    return ["formula", *(f"known_{k}" for k in range(most))]


def network_values(shape: Shape, options: Options, weights: Weights) -> Arrays:
    """The clocks, weights and lesions, which stay the same for every program that a network runs."""
    learned = np.stack([np.resize(side, shape.population) for side in (weights.x, weights.y)])
    values = {
        "control.slots": np.array([options.slots], dtype=float),
        "slot_clock.dt": np.array([1 / options.rate]),
        # A hair short, so that rounding never puts a window's first slot before its bridges.
        "window_clock.dt": np.array([options.slots / options.rate * (1 - 1e-14)]),
        "equality_synapses.w": np.tile(learned.ravel(), shape.equalities) * 1e-3,  # In volts.
    }
    lesions = _generator(options.seed, _LESIONS)
    for group, size in shape.populations.items():
        values[f"{group}.silenced"] = (lesions.permutation(size) < round(options.lesion * size)).astype(float)
    return values


def schedule_values(program: Program, placement: Placement, shape: Shape) -> Arrays:
    """Which lane fills each register, when, and from which others."""
    # Each lane follows a linked list through the registers that it fills; 0 ends it.
    order = np.lexsort((placement.steps, placement.lanes))
    lanes = placement.lanes[order]
    opens = np.diff(lanes, prepend=-1) != 0
    following, first = np.zeros(len(program)), np.zeros(shape.lanes)
    following[order[:-1]] = np.where(opens, 0, order + 1)[1:]
    first[lanes[opens]] = order[opens] + 1
    from_one = {
        "registers.step": placement.steps,
        "registers.following": following,
        "registers.first_tap": program.bounds[:-1:2] + 1,
        "registers.middle_tap": program.bounds[1::2] + 1,
        "registers.end_tap": program.bounds[2::2] + 1,
        "taps.reads": program.sources,
    }
    values = {name: _after_zero(column) for name, column in from_one.items()}
    return values | {"lanes.filling": first, "control.steps": np.array([placement.length], dtype=float)}


def message_values(program: Program, shape: Shape, seed: int, row: int | None = None) -> Arrays:
    """The leaves, the gains and the random numbers. Each row of a stream has random numbers of its own."""
    drawing = shape.populations["inputs"] if shape.preset == "paper" else 0
    if row is None:
        dithers = _after_zero(_generator(seed, _DITHERS).random(len(program)))
        draws = _generator(seed, _DRAWS).integers(1, MODULUS, drawing)
    else:  # Making a generator would take a fifth as long as the row, so this hashes instead.
        count = len(program) + 1
        words = np.frombuffer(hashlib.shake_128(b"%d %d" % (seed, row)).digest(4 * (count + drawing)), "<u4")
        dithers, draws = words[:count] * 2.0**-32, words[count:].astype(np.int64)
        if drawing:
            draws = draws % (MODULUS - 1) + 1
    values = {
        "registers.mean": program.means,
        "registers.variance": program.variances,
        "registers.dither": dithers,
        "taps.gain": _after_zero(program.gains),
    }
    if shape.formulas:
        names = ["proper", "least_curvature", "kept", *likelihood_columns(shape)]
        table, numbers = (
            np.zeros((len(names), len(program) + 1)),
            dict(zip(shape.formulas, itertools.count(1))),
        )
        for circuit, (formula, knowns, *settings) in program.tunings.items():
            table[: 4 + len(knowns), circuit + 1] = [*settings, numbers[formula], *knowns]
        values |= {f"registers.{name}": column for name, column in zip(names, table, strict=True)}
    return values | {"inputs.draw": draws.astype(float)} if drawing else values


def _generator(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))


def _after_zero(column: np.typing.ArrayLike) -> Array:
    """Register 0 and tap 0 are where idle lanes and readers point."""
    return np.concatenate([[0.0], column])
