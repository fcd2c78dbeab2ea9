"""The rows that a network is sized for: the sample, and harder ones that the headroom stands for.

A network with fixed gains takes them from the filter's steady state on rows like the sample's.
"""

import itertools
import math

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.spiking.portable.description import Filter, Observation, filled, quantities_of, typical_rows
from ffgc.spiking.portable.fixedpoint.evaluation import Evaluator
from ffgc.spiking.portable.fixedpoint.program import Gain, Previous, Signal
from ffgc.spiking.portable.fixedpoint.recursion import SteadyState

_FEWEST_ROWS, _MOST_ROWS = 48, 160
_LONGEST_GAP = 2_000
_MISSING_SHARE = 0.3
_MOST_SENSORS = 8
_SURPRISE = 5.0  # Times a column's scatter.
_STILL = 1e-7  # The relative change in a row, below which a value has settled.
_WORK = 1_000_000  # Parts times rows.


def column_offsets(described: Filter, sample: Array) -> list[float]:
    """The value that each column's input counts from."""
    variances = described.variance_columns()
    offsets = [
        0.0 if number in variances or np.isnan(cells).all() else float(f"{np.nanmedian(cells):.12g}")
        for number, cells in enumerate(sample.T)
    ]
    return list(_pooled(described, np.array([offsets]))[0].tolist())


def gap_allowance(described: Filter, sample: Array, headroom: float) -> int:
    """The longest run of missing rows that the network is sized for."""
    runs = [
        len(list(run))
        for column in _optional(described)
        for missing, run in itertools.groupby(np.isnan(sample[:, column]))
        if missing
    ]
    return max(runs, default=0) + min(math.ceil(2 * headroom), _LONGEST_GAP)


def brief_gap(headroom: float) -> int:
    """The longest in the first rows, for a filter whose start is too wide for any longer one."""
    return min(math.ceil(headroom / 2), _FEWEST_ROWS // 4)


def harder_rows(
    evaluator: Evaluator, sample: Array, values: Array, headroom: float, early_gap: int
) -> list[Array]:
    """Tables of large variances with long gaps, of small variances, and of both at random with short gaps.

    If several columns can have gaps, each also gets a table in which it alone has them. The last tables have
    `early_gap` missing rows as early as they can come, and one reading later, when a speed is still unknown.
    `evaluator` computes gains, and `values` are its values on the sample.
    """
    described, random = evaluator.program.filter, np.random.default_rng(0)
    variances, optional = described.variance_columns(), _optional(described)
    gap, first = gap_allowance(described, sample, headroom), described.first_row
    length = min(max(len(sample), _FEWEST_ROWS), _MOST_ROWS) + first
    scatter = _scatter(evaluator, sample, values)
    lagged = described.lagged_variance_columns()

    def table(count: int, exponents: float | Array) -> Array:
        there_and_back = np.pad(np.arange(len(sample)), (0, count), "reflect")[:count]
        rows: Array = filled(sample)[there_and_back] + scatter * random.normal(size=(count, len(scatter)))
        for column, power in variances.items():
            if column in lagged:  # Such as times, whose differences are the variances, so they must rise.
                cells = filled(sample)[:, column]
                rises = np.resize(np.diff(cells), count) if len(cells) > 1 else np.zeros(count)
                rows[:, column] = cells[0] + np.cumsum(rises * headroom ** (exponents / power))
            else:
                rows[:, column] *= headroom ** (exponents / power)
        return rows

    wide, narrow = table(length + gap, 1.0), table(length, -1.0)
    mixed = table(length, random.uniform(-1, 1, length))
    for cell in (cell for cell in described.held if cell.column not in lagged):
        cells = filled(sample)[:, cell.column]  # Other data may start with any of these.
        wide[cell.held_row, cell.column], narrow[cell.held_row, cell.column] = cells.max(), cells.min()
    starts = dict.fromkeys(optional, first)  # A column that the first rows need has no gap there.
    for cell, _, row in [*described.needs, *described.first_readings]:
        column = pool.readings[0] if (pool := described.pool_of(cell.column)) else cell.column
        if column in starts and row is not None:
            starts[column] = max(starts[column], row + 1)

    def with_gaps(rows: Array, columns: list[int]) -> Array:
        middle = (len(rows) - gap + first) // 2
        for column in columns:
            rows[middle : middle + gap, column] = np.nan
            rows[starts[column] :][: brief_gap(headroom), column] = np.nan
        return rows

    for column in optional:
        missing = (random.random(length) < _MISSING_SHARE) & (np.arange(length) >= starts[column])
        mixed[missing, column] = np.nan
    failing = optional[:_MOST_SENSORS] if optional[1:] else []
    alone = [with_gaps(table(first + _FEWEST_ROWS // 2 + gap, 1.0), [column]) for column in failing]
    tables = [with_gaps(wide, optional), narrow, mixed, *alone]
    for wait in range(min(len(described.handed_on), 2) if optional else 0):
        tables.append(table(max(starts.values()) + wait + early_gap + _FEWEST_ROWS // 2, 1.0))
        for column in optional:
            tables[-1][starts[column] + wait :][:early_gap, column] = np.nan
    observed = [*optional, *(column for pool in described.pools for column in pool.readings)]
    for rows in tables:
        _spread_over_cells(described, rows)
        if len(rows) > len(sample):
            # Past its end the sample runs backwards, which a model with a drift would find absurd.
            limits = np.full(rows.shape, np.inf)
            limits[len(sample) :, observed] = np.where(scatter > 0, _SURPRISE * scatter, np.inf)[observed]
            evaluator.steer(rows, limits)
            _spread_over_cells(described, rows)
    return tables


def _spread_over_cells(described: Filter, rows: Array) -> None:
    """Change each pool's cells as little as gives its readings. A gap in one reading spreads to all."""
    for cells, readings, weights, deviations in described.pools:
        wanted = rows[:, readings] - rows[:, cells] @ weights.T
        scales = np.where(deviations > 0, deviations, 1)
        rows[:, cells] += wanted @ np.linalg.pinv(weights * scales).T * scales
    _pooled(described, rows)


def _pooled(described: Filter, rows: Array) -> Array:
    for pool in described.pools:
        rows[:, pool.readings] = rows[:, pool.cells] @ pool.weights.T
    return rows


def _optional(described: Filter) -> list[int]:
    """The columns in which a missing cell is a gap, and no fault. A pool's first reading stands for it."""
    observed = {c.column for e in described.events if isinstance(e, Observation) for c in e.cells}
    needed = {need.cell.column for need in [*described.needs, *described.first_readings] if need.row is None}
    for cells, readings, *_ in described.pools:
        observed -= {*readings[needed.isdisjoint(cells + readings) :]}
    return sorted(observed - needed)


def _scatter(evaluator: Evaluator, sample: Array, values: Array) -> Array:
    """How far each column could move without surprising the model, even if the sample never moves."""
    program = evaluator.program
    described, scatter = program.filter, np.zeros(sample.shape[1])
    reported = np.median(np.nan_to_num(np.hsplit(evaluator.answers(values), 2)[1]), axis=0)
    least = math.sqrt(min(reported[reported > 0], default=1.0))
    quantities = [*described.handed_on, *quantities_of(described.events)]
    for term, weight in (item for quantity in quantities for item in quantity.offset.items()):
        if term.cell and np.ptp(filled(sample)[:, term.cell.column]) == 0:
            scatter[term.cell.column] = least / abs(weight)
    for number, variance in program.innovations.items():
        event = described.events[number]
        if isinstance(event, Observation) and variance.keys() <= evaluator.index.keys():
            deviation = math.sqrt(max(float(np.median(values @ evaluator.matrix([variance]))), 0))
            for term, weight in event.quantity.offset.items():
                if term.cell in event.cells and term.cell:
                    scatter[term.cell.column] = 0.7 * deviation / abs(weight)
    scatter[list(described.variance_columns())] = 0
    return scatter


def steady_state(evaluator: Evaluator, sample: Array) -> SteadyState:
    """Run the filter on complete rows, each with the sample's median variances, until nothing changes."""
    program = evaluator.program
    described = program.filter
    gains = [part for part in program.parts if isinstance(part, Gain)]
    pairs = [signal for answer in program.answers for signal in answer.covariances.values()]
    alone: list[Signal] = [{gain: 1.0} for gain in gains]
    watched = evaluator.matrix(alone + pairs)
    count = max(_WORK // len(program.parts), 2_000)
    before, largest, calm = np.zeros(watched.shape[1]), np.zeros(watched.shape[1]), 0
    patience = described.first_row + 2 + sum(isinstance(part, Previous) for part in program.parts)
    for row, now in enumerate(evaluator.run(typical_rows(described, sample, count), [])):
        values = now[:, 0].real @ watched
        largest = np.maximum(largest, np.abs(values) * (row >= program.opening.wide_rows))
        moving = ~(np.abs(values - before) <= _STILL * np.abs(values) + 1e-15 * largest)
        before, calm = values, 0 if moving.any() else calm + 1
        if calm > patience:
            found = iter(values.tolist())
            settled = {gain.place: next(found) for gain in gains}
            covariances = [{pair: next(found) for pair in answer.covariances} for answer in program.answers]
            return SteadyState(settled, covariances)
    raise FFGError(
        f"this filter's gains and variances do not settle within {count:,} rows, so they cannot be fixed",
        gains[int(moving.argmax())].node.span if moving[: len(gains)].any() else described.span,
        "leave out --gains fixed, or give every state some noise in each row, and a reading that reveals it",
    )
