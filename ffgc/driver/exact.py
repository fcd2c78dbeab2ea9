"""The answers in floating point: by the Kalman filter where it vouches for them, else by messages."""

from typing import NamedTuple

import numpy as np

from ffgc.gaussian.jacobian_factor import Moments
from ffgc.gaussian.scalars import NoDensity
from ffgc.graph.junction_tree import find_parts
from ffgc.inference.kalman.backward import Beliefs
from ffgc.inference.kalman.forward import Filtered
from ffgc.inference.kalman.solve import Smoother
from ffgc.inference.kalman.state import DeclinedError
from ffgc.inference.messages.evidence import LogEvidence, has_flat_prior
from ffgc.ir.factors import Unrolled

_FEW = 20


class Exact(NamedTuple):
    beliefs: Beliefs
    evidence: LogEvidence
    filtered: Filtered | None  # None if the message algebra answered.


def by_kalman(model: Unrolled) -> Exact | None:
    if _is_small_scalar_tree(model):
        return None
    try:
        beliefs, filtered = Smoother(model).beliefs()
    except DeclinedError:
        return None
    if has_flat_prior(model):
        return Exact(beliefs, LogEvidence(None, filtered.log_evidence, NoDensity.FLAT), filtered)
    return Exact(beliefs, LogEvidence(filtered.log_evidence, filtered.log_evidence), filtered)


def _is_small_scalar_tree(model: Unrolled) -> bool:
    """Messages answer such a model sooner. They take no square roots, so round answers stay round."""
    if len(model.factors) > _FEW or any(variable.size > 1 for variable in model.variables):
        return False
    return all(f.size == 1 for f in model.factors) and all(part.closing is None for part in find_parts(model))


def pack(model: Unrolled, moments: list[Moments]) -> Beliefs:
    means: list[float] = []
    variances: list[float] = []
    covariances = {}
    for number, (query, (mean, variance)) in enumerate(zip(model.queries, moments, strict=True)):
        if isinstance(mean, float) and isinstance(variance, float):
            means.append(mean)
            variances.append(variance)
        else:
            means += np.ravel(mean).tolist()
            variances += np.diag(variance).tolist()
        if model.variables[query.variable].length:
            covariances[number] = np.atleast_2d(variance)
    return Beliefs(np.array(means), np.array(variances), covariances)


def unpack(model: Unrolled, beliefs: Beliefs) -> list[Moments]:
    moments: list[Moments] = []
    start = 0
    for number, query in enumerate(model.queries):
        size = model.variables[query.variable].size
        if size == 1:
            moments.append((beliefs.means.item(start), beliefs.variances.item(start)))
        else:
            moments.append((beliefs.means[start : start + size], beliefs.covariances[number]))
        start += size
    return moments
