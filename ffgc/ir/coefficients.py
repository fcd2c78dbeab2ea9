"""A model's numbers, laid out flat so that many factors can be read with one index.

An *equation* is one row of a factor. Equations are numbered in the order of the factors.
"""

from collections.abc import Set
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array, Ints, runs, widen
from ffgc.ir.expressions import Expr, constant
from ffgc.ir.model import IR, LINEAR, Block, Term, live_ids
from ffgc.tolerances import ZERO_CORRELATION_EIGENVALUE

_MINUS_ONE = constant(-1.0)


class Layout(NamedTuple):
    """The factors whose terms have one shape. A target counts as the last term, with the gain -1."""

    ids: Ints  # By factor: the ids of all its terms, side by side.
    pointers: Ints  # By factor: where each term's gain starts in `Coefficients.values`.
    targets: int  # The number of ids that are the target's.
    rows: Ints  # By entry of the gains: its equation,
    columns: Ints  # its place among the ids,
    terms: Ints  # its term,
    within: Ints  # and its place in that term's gain.


class CoefficientSlopes(NamedTuple):
    """The derivatives of one number by the arrays of `Coefficients`."""

    offsets: Array
    variances: Array  # By equation, for the factors whose variance is a scalar.
    values: Array  # Where the root of a covariance matrix lies, by the covariance itself.

    def add(self, pointers: Ints, slopes: Array) -> None:
        """To `values`. Either has an entry for each copy of a step, or `pointers` has one for all."""
        own = slopes if len(slopes) == len(pointers) else slopes.sum(axis=0)
        np.add.at(self.values, pointers.ravel(), own.ravel())


class Coefficients:
    """Call `refresh` after the inputs named in `changing` have changed the model's expressions."""

    def __init__(self, model: IR, changing: Set[str] | None = None) -> None:
        changing = model.free if changing is None else changing
        model.require_kinds(LINEAR, "a linear step")
        count = model.factor_count
        sizes = np.zeros(count, np.intp)
        for block, numbers in zip(model.blocks, model.numbers, strict=True):
            sizes[numbers] = block.equations
        self.starts = np.append(0, np.cumsum(sizes))  # By factor: its first equation. Then their number.
        self.offsets = np.zeros(self.starts[-1])  # By equation: the offset less the observed value,
        self.floors = np.zeros(self.starts[-1])  # and the deviation of its noise, given the factor's others.
        self.kinds = np.zeros(count, np.intp)  # By factor: its layout,
        self.lines = np.zeros(count, np.intp)  # its place there,
        self.roots = np.full(count, -1)  # and where the root of its covariance matrix starts in `values`.
        self._length = 0
        self._gains: dict[Expr, int] = {}  # The start of each in `values`.
        self._offsets: list[tuple[Block, Ints]] = []
        self._variances: list[tuple[Expr, Ints, int]] = []
        alike: dict[tuple[object, ...], list[tuple[Block, Ints]]] = {}
        for block, numbers in zip(model.blocks, model.numbers, strict=True):
            shapes = [(ids.shape[1], gain.shape) for ids, gain in block.terms]
            matrix = bool(block.variance and block.variance.shape)
            key = (block.kind, block.size, block.targets is None, matrix, *shapes)
            alike.setdefault(key, []).append((block, numbers))
            equations = self.starts[numbers, None] + np.arange(block.size)
            self._offsets += [(block, equations)] * bool(block.offset or block.observed)
            if block.variance:
                self._variances.append((block.variance, equations, self._length))
                if matrix:
                    self.roots[numbers] = self._length + _strides(block.variance, len(block))
                    self._length += block.variance.value.size
        self.layouts = [self._lay_out(kind, blocks, changing) for kind, blocks in enumerate(alike.values())]
        self.values = np.empty(self._length)
        self.refresh()

        def changes(*expressions: Expr | None) -> bool:
            return any(part and not part.depends.isdisjoint(changing) for part in expressions)

        self._gains = {gain: start for gain, start in self._gains.items() if changes(gain)}
        self._offsets = [entry for entry in self._offsets if changes(entry[0].offset, entry[0].observed)]
        self._variances = [entry for entry in self._variances if changes(entry[0])]
        self.gains_change, self.offsets_change = bool(self._gains), bool(self._offsets)
        self.variances_change, self.are_fixed = bool(self._variances), not changing

    def refresh(self) -> None:
        for gain, start in self._gains.items():
            self.values[start : start + gain.value.size] = gain.value.ravel()
        for block, equations in self._offsets:
            offset = block.offset.by_lane() if block.offset else 0.0
            self.offsets[equations] = offset - block.observed.by_lane() if block.observed else offset
        for variance, equations, start in self._variances:
            if variance.value.ndim == 1:
                self.floors[equations] = np.sqrt(variance.value)[:, None]
            else:
                roots, self.floors[equations] = covariance_roots(variance.value)
                self.values[start : start + roots.size] = roots.ravel()

    def no_slopes(self) -> CoefficientSlopes:
        return CoefficientSlopes(*(np.zeros(len(part)) for part in (self.offsets, self.floors, self.values)))

    def expression_slopes(self, slopes: CoefficientSlopes) -> dict[Expr, Array]:
        """The chain rule through `refresh`."""
        found: dict[Expr, Array] = {}

        def add(expression: Expr, slope: Array) -> None:
            shape = expression.value.shape
            slope = slope.sum(axis=0) if slope.size > expression.value.size else slope
            found[expression] = found.get(expression, 0.0) + slope.reshape(shape)

        for gain, start in self._gains.items():
            add(gain, slopes.values[start : start + gain.value.size])
        for block, equations in self._offsets:
            for part, sign in ((block.offset, 1), (block.observed, -1)):
                if part:
                    add(part, sign * slopes.offsets[equations])
        for variance, equations, start in self._variances:
            if variance.value.ndim == 1:
                add(variance, slopes.variances[equations].sum(axis=1))
            else:
                add(variance, slopes.values[start : start + variance.value.size])
        return found

    def _lay_out(self, kind: int, blocks: list[tuple[Block, Ints]], changing: Set[str]) -> Layout:
        ids, pointers = [], []
        for block, _ in blocks:
            count, terms = len(block), _with_target(block)
            nothing = np.zeros((count, 0), np.intp)
            ids.append(np.hstack([nothing, *(widen(live_ids(term, changing), count) for term in terms)]))
            starts = [self._start(gain) + _strides(gain, count)[:, None] for _, gain in terms]
            pointers.append(np.hstack([nothing, *starts]))
        numbers = np.concatenate([numbers for _, numbers in blocks])
        self.kinds[numbers], self.lines[numbers] = kind, np.arange(len(numbers))
        block = blocks[0][0]
        targets = 0 if block.targets is None else block.size
        return Layout(np.concatenate(ids), np.concatenate(pointers), targets, *_entries(block))

    def _start(self, gain: Expr) -> int:
        if gain not in self._gains:
            self._gains[gain] = self._length
            self._length += gain.value.size
        return self._gains[gain]


def _strides(expression: Expr, count: int) -> Ints:
    """Where each lane's value starts among the expression's numbers."""
    return np.arange(count) * (expression.value[0].size if len(expression.value) > 1 else 0)


def _with_target(block: Block) -> list[Term]:
    if block.targets is None:
        return block.terms
    return [*block.terms, Term(block.targets[:, None] + np.arange(block.size), _MINUS_ONE)]


def _entries(block: Block) -> tuple[Ints, Ints, Ints, Ints]:
    """The last four fields of a block's Layout."""
    terms, size = _with_target(block), block.size
    widths = np.array([ids.shape[1] for ids, _ in terms], np.intp)
    is_matrix = np.array([bool(gain.shape) for _, gain in terms], bool)
    owners, within = runs(np.where(is_matrix, size * widths, size))
    rows = np.where(is_matrix[owners], within // widths[owners], within)
    columns = (np.cumsum(widths) - widths)[owners] + within % widths[owners]
    entries = np.stack([rows, columns, owners, within * is_matrix[owners]])
    if block.kind == "equal":  # Each term has equations of its own, and the target is in them all.
        own, target = entries[:, :-size], np.tile(entries[:, -size:], len(block.terms))
        own[0] = target[0] = np.arange(block.equations)
        entries = np.hstack([own, target])
    return entries[0], entries[1], entries[2], entries[3]


def covariance_roots(covariances: Array) -> tuple[Array, Array]:
    """Of a stack of matrices: square roots, and the least deviation of each component given the others."""
    size = covariances.shape[-1]
    variances = covariances.diagonal(axis1=1, axis2=2)
    deviations = np.sqrt(np.maximum(variances, 0))
    if np.count_nonzero(covariances) == np.count_nonzero(variances):
        return deviations[:, :, None] * np.eye(size), deviations
    units = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(covariances / units[:, :, None] / units[:, None, :])
    spreads = np.sqrt(values * (values > ZERO_CORRELATION_EIGENVALUE * values[:, -1:]))
    return deviations[:, :, None] * vectors * spreads[:, None, :], deviations * spreads[:, :1]
