"""The errors and warnings about stand-ins that do not stand in well. Each names its line."""

from collections.abc import Callable

import numpy as np

from ffgc.arrays import Array, Mask, joined, pick
from ffgc.errors import InvalidValueError
from ffgc.inference.approximation.bias import largest_bias
from ffgc.inference.approximation.functions import FLAT, NEAR_EDGE, OUTSIDE, OVERFLOWS, Linearisation
from ffgc.inference.approximation.likelihoods import Propagation
from ffgc.inference.approximation.sites import Site, Sites
from ffgc.ir.factors import indexed
from ffgc.ir.likelihoods import WIDEST_ANGLE
from ffgc.ir.model import STRIDE
from ffgc.text import counted

LOST_TRACK = 5  # So many outliers in a row are more likely a jump.
_MOST_MISFIT = 0.15  # Of the variance of a function's value, with any noise on it.
_MOST_WIDENING = 1.5  # Of a variance, that a likelihood may ask for and not get.
_MOST_BIAS = 0.3  # In standard deviations. That adds about a tenth to a mean's squared error.
_IN_WORDS = {"^": "power", "*": "product", "@": "product", "/": "division", "unchecked log": "log"}
_GIVE_A_PRIOR = "replace Flat() by N(mean, variance), with a mean near the values that you expect"


def _named(site: Site, lane: int, more: str = "") -> str:
    """Such as "the Poisson likelihood (line 7, at y[3])"."""
    block, chosen, where = site.block, np.array([lane]), ""
    if site.in_stream:  # Its block has the indices of whichever row made it.
        more = ""
    elif cells := block.observed_as or block.worked_from:
        where = f", at {indexed(cells[0], tuple(pick(cells[1], chosen)[0].tolist()))}"
    elif block.steps is not None:
        where = f", in pass {pick(block.steps, chosen)[0]}"
    if isinstance(site, Propagation):
        return f"the {site.likelihood.name} likelihood (line {block.span.line}{where}{more})"
    names = dict.fromkeys(_IN_WORDS.get(name, name) for name in site.curve.function.formula.functions)
    return f"the function ({', '.join(names)}; line {block.span.line}{where}{more})"


def check(sites: Sites) -> None:
    """Raise an error for the first site in the forward order that has no sound stand-in."""
    faults: list[tuple[float, int, int, int, str, str]] = []
    for order, site in enumerate(sites.all):
        for lanes, why, hint in _of_curve(site) if isinstance(site, Linearisation) else _of_likelihood(site):
            if lanes.any():
                ranks = np.where(lanes, sites.ranks_of(site), np.inf)
                faults.append((ranks.min(), order, len(faults), int(ranks.argmin()), why, hint))
    if faults:
        _, order, _, lane, why, hint = min(faults)
        site = sites.all[order]
        if isinstance(site, Linearisation):
            mean, sd = site.mean[lane], np.linalg.norm(site.root[lane], axis=1)
        else:
            mean, sd = site.mean[[lane]], site.sd[[lane]]
        belief = ", ".join(f"{m:.4g} ± {s:.3g}" for m, s in zip(mean[:4], sd, strict=False))
        message = f"{_named(site, lane)} {why.replace('BELIEF', belief)}"
        raise InvalidValueError(message, site.block.span, hint)


def _of_curve(site: Linearisation) -> list[tuple[Mask, str, str]]:
    return [
        (
            site.status == FLAT,
            "has nothing to be linearised about: its argument is still flat",
            _GIVE_A_PRIOR,
        ),
        (
            site.status == OUTSIDE,
            "is undefined for values that the belief in its argument (BELIEF) reaches",
            "keep the argument inside the domain: narrow its prior, or model its logarithm and use exp",
        ),
        (
            site.status == OVERFLOWS,
            "overflows floating point across the belief in its argument (BELIEF)",
            "narrow the prior, or rescale the argument",
        ),
    ]


def _of_likelihood(site: Propagation) -> list[tuple[Mask, str, str]]:
    (outside, overflows), proper = site.undefined(3), ~site.flat
    rule = "keep a rate or a spread positive with exp(…), and a probability from 0 to 1 with logistic(…)"
    return [
        (site.flat & site.guessed, "cannot pin down its argument, which is otherwise flat", _GIVE_A_PRIOR),
        (
            overflows.all(axis=1) & proper,
            "has a rate or a spread that overflows floating point, at an argument of BELIEF",
            "exp overflows above 709: centre the prior on the rate's logarithm, and rescale any covariate",
        ),
        (outside.all(axis=1) & proper, "is outside its domain at an argument of BELIEF", rule),
        (
            ~(site.log_mass > -1e200),
            "gives the observed value no probability at all",
            f"check that value; {rule}",
        ),
    ]


def is_far_from_linear(sites: Sites, site: Linearisation) -> Mask:
    along, misfit = site.spreads[:, 0], site.spreads[:, 1]
    noise: Array | float = 0.0
    if variance := site.block.variance:
        noise = variance.value.diagonal(axis1=1, axis2=2) if variance.shape else variance.value[:, None]
    elif site.block.likelihood:
        noise = sites.stand_ins[site.block].weight.value[:, None] ** -2
    # An exact observation leaves a belief so narrow that the misfit is only rounding.
    values = np.abs(site.numbers[1]) + (np.abs(site.numbers[0]) @ np.abs(site.mean)[:, :, None])[:, :, 0]
    return np.asarray(
        ((misfit > _MOST_MISFIT * (along + misfit + noise)) & (misfit > (1e-12 * values) ** 2)).any(axis=1)
    )


def unsettled(site: Site, lane: int, sweeps: int, change: float, stuck: bool) -> str:
    remedy = "More sweeps had stopped helping, so" if stuck else "Raise --iterations, or"
    moved = f" (a belief may still move by {change:.2g})" * bool(np.isfinite(change))
    return (
        f"{site.block.span}: the iteration did not converge in {counted(sweeps, 'sweep')}{moved}, so the "
        f"answers may be wrong; it is least settled at {_named(site, lane)}. {remedy} narrow the "
        "priors or smooth any sharp bend: data such as perfectly separated outcomes let a variable run off"
    )


def _saying(what: str) -> Callable[[Site, int, str], str]:
    return lambda site, lane, more: f"{site.block.span}: {_named(site, lane, more)} {what}"


two_peaks = _saying(
    "gives a belief with two peaks, which one Gaussian cannot hold, so the answers may be wrong; add data, "
    "or narrow a prior to choose one"
)
_FAR = _saying(
    "is far from linear across its belief, which may be skewed or have two peaks, so the answers may be "
    "wrong; narrow the prior, or choose variables in which the model is nearer to linear"
)
_EDGE = _saying(
    "is undefined in a tail of its belief, which is left out; narrow the prior, or model a logarithm"
)
_UNLINKED = _saying(
    "meets a Gaussian belief in the value of a function, which is a poor fit for a rate, a probability or a "
    "spread, so the answers may be wrong; write that function inside the likelihood"
)
_WIDER = _saying(
    "conflicts with the rest of the model, and should widen the belief, which a Gaussian message cannot do; "
    "the variances there are too small"
)
lost_track = _saying(
    f"takes {LOST_TRACK} readings in a row for outliers, so the answers may have lost track, or have a "
    "second peak there; allow the state more noise, or widen the scale"
)
_TURNS = _saying(
    "meets a belief that spans several turns, so the answers hold one of its peaks, and the others lie whole "
    "periods away; narrow the prior, or use Flat(), if one turn is as good as another"
)


def _listed(found: list[tuple[Site, Mask, Callable[[Site, int, str], str]]]) -> list[str]:
    warnings = []
    for site, lanes, say in found:
        if count := int(np.count_nonzero(lanes)):
            warnings.append(say(site, int(lanes.argmax()), f" and {count - 1:,} more" * (count > 1)))
    return warnings


def of_wide_angles(sites: Sites) -> list[str]:
    """Straight after a forward pass, since later sweeps have narrow cavities."""
    found = []
    for site in (
        site for site in sites.likelihoods if site.likelihood.family.periodic and not site.block.curve
    ):
        period = site.likelihood.parameters_at(site.mean[:, None])["period"][:, 0]
        found.append(
            (site, (site.sd >= WIDEST_ANGLE * period) & ~site.flat & site.likelihood.natural, _TURNS)
        )
    return _listed(list(found))


def of_runs_of_outliers(sites: Sites) -> list[str]:
    return _listed([(site, site.rejected_runs(LOST_TRACK), lost_track) for site in sites.likelihoods])


def of_bias(sites: Sites) -> list[str]:
    """After sweeps. A forward pass fits each line before it meets its own residual, and has no such bias."""
    if not (bias := largest_bias(sites, _MOST_BIAS)):
        return []
    return [
        f"{bias.site.block.span}: {_named(bias.site, bias.lane)} bends in a way that its line leaves out, so "
        f"the mean of {bias.label} may be off by about {bias.size:.2g} standard deviations; if many "
        "statements share an unknown, make it a param, or else narrow the priors"
    ]


def of_beliefs(sites: Sites) -> list[str]:
    found: list[tuple[Site, Mask, Callable[[Site, int, str], str]]] = []
    for curve in sites.curves:
        found += [(curve, is_far_from_linear(sites, curve), _FAR), (curve, curve.status == NEAR_EDGE, _EDGE)]
    for site in sites.likelihoods:
        too_narrow = (site.narrowing > _MOST_WIDENING) & ~site.two_peaks & ~site.flat
        found += [(site, site.two_peaks, two_peaks), (site, too_narrow, _WIDER)]
        if not site.likelihood.natural:
            found.append((site, site.undefined(2)[0].any(axis=1) & ~site.flat, _EDGE))
            found.append((site, _meets_a_function(sites, site), _UNLINKED))
    return _listed(found)


def _meets_a_function(sites: Sites, site: Propagation) -> Mask:
    """Where the front end could not write a named link into the likelihood."""
    blocks = (curve.block for curve in sites.curves if "mean" not in site.likelihood.unknown)
    values = joined(b.targets // STRIDE for b in blocks if b.targets is not None and not b.variance)
    return np.asarray(np.isin(site.block.live_ids(set()) // STRIDE, values).any(axis=1))
