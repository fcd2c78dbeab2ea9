"""Planning expectation propagation on spikes. Of the floating-point run, only variances are read here."""

import numpy as np

from ffgc.arrays import Array
from ffgc.graph.forney import build_graph
from ffgc.inference.approximation.batch import Approximated
from ffgc.inference.approximation.sites import Sites
from ffgc.ir.model import IR
from ffgc.ir.stand_ins import linearised, reordered, side_by_side
from ffgc.ir.unroll import unroll
from ffgc.schedule.ops import Schedule, Visit
from ffgc.schedule.tree import schedule_tree

Visits = dict[int, list[Visit]]  # By the number of a likelihood's factor.

_STEPS = {1.0: 8, 0.5: 30, 0.25: 60}  # The most sweeps that are tried with each step.
_SETTLED = 0.003  # The RMS change of the variances in the last sweep. The largest may be ten times this.
_NO_CHANGE = 1e-6


@np.errstate(all="ignore")
def schedule_sweeps(approximated: Approximated) -> Schedule:
    """Functions keep their floating-point lines. Likelihoods get a forward pass, and sweeps for `infer`."""
    versions, visits, count = list[IR](), Visits(), approximated.model.factor_count
    for sites in filter(None, (approximated.inferring, approximated.filtering)):
        model = linearised(sites.model, sites.stand_ins, keep_likelihoods=True)
        if sites is approximated.filtering:
            visits |= {
                number + count * len(versions): own
                for number, own in latest_visits(sites, sites.model).items()
            }
        elif sites.likelihoods:
            own = _rehearse(Sites(model, sites.ranks, set()))
            visits, model = (
                {sites.ranks.item(number): own[number] for number in own},
                reordered(model, sites.ranks),
            )
        versions.append(model)
    return schedule_tree(
        build_graph(unroll(side_by_side(*versions) if versions[1:] else versions[0])), visits
    )


def latest_visits(sites: Sites, model: IR, step: float = 1.0) -> Visits:
    """By the numbers that the factors have in `model`."""
    return {
        number: [Visit(weight * weight, guessed, step)]
        for site in sites.likelihoods
        for number, weight, guessed in zip(
            model.numbers_of[site.block].tolist(), site.weight.tolist(), site.guessed.tolist(), strict=True
        )
    }


def _rehearse(sites: Sites) -> Visits:
    """Run the network's sweeps in floating point, with the longest step at which the variances settle."""
    for step, most in _STEPS.items():
        sites.forward(starting=True, in_full=True)
        visits, beliefs = latest_visits(sites, sites.model), sites.beliefs(sites.solve())
        for _ in range(most):
            before = sites.summary(beliefs)[:, 1]
            sites.update(beliefs, step)
            beliefs = sites.beliefs(sites.solve())
            changes: Array = np.nan_to_num(np.abs(sites.summary(beliefs)[:, 1] / before - 1)) / step**2
            if changes.max() < _NO_CHANGE:
                return visits
            for number, own in latest_visits(sites, sites.model, step).items():
                visits[number] += own
            if np.mean(changes**2) < _SETTLED**2 and changes.max() < 10 * _SETTLED:
                return visits
    return visits
