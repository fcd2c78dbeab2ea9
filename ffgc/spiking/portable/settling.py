"""The gains and variances that a filter settles to, for networks with fixed gains."""

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.spiking.portable.evaluation import Evaluator
from ffgc.spiking.portable.program import Gain, Previous, Signal
from ffgc.spiking.portable.recursion import Settled
from ffgc.spiking.portable.trials import filled

_STILL = 1e-7  # The relative change in a row, below which a value has settled.
_WORK = 1_000_000  # Parts times rows.


def settle(evaluator: Evaluator, sample: Array) -> Settled:
    """Run the filter on complete rows, each with the sample's median variances, until nothing changes."""
    program = evaluator.program
    described, complete = program.filter, filled(sample)
    gains = [part for part in program.parts if isinstance(part, Gain)]
    pairs = [signal for answer in program.answers for signal in answer.covariances.values()]
    alone: list[Signal] = [{gain: 1.0} for gain in gains]
    watched = evaluator.matrix(alone + pairs)
    count = max(_WORK // len(program.parts), 2_000)
    rows = np.tile(np.median(complete, axis=0), (count, 1))
    for column in described.lagged_variance_columns() if len(sample) > 1 else ():
        rows[:, column] += np.median(np.diff(complete[:, column])) * np.arange(count)
    before, largest, calm = np.zeros(watched.shape[1]), np.zeros(watched.shape[1]), 0
    patience = described.first_row + 2 + sum(isinstance(part, Previous) for part in program.parts)
    for now in evaluator.run(rows, []):
        values = now[:, 0].real @ watched
        largest = np.maximum(largest, np.abs(values))
        moving = ~(np.abs(values - before) <= _STILL * np.abs(values) + 1e-15 * largest)
        before, calm = values, 0 if moving.any() else calm + 1
        if calm > patience:
            found = iter(values.tolist())
            settled = {gain.place: next(found) for gain in gains}
            return Settled(settled, [{pair: next(found) for pair in a.covariances} for a in program.answers])
    raise FFGError(
        f"this filter's gains and variances do not settle within {count:,} rows, so they cannot be fixed",
        gains[int(moving.argmax())].node.span if moving[: len(gains)].any() else described.span,
        "leave out --gains fixed, or give every state some noise in each row, and a reading that reveals it",
    )
