import numpy as np
import pytest

from ffgc.data.tables.cells import suspected_markers


@pytest.mark.parametrize(
    ("values", "markers"),
    [
        ([333, -999.99, 334], [-999.99]),
        ([-999.99, -999.99], [-999.99]),
        ([-3, 4, -9999, 9999.9, np.nan], [-9999, 9999.9]),
        ([2.6, 2, -200, 1.2], [-200]),
        ([150, 1100, -200, 20, -200], [-200]),
        ([1120, 999, 963, 456], []),
        ([-200, 50, 300, 1000], []),
        ([-200, -100, 0, 100], []),
        ([-1500, -999, -700], []),
        ([100, 100, 100, 99.9], []),
        ([-200], []),
        (range(-10000, 10000), []),
    ],
)
def test_markers(values, markers):
    assert suspected_markers(np.array(values, dtype=float)) == markers
