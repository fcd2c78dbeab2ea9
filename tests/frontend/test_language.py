import math

import numpy as np
import pytest

import ffgc
from tests.running import exact, lines


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("-2 ^ 2", -4),
        ("2 ^ 3 ^ 2", 512),
        ("8 / 4 / 2", 1),
        ("2 × .5e1", 10),
        ("sqrt(9) + exp(1) + log(1) + sin(pi / 2) + cos(0)", 5 + math.e),
        ("len([4, 5, 6])", 3),
        ("[1, 2] @ diag([3, 4]) @ [1, 1]", 11),
        ("transpose([[1, 2], [3, 4]])[0][1]", 3),
    ],
)
def test_constant_expressions(expression, value):
    assert exact(f"const c = {expression}; x ~ N(c, 1)")["x"].mean == pytest.approx(value)


@pytest.mark.parametrize(
    "draw", ["N(1, 4)", "Normal(1, sd=2)", "Gaussian(precision=0.25, mean=1)", "N(1, var=4)"]
)
def test_ways_to_write_a_gaussian(draw):
    belief = exact(f"x ~ {draw}")["x"]
    assert (belief.mean, belief.variance) == (1, 4)


@pytest.mark.parametrize(
    "name", ["N", "T", "i", "t", "e", "S", "gamma", "lambda", "σ", "größe", "水位", "data_1", "format"]
)
def test_ordinary_names(name):
    assert exact(f"{name} ~ N(3, 1); other ~ N({name}, 1)")["other"].mean == 3


def test_loops_nest_and_step():
    result = exact("for i in range(4, 0, -2) {; for j in range(1, i) {; x[i][j] ~ N(10 * i + j, 1); }; }")
    assert {label: belief.mean for label, belief in result.items()} == {
        "x[2][1]": 21,
        "x[4][1]": 41,
        "x[4][2]": 42,
        "x[4][3]": 43,
    }


def test_data_can_index():
    text = "data j = [1, 1, 0]; data y = [2, 4, 7]; h[0] ~ Flat(); h[1] ~ Flat();"
    text += "for k in range(3) {; y[k] ~ N(h[j[k]], 1); }"
    assert exact(text)["h"].mean == pytest.approx([7, 3])


def test_a_filter_sees_only_the_statements_above():
    result = exact("x ~ N(0, 1); filter x as before; x ~ N(2, 1); infer x")
    assert (result["before"].mean, result["x"].mean) == (0, 1)


COLUMNS = 'data y[T] from "f.csv" column "CO(GT)" missing -200;'
COLUMNS += 'data v[T] from "f.csv" columns "a", "b"; x ~ N(0, 1)'


def test_columns_are_read_beside_the_model_unless_overridden(tmp_path):
    (tmp_path / "m.ffg").write_text(lines(COLUMNS))
    (tmp_path / "f.csv").write_text("CO(GT),a,b\n1,2,3\n-200,4,5\n")
    (tmp_path / "other.csv").write_text("b,a,CO(GT)\n7,8,9\n")
    data = ffgc.load(tmp_path / "m.ffg").data
    assert data["y"] == pytest.approx([1, math.nan], nan_ok=True) and data["v"].tolist() == [[2, 3], [4, 5]]
    assert ffgc.load(tmp_path / "m.ffg", tmp_path / "other.csv").data["v"].tolist() == [[8, 7]]


def test_lengths_must_agree():
    with pytest.raises(ffgc.FFGError, match="'b' has 1 rows, but T is 2"):
        exact("data a[T]; data b[T]; x ~ N(0, 1)", {"a": [1, 2], "b": [1]})


def test_a_missing_gain_names_its_row(tmp_path):
    (tmp_path / "f.csv").write_text("g,y\n1,2\n,3\n")
    with pytest.raises(ffgc.FFGError, match=r"g\[1\] is missing \(row 3 of .*f.csv\)"):
        exact(
            "data g[n]; data y[n]; x ~ N(0, 1); for i in range(n) {; y[i] ~ N(g[i] * x, 1); }",
            tmp_path / "f.csv",
        )


CLEAN = 'data y[T] from "f.csv"\nx ~ N(-1, 2)\nfor t in range(T) {\n    y[t] ~ N(x - 3, 1)  # é\n}\n'
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "pasted": CLEAN.replace("-", "−").replace(" ", "\u00a0").replace('"f.csv"', "“f.csv”").encode(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_model_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "f.csv").write_text("y\n1\n2\n")
    (tmp_path / "m.ffg").write_bytes(content)
    belief = ffgc.compile(ffgc.load(tmp_path / "m.ffg"), backend="exact").run()["x"]
    assert (belief.mean, belief.variance) == pytest.approx((3.4, 0.4))


def test_an_index_may_repeat_with_the_season():
    text = "data y = [1, 5, 2, 6, 1]; s[0] ~ N(0, 100); s[1] ~ N(0, 100);"
    text += "for t in range(5) {; y[t] ~ N(s[t % 2], 1); }"
    assert exact(text)["s"].mean == pytest.approx([1.328904, 5.472637])


def test_stacked_vectors_have_their_joint_covariance():
    result = exact("a ~ N([0, 0], eye(2)); b ~ N(a, eye(2)); both = [a, b]; infer both")
    assert result["both"].covariance == pytest.approx(np.kron([[1, 1], [1, 2]], np.eye(2)))


def test_continuous_time():
    result = exact("const F = [[0, 1], [-1, -0.2]]; x ~ N([1, 0], eye(2)); later = expm(0.5 * F) @ x")
    assert result["later"].mean == pytest.approx([0.881546, -0.456237], abs=1e-6)
