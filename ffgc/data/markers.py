"""Spotting numbers, such as -999.99, that stand for a missing value without having been declared."""

import numpy as np
from numpy.typing import NDArray

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(3, 10) for part in range(5)]
# Hardly ever measured: runs of nines, the ends of integer types, and netCDF's and others' fill values.
_RARE = [-value for value in _NINES] + [value for value in _NINES if value > 999]
_RARE += [-32767, -32768, -2147483647, -2147483648, 1e20, -1e20, 1e30, -1e30, 9.96921e36, -9.96921e36]
# Used as markers, but ordinary values too.
_COMMON = [-200, -99, -99.9, -99.99, 99.9, 99.99, 999]


def suspected_markers(values: NDArray[np.float64]) -> list[float]:
    """The customary markers among `values` that stand well apart from the rest."""
    known = values[~np.isnan(values)]
    rare = np.isin(known, _RARE)
    suspects = []
    for value in np.unique(known[rare | np.isin(known, _COMMON)]).tolist():
        rest = known[~rare & (known != value)]
        if _stands_apart(value, int((known == value).sum()), rest):
            suspects.append(value)
    return suspects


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
