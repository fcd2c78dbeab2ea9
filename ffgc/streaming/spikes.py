"""A stream on one running network of populations. Only what spikes gave passes from row to row."""

from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.frontend.rows.model import RowModel
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.ir.rows import Cells, Form, Row
from ffgc.options import Options, Progress
from ffgc.schedule.ops import Visit
from ffgc.spiking import Circuit, Cost, Program, RunningNetwork, ideal_registers, lesion_noise, variance_bias
from ffgc.spiking.lowering.carried_error import no_errors
from ffgc.spiking.lowering.rows import Axes, LoweredRow, lower_row
from ffgc.streaming.exact import belief_from_dict, fit_stand_ins
from ffgc.streaming.state import cells_from_list, cells_to_list


class Decoded(NamedTuple):
    axes: Axes
    means: list[float]  # Along each axis.
    variances: list[float]
    errors: Array
    first: Cells | None  # The row that the network was sized for.


class PopulationEngine:
    about = ""
    remedy = "watch the estimated error, and raise --window or --neurons to lower it"

    def __init__(self, rows: RowModel, options: Options, saved: Any, progress: Progress | None) -> None:
        self._rows, self._options, self._progress = rows, options, progress
        self._network: RunningNetwork | None = None
        self._sized_for: Cells | None = None
        self.state = Decoded(Axes(), [], [], no_errors(), None) if saved is None else _loaded(saved)
        self.notes: list[str] = []
        self.target = options.target

    def step(self, state: Decoded, row: Row) -> tuple[Decoded, list[Moments], list[Array], Cost]:
        first = state.first or row.cells
        lowered = (
            lower_row(row.form, state.axes) if row.form.model.is_linear else _lower_nonlinear(row.form, state)
        )
        program = lowered.with_values(state.means, state.variances)
        if self._network is None or first is not self._sized_for:
            self._build(first)
        assert self._network is not None
        outcome = self._network.run(program, lowered.graph, row.number, estimate=False)
        assert outcome.noise is not None
        with np.errstate(all="ignore"):
            noises = self._split(outcome.noise, program.kinds)
            errors, carried = lowered.errors.carry(state.errors, outcome.means, outcome.variances, *noises)
        *beliefs, (means, covariance) = outcome.beliefs
        sides = np.ravel(means).tolist(), np.atleast_2d(covariance).diagonal().tolist()
        after = Decoded(lowered.after(state.axes), *sides, carried, first)
        return after, beliefs, errors, outcome.cost

    def save(self, state: Decoded) -> dict[str, Any]:
        first = state.first and cells_to_list(state.first)
        return state._asdict() | {"errors": np.nan_to_num(state.errors).tolist(), "first": first}

    def close(self) -> None:
        if self._network:
            self._network.close()

    def _build(self, first: Cells) -> None:
        samples, axes, means = list[Program](), Axes(), list[float]()
        for row in self._rows.replay(self._rows.typical(first)):
            lowered = lower_row(row.form, axes) if row.form.model.is_linear else _lower_sample(row.form, axes)
            samples.append(lowered.with_values(means, list(axes.variances)))
            means, axes = _ideal_means(samples[-1]), lowered.after(axes)
        empty = lower_row(Form.empty(), Axes()).with_values([], [])
        self.close()
        self._network = RunningNetwork(self._options, samples or [empty], progress=self._progress)
        self._sized_for, self.notes, self.target = first, self._network.notes, self._network.target

    def _split(self, noise: Array, kinds: Ints) -> tuple[Array, Array | None]:
        """Each circuit's errors as those that are new in each row, and those that recur.

        Silent neurons, and the paper's cut at ±3σ, distort every row in the same way.
        """
        options = self._options
        if not options.lesion and not variance_bias(options):
            return noise, None
        recurring = lesion_noise(options, kinds)
        new = np.sqrt(np.maximum(noise**2 - recurring**2, 0))
        recurring[:, 1] += variance_bias(options) * (kinds != Circuit.RELAY)
        return new, recurring


@np.errstate(all="ignore")
def _lower_nonlinear(form: Form, state: Decoded) -> LoweredRow:
    """Functions are linearised from the belief that spikes gave. The variances then set the axes."""
    from ffgc.driver.propagation import latest_visits  # A linear model starts sooner.

    sides = [
        [mean, variance, None if variance else abs(mean)]
        for mean, variance in zip(state.means, state.variances, strict=True)
    ]
    own, sites, _ = fit_stand_ins(belief_from_dict({"axes": state.axes.rows, "sides": sides}), form)
    return LoweredRow(own.with_likelihoods(), state.axes, latest_visits(sites, form.model))


@np.errstate(all="ignore")
def _lower_sample(form: Form, axes: Axes) -> LoweredRow:
    """A made-up row need not be one that the model allows, so it gets made-up stand-ins."""
    from ffgc.inference.approximation.rows import RowSites

    own, model = RowSites(form), form.model
    for stand_in in own.stand_ins.values():
        stand_in.gain.value[...] = 0.5
    pairs = zip(model.blocks, model.numbers, strict=True)
    visits = {
        n: [Visit(1.0, False, 1.0)] for block, numbers in pairs if block.likelihood for n in numbers.tolist()
    }
    return LoweredRow(own.with_likelihoods(), axes, visits)


def _ideal_means(program: Program) -> list[float]:
    """Only for the made-up rows that size the network."""
    with np.errstate(all="ignore"):
        means = ideal_registers(program)[0]
    return [float(sum(g * means[r] for r, g in axis.items())) for axis in program.readouts[-1].axes]


def _loaded(saved: dict[str, Any]) -> Decoded:
    rows, variances = saved["axes"]
    errors = np.array(saved["errors"], dtype=float) if variances else no_errors()
    first = saved["first"] and cells_from_list(saved["first"])
    return Decoded(Axes(rows, tuple(variances)), saved["means"], saved["variances"], errors, first)
