from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ffgc.data.tables.table import parse_table
from ffgc.errors import FFGError
from tests.data.tables.columns import read_column

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
PIECES = [*'yx,;\t "#.-10\n\n\n', "  ", "y\n", "x,y\n", "x y\n", "1,234", "NA", "1e999", "note", "sep=;\n"]
tables = st.lists(st.sampled_from(PIECES), max_size=30).map(lambda pieces: "".join(pieces).encode())


@seeded
@given(tables | st.binary() | st.binary().map(b"PK\x03\x04".__add__), st.sampled_from([[], ["y"]]))
def test_any_bytes_give_a_result_or_a_fault(raw, wanted):
    with suppress(FFGError):
        table = parse_table(raw, "f", wanted)
        for name in table.names:
            with suppress(FFGError):
                column = read_column(table, name)
                assert len(column.values) == len(column.rows)
                assert not np.isinf(column.values).any()


@seeded
@given(
    st.lists(st.none() | st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("   ", "."), (" ", ",")]),
    st.sampled_from(["", "A title, with 2 parts\n", "# note\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
)
def test_written_values_read_back(values, marks, title, encoding):
    delimiter, mark = marks
    cells = ["NA" if value is None else f"{value:.17e}".replace(".", mark) for value in values]
    text = title + "".join(f"{t}{delimiter}{y}\n" for t, y in [("t", "y"), *enumerate(cells)])
    column = read_column(parse_table(text.encode(encoding), "f", ["y"]), "y")
    np.testing.assert_array_equal(column.values, np.array(values, dtype=float))
