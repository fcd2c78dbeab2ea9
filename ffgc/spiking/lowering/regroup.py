"""Choosing how messages are grouped on spikes. Like the axes, that never depends on observed values."""

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.schedule.balance import balanced
from ffgc.schedule.ops import Schedule
from ffgc.schedule.prefix_scan import scanned
from ffgc.spiking.lowering.error_estimate import estimate_errors
from ffgc.spiking.lowering.lower import lower
from ffgc.spiking.lowering.program import Circuit, Program

_SHALLOW = 32  # Circuits in a row, along which too little error adds up.
_TOO_DEEP = 4.0  # A variance's error, in units of one circuit's, that calls for twice the circuits.
_WORTHWHILE = 0.8  # Of that error, at most, that regrouping must leave.


def lower_shallow(schedule: Schedule) -> Program:
    """Lower a tree schedule with balanced products, and as a prefix scan where error would add up."""
    plain = lower(balanced(schedule))
    if len(plain.levels) < _SHALLOW or (error := _error_growth(plain)) < _TOO_DEEP:
        return plain
    if (regrouped := scanned(schedule)) is None:
        return plain
    # A relation spans thousands of gains, so it can leave floating point where no message does.
    try:
        shallow = lower(balanced(regrouped))
    except FFGError:
        return plain
    sound = np.allclose(_variances(shallow), _variances(plain), rtol=1e-6, atol=1e-30, equal_nan=True)
    return shallow if sound and _error_growth(shallow) < _WORTHWHILE * error else plain


def _error_growth(program: Program) -> float:
    """The largest error of a belief's variance, if each circuit adds a relative error of 1."""
    noise = np.outer(program.kinds != Circuit.RELAY, [0.0, 1.0])
    means, causes = np.zeros(len(program.means)), np.arange(len(program))
    with np.errstate(all="ignore"):
        errors = estimate_errors(program, means, program.planned_variances, noise, causes)
    return float(np.nan_to_num(np.concatenate(errors)[:, 1]).max())


def _variances(program: Program) -> Array:
    planned = program.planned_variances.tolist()
    found = []
    for readout in program.readouts:
        axes = [
            sum(gain * gain * planned[register] for register, gain in axis.items()) for axis in readout.axes
        ]
        found.append(np.where(readout.fixed, readout.inverse**2 @ np.array(axes, dtype=float), np.nan))
    return np.concatenate(found)
