"""Approximating a whole model: one pass for what `filter` asks, and iteration for what `infer` asks."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ffgc.inference.approximation import Approximation, doubts
from ffgc.inference.approximation.iteration import iterate
from ffgc.inference.approximation.ordering import order_for_filter, order_for_infer
from ffgc.inference.approximation.sites import Sites
from ffgc.ir.model import IR
from ffgc.ir.stand_ins import linearised, side_by_side


def kinds_in(model: IR) -> tuple[bool, bool]:
    """Whether it has any likelihood, and any function."""
    return any(block.likelihood for block in model.blocks), any(block.curve for block in model.blocks)


def only_filters(model: IR) -> bool:
    return bool(len(model.queries)) and not model.queries.inferred


@dataclass(eq=False)
class Approximated:
    model: IR
    inferring: Sites | None
    filtering: Sites | None
    about: Approximation
    settled_evidence: float  # Of the iteration, if there is one.
    warnings: list[str]

    @cached_property
    def linear(self) -> IR:
        """The model with its stand-ins. If it has both kinds of query, it has every variable twice."""
        with np.errstate(all="ignore"):
            versions = [
                linearised(self.model, own.stand_ins) for own in (self.inferring, self.filtering) if own
            ]
        return side_by_side(*versions) if len(versions) > 1 else versions[0]

    @property
    def sites(self) -> Sites:
        """Those that the evidence and the residuals come from."""
        found = self.inferring or self.filtering
        assert found is not None
        return found

    def log_evidence(self, of_linear: float | None) -> float | None:
        """With density 1 for what is flat. `of_linear` is the same for `linear`."""
        found = self.settled_evidence
        if not self.inferring and of_linear is not None:
            with np.errstate(all="ignore"):
                found = of_linear + self.sites.log_correction()
        return found if math.isfinite(found) else None


@np.errstate(all="ignore")
def approximate(model: IR, most_sweeps: int) -> Approximated:
    inferring = filtering = None
    about, evidence, warnings = Approximation.using(*kinds_in(model)), math.nan, list[str]()
    if not only_filters(model):
        inferring = Sites(model, order_for_infer(model), set())
        settled, warnings = iterate(inferring, most_sweeps)
        warnings += doubts.of_bias(inferring) if settled.converged else []
        about, evidence = (
            about._replace(iterations=settled.sweeps, converged=settled.converged),
            settled.log_evidence,
        )
    if model.queries.inferred < len(model.queries):
        filtering = Sites(model, order_for_filter(model), set())
        warnings += [*filter_once(filtering), *doubts.of_runs_of_outliers(filtering)]
    return Approximated(model, inferring, filtering, about, evidence, list(dict.fromkeys(warnings)))


def filter_once(sites: Sites) -> list[str]:
    """The forward pass whose stand-ins are final. Gives its warnings."""
    sites.forward()
    doubts.check(sites)
    return [*doubts.of_wide_angles(sites), *doubts.of_beliefs(sites)]
