"""Which factor mentions which variable, as flat arrays, since a long model has millions."""

import numpy as np

from ffgc.arrays import Ints, integers, runs
from ffgc.ir.factors import Unrolled

WHOLE, EQUAL = -1, -2


class Mentions:
    """A factor mentions its terms' variables and then its target.

    It *defines* its target if that is the variable's first mention. Any other factor is a *constraint*.
    """

    def __init__(self, model: Unrolled) -> None:
        factors, count = model.factors, len(model.factors)
        self.sizes = integers([variable.length or 1 for variable in model.variables])
        self.targets = integers([factor.target for factor in factors])
        self.rows = integers([factor.size for factor in factors])
        self.noisy = integers([factor.variance is not None for factor in factors])
        # The component of its target that each factor is about, or else WHOLE or EQUAL.
        self.parts = integers([WHOLE - f.equal if f.component is None else f.component for f in factors])
        targeted = self.targets >= 0
        terms = integers([len(factor.terms) for factor in factors])
        self.counts = terms + targeted
        self.starts = np.cumsum(self.counts) - self.counts
        self.factors, within = runs(self.counts)
        self.variables = self.targets[self.factors]
        self.variables[within < terms[self.factors]] = integers([v for f in factors for v, _ in f.terms])
        firsts = np.full(len(self.sizes) + 1, len(self.variables))
        np.minimum.at(firsts, self.variables, np.arange(len(self.variables)))
        self.first = np.append(self.factors, count)[firsts[:-1]]  # By variable: a factor, or `count`.
        self.defines = targeted & (self.parts == WHOLE) & (firsts[self.targets] == self.starts + terms)

    def lives(self, order: Ints) -> tuple[Ints, Ints]:
        """The first and last position of each variable in an order of the factors; -1 if it has none."""
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        first, last = np.full(len(self.sizes), len(order)), np.full(len(self.sizes), -1)
        np.minimum.at(first, self.variables, positions[self.factors])
        np.maximum.at(last, self.variables, positions[self.factors])
        return np.minimum(first, last), last
