"""Lowering one row of a stream. The belief from the row before enters as leaves, which the host fills."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ffgc.algebra.jacobian import JacobianFactor
from ffgc.algebra.row import RowRules, axes_from_dict, axes_to_dict, row_graph
from ffgc.graph.forney import Graph
from ffgc.language.factors import Array
from ffgc.language.rows.row import Form
from ffgc.spiking.lowering.lower import Circuits, _readout
from ffgc.spiking.lowering.program import Program, Readout, Signal

_INPUTS = (-1, True)  # In Program.known, where no factor has this number.


class Axes(NamedTuple):
    """The directions along which a belief is carried. They follow from gains, variances and gaps alone."""

    rows: dict[str, Any] | None = None  # As from axes_to_dict.
    variances: tuple[float, ...] = ()  # What each side's variance would be in floating point.


@dataclass(eq=False)
class LoweredRow:
    program: Program  # Its last readout lists the sides to hand on.
    graph: Graph
    before: Axes
    after: Axes
    leaves: Array  # From the carried sides, then the observed values, to every register.

    def with_values(self, means: list[float], variances: list[float], observed: list[float]) -> Program:
        program, carried = self.program, self.leaves[:, : len(means)]
        change = np.subtract(variances, self.before.variances)
        return _refilled(
            program, program.means + self.leaves @ (means + observed), program.variances + carried**2 @ change
        )


def lower_row(form: Form, axes: Axes) -> LoweredRow:
    """The circuits for any row of this form, whatever it observes and whatever was decoded before it."""
    model, graph = form.model, row_graph(form.model)
    circuits = Circuits(graph)
    registers = circuits.registers
    count = sum(factor.size for factor in model.factors if factor.observed is not None)
    inputs = [registers.new(0.0, variance) for variance in (*axes.variances, *[0.0] * count)]
    registers.known[_INPUTS] = inputs
    signals: list[Signal] = [{register: 1.0} for register in inputs]
    carried = len(axes.variances)
    with np.errstate(all="ignore"):
        start = axes_from_dict(axes.rows, signals[:carried])
        answers, following = RowRules(circuits, form).run(start, signals[carried:])
        sizes = [model.variables[query.variable].size for query in model.queries]
        readouts = list(map(_readout, answers, sizes))
    if isinstance(following, JacobianFactor):
        sides, whitened = following.sides, following.excess is None
    else:
        sides, whitened = [] if following is None else [following], False
    # A side of a vector has unit variance but for rounding, which would hide that the axes have settled.
    variances = tuple(float(v > 0) if whitened else v for v in map(registers.variance, sides))
    program = registers.finish([*readouts, Readout(sides, np.eye(len(sides)), np.ones(len(sides)))])
    leaves = np.zeros((len(program.means), len(inputs)))
    leaves[program.known[_INPUTS], range(len(inputs))] = 1
    leaves[0] = 0  # Where the inputs lie that nothing reads.
    for register, recipe in program.recipes:
        for source, gain in recipe.items():
            leaves[register] += gain * leaves[source]
    return LoweredRow(program, graph, axes, Axes(axes_to_dict(following), variances), leaves)


def _refilled(program: Program, means: Array, variances: Array) -> Program:
    """A copy that shares what the program has worked out about its own wiring."""
    filled = dataclasses.replace(program, means=means, variances=variances)
    vars(filled).update(tap_inputs=program.tap_inputs, levels=program.levels)
    return filled
