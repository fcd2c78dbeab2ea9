"""Numbers, parameters and messages as short text."""

import math

import numpy as np

from ffgc.gaussian.jacobian_factor import Moments
from ffgc.graph.forney import Graph, Kind
from ffgc.ir.factors import Known, Unrolled, indexed

_LISTED = 4  # Components of a vector.


def number(value: float, digits: int = 5) -> str:
    if math.isnan(value):
        return "flat"
    plain = 10**digits > abs(value) or abs(value) >= 1e6
    mantissa, _, exponent = format(value + 0.0, f".{digits}g" if plain else ".0f").partition("e")
    return (mantissa + (f"e{int(exponent)}" if exponent else "")).replace("-", "−")


def caption(graph: Graph, node: int) -> str:
    """What stands beside a node: its value, variance or gain."""
    about, model = graph.nodes[node], graph.model
    if about.value is None:
        return ""
    value = _known(about.value, model)
    if about.kind is Kind.GAUSSIAN:
        return f"{'σ²' if about.size == 1 else 'Σ'} = {value}"
    name = model.factors[about.factor].observed_as
    return f"{indexed(*name)}\n{value}" if about.observed and name else value


def belief(moments: Moments) -> str:
    mean, variance = moments
    if np.isnan(mean).all():
        return "flat" if np.ndim(mean) == 0 else "partly flat"
    if np.ndim(mean) == 0:
        return f"N({number(float(mean), 4)}, {number(float(variance), 4)})"
    variances = np.diag(variance)
    # Rounding leaves a zero mean at about 1e-16 of its deviation, and the digits differ between machines.
    means = np.where(np.abs(mean) < 1e-9 * np.sqrt(variances), 0.0, mean)
    return f"m = {_vector(means, 3)}\nσ² = {_vector(variances, 3)}"


def _known(value: Known, model: Unrolled) -> str:
    if isinstance(value, float):
        return number(value)
    if value.ndim == 1:
        return _vector(value, 4)
    for name, constant in model.constants.items():
        if np.array_equal(constant, value):
            return name
    rows, columns = value.shape
    if rows == columns and np.array_equal(value, value[0, 0] * np.eye(rows)):
        return "I" if value[0, 0] == 1 else f"{number(value[0, 0])} I"
    if rows == columns and np.array_equal(value, np.diag(np.diag(value))):
        return f"diag{_vector(np.diag(value), 4)}"
    return _vector(value[0], 4) if rows == 1 else f"{rows}×{columns} matrix"


def _vector(values: Known, digits: int) -> str:
    parts = [number(value, digits) for value in np.ravel(values)[: _LISTED + 1].tolist()]
    return f"[{', '.join(parts if len(parts) <= _LISTED else [*parts[: _LISTED - 1], '…'])}]"
