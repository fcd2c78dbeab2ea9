"""The likelihoods that are not Gaussian. A further one is one more entry in FAMILIES.

Each log density is written once, on symbols. Quadrature runs the result in NumPy, and the encoders of a
spiking network run it in Brian2.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.ir.expressions import Expr, apply, constant
from ffgc.ir.formulas import Traced

LEAST_LOG = -1e290  # In place of log 0, so that 0 · log 0 is 0.
WIDEST_ANGLE = 1 / 3  # In periods. A belief with a larger deviation hardly tells one direction from another.


class Symbol:
    """An expression that takes Python's operators."""

    def __init__(self, value: "Symbol | Expr | float") -> None:
        found = value.node if isinstance(value, Symbol) else value
        self.node: Expr = found if isinstance(found, Expr) else constant(found)

    def __add__(self, other: "Operand") -> "Symbol":
        return call("+", self, other)

    def __sub__(self, other: "Operand") -> "Symbol":
        return call("-", self, other)

    def __mul__(self, other: "Operand") -> "Symbol":
        return call("*", self, other)

    def __truediv__(self, other: "Operand") -> "Symbol":
        return call("/", self, other)

    def __neg__(self) -> "Symbol":
        return call("negative", self)


Operand = Symbol | Expr | float


def call(operation: str, *operands: Operand) -> Symbol:
    return Symbol(apply(operation, None, *(Symbol(operand).node for operand in operands)))


def log(x: Symbol) -> Symbol:
    """It undoes a link where it can, which keeps the tails from underflowing."""
    operation, operands = x.node.operation, x.node.operands
    if operation == "exp":
        return Symbol(operands[0])
    if operation == "sqrt":
        return log(Symbol(operands[0])) * 0.5
    if operation in ("logistic", "Phi"):
        return call(f"log {operation}", operands[0])
    return call("max", call("unchecked log", x), LEAST_LOG)


def complement(p: Symbol) -> Symbol:
    """1 - p"""
    if p.node.operation in ("logistic", "Phi"):
        return call(p.node.operation, -Symbol(p.node.operands[0]))
    return Symbol(1.0) - p


class Domain(NamedTuple):
    """The values that a known argument may have, and the link for one that follows several variables."""

    rule: str
    holds: Callable[[Symbol], Symbol]
    link: Callable[[Symbol], Symbol] | None = None  # None if it must be known.
    inverse: str = "same"


REAL = Domain("a number", lambda x: Symbol(1.0), lambda x: x)
RATE = Domain("0 or more", lambda x: call(">=", x, 0.0), log, "exp")
SPREAD = Domain("positive", lambda x: call(">", x, 0.0), log, "exp")
POSITIVE = SPREAD._replace(link=None)
PROBABILITY = Domain(
    "from 0 to 1",
    lambda p: call(">=", p, 0.0) * call("<=", p, 1.0),
    lambda p: log(p) - log(complement(p)),
    "logistic",
)
COUNT = Domain("a whole number, 0 or more", lambda x: call("==", x, call("floor", call("abs", x))))
OUTCOME = Domain("0 or 1", lambda x: call("==", x, 0.0) + call("==", x, 1.0))


class Family(NamedTuple):
    """Both functions take the observed value, and then the `parameters` in order."""

    usage: str
    observed: Domain
    parameters: dict[str, Domain]
    log_density: Callable[..., Symbol]  # If `periodic`, it also takes the value, mean and sd of its message.
    residual: Callable[..., Array]  # The signed root of the deviance, or its like, in NumPy.
    defaults: dict[str, float] = {}  # noqa: RUF012
    most: str | None = None  # The parameter that the observed value cannot exceed.
    heavy_tails: bool = False
    periodic: bool = False


def _poisson(y: Symbol, rate: Symbol) -> Symbol:
    return y * log(rate) - rate - call("log gamma", y + 1.0)


def _binomial(y: Symbol, n: Symbol, p: Symbol) -> Symbol:
    ways = call("log gamma", n + 1.0) - call("log gamma", y + 1.0) - call("log gamma", n - y + 1.0)
    return y * log(p) + (n - y) * log(complement(p)) + ways


def _student(y: Symbol, df: Symbol, mean: Symbol, scale: Symbol) -> Symbol:
    z, power = (y - mean) / scale, (df + 1.0) * 0.5
    height = call("log gamma", power) - call("log gamma", df * 0.5) - log(df * math.pi) * 0.5
    return height - log(scale) - power * call("log1p", z * z / df)


def _normal(y: Symbol, mean: Symbol, sd: Symbol) -> Symbol:
    z = (y - mean) / sd
    return z * z * -0.5 - log(sd) - 0.5 * math.log(2 * math.pi)


def _wrapped(y: Symbol, mean: Symbol, sd: Symbol, period: Symbol, centre: Symbol, width: Symbol) -> Symbol:
    """The sum over the nearest turns. A message too wide to choose among the turns meets only the nearest."""

    def turns(angle: Symbol) -> Symbol:
        return period * call("floor", angle / period + 0.5)

    every_turn = call("<", width, period * WIDEST_ANGLE)
    sd = call("min", sd, period * 0.5)  # Wider noise is uniform to 1.5%.
    gap = y - turns(y - centre) - mean
    gap = gap - every_turn * turns(gap)
    # The others, relative to the nearest: one turn toward the gap, one away from it, and two toward it.
    step, z = period / sd, gap / sd
    pull, fall = call("abs", z) * step, step * step * -0.5
    nearer = call("exp", call("min", pull + fall, 0.0))
    others = nearer + call("exp", fall - pull) + nearer * nearer * call("exp", fall * 2.0)
    return z * z * -0.5 + call("log1p", every_turn * others) - (log(sd) + 0.5 * math.log(2 * math.pi))


def _excess(y: Array, expected: Array) -> Array:
    """A count's share of half the deviance."""
    return np.asarray(np.where(y > 0, y * np.log(y / np.maximum(expected, 1e-300)), 0) - y + expected)


def _signed_root(gap: Array, half: Array) -> Array:
    return np.asarray(np.sign(gap) * np.sqrt(2 * np.maximum(half, 0)))


def _binomial_residual(y: Array, n: Any, p: Array) -> Array:
    return _signed_root(y - n * p, _excess(y, n * p) + _excess(n - y, n * (1 - p)))


FAMILIES = {
    "Poisson": Family(
        "Poisson(rate)",
        COUNT,
        {"rate": RATE},
        _poisson,
        lambda y, rate: _signed_root(y - rate, _excess(y, rate)),
    ),
    "Binomial": Family(
        "Binomial(n, p)", COUNT, {"n": COUNT, "p": PROBABILITY}, _binomial, _binomial_residual, most="n"
    ),
    "Bernoulli": Family(
        "Bernoulli(p)",
        OUTCOME,
        {"p": PROBABILITY},
        lambda y, p: _binomial(y, Symbol(1.0), p),
        lambda y, p: _binomial_residual(y, 1.0, p),
    ),
    "StudentT": Family(
        "StudentT(df, mean, scale=s)",
        REAL,
        {"df": POSITIVE, "mean": REAL, "scale": SPREAD},
        _student,
        lambda y, df, mean, scale: _signed_root(
            y - mean, (df + 1) * np.log(np.hypot(1, (y - mean) / scale / np.sqrt(df)))
        ),
        heavy_tails=True,
    ),
    "WrappedNormal": Family(
        "WrappedNormal(mean, sd=s), with period=360 for degrees",
        REAL,
        {"mean": REAL, "sd": SPREAD, "period": POSITIVE},
        _wrapped,
        lambda y, mean, sd, period: ((y - mean + period / 2) % period - period / 2) / sd,
        {"period": 2 * math.pi},
        periodic=True,
    ),
    # For a variance that follows a variable.
    "N": Family(
        "N(mean, sd=s)", REAL, {"mean": REAL, "sd": SPREAD}, _normal, lambda y, mean, sd: (y - mean) / sd
    ),
}


class Likelihood(NamedTuple):
    """A family's density for one statement, as a function of one number u.

    The arguments of `log_density` are u, and the mean and the sd of the message on u. Those of `parameters`,
    which follow the family's order, are u alone.
    """

    name: str
    log_density: Traced
    parameters: dict[str, Traced]
    centre: Expr  # Where in u the density is likely to bend,
    width: Expr  # and over how far. They only guide a search.
    natural: bool  # Whether u is a parameter itself or its link, so that those two are good guesses.

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def unknown(self) -> list[str]:
        """The parameters that follow u."""
        return [name for name, traced in self.parameters.items() if traced.formula.varies]

    @property
    def least_curvature(self) -> float:
        """The floor on a message's precision, as a share of the square of the shift that it makes.

        A heavy tail asks for a negative precision, which a Gaussian cannot have. With a much lower floor,
        the noise of spikes would change the precision of such a message several times over.
        """
        return 0.03 if self.family.heavy_tails else 0.001

    def expressions(self) -> list[Expr]:
        traced = (self.log_density, *self.parameters.values())
        return [self.centre, self.width, *(known for each in traced for known in each.knowns)]

    def in_lanes(self, chosen: Any) -> "Likelihood":
        return self._replace(
            log_density=self.log_density.in_lanes(chosen),
            parameters={name: traced.in_lanes(chosen) for name, traced in self.parameters.items()},
            centre=self.centre.in_lanes(chosen),
            width=self.width.in_lanes(chosen),
        )

    def parameters_at(self, values: Array, lanes: Any = slice(None)) -> dict[str, Array]:
        """`values` of u have a row for each of the lanes, and so has each parameter."""
        arguments = values[:, :, None]
        return {name: traced.evaluate(arguments, lanes)[:, :, 0] for name, traced in self.parameters.items()}
