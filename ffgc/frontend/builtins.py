"""The built-in functions, and the distributions that may stand to the right of `~`.

This is where their arguments' shapes are checked. The numbers are worked out in `ffgc.ir.operations`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ffgc.errors import FFGError, Span, nearest
from ffgc.frontend.syntax import Draw, Expression
from ffgc.frontend.values import Value, check_length, known, matmul, mismatch, nonlinear
from ffgc.ir.expressions import GAPS, ROW, ZERO, Expr, apply, constant, in_order, reshape
from ffgc.ir.likelihoods import FAMILIES
from ffgc.ir.operations import SPREADS, describe

GAUSSIAN = ("N", "Normal", "Gaussian")
_DISTRIBUTIONS = tuple(dict.fromkeys([*GAUSSIAN, "Flat", *FAMILIES]))
_ELEMENTWISE = ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs", "logistic", "Phi")
_WRITTEN_OTHERWISE = {  # Functions of other languages, which are no slip for one of these.
    "sigmoid": "logistic(x)",
    "expit": "logistic(x)",
    "inv_logit": "logistic(x)",
    "pnorm": "Phi(x)",
    "atan": "atan2(x, 1)",
    "sinh": "(exp(x) - exp(-x)) / 2",
    "cosh": "(exp(x) + exp(-x)) / 2",
    "log10": "log(x) / log(10)",
    "log2": "log(x) / log(2)",
    "pow": "x ^ y",
    "floor": "x // 1",
    "mean": "sum(v) / len(v)",
    "dot": "a @ b",
    "t": "transpose(A)",
}


def _elementwise(name: str, value: Expr, span: Span) -> Value:
    if len(value.shape) > 1 and name != "abs":
        message = f"{name} takes a scalar or a vector, not {describe(value.shape)}"
        raise FFGError(message, span, "write out the entries; the matrix exponential is expm")
    return apply(name, span, value)


def _of_two(name: str, left: Expr, right: Expr, span: Span) -> Value:
    if len({left.shape, right.shape} - {()}) > 1 or len(left.shape + right.shape) > 2:
        raise mismatch(f"apply {name} to", left, right, span, "give scalars, or vectors of one length")
    return apply(name, span, left, right)


def _of_variables_too(function: Callable[..., Value], *names: str) -> Callable[..., Value]:
    return functools.partial(nonlinear, functools.partial(function, *names))


def _len(value: Value, span: Span) -> Value:
    if not value.shape:
        raise FFGError("a scalar has no length", span, "len takes a vector, a matrix or a data column")
    return constant(value.shape[0])


def missing_entries(value: Expr) -> Expr:
    """1 for each entry that is missing. That depends on the gaps in the data, and not on their values."""
    found = apply("isnan", None, value)
    if not value.depends:
        return found
    indices = [node.depends for node in in_order([value], value.depends) if node.operation == "whole"]
    # Whether a stream's cell is missing is known with the row. Anything else has to be worked out again.
    direct = {GAPS} if value.operation == "input" else {GAPS, ROW}
    return dataclasses.replace(found, depends=frozenset(direct.union(*indices)))


def _ismissing(value: Value, span: Span) -> Value:
    value = known(value, "ismissing(…)", span)
    found, size = missing_entries(value), math.prod(value.shape)
    return apply("greatest", span, reshape(found, size)) if value.shape and size else found if size else ZERO


def _sum(value: Value, span: Span) -> Value:
    if len(value.shape) != 1:
        hint = "write sum(v) or sum(x[k] for k in range(n))"
        raise FFGError(f"sum takes a vector, not {describe(value.shape)}", span, hint)
    if isinstance(value, Expr):
        return apply("sum", span, value)
    return matmul(constant(np.ones(value.shape)), value, span)


def _extreme(name: str, of_vector: str, *items: Expr, span: Span) -> Value:
    if len(items) == 1 and len(items[0].shape) == 1 and items[0].shape[0]:
        return apply(of_vector, span, items[0])
    if len(items) < 2 or len({item.shape for item in items} - {()}) > 1:
        message = f"{name} takes one vector that is not empty, or several values of one shape"
        raise FFGError(message, span, f"write {name}(a, b) or {name}(v)")
    return functools.reduce(functools.partial(apply, name, span), items)


def _diag(value: Value, span: Span) -> Value:
    if len(value.shape) != 1:
        raise FFGError(f"diag takes a vector, not {describe(value.shape)}", span, "write diag([1, 2])")
    check_length(value.shape[0], span)
    return apply("diag", span, known(value, "diag(…)", span))


def _transpose(value: Value, span: Span) -> Value:
    if len(value.shape) != 2:
        hint = "a @ b is the dot product of two vectors, and transpose([a]) @ [b] their outer product"
        raise FFGError(f"transpose takes a matrix, not {describe(value.shape)}", span, hint)
    return apply("transpose", span, known(value, "transpose(…)", span))


def _as_matrix(value: Expr) -> Expr:
    return reshape(value, *(1, 1, *value.shape)[-2:])


def _of_square(name: str, value: Value, span: Span) -> Value:
    value = known(value, f"{name}(…)", span)
    if value.shape not in ((), value.shape[:1] * 2):
        message = f"{name} takes a square matrix, not {describe(value.shape)}"
        raise FFGError(message, span, "give it as many rows as columns")
    matrix = _as_matrix(value)
    check_length(matrix.shape[0], span)
    return reshape(apply(name, span, matrix), *value.shape)


def _stationary(gain: Value, noise: Value, span: Span) -> Value:
    gain, noise = (known(value, "stationary(…)", span) for value in (gain, noise))
    if gain.shape not in ((), gain.shape[:1] * 2) or noise.shape != gain.shape:
        given = f"{describe(gain.shape)} and {describe(noise.shape)}"
        message = f"stationary takes two scalars, or two square matrices of one size, not {given}"
        raise FFGError(message, span, "for x[t] ~ N(A @ x[t-1], Q), write stationary(A, Q)")
    check_length(size := _as_matrix(gain).shape[0], span)
    covariance = noise if noise.may_be_missing else to_variance(noise, "var", size, span)
    return reshape(apply("stationary", span, _as_matrix(gain), _as_matrix(covariance)), *gain.shape)


def _kron(left: Value, right: Value, span: Span) -> Value:
    operands = [known(value, "kron(…)", span) for value in (left, right)]
    if (depth := max(len(operand.shape) for operand in operands)) > 2:
        raise FFGError("kron takes vectors and matrices", span, "pick one matrix of the array, as in A[t]")
    first, second = map(_as_matrix, operands)
    shape = [a * b for a, b in zip(first.shape, second.shape, strict=True)]
    for length in shape:
        check_length(length, span)
    return reshape(apply("kron", span, first, second), *shape[2 - depth :])


def _blockdiag(*values: Value, span: Span) -> Value:
    for value in values:
        if len(value.shape) not in (0, 2):
            message = f"blockdiag takes scalars and matrices, not {describe(value.shape)}"
            raise FFGError(message, span, "write diag(v) for a diagonal block, or [v] for a row")
    blocks = [_as_matrix(known(value, "blockdiag(…)", span)) for value in values]
    height, width = (sum(block.shape[axis] for block in blocks) for axis in (0, 1))
    check_length(height, span)
    check_length(width, span)
    bands, column = [], 0
    for block in blocks:
        bands.append(apply("place", span, block, settings=((0, column), (block.shape[0], width))))
        column += block.shape[1]
    return apply("concatenate", span, *bands)


class Function(NamedTuple):
    apply: Callable[..., Value]  # Of the arguments, and the keyword `span`.
    usage: str = "x"
    fewest: int = 1
    most: float = 1
    sizes: str = ""  # If its arguments are sizes, what to call one. It is then given them as ints.


FUNCTIONS = {
    "len": Function(_len),
    **{name: Function(_of_variables_too(_elementwise, name)) for name in _ELEMENTWISE},
    "atan2": Function(_of_variables_too(_of_two, "atan2"), "y, x", 2, 2),
    "hypot": Function(_of_variables_too(_of_two, "hypot"), "x, y", 2, 2),
    "min": Function(_of_variables_too(_extreme, "min", "least"), "a, b", 1, math.inf),
    "max": Function(_of_variables_too(_extreme, "max", "greatest"), "a, b", 1, math.inf),
    "sum": Function(_sum),
    "ismissing": Function(_ismissing),
    "eye": Function(lambda size, span: constant(np.eye(size)), sizes="the size of eye"),
    "diag": Function(_diag),
    "transpose": Function(_transpose),
    "zeros": Function(lambda *sizes, span: constant(np.zeros(sizes)), "rows, columns", 1, 2, "a size"),
    "ones": Function(lambda *sizes, span: constant(np.ones(sizes)), "rows, columns", 1, 2, "a size"),
    "inv": Function(functools.partial(_of_square, "inv")),
    "expm": Function(functools.partial(_of_square, "expm")),
    "stationary": Function(_stationary, "A, Q", 2, 2),
    "kron": Function(_kron, "A, B", 2, 2),
    "blockdiag": Function(_blockdiag, "A, B", 1, math.inf),
}


def find_function(name: str, count: int, span: Span) -> Function:
    if name not in FUNCTIONS:
        guess = nearest(name, FUNCTIONS)
        hint = f"did you mean '{guess}'?" if guess else f"the functions are {', '.join(FUNCTIONS)}"
        if name in _WRITTEN_OTHERWISE:
            hint = f"write it as {_WRITTEN_OTHERWISE[name]}"
        if name.lower() in map(str.lower, _DISTRIBUTIONS):
            hint = "a distribution stands alone after ~, as in x ~ N(0, 1)"
        raise FFGError(f"unknown function '{name}'", span, hint)
    function = FUNCTIONS[name]
    if not function.fewest <= count <= function.most:
        takes = {(1, 1): "one argument", (1, 2): "one or two arguments", (2, 2): "two arguments"}
        wanted = takes.get((function.fewest, int(min(function.most, 3))), "one or more arguments")
        raise FFGError(f"{name} takes {wanted}, not {count}", span, f"write {name}({function.usage})")
    return function


# The distributions.


class Gaussian(NamedTuple):
    mean: Expression
    keyword: str  # "var", "sd" or "precision".
    spread: Expression | None  # None after `=`, which has no noise.


def read_flat(draw: Draw) -> Expression | None:
    """The length in Flat(length), if there is one."""
    if len(draw.arguments) > 1 or any(keyword for keyword, _ in draw.arguments):
        raise FFGError("Flat takes at most a length", draw.distribution.span, "write Flat() or Flat(3)")
    return draw.arguments[0][1] if draw.arguments else None


class Drawn(NamedTuple):
    """A likelihood, as it is written."""

    name: str
    span: Span
    arguments: dict[str, Expression]  # By the family's names. A default is left out.
    keyword: str = "sd"  # What the argument "sd" holds: that, a "var" or a "precision".


def read_likelihood(draw: Draw) -> Drawn | None:
    """None for any other distribution."""
    name, span = draw.distribution.name, draw.distribution.span
    if name not in FAMILIES or name in GAUSSIAN:
        return None
    family, given, keyword = FAMILIES[name], dict[str, Expression](), "sd"
    usage, order = f"write {family.usage}", list(family.parameters)
    for place, (key, value) in enumerate(draw.arguments):
        if key is None and place < len(order):
            key = "var" if order[place] == "sd" else order[place]  # As in N, the second is a variance.
        if key in SPREADS and "sd" in order:
            key, keyword = "sd", key
        if key not in order or key in given:
            why = f"has no argument '{key}'" if key and key not in given else "has too many arguments"
            raise FFGError(f"{name} {why}", value.span, usage)
        given[key] = value
    for key in (key for key in order if key not in given and key not in family.defaults):
        raise FFGError(f"{name} needs its argument '{key}'", span, usage)
    return Drawn(name, span, given, keyword)


def read_gaussian(draw: Draw) -> Gaussian:
    name, span = draw.distribution.name, draw.distribution.span
    if name == "normal":
        why = "N takes a variance where Stan's normal takes a standard deviation"
        raise FFGError(f"normal(…) is not accepted: {why}", span, "write N(mean, variance) or N(mean, sd=…)")
    if name not in GAUSSIAN:
        guess = nearest(name, _DISTRIBUTIONS)
        hint = f"did you mean '{guess}'?" if guess else f"the distributions are {', '.join(_DISTRIBUTIONS)}"
        raise FFGError(f"unknown distribution '{name}'", span, hint)
    given = {key or ("var" if place else "mean"): value for place, (key, value) in enumerate(draw.arguments)}
    usage = f"write {name}(mean, variance), or name the second: var=, sd= or precision="
    for keyword in (key for key in given if key != "mean" and key not in SPREADS):
        raise FFGError(f"{name} has no argument '{keyword}'", given[keyword].span, usage)
    if len(draw.arguments) != 2 or len(given) != 2 or "mean" not in given:
        raise FFGError(f"{name} takes a mean and one measure of spread", span, usage)
    mean = given.pop("mean")
    return Gaussian(mean, *given.popitem())


def to_variance(spread: Expr, keyword: str, length: int, span: Span) -> Expr:
    """The variance of a mean with `length` components (0 for a scalar)."""
    if length < 2 and spread.shape in ((), (1, 1)):
        return apply("variance", span, reshape(spread), settings=(keyword,))
    if spread.shape != (length, length) or keyword == "sd":
        mean = describe((length,) if length else ())
        needs = f"a {length}×{length} covariance matrix" if length else "a scalar"
        hint = f"give {needs}" + (f", such as 2 * eye({length}) or diag([…])" if length else "")
        hint += "; sd= is for scalars only" * (keyword == "sd" and length > 1)
        message = f"the mean is {mean}, but the {SPREADS[keyword]} is {describe(spread.shape)}"
        raise FFGError(message, span, hint)
    return apply("covariance", span, spread, settings=(keyword,))
