"""A stretch of rows as quantities: the steps of the IR, joined end to end, with cells left as symbols."""

import copy
import itertools
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import replace

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.errors import FFGError, Span
from ffgc.gaussian.lu import multiply
from ffgc.gaussian.matrices import square_root
from ffgc.ir.combinations import combine, minus, plus, scaled
from ffgc.ir.expressions import GAPS, Expr
from ffgc.ir.factors import Factor, Query, Variable, indexed
from ffgc.ir.model import IR
from ffgc.ir.polynomial import Expansion, Monomial, NotPolynomialError, Symbolic
from ffgc.ir.rows import Form, Label
from ffgc.ir.unroll import factors_of
from ffgc.spiking.portable.description import (
    Cell,
    Column,
    Covariance,
    Need,
    Observation,
    Quantity,
    Report,
    Sum,
    Term,
    quantities_of,
)
from ffgc.spiking.portable.pooling import Pooled, Pooler, with_readings
from ffgc.tolerances import ZERO_ON_FLAT

_Entries = list[Sum]  # Of one expression in one lane.
_Known = tuple[_Entries, _Entries, _Entries]  # A factor's offsets, observed values, and covariance by rows.


class Stretch:
    """Its *sources* are the state that is handed in, and then the noise of each equation of these `forms`.

    Each flat component counts as one more source, until a statement that observes nothing defines it. Only
    the stretch that `starts` the filter may observe, report or hand on one that is still flat.
    The state ends with the `held` cells: those of the first rows that later rows use, such as y[0].
    """

    def __init__(
        self, forms: list[Form], span: Span, pooler: Pooler, held: Sequence[Cell] = (), starts: bool = False
    ) -> None:
        carried, self._pooler, self._starts = forms[0].step.before, pooler, starts
        self.carried = state = carried + len(held)
        self._width = max(state + sum(len(form.step.noisy) for form in forms), 1)
        self._axes = np.eye(self._width + sum(len(form.step.flats) for form in forms))
        self._fresh, self._flats = iter(range(state, self._width)), list[Variable]()
        self._handed_on = [Quantity(axis, {}, span, "") for axis in self._axes[:carried]]
        self._held = {Term(cell): axis for cell, axis in zip(held, self._axes[carried:state], strict=True)}
        self.events: list[Observation | Report] = []
        self.noise: Covariance = {}
        self.needs: list[Need] = []
        self.priors: list[tuple[float, Span]] = []
        self._groups: list[tuple[list[int], Span]] = []  # The noises of each factor that observes nothing.
        self._axes_kept = len(self._axes) if starts else self._width
        # As in `Filter`.
        self.wide, self.wide_means = np.zeros((self._axes_kept, 0)), np.zeros(0)

    @property
    def flat(self) -> Array:
        """A column for each flat source that is still in use."""
        gains = [0 * self.wide.sum(axis=1), *(q.gains for q in [*quantities_of(self.events), *self.state()])]
        used = self._width + np.flatnonzero(np.any(gains, axis=0)[self._width :])
        return self._axes[: self._axes_kept, used]

    def keep_priors(self, later: "Stretch") -> None:
        """A noise that later rows have too is no part of the start."""
        recurring = {span for _, span in later._groups}
        self._groups = [(group, span) for group, span in self._groups if span not in recurring]

    def prior_roots(self) -> Array:
        """Columns over the sources, whose squares add up to the covariance of the constant priors."""
        roots = [self.wide[:, :0]]
        for group in filter(None, self._constant_groups()):
            covariance = [[self.noise.get((i, j), {}).get(Term(), 0.0) for j in group] for i in group]
            roots.append(self._axes[: self._axes_kept, group] @ square_root(np.array(covariance)).root)
        return np.hstack(roots)

    def widened(self, roots: Array, chosen: Mask) -> "Stretch":
        """A copy in which the `chosen` of its `prior_roots` are wide directions, and no longer noise."""
        other, narrow = copy.copy(self), roots[:, ~chosen]
        other.wide, other.wide_means = roots[:, chosen], np.zeros(np.count_nonzero(chosen))
        other.noise = dict(self.noise)
        for group in (group for group in self._constant_groups() if other.wide[group].any()):
            for i, j in itertools.product(group, repeat=2):
                other.noise[i, j] = scaled(narrow[i] @ narrow[j], {Term(): 1.0})
        other.noise = {pair: entry for pair, entry in other.noise.items() if entry}
        return other

    def centred(self, centre: Array) -> "Stretch":
        """A copy whose wide and flat directions are counted from `centre`. It says the same."""
        other, shift = copy.copy(self), np.hstack([self.wide, self.flat]) @ centre
        other.events, other._handed_on = copy.deepcopy((self.events, self._handed_on))
        other.wide_means = self.wide_means - centre[: len(self.wide_means)]
        for quantity in [*quantities_of(other.events), *other._handed_on]:
            quantity.offset = plus(quantity.offset, {Term(): float(quantity.gains @ shift)})
        return other

    def _constant_groups(self) -> list[list[int]]:
        varying = {i for (i, _), entry in self.noise.items() if entry.keys() - {Term()}}
        return [group for group, _ in self._groups if varying.isdisjoint(group)]

    def state(self) -> list[Quantity]:
        return [self._proper(quantity) for quantity in self._handed_on]

    def hold(self, cell: Cell, opening_end: int, column: Column) -> None:
        """After the last row, hand on a held cell. The opening stretch reads it, and the others copy it."""
        if Term(cell) in self._held:
            gains, offset = self._held[Term(cell)], {}
        else:
            gains, offset = 0 * self._axes[0], {Term(cell._replace(lag=opening_end - cell.held_row)): 1.0}
            self.needs += map(Need, _cells([offset]))
        self._handed_on.append(Quantity(gains, offset, column.span, indexed(column.header, (cell.held_row,))))

    def add_row(self, form: Form, known: list[_Known]) -> None:
        """`known` is what `expand` gives for the row."""
        model, step, factors = form.model, form.step, factors_of(form.model)
        noises = {equation: next(self._fresh) for equation in step.noisy.tolist()}
        rows = self._rows(form, [minus(a, b) for own in known for a, b in zip(*own[:2], strict=True)], noises)
        constraints = dict(zip(step.constraining.tolist(), rows, strict=False))
        outputs, starts = rows[step.constraints :], step.coefficients.starts.tolist()
        asked = sorted(zip(model.queries, form.labels, strict=True), key=lambda pair: pair[0].time)
        for number in range(len(factors) + 1):
            while asked and asked[0][0].time <= number:
                query, label = asked.pop(0)
                variable = model.variables[query.variable]
                self._report(variable, query, label, outputs[step.rows_of[query.variable]])
            if number == len(factors):
                break
            factor, (offsets, observed, variances) = factors[number], known[number]
            equations = range(starts[number], starts[number + 1])
            if factor.observed is not None:
                if pooled := self._pooler.pooled(factors[: number + 1], observed, variances):
                    own = [(constraints[equation], noises[equation]) for equation in equations]
                    self._observe_pooled(factor, pooled, own, known[number])
                    continue
            elif factor.variance is not None:
                self._groups.append(([noises[k] for k in equations if k in noises], factor.span))
            for k, equation in enumerate(equations):
                line, event = variances[k * factor.size : (k + 1) * factor.size], None
                for other, entry in zip(equations, line, strict=False):
                    if entry:
                        self.noise[noises[equation], noises[other]] = entry
                        self.priors += [(entry.get(Term(), 0.0), factor.span)] * (equation == other)
                if factor.observed is not None:
                    event = len(self.events)
                    self._observe(factor, k, constraints[equation], observed[k])
                elif equation in constraints:
                    self._tie(constraints[equation], rows, factor.span, model.variables.names[factor.target])
                self.needs += [Need(cell, event) for cell in _cells([offsets[k], *line])]
        self._handed_on = [
            replace(quantity, name=model.variables.names[variable], span=model.variables.spans[variable])
            for variable in form.kept
            for quantity in outputs[step.rows_of[variable]]
        ]

    def _rows(self, form: Form, offsets: list[Sum], noises: dict[int, int]) -> list[Quantity]:
        """The step's constraints and outputs. `offsets` are those of its equations."""
        step, variables = form.step, form.model.variables
        matrices, first = step.matrices(), self._width + len(self._flats)
        owners = np.repeat(np.arange(len(variables)), variables.sizes)
        self._flats += [variables[owner] for owner in owners[step.flats].tolist()]
        weights = np.hstack([matrices.gain[0], matrices.flat[0], step.response[0]])
        sources = [
            *((quantity.gains, quantity.offset) for quantity in self._handed_on),
            *((axis, {}) for axis in self._axes[first : first + len(step.flats)]),
        ]
        for equation, offset in enumerate(offsets):
            noise = self._axes[noises.get(equation, 0)] * (equation in noises)
            gains = sum((offset.get(term, 0) * axis for term, axis in self._held.items()), noise)
            sources.append((gains, {term: w for term, w in offset.items() if term not in self._held}))
        span = variables.spans[0] if len(variables) else None
        return [Quantity(*self._sum(zip(row, sources, strict=True)), span, "") for row in weights.tolist()]  # type: ignore[arg-type]

    def _sum(self, parts: Iterable[tuple[float, tuple[Array, Sum]]]) -> tuple[Array, Sum]:
        used = [(weight, part) for weight, part in parts if weight]
        terms = np.array([0 * self._axes[0], *(weight * gains for weight, (gains, _) in used)])
        gains = terms.sum(axis=0)
        gains[np.abs(gains) <= ZERO_ON_FLAT * np.abs(terms).max(axis=0)] = 0
        return gains, combine((weight, offset) for weight, (_, offset) in used)

    def _proper(self, quantity: Quantity) -> Quantity:
        for flat in (self._flats[k] for k in np.flatnonzero(quantity.gains[self._axes_kept :])):
            why = f"{flat.label} is flat in a later row, and the portable preset takes only a flat start"
            hint = "give it a prior near the readings, with N(mean, variance); or use --preset tuned"
            raise FFGError(why, flat.span, hint)
        return replace(quantity, gains=quantity.gains[: self._axes_kept])

    def _report(self, variable: Variable, query: Query, label: Label, quantities: list[Quantity]) -> None:
        whole = bool(variable.length) and query.component is None
        picked = list(range(variable.length)) if whole else [query.component or 0]
        chosen = [replace(self._proper(quantities[k]), name=variable.name, span=query.span) for k in picked]
        self.events.append(Report(chosen, label, [*picked] if whole else [None]))

    def _observe(self, factor: Factor, component: int, gap: Quantity, observed: Sum) -> None:
        cells = sorted(set(_cells([observed])))
        name, index = factor.observed_as or ("the reading" if cells else "a known value", ())
        name = indexed(name, (component,) * (factor.size > 1)) if cells else indexed(name, index)
        self.events.append(Observation(replace(self._proper(gap), span=factor.span, name=name), cells))

    def _observe_pooled(
        self, factor: Factor, pooled: Pooled, own: list[tuple[Quantity, int]], known: _Known
    ) -> None:
        """`own` has each component's constraint and noise. The readings take the first of those noises."""
        gaps, noises = zip(*own, strict=True)
        gains = np.array([gap.gains for gap in gaps])
        gains[:, noises] = 0
        offsets = with_readings(pooled, known[1], [gap.offset for gap in gaps])
        needed = dict.fromkeys(_cells([*known[0], pooled.variance]))
        name = self._pooler.columns[pooled.cells[0].column].header
        for k, (row, offset) in enumerate(zip(multiply(pooled.matrix, gains), offsets, strict=True)):
            if k >= pooled.exact:
                row[noises[k]], self.noise[noises[k], noises[k]] = 1, pooled.variance
            self.needs += [Need(cell, len(self.events)) for cell in needed]
            reading = Quantity(row, offset, factor.span, f"{name}, pooled reading {k}")
            self.events.append(Observation(self._proper(reading), [pooled.cells[k]]))

    def _tie(self, gap: Quantity, rows: list[Quantity], span: Span, name: str) -> None:
        """A relation between variables defines a flat one. With none, it observes that its sides agree."""
        flats = (self._width + np.flatnonzero(gap.gains[self._width :])).tolist()
        if self._starts:  # One that an earlier event has used can no longer be defined.
            flats = [k for k in flats if not any(q.gains[k] for q in quantities_of(self.events))]
        if not flats:
            self.events.append(Observation(replace(self._proper(gap), span=span, name=name), []))
            return
        flat, solved = flats[-1], (gap.gains, gap.offset)
        for row in rows:
            if weight := row.gains[flat] / solved[0][flat]:
                row.gains, row.offset = self._sum([(1.0, (row.gains, row.offset)), (-weight, solved)])


def _cells(sums: list[Sum]) -> list[Cell]:
    """Those that are not held."""
    return [t.cell._replace(power=1) for total in sums for t in total if t.cell and t.cell.lag >= 0]


def held_cells(parts: Iterable[_Entries]) -> list[Cell]:
    terms = (term for entries in parts for total in entries for term in total)
    return [term.cell for term in terms if term.cell and term.cell.lag < 0]


def _refuse_varying(model: IR, cells: Set[str]) -> None:
    """Synapses never change, so no cell may set a gain, choose a variable or choose what runs."""
    gains = [(term.gain, block.span) for block in model.blocks for term in block.terms]
    for expression, span in [*((guard.expression, guard.span) for guard in model.guards), *gains]:
        if expression.depends.isdisjoint(cells):
            continue
        if expression.operation == "whole" or any(expression is gain for gain, _ in gains):
            why = "but the portable preset keeps gains in synapses that never change"
            hint = "make the gain a const, or use --preset tuned"
            raise FFGError(f"a gain here comes from the data, {why}", span, hint)
        why = "the portable preset does the same in every row, so the data cannot choose what runs"
        hint = "drop the test, since a missing observation is skipped anyway; or use --preset tuned"
        raise FFGError(why, span, hint)


def expand(form: Form, symbolic: Set[str], read: Callable[[Expr], Symbolic]) -> list[_Known]:
    """Each factor as sums of cells. `read` gives those of an input that depends on a name in `symbolic`."""
    model, expansion = form.model, Expansion({*symbolic, GAPS}, read)
    _refuse_varying(model, {*symbolic, GAPS})

    def sums(part: Expr | None) -> list[_Entries]:
        lanes = expansion.of(part) if part else [[{}]]
        return [[{_term(key): weight for key, weight in entry.items()} for entry in lane] for lane in lanes]

    found = {}
    for block, numbers in zip(model.blocks, model.numbers, strict=True):
        try:
            offsets, observed, variances = map(sums, (block.offset, block.observed, block.variance))
        except NotPolynomialError as error:
            why = "the portable preset can only add cells, square them and scale them by constants"
            hint = "put the finished offset or variance in a column of its own, or use --preset tuned"
            raise FFGError(f"{why}, and this does more", error.span or block.span, hint) from None
        if held_cells(variances):
            why = "the portable preset cannot take every row's variance from a cell of the first rows"
            raise FFGError(why, block.span, "write it as a number, or repeat it down a column of its own")
        for lane, number in enumerate(numbers.tolist()):
            offset, seen, variance = (part[lane % len(part)] for part in (offsets, observed, variances))
            if len(variance) == 1:
                variance = [variance[0] if k % (block.size + 1) == 0 else {} for k in range(block.size**2)]
            offset, seen = (part * (block.equations // len(part)) for part in (offset, seen))
            found[number] = offset, seen, variance
    return [found[number] for number in range(len(found))]


def _term(monomial: Monomial) -> Term:
    if len(set(monomial)) > 1 or len(monomial) > 2:
        raise NotPolynomialError
    return Term(monomial[0]._replace(power=len(monomial))) if monomial else Term()
