import datetime
from decimal import Decimal
from fractions import Fraction
from math import inf, nan

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ffgc.data.tables.arrays import from_python
from ffgc.errors import FFGError


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (3, 3),
        (None, nan),
        (np.float32(0.5), 0.5),
        ([], []),
        (range(3), [0, 1, 2]),
        ((1, None, nan, pd.NA, Decimal("0.5"), Fraction(1, 4), True), [1, nan, nan, nan, 0.5, 0.25, 1]),
        ([[1, None], np.array([3, 4])], [[1, nan], [3, 4]]),
        (np.ma.array([1, 2], mask=[False, True]), [1, nan]),
        (np.ma.masked_invalid([1, inf]), [1, nan]),
        (np.array([1, None]), [1, nan]),
        (pd.Series([1, None], dtype="Int64", index=[7, 3]), [1, nan]),
        (pd.Series([True, None], dtype="boolean"), [1, nan]),
        (pd.DataFrame({"a": pd.array([1, None], dtype="Float64"), "b": [3, 4]}), [[1, 3], [nan, 4]]),
    ],
)
def test_accepted(value, expected):
    assert_array_equal(from_python(value, "y"), np.array(expected, dtype=float), strict=True)


def test_always_a_copy():
    array = np.ones(3)
    assert not np.shares_memory(from_python(array, "y"), array)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ([[1, 2], [3]], "ragged"),
        ([[1, 2], 3], "ragged"),
        ([1, "2"], r"y\[1\] is text"),
        (np.array(["1"]), "text"),
        (pd.Series(["1"]), "text"),
        (1j, "complex"),
        (np.array([1j]), "complex"),
        ([datetime.date(2020, 1, 1)], "date"),
        (pd.Series(pd.to_datetime(["2020-01-01"])), "dates"),
        ([np.timedelta64(1, "ns")], "durations"),
        ([[1, inf]], r"y\[0\]\[1\] is infinite"),
        (inf, "y is infinite"),
        ([10**400], "does not fit"),
        ({1, 2}, "set"),
        ({"a": 1}, "dict"),
        (range(10**30), "limit"),
    ],
)
def test_refused(value, cause):
    with pytest.raises(FFGError, match=cause):
        from_python(value, "y")


def test_a_list_that_holds_itself():
    loop = []
    loop.append(loop)
    with pytest.raises(FFGError, match="nested"):
        from_python(loop, "y")
