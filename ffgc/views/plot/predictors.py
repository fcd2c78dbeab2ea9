"""What a run believes about the *predictor* of each datum that a likelihood or a function observes.

A likelihood's predictor is the number u that its parameters follow. A function's is the datum's mean.
"""

import bisect
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array, Index, Ints, Mask, widen
from ffgc.driver.answers import Answers
from ffgc.driver.rows import Marginals
from ffgc.errors import FFGError
from ffgc.inference.approximation.sites import Sites
from ffgc.inference.sums import infer_sums
from ffgc.ir.factors import Factor, as_matrix
from ffgc.ir.formulas import Traced
from ffgc.ir.model import Block
from ffgc.ir.stand_ins import linearised, reordered
from ffgc.ir.unroll import factors_of
from ffgc.views.plot.series import Band, Scalar, scalars
from ffgc.views.plot.style import BAND

# The parameter that data are compared with is the first of these that follows u. Each has its range.
_RANGES = {
    "rate": (0, np.inf),
    "p": (0, 1),
    "mean": (-np.inf, np.inf),
    "sd": (0, np.inf),
    "scale": (0, np.inf),
}
_WILD = 10  # A datum with heavy tails this many scales beyond its band does not set a panel's height.
_ACROSS_BAND = np.linspace(-BAND, BAND, 17)  # A link may turn back between the band's ends.

Moments = Array  # A row of mean and sd for each datum.


@dataclass(eq=False)
class Predictor:
    """For one block. Each array has an entry for each scalar that it observes, lane by lane."""

    block: Block
    numbers: Ints  # Of the factors.
    factors: list[Factor]
    parameter: str  # The one that the data are compared with.
    floating: Moments
    spiking: Moments | None  # Only if the answers give it. The sd is NaN where it needs more covariances.

    @property
    def is_direct(self) -> bool:
        """Whether the data read a linear combination of variables, in its own units."""
        if self.block.curve or not self.block.likelihood or self.parameter != "mean":
            return False
        return len(self.block.likelihood.parameters["mean"].formula.instructions) == 1

    @property
    def indices(self) -> list[Index]:
        """Of each datum in its array, or else the step of its loop."""
        found = []
        for factor in self.factors[:: self.block.size]:
            source = factor.observed_as or factor.worked_from
            index = source[1] if source else () if factor.step is None else (factor.step,)
            entries = factor.kept or range(factor.size) if factor.kept or factor.size > 1 else None
            found += [(*index, entry) for entry in entries] if entries else [index]
        return found

    def given(self, name: str) -> Array | None:
        """A parameter of the likelihood, if it has that one, at the predictor's mean."""
        likelihood = self.block.likelihood
        if likelihood is None or name not in likelihood.parameters:
            return None
        with np.errstate(all="ignore"):
            return likelihood.parameters_at(self.floating[:, :1])[name][:, 0]

    @np.errstate(all="ignore")
    def data(self) -> Array:
        """In the parameter's units: a share of n, a distance from the mean, an angle on the nearest turn."""
        assert self.block.observed is not None
        seen = widen(self.block.observed.by_lane(), len(self.block)).ravel()
        mean, period, trials = map(self.given, ("mean", "period", "n"))
        if period is not None and mean is not None:
            seen = seen - period * np.nan_to_num(np.round((seen - mean) / period))
        if self.parameter in ("sd", "scale"):
            return np.asarray(np.abs(seen - mean))
        return seen if trials is None else seen / trials

    @np.errstate(all="ignore")
    def exposures(self) -> Array | None:
        """Where the data are counts at a known multiple of exp(u), those multiples."""
        if self.block.curve or not self.block.likelihood or self.parameter != "rate":
            return None
        values = np.tile(_ACROSS_BAND, (len(self.factors), 1))
        ratios = self.block.likelihood.parameters_at(values)["rate"] / np.exp(values)
        return ratios[:, len(_ACROSS_BAND) // 2] if np.allclose(ratios, ratios[:, :1], 1e-9, 0) else None

    def wild(self) -> Mask:
        """Which data a heavy tail has explained away."""
        if (scale := self.given("scale")) is None:
            return np.zeros(len(self.factors), bool)
        means, low, high = self.band(self.floating)
        return np.asarray(np.abs(self.data() - means) > high - low + _WILD * scale)

    @np.errstate(all="ignore")
    def band(self, moments: Moments, lanes: Ints | slice = slice(None)) -> Band:
        """The predictor's mean and band, passed through the link of these lanes."""
        values = moments[:, :1] + np.nan_to_num(moments[:, 1:]) * _ACROSS_BAND
        if self.block.likelihood:
            values = self.block.likelihood.parameters_at(values, lanes)[self.parameter]
        values = np.clip(np.where(np.isfinite(values), values, np.nan), *_RANGES[self.parameter])
        ends = (
            np.where(np.isnan(moments[:, 1]), np.nan, end.reduce(values, 1)) for end in (np.fmin, np.fmax)
        )
        return Band(values[:, len(_ACROSS_BAND) // 2], *ends)


@np.errstate(all="ignore")
def find_predictors(answers: Answers) -> list[Predictor]:
    """Of every block of nonlinear observations that follows a variable."""
    if not (approximated := answers.plan.approximated):
        return []
    model, sites, written = answers.plan.model.ir, approximated.sites, answers.plan.model.unrolled.factors
    lines = linearised(model, sites.stand_ins, keep_likelihoods=True)
    line_factors, reported = factors_of(lines), _Reported(answers)
    tilted = {site.block: site for site in sites.likelihoods}
    found, settled = [], list[tuple[Array, Array]]()
    for place, (block, numbers) in enumerate(zip(model.blocks, model.numbers, strict=True)):
        if not (block.observed and (block.curve or block.likelihood) and (parameter := _parameter(block))):
            continue
        # A function's value varies along its stand-in's line, and about it.
        misfit = sites.stand_ins[block].misfit.value.diagonal(axis1=1, axis2=2).ravel() if block.curve else 0
        own = [(number, line_factors[number]) for number in numbers.tolist()]
        floating = reported.moments(own, answers.exact or answers.beliefs, misfit)
        spiking = reported.moments(own, answers.beliefs, misfit) if answers.exact else None
        if floating is None or (np.isnan(floating[:, 1]) > np.isnan(floating[:, 0])).any():
            if (site := tilted.get(block)) and approximated.inferring:  # Its own moments are a sweep old.
                settled = settled or sites.beliefs(sites.solve())
                means, covariances = settled[sites.all.index(site)]
                floating = np.column_stack([means[:, 0], np.sqrt(np.maximum(covariances[:, 0, 0], 0))])
            elif site:
                floating = np.column_stack([site.mean + site.sd * site.shift, site.sd * site.narrowing**0.5])
            else:
                floating = _solved(sites, place, approximated.inferring is None, misfit)
        numbers = numbers.repeat(block.size)
        found.append(Predictor(block, numbers, [written[k] for k in numbers], parameter, floating, spiking))
    return found


def _parameter(block: Block) -> str | None:
    def varies(traced: Traced) -> bool:
        return any(step.operation == "argument" for step in traced.formula.instructions)

    if not block.likelihood:
        return "mean"
    parameters = block.likelihood.parameters
    return next((name for name in _RANGES if name in parameters and varies(parameters[name])), None)


def terms_by_row(factor: Factor) -> list[list[tuple[Scalar, float]]]:
    """For each row of a factor, the scalars in its linear terms, each with its gain."""
    gains = [(variable, as_matrix(gain, factor.size).tolist()) for variable, gain in factor.terms]
    return [
        [((variable, k), gain) for variable, matrix in gains for k, gain in enumerate(matrix[row]) if gain]
        for row in range(factor.size)
    ]


class _Reported:
    """Beliefs in linear combinations, from the answers of `infer`, or else the first that saw the datum."""

    def __init__(self, answers: Answers) -> None:
        self._queries, inferred = answers.queries, answers.plan.model.ir.queries.inferred
        self._asked: dict[Scalar, list[tuple[int, int]]] = {}  # The time and the row of each answer.
        self._inferred: dict[Scalar, int] = {}
        for row, scalar in enumerate(scalars(answers)):
            bisect.insort(self._asked.setdefault(scalar, []), (self._queries[row].time, row))
            if answers.rows.owners[row] < inferred:
                self._inferred[scalar] = row

    def moments(
        self, factors: list[tuple[int, Factor]], marginals: Marginals, misfit: Array | float
    ) -> Moments | None:
        """Of the right sides of numbered factors, without their noise. None unless all are reported."""
        marginals, found = marginals.gaussian or marginals, []
        for number, factor in factors:
            offsets = np.broadcast_to(0.0 if factor.offset is None else factor.offset, factor.size)
            for terms, offset in zip(terms_by_row(factor), offsets, strict=True):
                rows = [row for scalar, _ in terms if (row := self._row(scalar, number)) is not None]
                if len(rows) < len(terms):
                    return None
                gains, labels = np.array([gain for _, gain in terms]), {self._queries[k].label for k in rows}
                if len(rows) < 2:
                    variance = gains**2 @ marginals.variances[rows]
                elif len(labels) == 1 and (covariance := marginals.covariances.get(labels.pop())) is not None:
                    components = [component for (_, component), _ in terms]
                    variance = gains @ covariance[np.ix_(components, components)] @ gains
                else:
                    variance = np.nan
                found.append((gains @ marginals.means[rows] + offset, variance))
        means, variances = np.array(found).T
        return np.column_stack([means, np.sqrt(np.maximum(variances + misfit, 0))])

    def _row(self, scalar: Scalar, factor: int) -> int | None:
        if scalar in self._inferred:
            return self._inferred[scalar]
        asked = self._asked.get(scalar, [])
        place = bisect.bisect_left(asked, (factor + 1,))
        return asked[place][1] if place < len(asked) else None


def _solved(sites: Sites, place: int, filtering: bool, misfit: Array | float) -> Moments:
    """For the block at this place, by one more solve, in which a new variable follows each of its factors."""
    model = reordered(linearised(sites.model, sites.stand_ins), 2 * np.arange(sites.model.factor_count))
    block = model.blocks[place]
    after = block.positions + 1
    try:
        beliefs = infer_sums(model, block.span, after, block.size, block.terms, block.offset, filtering)
    except FFGError:  # The data are still worth drawing.
        return np.full((len(block) * block.size, 2), np.nan)
    return np.column_stack([beliefs.means, np.sqrt(np.maximum(beliefs.variances + misfit, 0))])
