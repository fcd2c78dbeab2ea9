"""The operations that expressions are made of, each a NumPy function with the checks on its values.

The first axis of every array runs over *lanes*: the passes of a loop that are computed together. An array
with one lane holds a value that all passes share. NaN means missing, and flows through. The front end has
checked the shapes, so the only faults left are those of values.
"""

import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array, Index, groups, widen
from ffgc.errors import FFGError, InvalidValueError, Span, overflow

SPREADS = {"var": "variance", "sd": "standard deviation", "precision": "precision"}
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_CHECK_LINE = "check the constants and data on this line"


class Operation(NamedTuple):
    function: Callable[..., Array]  # Of the operands' arrays, and then of any settings.
    may_overflow: bool
    algebraic: bool  # Whether it only moves, adds, multiplies and raises, and so runs on polynomials too.
    only_moves: bool  # Whether each entry is one of an operand's, or else 0 or 1.


OPERATIONS: dict[str, Operation] = {}


def _operation(
    name: str, may_overflow: bool = True, algebraic: bool = False, only_moves: bool = False
) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        OPERATIONS[name] = Operation(function, may_overflow, algebraic, only_moves)
        return function

    return register


_arithmetic = functools.partial(_operation, algebraic=True)
_movement = functools.partial(_operation, may_overflow=False, algebraic=True, only_moves=True)


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"a vector of {shape[0]}" if shape else "a scalar"
    return f"a {'×'.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"


def out_of_range(index: float, name: str, shape: tuple[int, ...], span: Span | None = None) -> FFGError:
    message = f"index {index:.0f} is out of range for {name}, which is {describe(shape)}"
    return FFGError(message, span, "indices start at 0, and ranges exclude their end")


def _holds_numbers(*arrays: Array) -> bool:
    return all(array.dtype != object for array in arrays)


# Moving entries.


_movement("same")(lambda array: array)
_movement("lanes")(operator.getitem)
_movement("entries")(operator.getitem)  # Given (lanes, places): one entry of one lane, for each new lane.
_movement("reshape")(lambda array, shape: array.reshape(len(array), *shape))


@_movement("fold")
def _fold(array: Array, count: int) -> Array:
    """Each `count` consecutive lanes, as the entries of one lane."""
    return widen(array, max(count, len(array))).reshape(-1, count, *array.shape[1:])


@_movement("take")
def _take(array: Array, *arguments: Any) -> Array:
    """array[i][j]…, given the indices and then the array's name. A negative index does not wrap."""
    *indices, name = arguments
    for axis, index in enumerate(indices, 1):
        if index.min() < 0 or index.max() >= array.shape[axis]:
            raise out_of_range(index[(index < 0) | (index >= array.shape[axis])][0], name, array.shape[axis:])
    return np.asarray(array[(np.arange(len(array)), *(index.astype(np.intp) for index in indices))])


@_movement("slice")
def _slice(array: Array, start: Array, length: int, name: str) -> Array:
    """array[start : start + length], of an array with one lane. For one start, nothing is copied."""
    if len(start) == 1 and 0 <= (first := int(start[0])) <= array.shape[1] - length:
        return array[:, first : first + length]
    return np.asarray(_fold(_take(array, (start[:, None] + np.arange(length)).ravel(), name), length))


@_movement("choose")
def _choose(array: Array, chosen: Any, axes: int) -> Array:
    """The same entries of each of the first `axes` axes."""
    for axis in range(axes):
        array = array.take(chosen, axis + 1)
    return array


@_movement("concatenate")
def _concatenate(*arrays: Array) -> Array:
    count = max(map(len, arrays))
    return np.concatenate([widen(array, count) for array in arrays], axis=1)


@_movement("place")
def _place(array: Array, corner: Index, shape: Index) -> Array:
    """Zeros of `shape`, with the array's first entry at `corner`."""
    padded = np.zeros((len(array), *shape), array.dtype)
    inside = tuple(slice(k, k + size) for k, size in zip((0, *corner), array.shape, strict=True))
    padded[inside] = array
    return padded


def transpose(array: Array) -> Array:
    return array.swapaxes(1, 2)


_movement("transpose")(transpose)


@_movement("diag")
def _diag(vector: Array) -> Array:
    matrix, places = np.zeros((*vector.shape, vector.shape[1]), vector.dtype), np.arange(vector.shape[1])
    matrix[:, places, places] = vector
    return matrix


@_movement("side by side")
def _side_by_side(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2).reshape(len(matrices), matrices.shape[2], -1)


@_movement("down the diagonal")
def _down_the_diagonal(matrices: Array) -> Array:
    lanes, count, rows, columns = matrices.shape
    joined, places = np.zeros((lanes, count, rows, count, columns), matrices.dtype), np.arange(count)
    joined[:, places, :, places] = matrices.swapaxes(0, 1)
    return joined.reshape(lanes, count * rows, count * columns)


@_operation("zero if missing", may_overflow=False)
def _zero_if_missing(array: Array) -> Array:
    return np.where(np.isnan(array), 0.0, array)


@_operation("whole", may_overflow=False)
def _whole(number: Array, what: str) -> Array:
    if np.count_nonzero(broken := number != np.floor(number)):
        found = repr(float(number[broken][0])).replace("nan", "missing")
        raise FFGError(f"{what} must be a whole number, not {found}", hint="indices count 0, 1, 2, …")
    return number


# Arithmetic.


def aligned(left: Array, right: Array) -> tuple[Array, Array]:
    """A scalar stands for each entry of the other operand."""
    if left.ndim == right.ndim:
        return left, right
    if left.ndim < right.ndim:
        return left.reshape(-1, *[1] * (right.ndim - 1)), right
    return left, right.reshape(-1, *[1] * (left.ndim - 1))


def _elementwise(function: Callable[..., Array], left: Array, right: Array) -> Array:
    return function(*aligned(left, right))


def _dividing(function: np.ufunc, left: Array, right: Array) -> Array:
    if np.count_nonzero(right) < right.size:
        raise InvalidValueError("division by zero", hint=_CHECK_LINE)
    return _elementwise(function, left, right)


def _comparison(function: np.ufunc, left: Array, right: Array) -> Array:
    return np.where(np.isnan(left) | np.isnan(right), np.nan, function(left, right))


for _name, _function in {"+": np.add, "-": np.subtract, "*": np.multiply}.items():
    _arithmetic(_name)(functools.partial(_elementwise, _function))
for _name, _function in {"/": np.divide, "%": np.mod, "//": np.floor_divide}.items():
    _operation(_name, algebraic=_name == "/")(functools.partial(_dividing, _function))
for _name, _function in {"min": np.minimum, "max": np.maximum}.items():
    _operation(_name, may_overflow=False)(functools.partial(_elementwise, _function))
for _name, _function in COMPARISONS.items():
    _operation(_name, may_overflow=False)(functools.partial(_comparison, _function))
_arithmetic("negative", may_overflow=False)(np.negative)
_arithmetic("sum")(functools.partial(np.sum, axis=1))
_operation("least")(functools.partial(np.min, axis=1))
_operation("greatest")(functools.partial(np.max, axis=1))
_operation("abs")(np.abs)
_operation("exp")(np.exp)
_operation("isnan", may_overflow=False)(lambda array: np.isnan(array).astype(float))
_operation("not", may_overflow=False)(lambda array: 1 - np.abs(np.sign(array)))
_operation("and", may_overflow=False)(lambda a, b: np.where(np.abs(a) > 0, np.abs(np.sign(b)), np.abs(a)))
_operation("or", may_overflow=False)(lambda a, b: np.abs(np.sign(np.where(a == 0, b, a))))


@_arithmetic("^")
def _power(base: Array, exponent: Array) -> Array:
    base, exponent = aligned(base, exponent)
    if not _holds_numbers(base, exponent):
        return np.power(base, exponent)
    if exponent.size == 1 and exponent.item() == 2:
        return base * base
    if np.any((base < 0) & (exponent % 1 > 0) | (base == 0) & (exponent < 0)):
        hint = "a negative base needs a whole exponent, and zero needs one that is not negative"
        raise InvalidValueError("this power is undefined", hint=hint)
    return np.asarray(np.power(base, exponent) + 0 * (base + exponent))  # Missing in, missing out.


@_arithmetic("@")
def _matmul(left: Array, right: Array) -> Array:
    shape = left.shape[1:-1] + right.shape[2:]
    left, right = left if left.ndim > 2 else left[:, None], right if right.ndim > 2 else right[:, :, None]
    product = left @ right
    if _holds_numbers(product) and np.isnan(product).any():
        # A missing value spoils only the sums in which it has a gain.
        spoilt = np.isnan(left) @ (right != 0) | (left != 0) @ np.isnan(right)
        product = np.nan_to_num(left) @ np.nan_to_num(right)
        product = np.where(spoilt, np.nan, np.where(np.isnan(product), np.inf, product))
    return product.reshape(len(product), *shape)


@_arithmetic("sqrt")
def _sqrt(array: Array) -> Array:
    if _holds_numbers(array) and np.count_nonzero(array < 0):
        message = f"sqrt needs a number that is not negative, not {np.nanmin(array):g}"
        raise InvalidValueError(message, hint=_CHECK_LINE)
    return np.sqrt(array) if _holds_numbers(array) else array**0.5


@_operation("log")
def _log(array: Array) -> Array:
    if np.count_nonzero(array <= 0):
        raise InvalidValueError(f"log needs a positive number, not {np.nanmin(array):g}", hint=_CHECK_LINE)
    return np.log(array)


def _wave(function: np.ufunc, angle: Array) -> Array:
    """With exact zeros. Left as 1e-16, sin(pi * t) would be a gain that a flat prior lets the data fit."""
    value = function(angle)
    rounding = np.minimum(tolerances.ZERO_OF_WAVE * np.abs(angle), tolerances.LARGEST_ZERO_OF_WAVE)
    return np.where(np.abs(value) <= rounding, 0.0, value)


_operation("sin")(functools.partial(_wave, np.sin))
_operation("cos")(functools.partial(_wave, np.cos))


@_operation("tan")
def _tan(angle: Array) -> Array:
    cosine = _wave(np.cos, angle)
    if np.count_nonzero(cosine == 0):
        raise InvalidValueError("tan is infinite at an odd multiple of pi / 2", hint=_CHECK_LINE)
    return _wave(np.sin, angle) / cosine


def _special(name: str) -> Callable[[Array], Array]:
    """One of SciPy's functions. It is imported on first use, since most models need none."""

    def function(array: Array) -> Array:
        import scipy.special

        return np.asarray(getattr(scipy.special, name)(array))

    return function


def _log_logistic(array: Array) -> Array:
    return np.asarray(np.minimum(array, 0) - np.log1p(np.exp(-np.abs(array))))


# What works entry by entry, with NaN in place of an error. A formula runs these.
UNCHECKED: dict[str, Callable[..., Array]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"negative": np.negative, "min": np.minimum, "max": np.maximum, "abs": np.abs},
    **{"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos, "tan": np.tan},
    **{"tanh": np.tanh, "atan2": np.arctan2, "hypot": np.hypot, "Phi": _special("ndtr")},
    "logistic": lambda array: np.exp(_log_logistic(array)),
    # Only log densities use the rest.
    **{"floor": np.floor, "log1p": np.log1p, "unchecked log": np.log, "log logistic": _log_logistic},
    **{"log Phi": _special("log_ndtr"), "log gamma": _special("gammaln")},
}
for _name in UNCHECKED.keys() - OPERATIONS.keys():
    _is_binary = _name in ("atan2", "hypot")
    _operation(_name, may_overflow=_is_binary)(
        functools.partial(_elementwise, UNCHECKED[_name]) if _is_binary else UNCHECKED[_name]
    )


@_operation("require", may_overflow=False)
def _require(value: Array, holds: Array, rule: str, hint: str) -> Array:
    if not holds.all():
        broken = widen(value, len(holds))[holds == 0][0]
        raise InvalidValueError(f"{rule}, not {broken:.15g}", hint=hint)
    return value


# Functions of matrices.


@_arithmetic("kron")
def _kron(left: Array, right: Array) -> Array:
    product = left[:, :, None, :, None] * right[:, None, :, None, :]
    return product.reshape(len(product), left.shape[1] * right.shape[1], -1)


def _of_complete(function: Callable[[Array], Array], matrices: Array) -> Array:
    """A matrix with a missing entry gives a missing matrix."""
    complete, found = ~np.isnan(matrices).any(axis=(1, 2)), np.full(matrices.shape, np.nan)
    if complete.any():
        found[complete] = function(matrices[complete])
    return found


def _inverse(matrices: Array) -> Array:
    # Rows and columns are scaled first, so that mixed units do not pass for singularity.
    rows = np.abs(matrices).max(axis=2, keepdims=True)
    columns = np.abs(matrices / rows).max(axis=1, keepdims=True)
    scaled = matrices / rows / columns
    if np.isnan(scaled).any() or not np.all(np.linalg.cond(scaled) < tolerances.SINGULAR_CONDITION):
        hint = "its rows depend on each other; for the inverse of a covariance, precision= may serve"
        raise InvalidValueError("this matrix is singular, so it has no inverse", hint=hint)
    return np.asarray(np.linalg.inv(scaled) / transpose(columns) / transpose(rows))


def _exponential(matrices: Array) -> Array:
    import scipy.linalg

    found = np.empty(matrices.shape)
    for equal in groups(matrices):  # Uneven time steps mostly repeat a few lengths.
        found[equal] = scipy.linalg.expm(matrices[equal[0]])
    if np.isnan(found).any():
        raise overflow(None)
    return found


_operation("inv")(functools.partial(_of_complete, _inverse))
_operation("expm")(functools.partial(_of_complete, _exponential))


def lyapunov(gains: Array, sources: Array) -> Array:
    """In each lane, the P that solves P = gain @ P @ gainᵀ + source."""
    import scipy.linalg

    count = max(len(gains), len(sources))
    pairs = np.stack([widen(gains, count), widen(sources, count)], axis=1)
    found = np.full((count, *gains.shape[1:]), np.nan)
    for equal in groups(pairs):
        if np.isfinite(pair := pairs[equal[0]]).all():
            gain, (units, _) = scipy.linalg.matrix_balance(pair[0], permute=False, separate=True)
            with warnings.catch_warnings(action="ignore"):  # Mixed units pass for bad conditioning.
                scales = np.outer(units, units)
                found[equal] = scipy.linalg.solve_discrete_lyapunov(gain, pair[1] / scales) * scales
    return np.asarray(found / 2 + transpose(found) / 2)


@_operation("stationary")
def _stationary(gains: Array, noises: Array) -> Array:
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(gains))).max()
    if not radius < 1 - tolerances.UNIT_ROOT:
        message = f"this system never settles: its gain has an eigenvalue of size {radius:.6g}"
        raise InvalidValueError(message, hint="each must be below 1; otherwise start from Flat()")
    found = lyapunov(gains, noises)
    # Rounding must not leave a component with a negative variance, or with more covariance than variance.
    deviations = np.sqrt(np.maximum(found.diagonal(axis1=1, axis2=2), 0))
    bounds = deviations[:, :, None] * deviations[:, None, :]
    return np.asarray(np.clip(found, -bounds, bounds))


# Variances.


@_operation("variance", may_overflow=False, algebraic=True)
def _variance(spread: Array, keyword: str) -> Array:
    """The variance of a scalar, from its `var`, `sd` or `precision`."""
    numbers = _holds_numbers(spread)
    if numbers and (least := spread.item() if len(spread) == 1 else spread.min()) < 0:
        hint = "it must be positive, or zero for an exact relation"
        raise InvalidValueError(f"the {SPREADS[keyword]} is negative: {least:g}", hint=hint)
    if keyword == "var":
        return spread
    if keyword == "precision" and not spread.all():
        raise InvalidValueError("the precision is zero", hint="for a variable with no prior, use Flat()")
    variance = spread**2 if keyword == "sd" else 1 / spread
    if numbers and (np.isinf(variance).any() or np.count_nonzero(variance) < np.count_nonzero(spread)):
        message = "this variance is beyond the range of floating point"
        raise InvalidValueError(message, hint="change the units")
    return variance


@_operation("covariance", algebraic=True)
def _covariance(matrices: Array, keyword: str) -> Array:
    """A covariance from itself or its precision, judged as correlations so that units do not matter."""
    length, diagonals = matrices.shape[1], matrices.diagonal(axis1=1, axis2=2)
    is_diagonal = np.count_nonzero(matrices) == np.count_nonzero(diagonals)
    if is_diagonal and (not _holds_numbers(matrices) or diagonals.min() > 0):
        return matrices if keyword == "var" else _diag(1 / diagonals)
    if not _holds_numbers(matrices) and keyword == "var":
        return matrices
    what, scales = "covariance" if keyword == "var" else "precision", np.sqrt(np.abs(diagonals.astype(float)))
    bounds, slack = scales[:, :, None] * scales[:, None, :], tolerances.WRITTEN_COVARIANCE
    if not np.array_equal(matrices, transpose(matrices)):
        for lane, i, j in np.argwhere(np.abs(matrices - transpose(matrices)) > slack * bounds)[:1]:
            first, second = _told_apart(matrices[lane, i, j], matrices[lane, j, i])
            message = f"the {what} is not symmetric: [{i}][{j}] is {first}, [{j}][{i}] is {second}"
            raise InvalidValueError(message, hint="it must equal its transpose")
        matrices = matrices / 2 + transpose(matrices) / 2
    for lane, i, j in np.argwhere(np.abs(matrices) > bounds * (1 + slack))[:1]:
        entry, most = _told_apart(abs(matrices[lane, i, j]), bounds[lane, i, j])
        raise _indefinite(what, f"[{i}][{j}] has size {entry}, but its diagonal allows at most {most}")
    correlations = matrices / np.where(bounds > 0, bounds, 1)
    lowest = np.linalg.eigvalsh(correlations)[:, 0]
    for lane in np.flatnonzero(lowest < -slack * math.sqrt(length))[:1]:
        i, least = diagonals[lane].argmin(), diagonals[lane].min()
        found = f"scaled to a unit diagonal, it has the eigenvalue {lowest[lane]:.3g}"
        raise _indefinite(what, f"[{i}][{i}] is {least:g}" if least < 0 else found)
    if keyword == "var":
        broken = (lowest < -tolerances.ZERO_EIGENVALUE * length)[:, None, None]
        return np.where(broken, _repaired(correlations) * bounds, matrices) if broken.any() else matrices
    if lowest.min() < tolerances.SINGULAR_PRECISION:
        hint = "use Flat(n), then ~ on the parts that are known"
        raise InvalidValueError("the precision is singular", hint=hint)
    inverse = np.linalg.inv(correlations) / bounds
    return np.asarray(inverse / 2 + transpose(inverse) / 2)


def _repaired(correlations: Array) -> Array:
    """With negative eigenvalues set to zero, then scaled so that the diagonal stays 1."""
    values, vectors = np.linalg.eigh(correlations)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    norms = np.linalg.norm(roots, axis=2, keepdims=True)
    roots /= np.where(norms > 0, norms, 1)
    return np.asarray(roots @ transpose(roots))


def _indefinite(what: str, reason: str) -> FFGError:
    hint = "its diagonal cannot be negative, and no combination of components may have a negative variance"
    return InvalidValueError(f"the {what} is not positive semi-definite: {reason}", hint=hint)


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Two different numbers, with the digits that it takes to show their difference."""
    digits = next((n for n in range(4, 15) if f"{first:.{n}g}" != f"{second:.{n}g}"), 15) + 2
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


@_movement("identity outside")
def _identity_outside(matrices: Array, kept: Index) -> Array:
    """The rows and columns `kept` as they are, and the others as in the identity matrix."""
    inside = np.isin(np.arange(matrices.shape[1]), kept)
    return np.where(inside[:, None] & inside, matrices, np.eye(len(inside)))


@_operation("regression residuals")
def _regression_residuals(covariances: Array, kept: Index) -> Array:
    """The rows that give the noise of the other components, less what the `kept` ones tell of it."""
    absent = [row for row in range(covariances.shape[1]) if row not in kept]
    rows = np.tile(np.eye(covariances.shape[1])[absent], (len(covariances), 1, 1))
    scales = np.sqrt(covariances.diagonal(axis1=1, axis2=2)[:, None, kept])
    scales[scales == 0] = 1
    correlations = _choose(covariances, kept, 2) / scales / transpose(scales)
    inverse = np.linalg.pinv(correlations, tolerances.ZERO_SUM, hermitian=True)
    rows[:, :, kept] = -(covariances[:, absent][:, :, kept] / scales) @ inverse / scales
    return rows


@_operation("conditional covariance")
def _conditional_covariance(rows: Array, covariances: Array, kept: Index) -> Array:
    """rows · covariance · rowsᵀ, without what rounding leaves where the kept components tell everything."""
    before = np.delete(covariances.diagonal(axis1=1, axis2=2), kept, axis=1)
    scales = np.sqrt(np.where(before > 0, before, 1))[:, :, None]
    values, vectors = np.linalg.eigh(rows @ covariances @ transpose(rows) / scales / transpose(scales))
    roots = scales * vectors * np.sqrt(np.where(values > tolerances.ZERO_CONDITIONAL, values, 0))[:, None]
    return np.asarray(roots @ transpose(roots))
