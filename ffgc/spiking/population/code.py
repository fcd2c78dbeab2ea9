"""What a population code is: how a message becomes spikes, and how spike counts become a message."""

from dataclasses import dataclass

from ffgc.language.factors import Array


@dataclass(frozen=True)
class Code:
    """Output labels are measured from a lane's `origin` in its `unit`, and input labels from its
    `input_origin` in its `input_unit`. The strings are Brian2 statements."""

    equality_labels: Array  # Of the sites of both inputs and the output.
    addition_input_labels: Array
    addition_output_labels: Array
    lane_numbers: str  # What `choose_range` sets, besides those four, `heat` and the windows `needed`.
    choose_range: str
    input_numbers: str
    encode: str
    each_slot: str
    threshold: str
    reset: str
    sums: str  # Of a lane, over its output sites.
    accumulate: str
    decode: str  # Refines `centre` and `spread`, and gives their relative error variances.
