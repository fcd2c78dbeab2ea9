"""Lowering one row of a stream. The belief from the row before enters as leaves, which the host fills."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.jacobian_factor import JacobianFactor, axes_from_dict, axes_to_dict
from ffgc.gaussian.rules import Rules
from ffgc.gaussian.vectors import Message
from ffgc.graph.forney import Kind, build_graph
from ffgc.ir.expressions import Expr
from ffgc.ir.rows import Form
from ffgc.schedule.ops import Visit
from ffgc.schedule.tree import schedule_tree
from ffgc.spiking.lowering.carried_error import ErrorMap
from ffgc.spiking.lowering.lower import CircuitRules, as_readout
from ffgc.spiking.lowering.program import Circuit, Program, Readout, Signal
from ffgc.spiking.lowering.vectors import RegularRules
from ffgc.tolerances import CANCELLED_PATH, PLAIN, SETTLED_AXES

_INPUTS = (-1, True)  # In Program.known, where no factor has this number.
_PROGRAMS_KEPT = 32  # For each form. Settled axes may go round a short cycle, and so may gains.


class Axes(NamedTuple):
    """The directions along which a belief is carried. They follow from gains, variances and gaps alone."""

    rows: dict[str, Any] | None = None  # As from axes_to_dict.
    variances: tuple[float, ...] = ()  # What each side's variance would be in floating point.


class LoweredRow:
    """The circuits for rows of one form and the same gains and variances, whatever they observe and add."""

    def __init__(self, form: Form, axes: Axes, visits: dict[int, list[Visit]] | None = None) -> None:
        """`visits` are by the numbers of the form's own factors, which a boundary will come before."""
        visits = {number + 1: own for number, own in (visits or {}).items()}
        schedule, carried = schedule_tree(build_graph(form.unrolled()), visits), len(axes.variances)
        self.before, self.graph, model = axes, schedule.graph, schedule.graph.model
        circuits = CircuitRules(schedule)
        registers = circuits.registers
        rules = Rules(circuits, vectors=RegularRules(circuits, registers))
        inputs = [registers.new(0.0, variance) for variance in axes.variances]
        rules.carried = axes_from_dict(axes.rows, list[Signal]({register: 1.0} for register in inputs))
        self._changing: list[tuple[Expr, tuple[int, int]]] = []  # Each with the shape of its inputs.
        for block, numbers in zip(form.model.blocks, form.model.numbers, strict=True):
            for observed, known in ((True, block.observed), (False, block.offset)):
                if known and not known.depends.isdisjoint(form.changing):
                    self._changing.append((known, (len(block), block.size)))
                    for number in numbers.tolist():  # A boundary comes before them.
                        own = [registers.new(0.0, 0.0) for _ in range(block.size)]
                        registers.known[number + 1, observed] = own
                        inputs += own
        registers.known[_INPUTS] = inputs
        slots: list[Message[Signal]] = [None] * schedule.slots
        rules.run(schedule.phases[0].steps, slots)
        *answers, following = (slots[slot] for slot in schedule.answers)
        sizes = [model.variables[query.variable].size for query in form.model.queries]
        with np.errstate(all="ignore"):
            readouts = list(map(as_readout, answers, sizes))
        self.is_scalar = all(
            node.size <= 1
            and node.kind is not Kind.JOINT
            and (node.kind not in (Kind.GAIN, Kind.GAUSSIAN) or _is_plain(node.value, node.kind is Kind.GAIN))
            for node in self.graph.nodes
        )
        if isinstance(following, JacobianFactor):
            following = _settled(following, rules.carried, circuits)
            sides, whitened = following.rhs, following.log_scale is None
        else:
            sides, whitened = [] if following is None else [following], False
        # A side of a vector has unit variance but for rounding, which would hide that the axes have settled.
        variances = tuple(float(v > 0) if whitened else v for v in map(registers.variance, sides))
        self._after = Axes(axes_to_dict(following), variances)
        # The last readout lists the sides to hand on.
        program = registers.finish([*readouts, Readout(sides, np.eye(len(sides)), np.ones(len(sides)))])
        self._program, self._leaves = program, _leaf_gains(program)
        self._squares = self._leaves[:, :carried] ** 2
        self._own_variances = program.variances - self._squares.dot(axes.variances)
        self._own_variances[self._own_variances < CANCELLED_PATH * program.variances] = 0
        self.errors = ErrorMap(program, self._leaves[:, :carried])

    def with_values(self, means: list[float], variances: list[float]) -> Program:
        """Of the sides that are carried. The other inputs are those that the form now holds."""
        known = [np.broadcast_to(e.by_lane(), shape).ravel() for e, shape in self._changing]
        return dataclasses.replace(
            self._program,
            means=self._program.means + self._leaves.dot(np.concatenate([means, *known])),
            variances=self._own_variances + self._squares.dot(variances),
        )

    def after(self, before: Axes) -> Axes:
        """A scalar chain has the same circuits for any variance, so only it may differ from `self.before`."""
        if before == self.before:
            return self._after
        program = self._program
        variances = (self._own_variances + self._squares.dot(before.variances)).tolist()

        def variance(taps: Iterable[tuple[int, float]]) -> float:
            return float(sum([gain * gain * variances[register] for register, gain in taps]))

        taps = list(zip(program.sources.tolist(), program.gains.tolist(), strict=True))
        inputs = [taps[start:stop] for start, stop in itertools.pairwise(program.bounds.tolist())]
        for c, kind in enumerate(program.kinds.tolist()):
            a, b = variance(inputs[2 * c]), variance(inputs[2 * c + 1])
            variances[c + 1] = a * (b / (a + b)) if kind == Circuit.EQUALITY else a + b
        return Axes(None, tuple(variance(side.items()) for side in program.readouts[-1].axes))


def lower_row(form: Form, axes: Axes) -> LoweredRow:
    """Rows of one form share their circuits once the axes have settled, or at once if they are scalar."""
    known: dict[tuple[bytes, str], LoweredRow] = form.prepared.setdefault("circuits", {})
    numbers = form.gains_and_variances()

    def lowered(axes: Axes) -> LoweredRow:
        if (key := (numbers, repr(axes))) not in known:
            if len(known) >= _PROGRAMS_KEPT:
                del known[next(iter(known))]
            known[key] = LoweredRow(form, axes)
        return known[key]

    is_scalar = axes.rows is None and axes.variances and 1 / PLAIN < axes.variances[0] < PLAIN
    return shared if is_scalar and (shared := lowered(Axes(None, (1.0,)))).is_scalar else lowered(axes)


def _settled(
    after: JacobianFactor[Signal], before: Message[Signal], circuits: CircuitRules
) -> JacobianFactor[Signal]:
    """Once the precision stops changing, turn the axes back to those before, so that rows share circuits."""
    if (
        not isinstance(before, JacobianFactor)
        or not before.rows.shape == after.rows.shape == (after.width,) * 2
    ):
        return after
    if before.exact or after.exact or before.log_scale is not None or after.log_scale is not None:
        return after
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        turn = np.asarray(np.linalg.solve(after.rows.T, before.rows.T).T, float)
        if np.abs(turn @ turn.T - np.eye(len(turn))).max() <= SETTLED_AXES:
            return dataclasses.replace(before, rhs=circuits.linear_map(turn, after.rhs))
    return after


def _is_plain(value: object, is_gain: bool) -> bool:
    """Whether a variance, or the square of a gain, is a number far from overflow and underflow."""
    return isinstance(value, float) and 1 / PLAIN < (value * value if is_gain else value or 1) < PLAIN


def _leaf_gains(program: Program) -> Array:
    """From the carried sides, then the row's own inputs, to every register."""
    inputs = program.known[_INPUTS]
    leaves = np.zeros((len(program.means), len(inputs)))
    for column, register in enumerate(inputs):
        leaves[register, column] = register > 0  # An input that nothing reads is given register 0.
    for register, recipe in program.recipes:
        for source, gain in recipe.items():
            leaves[register] += gain * leaves[source]
    return leaves
