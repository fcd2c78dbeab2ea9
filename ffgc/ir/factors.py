"""A model with its loops unrolled: one object for each variable, factor and query.

The Forney graph and the views work on this form. `unroll` makes it from the IR, when one of them asks.
"""

from dataclasses import dataclass, field

import numpy as np

from ffgc.arrays import Array, Index
from ffgc.errors import Span
from ffgc.ir.likelihoods import Likelihood

# A number, a vector or a matrix. As a gain on a vector, a number stands for that multiple of the identity.
Known = float | Array
BOUNDARY = -1  # In place of a query's variable: all those of its last factor, which is a boundary.


def indexed(name: str, index: Index) -> str:
    return f"{name}[{index[0]}]" if len(index) == 1 else name + "".join(f"[{k}]" for k in index)


def as_matrix(gain: Known, rows: int) -> Array:
    return gain * np.eye(rows) if isinstance(gain, float) else gain


@dataclass(slots=True)
class Variable:
    name: str
    index: Index
    length: int  # 0 for a scalar.
    span: Span
    has_prior: bool  # Whether anything but Flat() has stood to its right.

    @property
    def label(self) -> str:
        return indexed(self.name, self.index)

    @property
    def size(self) -> int:
        return self.length or 1


@dataclass(slots=True)
class Factor:
    """left = Σ gain · variable + offset + noise, in `size` rows.

    The left is `observed` if that is set, and otherwise the variable `target`, or its `component`.
    A `variance` of None means no noise. An `equal` factor instead says that `target` and the
    variables of its terms are all one. Of a vector observed only in part, `kept` lists the components
    that the rows stand for. Factors share their arrays, so never change one in place.

    A `boundary` says nothing itself. It is where a row of a stream takes in or gives out one joint message
    on the variables of its terms. The first factor of a row takes in, and any other boundary gives out.

    With a `function`, the right side also has a nonlinear function of the variables `arguments`. With a
    `likelihood`, the right side is one number, and `observed` has that density given the number.
    """

    span: Span
    step: int | None  # The counter of the outermost loop.
    size: int
    terms: list[tuple[int, Known]]
    offset: Known | None
    variance: Known | None
    target: int = -1
    component: int | None = None
    observed: Known | None = None
    observed_as: tuple[str, Index] | None = None
    equal: bool = False
    kept: Index | None = None
    worked_from: tuple[str, Index] | None = None  # The one datum in a left side such as log(y[t]).
    boundary: bool = False
    function: str | None = None  # The names of its nonlinear operations.
    arguments: Index = ()
    likelihood: Likelihood | None = None  # That of its block,
    lane: int = 0  # and its lane there.

    def variables(self) -> list[int]:
        used = [variable for variable, _ in self.terms]
        if self.arguments:
            used += self.arguments
        return used if self.target < 0 else [self.target, *used]


@dataclass(slots=True)
class Query:
    """The belief in a variable, or its `component`, given the first `time` factors."""

    label: str
    variable: int
    component: int | None
    time: int
    span: Span


@dataclass
class Unrolled:
    variables: list[Variable] = field(default_factory=list)
    factors: list[Factor] = field(default_factory=list)
    queries: list[Query] = field(default_factory=list)
    constants: dict[str, Known] = field(default_factory=dict)  # By name, so that a view can name a gain.
