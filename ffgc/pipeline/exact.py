"""The answers in floating point: by the Kalman filter where it vouches for them, else by messages."""

from typing import NamedTuple

import numpy as np

from ffgc.algebra.moments import Moments
from ffgc.algebra.scalars import NoDensity
from ffgc.exact.evidence import LogEvidence, has_flat_prior
from ffgc.kalman.backward import Beliefs
from ffgc.kalman.forward import Filtered
from ffgc.kalman.solve import Smoother
from ffgc.kalman.state import DeclinedError
from ffgc.language.factors import Unrolled

# Messages answer so small a model sooner. They take no square roots of scalars, so round answers stay round.
_FEW_ROWS = 20


class Exact(NamedTuple):
    beliefs: Beliefs
    evidence: LogEvidence
    filtered: Filtered | None  # None if the message algebra answered.


def by_kalman(model: Unrolled) -> Exact | None:
    if len(model.factors) <= _FEW_ROWS and sum(factor.size for factor in model.factors) <= _FEW_ROWS:
        return None
    try:
        beliefs, filtered = Smoother(model).beliefs()
    except DeclinedError:
        return None
    if has_flat_prior(model):
        return Exact(beliefs, LogEvidence(None, filtered.log_evidence, NoDensity.FLAT), filtered)
    return Exact(beliefs, LogEvidence(filtered.log_evidence, filtered.log_evidence), filtered)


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
