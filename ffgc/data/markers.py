"""Spotting numbers, such as -999.99, that stand for a missing value without having been declared."""

import numpy as np
from numpy.typing import NDArray

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(3, 10) for part in range(5)]
# Hardly ever measured: runs of nines, the ends of integer types, and netCDF's and others' fill values.
_RARE = [-value for value in _NINES] + [value for value in _NINES if value > 999]
_RARE += [-32767, -32768, -2147483647, -2147483648, 1e20, -1e20, 1e30, -1e30, 9.96921e36, -9.96921e36]
# Used as markers, but ordinary values too.
_COMMON = [-8888, -888, -200, -99, -99.9, -99.99, -9, -9.99, 99, 99.9, 99.99, 888, 999, 8888]


def suspected_markers(values: NDArray[np.float64]) -> list[float]:
    """The customary markers among `values` that stand well apart from the rest."""
    known = values[~np.isnan(values)]
    customary = np.isin(known, _RARE + _COMMON)
    rest = known[~customary]
    suspects = []
    for value in np.unique(known[customary]).tolist():
        if _stands_apart(value, int((known == value).sum()), rest):
            suspects.append(value)
    return suspects


def is_total(values: NDArray[np.float64], fewest: int) -> bool:
    """Whether the last value is the sum of at least `fewest` others, too plainly for chance."""
    last, rest = float(values[-1]), values[:-1][~np.isnan(values[:-1])]
    if np.count_nonzero(rest) < fewest or not last or np.isnan(last):
        return False
    with np.errstate(all="ignore"):
        miss, largest = abs(float(rest.sum()) / last - 1), float(np.abs(rest).max())
    if abs(last) > largest:
        return miss < (1e-3 if abs(last) > 2 * largest else 1e-9)  # The parts may have been rounded.
    # Small whole numbers of either sign often add up by chance.
    return (
        miss < 1e-9
        and (fewest < 3 or largest > 1000 or last % 1 != 0)
        and len(rest) < 1000
        and last not in rest
    )


def _stands_apart(value: float, count: int, rest: NDArray[np.float64]) -> bool:
    if not rest.size:
        return value in _RARE and value < 0
    low, high = float(rest.min()), float(rest.max())
    gap = max(low - value, value - high)
    if gap < abs(value) / 2:
        return False
    only_negative = value < 0 <= low
    if value in _RARE:
        return only_negative or gap > high - low
    if rest.size < 3:
        return False
    return gap > 5 * (high - low) or (only_negative and (count > 1 or rest.size >= 20))
