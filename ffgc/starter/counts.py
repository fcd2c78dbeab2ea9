"""A series of counts: whether it is one, where its rate starts, and how fast that rate seems to drift."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.starter.remarks import Column, rounded

_POOLED = 10  # Events that it takes for the logarithm of their number to be nearly Gaussian.
_FEW_POOLS = 10
_DISPERSED = 2.0  # A variance of this many times Poisson's is worth a word,
_SURE = 2.5  # if its excess is this many standard errors.
_FOLLOWS = (
    10.0  # A drift of this many times a count's own variance leaves the rate all but equal to the count.
)
_SKEWED = 2.0  # With this variance of its logarithm, a rate's mean is e times its median.


def counts_fields(y: Column, times: Array, ahead: int, along_row: bool, notes: list[str]) -> dict[str, Any]:
    """What the template needs. `times` are in the unit of the drift's variance, as is `ahead`."""
    _check(y, along_row)
    counts, times = y.values[y.seen], times[y.seen]
    drift = _drift(times, counts)
    notes += _remarks(y, counts, drift * float(np.median(np.diff(times))))
    if drift * ahead > _SKEWED:
        notes.append(
            "The rate changes so fast that the forecast is very uncertain, and its mean lies far above the "
            "likeliest rate; --ahead shortens it."
        )
    return {
        "first_rate": rounded(max(float(np.median(counts[:3])), 0.5)),
        "starts": {"drift_var": rounded(drift)},
    }


def _drift(times: Array, counts: Array) -> float:
    """By the method of moments: a squared step of a pool's log is drift, plus 1 / total from each end.

    The pools grow until the drift stands out from that noise, or they are few.
    """
    events = _POOLED
    while True:
        middles, totals, sizes = _pools(times, counts, events)
        noise = float(np.sum(1 / (totals[1:] + 0.5) + 1 / (totals[:-1] + 0.5)))
        drift = float(np.sum(np.diff(np.log((totals + 0.5) / sizes)) ** 2)) - noise
        if drift > 2 * noise or len(totals) < _FEW_POOLS:
            error = noise * (2 / len(totals)) ** 0.5  # A search that starts far too low finds no slope.
            # The means of two long pools differ by only 2/3 of the drift between their middles.
            shares = (2 + 1 / (sizes[1:] * sizes[:-1])) / 3
            return max(drift, error) / float(np.diff(middles) @ shares)
        events *= 2


def _check(y: Column, along_row: bool) -> None:
    for unfit, fault, remedy in (
        (y.values < 0, "negative", "if such a value means that there is none, name it with --missing; or"),
        (y.values > np.floor(y.values), "not a whole number", "give the counts themselves, not rates; or"),
    ):
        if unfit.any():
            first = int(unfit.argmax())
            where = y.rows_at(unfit)
            if along_row:
                where = f"the column {y.rows.stated.labels[first]}" if y.rows.stated else f"cell {first + 1}"
            raise FFGError(
                f"{y.header} is {fault} in {where}, and a count cannot be {y.values[first]:.15g}",
                hint=f"{remedy} use the kind level, which takes any numbers",
            )
    if not y.values[y.seen].any():
        message = f"every count of {y.header} is 0, so nothing shows what the rate is or how it drifts"
        raise FFGError(message, hint="choose other rows, or another --column")


def _pools(times: Array, counts: Array, events: int) -> tuple[Array, Array, Array]:
    """The mean time, the total and the length of each of at least two runs of about so many `events`."""
    starts, total = [0], 0.0
    for row, count in enumerate(counts.tolist()):
        if row and (total >= events or count > 2 * events * (total + 1)):  # The pool is full, or a leap.
            starts.append(row)
            total = 0.0
        total += count
    if len(starts) < 2:
        starts = [0, len(counts) // 2]
    sizes = np.diff([*starts, len(counts)]).astype(np.float64)
    return np.add.reduceat(times, starts) / sizes, np.add.reduceat(counts, starts), sizes


def _remarks(y: Column, counts: Array, drift: float) -> Iterator[str]:
    """`drift` is the variance of a usual step of the rate's logarithm."""
    if counts.all() and not np.all(y.lines) and counts.min() < _POOLED:
        yield "No count is 0. If the skipped steps had no events, add them with a 0, or the rate is too high."
    # Anscombe's transform gives a Poisson count the variance 1. Scatter makes one step undo the last, and
    # drift does not, so minus the covariance of successive steps is the variance of the scatter alone.
    steps = np.diff(2 * np.sqrt(counts + 3 / 8))
    products = -steps[1:] * steps[:-1]
    dispersion, error = products.mean(), np.linalg.norm(products) / len(products)
    if dispersion > max(_DISPERSED, 1 + _SURE * error):
        ratio = float(rounded(dispersion))
        yield (
            f"The counts are overdispersed: they scatter with about {ratio:,.10g} times the "
            "variance of Poisson counts. The rate will follow that scatter, and its band will be too narrow; "
            "the kinds level and seasonal estimate the scatter instead."
        )
    elif drift * np.median(counts) > _FOLLOWS:
        yield (
            "The counts move far more than Poisson noise explains, so the rate will follow each one closely; "
            "to smooth them, or to find a season, try the kinds level and seasonal."
        )
