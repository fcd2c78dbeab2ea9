"""Planning expectation propagation on spikes. Of the floating-point run, only variances are read here."""

import math

import numpy as np

from ffgc.graph.forney import build_graph
from ffgc.inference.approximation.batch import Approximated
from ffgc.inference.approximation.iteration import Pace
from ffgc.inference.approximation.sites import Sites
from ffgc.ir.model import IR
from ffgc.ir.stand_ins import linearised, reordered, side_by_side
from ffgc.ir.unroll import unroll
from ffgc.schedule.ops import Schedule, Visit
from ffgc.schedule.tree import schedule_tree

Visits = dict[int, list[Visit]]  # By the number of a likelihood's factor.

_MOST_SWEEPS = 80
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
    """Run the network's sweeps in floating point, until the variances settle."""
    sites.forward(starting=True, in_full=True)
    visits, beliefs, pace = latest_visits(sites, sites.model), sites.beliefs(sites.solve()), Pace()
    last = math.inf
    for _ in range(_MOST_SWEEPS):
        before, step = sites.summary(beliefs)[:, 1], pace.step
        sites.update(beliefs, step)
        beliefs = sites.beliefs(sites.solve())
        moves = np.nan_to_num(np.log(sites.summary(beliefs)[:, 1] / before), posinf=0, neginf=0)
        change = max(math.sqrt(np.mean(moves**2)), np.abs(moves).max() / 10) / step
        if change < _NO_CHANGE:
            break
        for number, own in latest_visits(sites, sites.model, step).items():
            visits[number] += own
        # A variance may pause as it turns round, so the sweep before must have been nearly settled too.
        if change < _SETTLED and last < 8 * _SETTLED:
            break
        pace.note(moves)
        last = change
    return visits
