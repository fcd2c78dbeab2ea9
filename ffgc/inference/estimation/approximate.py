"""The approximate log evidence of a model that is not linear-Gaussian, as a function of its params."""

import math
from collections.abc import Mapping

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.gaussian.scalars import NoDensity
from ffgc.inference.approximation import Approximation, doubts
from ffgc.inference.approximation.batch import kinds_in, only_filters
from ffgc.inference.approximation.iteration import Settled, iterate, settle
from ffgc.inference.approximation.ordering import order_for_filter, order_for_infer
from ffgc.inference.approximation.sites import Sites
from ffgc.inference.exact import Part
from ffgc.inference.messages.evidence import LogEvidence
from ffgc.ir.model import IR
from ffgc.ir.stand_ins import linearised

_GOAL = 1e-7  # Differences of the evidence need more digits than a belief does.
_FAR_BELOW = 30.0
_SWEEPS, _ALL_SWEEPS = 40, 300  # From the best params so far, and from a forward pass.


class ApproximateEvidence:
    """It is what a run of the model reports. As with `Evidence`, the model's params change in place."""

    step = (
        0.02  # For differences, in standard errors. Iteration leaves noise that a shorter one would magnify.
    )

    def __init__(self, model: IR) -> None:
        self._model, self._filters = model, only_filters(model)
        self._sites = Sites(
            model, (order_for_filter if self._filters else order_for_infer)(model), model.free
        )
        self.restricted = Part.whole(linearised(model, self._sites.stand_ins)).has_flat_prior()
        self.fault: FFGError | LogEvidence | None = None  # Why it was first undefined.
        self.about = Approximation.using(*kinds_in(model))  # Of the last evaluation.
        self._best: tuple[float, list[list[Array]]] | None = None  # The highest value, and its stand-ins.

    def __call__(self, values: Mapping[str, float], for_slopes: bool = False, hasty: bool = False) -> float:
        try:
            self._model.set_parameters(values)
            found = self._of_one_pass() if self._filters else self._of_iteration()
        except FFGError as error:
            self.fault = self.fault or error
            return -math.inf
        if not math.isfinite(found):
            self.fault = self.fault or LogEvidence(
                None, None, NoDensity.FLAT if self.restricted else NoDensity.OVERFLOW
            )
            return -math.inf
        if self._best is None or found > self._best[0]:
            self._best = found, self._sites.save()
        return found

    def carefully(self, values: Mapping[str, float]) -> float:
        self._best = None
        return self(values)

    def slopes(self) -> None:
        """The stand-ins follow the params too, so the gradient is left to differences."""

    def squares(self) -> float:
        return math.nan

    def looks_ordinary(self) -> bool:
        return False

    def _of_one_pass(self) -> float:
        self._sites.forward()
        doubts.check(self._sites)
        found = self._sites.solve().evidence.restricted
        return math.nan if found is None else found + self._sites.log_correction()

    def _of_iteration(self) -> float:
        settled: Settled | None = None
        if self._best:
            self._sites.restore(self._best[1])
            try:
                settled = settle(self._sites, _SWEEPS, _GOAL)
                doubts.check(self._sites)
            except FFGError:
                settled = None
            if settled and settled.log_evidence < self._best[0] - _FAR_BELOW:
                return settled.log_evidence  # A rough value is enough to turn a search back.
        if settled is None or not settled.converged:
            settled = iterate(self._sites, _ALL_SWEEPS, _GOAL)[0]
        self.about = self.about._replace(iterations=settled.sweeps, converged=settled.is_steady)
        # A value that has not settled could be anything, so it may start a search but not lead one.
        return settled.log_evidence if settled.is_steady or not self._best else np.nan
