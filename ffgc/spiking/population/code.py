"""What a population code is: how a message becomes spikes, and how spike counts become a message."""

from dataclasses import dataclass

from ffgc.arrays import Array

# Each message gets one random number u, its `dither`. The fractional part of u times a large prime is
# again uniform, and almost independent of u, so each further use of randomness has a prime of its own.
WIDE_ORIGIN_PRIME, POOLING_PHASE_PRIME, INPUT_PHASE_PRIME = 61, 509, 1021
# Multiples of the golden ratio, modulo 1, spread more evenly than those of any other number.
GOLDEN_RATIO = 0.6180339887498949


@dataclass(frozen=True)
class PopulationCode:
    """The strings are Brian2 statements, and lists of the variables that they keep.

    Brian2 has no `if`, so they select with factors of 0 or 1: `c * a + (1 - c) * b` is a if c, else b.
    `x + int(x == 0)` is x made safe to divide by.

    A label is the value that a neuron stands for. An output's label l means origin + unit · l, and an
    input's means input_origin + input_unit · l.
    """

    equality_labels: Array  # Of the sites of both inputs and the output.
    addition_input_labels: Array
    addition_output_labels: Array
    # For each lane: sets the origins, the units, `root_temperature` and the windows `needed`.
    choose_range: str
    lane_variables: str
    # For each input neuron: `rates` sets its `level`, as a share of the top rate, and `trains` then its spike
    # train. Those run once a window, and the rest in every slot.
    rates: str
    trains: str
    input_variables: str
    each_slot: str
    threshold: str
    reset: str
    # For each output site: adds its count to the lane's sums.
    accumulate: str
    sums: str
    # For each lane: refines `centre` and `spread`, and gives the variances of their relative errors.
    decode: str
    # The same two variances, `of_mean` and `of_variance`, for the plain moments of `total` spikes.
    moment_noise: str
