"""An exact contradiction names its step and its component."""

import numpy as np
import pandas as pd
import pytest

import ffgc
from tests.running import exact, lines

CELLS, ROWS, SILENT = 14, 45, 12
DECODER = """data z[T] from "counts.csv" columns {columns}
const H = {H}
const R = {R}
v[0] ~ N([0, 0], eye(2))
for t in range(T) {{
    z[t] ~ N(H @ v[t], R)
    filter v[t]
    v[t+1] ~ N(0.9 * v[t], eye(2))
}}"""


def decoder(folder, fired, silent=True):
    """A cell with no gain and no noise, which fires in the rows `fired`. Or else the model without it."""
    generator = np.random.default_rng(0)
    gains, root = generator.normal(size=(CELLS, 2)), generator.normal(size=(CELLS, 2 * CELLS))
    counts = pd.DataFrame(generator.poisson(2, (ROWS, CELLS))).add_prefix("c")
    gains[SILENT], root[SILENT], counts[f"c{SILENT}"] = 0, 0, 0
    counts.loc[fired, f"c{SILENT}"] = 3
    counts.loc[37, "c2"] = np.nan  # The components after a gap keep their numbers.
    counts.to_csv(folder / "counts.csv", index=False)
    kept = [k for k in range(CELLS) if silent or k != SILENT]
    columns, noise = ", ".join(f'"c{k}"' for k in kept), root[kept] @ root[kept].T
    (folder / "m.ffg").write_text(DECODER.format(columns=columns, H=gains[kept].tolist(), R=noise.tolist()))
    return folder / "m.ffg"


@pytest.mark.parametrize(
    "command",
    [["check"], ["run", "--backend", "exact"], ["compile"], ["compile", "--preset", "portable"]],
    ids=" ".join,
)
def test_a_batch_names_the_first_row_in_which_a_silent_cell_fires(command, cli, tmp_path):
    status, _, err = cli(*command, decoder(tmp_path, [37, 41]))
    assert status == 1 and "m.ffg:6:5" in err
    assert 'at step 37, by 3: z[37][12] = 3 (column "c12", row 39 of ' in err and "can only be 0\n" in err
    assert "component 12 has a variance of 0; give it one above 0, leave it out" in err


@pytest.mark.parametrize("row", [30, 37])
def test_a_stream_names_its_own_row_and_not_the_first_of_that_form(row, cli, tmp_path):
    status, _, err = cli("stream", decoder(tmp_path, [row]), tmp_path / "counts.csv", "--backend", "exact")
    assert status == 1 and f"row {row}: the exact values on line 6" in err and f"z[{row}][12] = 3" in err


def test_a_silent_cell_changes_no_other_innovation(tmp_path):
    def innovations(silent):
        stream = ffgc.stream(decoder(tmp_path, [], silent), backend="exact")
        table = pd.read_csv(tmp_path / "counts.csv").drop(columns=[] if silent else "c12")
        rows = table[:3].to_dict("records")
        return [value for row in rows for value in stream.update(**row).innovations.values()]

    found = innovations(True)
    assert found[SILENT::CELLS] == [None] * 3
    assert [value for value in found if value is not None] == pytest.approx(innovations(False))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (
            "data y = [2, 2, 2, 6, 2, 8]; c ~ N(0, 1); for t in range(6) {; y[t] = 2 * c; }",
            "line 4 contradict each other at step 3, by 4: y[3] = 6, but it can only be 2, given y[2] = 2",
        ),
        (
            "data y = [[1, 2, 3], [1, 2, 4]]; for t in range(2) {; x[t] ~ N([0, 0], eye(2))"
            "; y[t] = [[1, 0], [0, 1], [1, 1]] @ x[t]; }",
            "y[1][2] = 4, but it can only be 3, given y[1][0] = 1, y[1][1] = 2",
        ),
        (
            "data y = [1, 3]; x ~ N(0, 1); y ~ N([x, x], [[1, 1], [1, 1]])",
            "y[1] = 3, but it can only be 1, given y[0] = 1",
        ),
        (
            "data y = [1, 1, 2]; c = 0; for t in range(3) {; log(y[t]) = c; }",
            "at step 2, by 0.693147: the left side = 0.6931471806 (from y[2]), but it can only be 0",
        ),
        (
            "a = [1, 2]; for t in range(4) {; b[t] = [1, 2 + (t == 2)]; equal(a, b[t]); }",
            "at step 2, by 1: b[2][1] would have two values",
        ),
        (
            "data y = [0, 1, 2, 4]; x[0] ~ Flat(); param q; w ~ N(0, q); 1 ~ N(w, 1)"
            "; for t in range(4) {; y[t] = x[t]; x[t+1] = x[t] + 1; }",
            "at step 3, by 1: y[3] = 4, but it can only be 3, given y[",
        ),
    ],
)
def test_other_contradictions_in_loops_and_vectors(text, said):
    with pytest.raises(ffgc.FFGError) as caught:
        exact(text)
    assert said in caught.value.message


def test_a_singular_covariance_has_its_own_remedy():
    with pytest.raises(ffgc.FFGError, match="the covariance is singular"):
        exact("data y = [1, 3]; x ~ N(0, 1); y ~ N([x, x], [[1, 1], [1, 1]])")


def test_a_label_and_a_renamed_column_are_named(tmp_path):
    (tmp_path / "d.csv").write_text("year,flow\n1990,1\n1991,1\n1992,5\n")
    text = 'data y[T] column "flow" by "year"; c ~ Flat(); for t in range(T) {; y[t] ~ N(c, 0); }'
    with pytest.raises(ffgc.FFGError, match=r'y\[2\] = 5 \(1992, column "flow", row 4 of .*d.csv\)'):
        exact(text, tmp_path / "d.csv")


def test_a_stream_with_a_likelihood_names_its_row():
    text = "data y[T]; data n[T]; c ~ N(0, 1); x ~ N(0, 1); for t in range(T) {; y[t] = c"
    model = ffgc.parse(lines(f"{text}; n[t] ~ Poisson(exp(x)); filter x as now[t]; }}"), {"y": [0], "n": [0]})
    stream = ffgc.stream(model, backend="exact")
    for _ in range(5):
        stream.update(y=1, n=2)
    with pytest.raises(ffgc.FFGError, match=r"y\[5\] = 3, but it can only be 1"):
        stream.update(y=3, n=2)
