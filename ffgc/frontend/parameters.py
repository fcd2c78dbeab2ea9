"""The shape, bounds and provisional value of a `param`, and the values that `--set` gives to names."""

import math
import operator
import random
import re
from collections.abc import Iterator, Mapping

import numpy as np

from ffgc import limits
from ffgc.arrays import Array, Index
from ffgc.data.tables.arrays import from_python
from ffgc.errors import FFGError, Span, nearest
from ffgc.frontend import syntax
from ffgc.frontend.expressions import Translator
from ffgc.frontend.lanes import Lanes
from ffgc.frontend.parsing.parser import parse_source
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.syntax import Apply, Const, Expression, Param, Reference, Statement
from ffgc.ir.expressions import Expr, apply, constant, named
from ffgc.ir.factors import indexed
from ffgc.ir.model import Parameter, other_bounds
from ffgc.ir.operations import describe, out_of_range

ATTEMPTS = 24  # At provisional values for which the model is valid.
_ENTRY = re.compile(r"([^\[ ]+) *((?:\[ *[0-9]{1,9} *(?:, *[0-9]{1,9} *)*\])+)")  # A[0][1], or A[0, 1].


def declare_param(
    param: Param, translate: Translator, overrides: "Overrides", attempt: int
) -> tuple[Expr, dict[str, Parameter]]:
    """Its value, and each of its entries by name, such as `q` or `A[0][1]`.

    An entry that is not pinned and has no start takes a provisional value, by `attempt`.
    """
    name, shape = param.name, _shape(param, translate)
    low, high = _bounds(param, translate)
    start = None if param.start is None else _start(param, shape, low, high, translate)
    values = _provisional_array(param, shape, low, high, attempt) if start is None else start
    pins = _pins(param, shape, translate, overrides)
    entries: dict[str, Parameter] = {}
    for index in np.ndindex(shape):
        least = -math.inf if param.kind and index[0] != index[1] else low
        first, pinned = None if start is None else float(start[index]), not np.isnan(pins[index])
        entry = Parameter(param.span, least, high, first, 0.0, pinned)
        entry.array, entry.index, entry.of_covariance = name if shape else None, index, bool(param.kind)
        label = indexed(name, index)
        entry.assign(label, float(pins[index] if pinned else values[index]))
        entries[label] = entry
    value = np.reshape([entry.value for entry in entries.values()], (1, *shape))
    if free := frozenset(label for label, entry in entries.items() if not entry.pinned):
        return Expr(value, "input", (), tuple(entries), free, name=name), entries
    return named(Expr(value), name), entries


def _shape(param: Param, translate: Translator) -> Index:
    shape = tuple(translate.size(size, Lanes(), "the length of a param") for size in param.shape)
    if param.kind and (len(shape) != 2 or shape[0] != shape[1]):
        message = f"a covariance is a square matrix, not {describe(shape)}"
        raise FFGError(message, param.span, f"write param {param.name}[3, 3] covariance")
    if len(shape) > 2:
        raise FFGError("a param is a number, a vector or a matrix", param.span, "declare several")
    if min(shape, default=1) < 1 or math.prod(shape) > limits.VECTOR_SIZE:
        message = (
            f"a param has from 1 to {limits.VECTOR_SIZE:,} entries (the limit), and is not {describe(shape)}"
        )
        raise FFGError(message, param.span, "an unknown that enters linearly can be a Flat variable")
    return shape


def _bounds(param: Param, translate: Translator) -> tuple[float, float]:
    if param.bounds and param.kind:
        raise FFGError(
            "a covariance takes no bounds", param.bounds[0].span, "a fit keeps it valid without them"
        )
    low, high = (_bound(end, translate) for end in param.bounds) if param.bounds else (0.0, math.inf)
    if not low < high:
        message = f"the bounds of '{param.name}' leave it no room: ({low:g}, {high:g})"
        raise FFGError(message, param.span, "write the lower bound first; for a known value, use const")
    return low, high


def _bound(end: Expression, translate: Translator) -> float:
    match end:
        case Reference(name="inf", indices=()) if "inf" not in translate.scope.values:
            return math.inf
        case Apply(function="-", operands=(operand,)):
            return -_bound(operand, translate)
    value = _fixed(end, "a bound", translate)
    if value.shape:
        hint = "all the entries of a param have the same bounds"
        raise FFGError(f"a bound is one number, not {describe(value.shape)}", end.span, hint)
    return float(value)


def _fixed(expression: Expression, what: str, translate: Translator) -> Array:
    value = translate.known(expression, Lanes(), what)
    place, hint = "the bounds or the start of a param", "use numbers and constants"
    translate.refuse_params(value, expression, Lanes(), place, hint)
    return np.asarray(value.value[0])


def _start(param: Param, shape: Index, low: float, high: float, translate: Translator) -> Array:
    assert param.start
    span = param.start.span
    start = _spread_over(_fixed(param.start, "a starting value", translate), param, shape, span)
    if param.kind:
        start = _as_covariance(start, span)
        if np.linalg.slogdet(start)[0] <= 0:
            raise FFGError(
                "this covariance is singular, so no search can start there", span, "add to its diagonal"
            )
    for value in () if param.kind else start[(start <= low) | (start >= high)][:1]:
        message = f"the starting value {value:g} is not between the bounds ({low:g}, {high:g})"
        raise FFGError(
            message, span, "start strictly inside them" if param.bounds else other_bounds(param.name)
        )
    return start


def _spread_over(value: Array, param: Param, shape: Index, span: Span) -> Array:
    """One number stands for every entry, or for the diagonal of a covariance."""
    if value.shape not in ((), shape):
        wanted = describe(shape) if shape else "one number"
        message = f"the param '{param.name}' is {wanted}, not {describe(value.shape)}"
        raise FFGError(message, span, "declare an array of params as param q[3] or param A[2, 2]")
    return value * np.eye(shape[0]) if param.kind and not value.shape else np.full(shape, value)


def _as_covariance(matrix: Array, span: Span) -> Array:
    return np.asarray(apply("covariance", span, constant(matrix), settings=("var",)).value[0])


def _pins(param: Param, shape: Index, translate: Translator, overrides: "Overrides") -> Array:
    """The values that are set for its entries, with NaN for the others. A later setting wins."""
    pins, name = np.full(shape, np.nan), param.name
    for index, written in overrides.entries(name, param.span):
        value = translate.known(written, Lanes(), "a param")
        if value.depends & translate.scope.free:
            raise FFGError(f"'{name}' cannot be pinned to another param", param.span, "make it a const")
        if not index:
            pins = _spread_over(value.value[0], param, shape, param.span)
        elif len(index) == len(shape) and all(map(operator.lt, index, shape)) and not value.shape:
            pins[index] = value.value[0]
        else:
            if len(index) == len(shape) and not value.shape:
                raise out_of_range(
                    next(k for k, size in zip(index, shape, strict=True) if k >= size),
                    name,
                    shape,
                    param.span,
                )
            why = f"{name} is {describe(shape)}"
            message = f"'{indexed(name, index)}' cannot be set to {describe(value.shape)}: {why}"
            raise FFGError(message, param.span, f"set all of {name}, or one entry to one number")
    if not param.kind or np.isnan(pins).all():
        return pins
    pins = np.where(np.isnan(pins), pins.T, pins)
    if np.isnan(pins).any():
        hint = "set all of it; or to fix a part, build the matrix from other params, as in diag(q)"
        raise FFGError(f"only a part of the covariance '{name}' is set", param.span, hint)
    return _as_covariance(pins, param.span)


def _provisional_array(param: Param, shape: Index, low: float, high: float, attempt: int) -> Array:
    """A matrix is small off its diagonal, so that as a gain it is stable and has full rank."""
    if param.kind:
        return _provisional(low, high, param.name, attempt) * (np.eye(shape[0]) + 0.1) / 1.1
    values, least = np.empty(shape), min(max(0.0, low), high)
    for index in np.ndindex(shape):
        values[index] = _provisional(low, high, label := indexed(param.name, index), attempt)
        if index and (low < 0 or len(set(index)) > 1):  # Equal entries could hold a search on a saddle.
            share = 1 / (4 * max(shape)) if len(set(index)) > 1 else 1
            values[index] = least + (values[index] - least) * share * random.Random(label).uniform(0.7, 1)
    return values


def _provisional(low: float, high: float, name: str, attempt: int) -> float:
    """The first is not 0 or the middle of the bounds, where gains would vanish."""
    draw = random.Random(f"{name} {attempt}")
    share = draw.random() ** draw.choice([1, 4]) if attempt else 0.625
    if math.isfinite(low) and math.isfinite(high):
        share = draw.choice([share, 1 - share, 0.5]) if attempt else share
        return low * (1 - share) + high * share
    size = 10 ** (draw.uniform(-1, 1) * (1 + attempt / 3)) if attempt else 1.0
    if math.isfinite(low):
        return low + size * max(1, abs(low))
    if math.isfinite(high):
        return high - size * max(1, abs(high))
    return size * draw.choice([-1, 1]) if attempt else 0.25


class Overrides:
    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = given
        self._read: dict[str, Expression] = {}

    def check(self, written: list[Statement]) -> None:
        names = {statement.name for statement in written if isinstance(statement, Const | Param)}
        params = {statement.name for statement in written if isinstance(statement, Param)}
        for name in sorted(self._given.keys() - names):
            if (entry := _ENTRY.fullmatch(name)) and entry[1] in params:
                continue
            if (array := name.partition("[")[0].strip()) in params:
                raise FFGError(
                    f"'{name}' is no entry of the param {array}", hint=f"count from 0, as in {array}[0]"
                )
            guess = nearest(name, names)
            hint = f"did you mean '{guess}'?" if guess else f"declare it: const {name} = …"
            kinds = "const or param" if any(isinstance(s, Param) for s in written) else "const"
            raise FFGError(f"the model has no {kinds} named '{name}' to set", hint=hint)

    def value_of(self, const: Const) -> Expression:
        return self.given(const.name, const.span) or const.value

    def entries(self, name: str, span: Span) -> Iterator[tuple[Index, Expression]]:
        """What is set for a param or for its entries, in order, each with its indices."""
        for key in self._given:
            entry = _ENTRY.fullmatch(key)
            if (entry[1] if entry else key) == name and (value := self.given(key, span)):
                yield tuple(map(int, re.findall("[0-9]+", entry[2] if entry else ""))), value

    def given(self, name: str, span: Span) -> Expression | None:
        if name in self._given and name not in self._read:
            self._read[name] = _expression(name, self._given[name], span)
        return self._read.get(name)


def _expression(name: str, given: object, span: Span) -> Expression:
    if not isinstance(given, str):
        value = from_python(given, name)
        return syntax.Numbers(span, value) if value.ndim else syntax.Number(span, float(value))
    match parse_source(Source(f"{name} = {given}", "--set")):
        case (syntax.Define(right=expression),):
            return expression
    raise FFGError(f"the value set for '{name}' is not one expression", hint="write NAME=1.5")
