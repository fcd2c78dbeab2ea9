"""A Kalman decoder's arrays, by least squares (Wu et al. 2006), and its score on the rows held out.

counts[t] ~ N(H (state[t] - mean) + base, R)        state[t+1] ~ N(A (state[t] - mean) + mean, Q)
"""

import io
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ffgc.arrays import Array, Mask
from ffgc.data.tables.grid import listed, quote
from ffgc.errors import FFGError
from ffgc.text import aligned, counted

_SPARE_ROWS = 8  # That a regression needs, beyond one for each of its weights.
_ROWS_PER_CELL = 20  # With fewer, the correlations in R are largely chance.
_LEAST_EIGENVALUE = 0.01  # Of the correlations in R.
_LEAST_STEP = 1e-4  # A variance in Q, as a share of the state's own in that direction.
_DEPENDENT = 1e-8  # The share of a state column's variance that the others must leave unexplained.
# A column only repeats the state if the share of its variance that is noise is below the first of these, or
# below the second times that of a typical cell.
_NOISELESS, _QUIET = 1e-3, 0.1
_SMOOTH = 0.3  # A correlation between one step of the state and the next.
_LONGEST_MEMORY = 50  # Rows.
_HONEST = 4 / 3  # The factor by which errors may differ from the error bars.
_FEW_HELD_OUT = 50


class Decoder(NamedTuple):
    arrays: dict[str, Array]
    kept: list[int]  # The cells that it uses.
    notes: list[str]

    def as_npz(self) -> bytes:
        np.savez(content := io.BytesIO(), **self.arrays)  # type: ignore[arg-type]
        return content.getvalue()


def training_rows(states: Array, held_out: float) -> int:
    """How many of the first rows to train on. The share `held_out` is of those whose state is known."""
    known = np.flatnonzero(np.isfinite(states).all(axis=1))
    count = len(known) - int(np.ceil(held_out * len(known)))
    if count <= (needed := states.shape[1] + 1 + _SPARE_ROWS):
        message = f"only {counted(count, 'row')} with a whole state would be left to train on"
        raise FFGError(message, hint=f"it takes over {needed}, and hundreds to decode well")
    return int(known[count]) if count < len(known) else len(states)


def estimate(
    states: Array, counts: Array, columns: Sequence[str], cells: Sequence[str], asked: bool
) -> Decoder:
    """NaN is a gap. The sums are worked in standard deviations of the state, so its units do not matter.

    Cells that were `asked` for are kept even if they have no noise.
    """
    known, notes = np.asarray(np.isfinite(states).all(axis=1)), list[str]()
    if not known.all():
        notes.append(f"Training skips {counted(int((~known).sum()), 'row')} in which the state has a gap.")
    mean, scale = _moments(states[known], columns)
    standard = (states - mean) / scale
    spread = standard[known].T @ standard[known] / known.sum()
    transition, steps = _dynamics(standard, known)
    kept, weights, residuals = _tuning(standard[known], counts[known], cells, asked, notes)
    noise = _noise(residuals, np.nanvar(counts[known][:, kept], axis=0), len(mean) + 1, notes)
    information = weights[:, 1:].T @ np.linalg.solve(noise, weights[:, 1:])
    drift = _not_singular(_drift(steps, information, notes), spread, notes)
    units = np.outer(scale, scale)
    arrays = {"H": weights[:, 1:] / scale, "base": weights[:, 0].copy(), "R": noise}
    arrays |= {"A": transition * np.outer(scale, 1 / scale), "Q": drift * units}
    return Decoder(arrays | {"mean": mean, "spread": spread * units}, kept, notes)


def _moments(states: Array, columns: Sequence[str]) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, if each says something of its own."""
    with np.errstate(all="ignore"):
        mean, scale = states.mean(axis=0), states.std(axis=0)
    for name, values, own in zip(columns, states.T, scale, strict=True):
        if values.min() == values.max():
            message = f"{quote(name)} never changes in the training rows, so there is nothing to decode"
            raise FFGError(message, hint="leave out that --column")
        if not 1e-100 < own < 1e100:
            raise FFGError(f"the variance of {quote(name)} is beyond floating point", hint="change its units")
    left = np.linalg.qr((states - mean) / scale).R.diagonal() ** 2 / len(states)
    for k in np.flatnonzero(left < _DEPENDENT)[:1].tolist():
        message = f"{quote(columns[k])} follows exactly from {listed(columns[:k])}"
        raise FFGError(message, hint="leave out that --column")
    return mean, scale


def _dynamics(states: Array, known: Mask) -> tuple[Array, Array]:
    """A, from each pair of neighbouring rows, and the steps that it does not predict."""
    pairs, size = np.flatnonzero(known[:-1] & known[1:]), states.shape[1]
    if len(pairs) < size + _SPARE_ROWS:
        message = f"the state is known in only {counted(len(pairs), 'pair')} of neighbouring training rows"
        raise FFGError(message, hint="that is too few to show how it moves; interpolate it to every row")
    transition = np.linalg.lstsq(states[pairs], states[pairs + 1])[0].T
    return np.asarray(transition), states[pairs + 1] - states[pairs] @ transition.T


def _drift(steps: Array, information: Array, notes: list[str]) -> Array:
    """Q. The steps of a smooth state add up faster than the independent ones that the filter expects.

    So Q is then their covariance per row over as many rows as the filter remembers, which is about
    1 / sqrt(Q · information).
    """
    (count, size), rows = steps.shape, 1
    covariance: Array = steps.T @ steps / (count - size)
    totals = np.cumsum(steps, axis=0)
    least = max(_SMOOTH, 4 / np.sqrt(count))
    if not ((steps[1:] * steps[:-1]).sum(axis=0) > least * (steps**2).sum(axis=0)).any():
        return covariance
    while rows**2 * np.trace(covariance @ information) < size and rows < min(_LONGEST_MEMORY, count // 10):
        rows += 1
        sums = totals[rows:] - totals[:-rows]
        covariance = sums.T @ sums / (rows * len(sums))
    if rows > 1:
        notes.append(
            f"The state moves smoothly, so Q is measured over {rows} rows at a time; "
            "from single rows it would be too small, and the filter would lag."
        )
    return covariance


def _not_singular(covariance: Array, spread: Array, notes: list[str]) -> Array:
    shares, axes = eigh(covariance, spread)
    if shares[0] < _LEAST_STEP:
        root = spread @ axes * np.sqrt(np.maximum(shares, _LEAST_STEP))
        covariance = root @ root.T
        notes.append(
            "The state follows almost exactly from the row before, so Q is nearly singular. It is raised to "
            f"{_LEAST_STEP:g} of the state's variance, or the filter would stop listening to the cells."
        )
    return covariance


def _tuning(
    states: Array, counts: Array, cells: Sequence[str], asked: bool, notes: list[str]
) -> tuple[list[int], Array, Array]:
    """The cells that are of use; a row of base and gains for each; and a column of residuals for each."""
    design = np.column_stack([np.ones(len(states)), states])
    fits, firsts, dropped = dict[int, tuple[Array, Array]](), dict[bytes, int](), defaultdict(list)
    for cell, own in enumerate(counts.T):
        seen, name = np.isfinite(own), quote(cells[cell])
        if seen.sum() < design.shape[1] + _SPARE_ROWS:
            dropped["has too few readings in the training rows"].append(name)
        elif not np.ptp(own[seen]):
            why = "never changes" if own[seen].any() else "never fired"
            dropped[f"{why} in the training rows"].append(name)
        elif (first := firsts.setdefault(own.tobytes(), cell)) != cell:
            dropped["repeats another in the training rows"].append(f"{name} (as {quote(cells[first])})")
        else:
            weights = np.linalg.lstsq(design[seen], own[seen])[0]
            fits[cell] = weights, own - design @ weights
    noisy = {cell: np.nanvar(fit[1]) / np.nanvar(counts[:, cell]) for cell, fit in fits.items()}
    least = 0 if asked or not fits else max(_NOISELESS, _QUIET * np.median(list(noisy.values())))
    for cell in (cell for cell, share in noisy.items() if share < least):
        dropped["follows the state too closely to be one"].append(quote(cells[cell]))
        del fits[cell]
    said = [f"A cell that {why} is left out: {', '.join(names)}." for why, names in dropped.items()]
    if not fits:
        raise FFGError(f"no cell is left to decode from. {' '.join(said)}", hint="choose others with --cells")
    notes += said
    every_weight, every_residual = zip(*fits.values(), strict=True)
    return list(fits), np.array(every_weight), np.column_stack(every_residual)


def _noise(residuals: Array, variances: Array, weights: int, notes: list[str]) -> Array:
    """R. Where the rows cannot settle it, its correlations are shrunk (Schäfer and Strimmer 2005).

    A gap counts as a residual of 0 in the correlations, which keeps them positive semi-definite.
    """
    seen, (rows, size) = np.isfinite(residuals), residuals.shape
    squares = np.nansum(residuals**2, axis=0)
    deviations = np.sqrt(np.maximum(squares / (seen.sum(axis=0) - weights), _NOISELESS**2 * variances))
    unit = np.nan_to_num(residuals) / np.sqrt(np.maximum(squares, np.finfo(float).tiny))
    correlations, between = unit.T @ unit, ~np.eye(size, dtype=bool)
    np.fill_diagonal(correlations, 1)
    least = np.linalg.eigvalsh(correlations)[0]
    share = (_LEAST_EIGENVALUE - least) / (1 - least) if least < _LEAST_EIGENVALUE else 0.0
    why = "Some cells nearly follow from others, so R is nearly singular"
    if rows < _ROWS_PER_CELL * size and (total := np.sum(correlations[between] ** 2)):
        chance = ((unit**2).T @ unit**2 - correlations**2 / rows)[between].sum()  # Their sampling variance.
        share = max(share, min(chance / total, 1.0))
        why = f"{counted(rows, 'training row')} are few for the covariance R of {counted(size, 'cell')}"
    if share:
        correlations[between] *= 1 - share
        notes.append(f"{why}; its correlations are shrunk by {max(share, 0.01):.0%}.")
    return np.asarray(correlations * np.outer(deviations, deviations))


def score(
    truth: Array, means: Array, variances: Array, columns: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Lines that say how well the held-out rows were decoded, and any warnings."""
    table = [["column", "R²", "correlation", "RMS error", "stated sd", "within 2 sd", "error bars"]]
    warnings = []
    for name, true, mean, variance in zip(columns, truth.T, means.T, variances.T, strict=True):
        true, mean, variance = (part[np.isfinite(true)] for part in (true, mean, variance))
        error, stated = np.sqrt(np.mean((mean - true) ** 2)), np.sqrt(variance.mean())
        explained = 1 - error**2 / true.var() if np.ptp(true) else np.nan
        correlation = np.corrcoef(true, mean)[0, 1] if np.ptp(true) and np.ptp(mean) else np.nan
        inside = np.mean((mean - true) ** 2 <= 4 * variance)
        bars = (
            "too narrow" if error > _HONEST * stated else "too wide" if stated > _HONEST * error else "honest"
        )
        fits = [f"{value:.3f}" if np.isfinite(value) else "none" for value in (explained, correlation)]
        table.append([quote(name), *fits, f"{error:.3g}", f"{stated:.3g}", f"{inside:.0%}", bars])
        if explained <= 0:
            warnings.append(f"{quote(name)} is decoded no better than by its mean; check the cells and rows")
        if bars == "too narrow":
            warnings.append(
                f"the errors of {quote(name)} are {error / stated:.1f} times what the filter states; "
                "train on more rows, use longer bins, or add what else drives the cells as a --column"
            )
    lines = [f"Decoding the last {counted(len(truth), 'row')}, which training did not see:"]
    lines += [f"  {line}" for line in aligned(table).splitlines()]
    return lines + ["So few rows give only a rough score."] * (len(truth) < _FEW_HELD_OUT), warnings
