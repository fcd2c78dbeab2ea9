"""The intermediate representation (IR) of a model: its variables, its blocks and its queries.

A *block* is one statement of the model's text, for many passes of its loops at once. Each pass is a *lane*,
and stands for one factor. Passes that differ in shape, such as rows with other gaps, go in separate blocks.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array, Index, Ints, Mask, joined, pick, widen
from ffgc.errors import FFGError, InvalidValueError, Span, nearest
from ffgc.ir.derivatives import Adjoint
from ffgc.ir.expressions import COUNTER, Expr, Tape, in_order
from ffgc.ir.factors import Known, Query, Variable, indexed
from ffgc.ir.formulas import Traced
from ffgc.ir.likelihoods import Likelihood

# A scalar component has the *id* STRIDE · variable + component. No vector is as long as STRIDE.
STRIDE = 1024
ABSENT = -1  # In place of an id, where a term has nothing in that lane. ABSENT // STRIDE is -1 too.


class Term(NamedTuple):
    """gain @ (the components `ids`). A scalar gain stands for that multiple of the identity."""

    ids: Ints  # (lanes, columns)
    gain: Expr  # A scalar, or (rows, columns).


class Curve(NamedTuple):
    """A nonlinear function of the vector Σ arguments, which has `width` components."""

    function: Traced
    arguments: list[Term]  # Each gain is a matrix.
    width: int


LINEAR = frozenset(["relation", "equal"])  # The kinds of block that are linear-Gaussian.


@dataclass(eq=False)
class Block:
    """In each lane, left = Σ terms + offset + noise, in `size` rows.

    The left is `observed`, or else the `size` components from the id in `targets`. With no `variance` there
    is no noise. A block of the kind "equal" says instead that its target and each of its terms are one.

    A "function" is a relation whose right side also has a `curve`. In a "likelihood" that right side, with or
    without a curve, is one number, and the observed value has the density `likelihood` given that number.
    """

    kind: str  # "relation", "equal", "function" or "likelihood".
    span: Span
    positions: Ints  # Of each lane, in the order in which the model's statements run.
    steps: Ints | None  # The counter of the outermost loop.
    size: int
    terms: list[Term]
    offset: Expr | None
    variance: Expr | None
    targets: Ints | None = None
    is_component: bool = False  # Whether the target is one component of a vector.
    observed: Expr | None = None
    observed_as: tuple[str, Ints] | None = None  # The name of the data, and its indices in each lane.
    worked_from: tuple[str, Ints] | None = None  # The same, for a left side such as log(y[t]).
    kept: Index | None = None  # Of a vector that is observed in part, the components that the rows are.
    curve: Curve | None = None
    likelihood: Likelihood | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def equations(self) -> int:
        """In each lane."""
        return self.size * (len(self.terms) if self.kind == "equal" else 1)

    @property
    def sets_whole(self) -> bool:
        """Whether it is a relation for all of a variable."""
        return self.kind != "equal" and self.targets is not None and not self.is_component

    def expressions(self) -> list[Expr]:
        found = [self.offset, self.variance, self.observed]
        found += self.curve.function.knowns if self.curve else ()
        found += self.likelihood.expressions() if self.likelihood else ()
        return [*(term.gain for term in self.reads), *(part for part in found if part)]

    @property
    def reads(self) -> list[Term]:
        """Its terms, and those of its curve's arguments."""
        return [*self.terms, *self.curve.arguments] if self.curve else self.terms

    def with_terms(self, change: Callable[[Term], Term]) -> "Block":
        curve = self.curve and self.curve._replace(arguments=list(map(change, self.curve.arguments)))
        return dataclasses.replace(self, terms=list(map(change, self.terms)), curve=curve)

    def live_ids(self, changing: Set[str]) -> Ints:
        """For each lane, those of all its terms, side by side."""
        ids = [widen(live_ids(term, changing), len(self)) for term in self.reads]
        return np.concatenate([np.zeros((len(self), 0), np.intp), *ids], axis=1)

    def in_lanes(self, chosen: Ints) -> "Block":
        if len(chosen) == len(self):
            return self
        own = self.with_terms(lambda term: Term(pick(term.ids, chosen), term.gain.in_lanes(chosen)))
        return dataclasses.replace(
            own,
            positions=self.positions[chosen],
            steps=None if self.steps is None else pick(self.steps, chosen),
            curve=own.curve and own.curve._replace(function=own.curve.function.in_lanes(chosen)),
            likelihood=self.likelihood and self.likelihood.in_lanes(chosen),
            offset=self.offset and self.offset.in_lanes(chosen),
            variance=self.variance and self.variance.in_lanes(chosen),
            targets=None if self.targets is None else self.targets[chosen],
            observed=self.observed and self.observed.in_lanes(chosen),
            observed_as=self.observed_as and (self.observed_as[0], pick(self.observed_as[1], chosen)),
            worked_from=self.worked_from and (self.worked_from[0], pick(self.worked_from[1], chosen)),
        )


@dataclass
class Variables:
    """One entry in each field for each variable."""

    names: list[str] = field(default_factory=list)
    indices: list[Index] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    lengths: Ints = field(default_factory=lambda: np.zeros(0, np.intp))  # 0 for a scalar.
    has_prior: Mask = field(default_factory=lambda: np.zeros(0, bool))  # Else it has only been Flat().

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, k: int) -> Variable:
        length, has_prior = self.lengths.item(k), self.has_prior.item(k)
        return Variable(self.names[k], self.indices[k], length, self.spans[k], has_prior)

    def __iter__(self) -> Iterator[Variable]:
        lengths, has_prior = self.lengths.tolist(), self.has_prior.tolist()
        return map(Variable, self.names, self.indices, lengths, self.spans, has_prior)

    @cached_property
    def sizes(self) -> Ints:
        return np.maximum(self.lengths, 1)

    def extended(self, name: str, indices: list[Index], span: Span, length: int) -> "Variables":
        """With more variables of one name and length, which a pass is about to define."""
        count = len(indices)
        return Variables(
            self.names + [name] * count,
            self.indices + indices,
            self.spans + [span] * count,
            np.append(self.lengths, np.full(count, length)),
            np.append(self.has_prior, np.ones(count, bool)),
        )


@dataclass
class Queries:
    """One entry in each field for each query: the belief in a variable, given the first `times` factors."""

    keys: list[tuple[str, Index]]  # The name and the indices of the answer.
    spans: list[Span]
    variables: Ints
    components: Ints  # -1 for the whole variable.
    times: Ints
    exponentiated: frozenset[str] = frozenset()  # The names whose answers are exp of their variables.
    inferred: int = 0  # The first so many are those of `infer`.

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, k: int) -> Query:
        label, component = indexed(*self.keys[k]), None if self.components[k] < 0 else self.components.item(k)
        return Query(label, self.variables.item(k), component, self.times.item(k), self.spans[k])

    def __iter__(self) -> Iterator[Query]:
        components = [None if k < 0 else k for k in self.components.tolist()]
        return map(Query, self.labels, self.variables.tolist(), components, self.times.tolist(), self.spans)

    @cached_property
    def labels(self) -> list[str]:
        return list(itertools.starmap(indexed, self.keys))

    def refuse_exp(self, reader: str) -> None:
        for (name, _), span in zip(self.keys, self.spans, strict=True) if self.exponentiated else ():
            if name in self.exponentiated:
                hint = "ask for the variable itself, and take exp of what is given out"
                raise FFGError(f"{reader} gives Gaussian beliefs, so it cannot report exp(…)", span, hint)


def clashing_answers(label: str, first: Span, second: Span) -> FFGError:
    message = f"two different answers would be called {label} (lines {first.line} and {second.line})"
    return FFGError(message, second, "name each filtered answer: filter x[t] as filtered[t]")


@dataclass(slots=True)
class Parameter:
    """An unknown constant between `low` and `high`, and the `value` that the expressions now hold."""

    span: Span
    low: float
    high: float
    start: float | None
    value: float
    pinned: bool = False
    array: str | None = None  # The name of the vector or matrix, if this is one entry of it,
    index: Index = ()  # its place there,
    of_covariance: bool = False  # and whether that matrix is a covariance.

    def assign(self, name: str, value: float) -> None:
        """A value may lie on a bound, since an estimate may."""
        low, high = self.low, self.high
        if not (low <= value <= high and np.isfinite(value)):
            message = f"the value {value:.15g} for '{name}' is outside its bounds ({low:.15g}, {high:.15g})"
            hint = other_bounds(name) if (low, high) == (0, np.inf) else "choose a value between them"
            raise InvalidValueError(message, self.span, hint)
        self.value = value


def other_bounds(name: str) -> str:
    name = name.partition("[")[0] + "[…]" * ("[" in name)
    return f"a param is positive unless it has bounds of its own: param {name} in (-inf, inf)"


class Guard(NamedTuple):
    """An expression whose value decided the model's structure, as a condition or an index does.

    The blocks are right for other data only while it keeps that value. In a stream, an index that follows
    the rows must instead rise by 1 with each row, and has the `slope` 1.
    """

    expression: Expr
    span: Span
    slope: Array | int = 0


@dataclass(eq=False)
class IR:
    variables: Variables
    blocks: list[Block]
    queries: Queries
    guards: list[Guard] = field(default_factory=list)
    checks: list[Expr] = field(default_factory=list)  # In no block, but an invalid value is still an error.
    named: dict[str, Expr] = field(default_factory=dict)  # The consts and params outside loops.
    data: dict[str, Known] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    labels: dict[int, str] = field(default_factory=dict)  # By the number of the variable.
    component_labels: dict[int, list[str]] = field(default_factory=dict)  # Likewise.
    row_labels: dict[str, list[str]] = field(default_factory=dict)  # By the name of the data.
    label_columns: dict[str, str] = field(default_factory=dict)  # The header that labels each name.

    @cached_property
    def numbers(self) -> list[Ints]:
        """For each block, the number of each lane's factor. Factors are numbered in the order they run."""
        positions = joined(block.positions for block in self.blocks)
        numbers = np.empty_like(positions)
        numbers[np.argsort(positions, kind="stable")] = np.arange(len(positions))
        return np.split(numbers, np.cumsum([len(block) for block in self.blocks], dtype=np.intp))[:-1]

    @cached_property
    def numbers_of(self) -> dict[Block, Ints]:
        return dict(zip(self.blocks, self.numbers, strict=True))

    @cached_property
    def factor_count(self) -> int:
        return sum(map(len, self.blocks))

    def require_kinds(self, kinds: Set[str], reader: str) -> None:
        """Each reader names the kinds of block that it takes, so that none mistakes a new kind for an old."""
        for block in self.blocks:
            if block.kind not in kinds:
                raise FFGError(f"{reader} cannot take a statement of the kind '{block.kind}'", block.span)

    @cached_property
    def is_linear(self) -> bool:
        return all(block.kind in LINEAR for block in self.blocks)

    def require_linear(self, reader: str, remedy: str) -> None:
        for block in sorted(self.blocks, key=lambda block: block.span.line) if not self.is_linear else ():
            if block.kind not in LINEAR:
                what = "a likelihood that is not Gaussian" if block.likelihood else "a nonlinear function"
                message = f"{reader} takes only linear-Gaussian models, and line {block.span.line} has {what}"
                raise FFGError(message, block.span, remedy)

    def observations(self) -> Ints:
        """The numbers of the factors whose left side is known, in order."""
        pairs = zip(self.blocks, self.numbers, strict=True)
        return np.sort(joined(own for block, own in pairs if block.observed))

    def lines(self) -> list[int]:
        """For each factor, the line of its statement."""
        lines = np.zeros(self.factor_count, np.intp)
        for block, numbers in zip(self.blocks, self.numbers, strict=True):
            lines[numbers] = block.span.line
        return list(lines.tolist())

    @property
    def constants(self) -> dict[str, Known]:
        return {name: plain(expression.value[0]) for name, expression in self.named.items()}

    @cached_property
    def free(self) -> frozenset[str]:
        """The params that are not pinned."""
        return frozenset(name for name, parameter in self.parameters.items() if not parameter.pinned)

    def expressions(self) -> list[Expr]:
        """All that has to be worked out again when an input changes, but for the guards."""
        in_blocks = [part for block in self.blocks for part in block.expressions()]
        return [*self.named.values(), *self.checks, *in_blocks]

    def set_parameters(self, values: Mapping[str, float]) -> None:
        """Change the values in place. After an FFGError they are a mixture, until a later call succeeds."""
        for name, value in values.items():
            if name not in self.free:
                guess = nearest(name, self.free)
                hint = f"did you mean '{guess}'?" if guess else None
                raise FFGError(f"the model has no free param named '{name}'", hint=hint)
            self.parameters[name].assign(name, float(value))
        with np.errstate(all="ignore"):
            self._tape.run(self._read_parameters)

    def _read_parameters(self, node: Expr) -> Array:
        """The settings of a param's input are the names of its entries."""
        return np.array([self.parameters[name].value for name in node.settings]).reshape(node.value.shape)

    def parameter_slopes(self, slopes: Mapping[Expr, Array]) -> dict[str, float]:
        """The chain rule from some of the model's expressions back to its free params."""
        found = dict.fromkeys(self.parameters, 0.0)
        for node, slope in self._adjoint.run(slopes).items():
            found.update(zip(node.settings, slope.ravel().tolist(), strict=True))
        return found

    @cached_property
    def _adjoint(self) -> Adjoint:
        return Adjoint(self.expressions(), self.free)

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self.expressions(), self.free)

    def __getstate__(self) -> dict[str, Any]:
        """Listing each node after its operands keeps pickle from recursing down a long sum."""
        roots = [*self.expressions(), *(guard.expression for guard in self.guards)]
        return {"_nodes": in_order(roots, {*self.data, *self.parameters, COUNTER})} | vars(self)


def positions_of(blocks: list[Block]) -> Ints:
    """Of all their factors, in order."""
    return np.sort(joined(block.positions for block in blocks))


def plain(value: Array) -> Known:
    return value if value.ndim else float(value)


def live_ids(term: Term, changing: Set[str]) -> Ints:
    """A term's ids, without those whose gain is 0, unless it is one that may change."""
    gain = term.gain.value
    if not term.gain.depends.isdisjoint(changing) or gain.all():
        return term.ids
    return np.where(gain.any(axis=1) if gain.ndim > 1 else gain[:, None] != 0, term.ids, ABSENT)
