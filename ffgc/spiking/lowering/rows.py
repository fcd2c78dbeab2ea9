"""Lowering one row of a stream. The belief from the row before enters as leaves, which the host fills."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.frontend.rows.row import Form
from ffgc.gaussian.jacobian_factor import JacobianFactor
from ffgc.gaussian.row import PLAIN, RowRules, axes_from_dict, axes_to_dict, row_graph
from ffgc.spiking.lowering.carried_error import ErrorMap
from ffgc.spiking.lowering.lower import CircuitRules, as_readout
from ffgc.spiking.lowering.program import Circuit, Program, Readout, Signal
from ffgc.spiking.lowering.vectors import RegularRules

_INPUTS = (-1, True)  # In Program.known, where no factor has this number.
_ROUNDING = 1e-14
_PROGRAMS_KEPT = 4  # For each form. Settled axes may go round a short cycle in their last bits.


class Axes(NamedTuple):
    """The directions along which a belief is carried. They follow from gains, variances and gaps alone."""

    rows: dict[str, Any] | None = None  # As from axes_to_dict.
    variances: tuple[float, ...] = ()  # What each side's variance would be in floating point.


class LoweredRow:
    """The circuits for any row of a form, whatever it observes and whatever was decoded before it."""

    def __init__(self, form: Form, axes: Axes) -> None:
        model, carried = form.model, len(axes.variances)
        self.before, self.graph = axes, row_graph(model)
        circuits = CircuitRules(self.graph)
        registers, rules = circuits.registers, RowRules(RegularRules(circuits, circuits.registers), form)
        inputs = [registers.new(0.0, v) for v in (*axes.variances, *[0.0] * len(form.observations))]
        registers.known[_INPUTS] = inputs
        signals: list[Signal] = [{register: 1.0} for register in inputs]
        with np.errstate(all="ignore"):
            answers, following = rules.run(axes_from_dict(axes.rows, signals[:carried]), signals[carried:])
            readouts = list(
                map(as_readout, answers, [model.variables[q.variable].size for q in model.queries])
            )
        if isinstance(following, JacobianFactor):
            sides, whitened = following.rhs, following.log_scale is None
        else:
            sides, whitened = [] if following is None else [following], False
        # A side of a vector has unit variance but for rounding, which would hide that the axes have settled.
        variances = tuple(float(v > 0) if whitened else v for v in map(registers.variance, sides))
        self._after, self.is_scalar = Axes(axes_to_dict(following), variances), rules.stayed_scalar
        # The last readout lists the sides to hand on.
        program = registers.finish([*readouts, Readout(sides, np.eye(len(sides)), np.ones(len(sides)))])
        self._program, self._leaves = program, _leaf_gains(program)
        self._squares = self._leaves[:, :carried] ** 2
        self._own_variances = program.variances - self._squares.dot(axes.variances)
        self._own_variances[self._own_variances < _ROUNDING * program.variances] = 0
        self.errors = ErrorMap(program, self._leaves[:, :carried])

    def with_values(self, means: list[float], variances: list[float], observed: list[float]) -> Program:
        return dataclasses.replace(
            self._program,
            means=self._program.means + self._leaves.dot(means + observed),
            variances=self._own_variances + self._squares.dot(variances),
        )

    def after(self, before: Axes) -> Axes:
        """A scalar chain has the same circuits for any variance, so only it may differ from `self.before`."""
        if before == self.before:
            return self._after
        program = self._program
        variances = (self._own_variances + self._squares.dot(before.variances)).tolist()
        taps = list(zip(program.sources.tolist(), program.gains.tolist(), strict=True))
        bounds = program.bounds.tolist()
        for c, kind in enumerate(program.kinds.tolist()):
            a, b = (
                sum([g * g * variances[r] for r, g in taps[bounds[k] : bounds[k + 1]]])
                for k in (2 * c, 2 * c + 1)
            )
            variances[c + 1] = a * (b / (a + b)) if kind == Circuit.EQUALITY else a + b
        sides = program.readouts[-1].axes
        return Axes(None, tuple(sum([g * g * variances[r] for r, g in side.items()]) for side in sides))


def lower_row(form: Form, axes: Axes) -> LoweredRow:
    """Rows of one form share their circuits once the axes have settled, or at once if they are scalar."""
    if axes.rows is None and axes.variances and 1 / PLAIN < axes.variances[0] < PLAIN:
        if "scalar circuits" not in form.prepared:
            form.prepared["scalar circuits"] = LoweredRow(form, Axes(None, (1.0,)))
        shared: LoweredRow = form.prepared["scalar circuits"]
        if shared.is_scalar:
            return shared
    known: list[LoweredRow] = form.prepared.setdefault("circuits", [])
    for lowered in known:
        if lowered.before == axes:
            return lowered
    known[:] = [LoweredRow(form, axes), *known[: _PROGRAMS_KEPT - 1]]
    return known[0]


def _leaf_gains(program: Program) -> Array:
    """From the carried sides, then the observed values, to every register."""
    inputs = program.known[_INPUTS]
    leaves = np.zeros((len(program.means), len(inputs)))
    for column, register in enumerate(inputs):
        leaves[register, column] = register > 0  # An input that nothing reads is given register 0.
    for register, recipe in program.recipes:
        for source, gain in recipe.items():
            leaves[register] += gain * leaves[source]
    return leaves
