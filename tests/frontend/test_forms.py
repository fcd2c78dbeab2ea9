"""Operators, functions, slices, stacking and branches."""

import math

import numpy as np
import pytest

import ffgc
from ffgc.frontend.parsing.parser import parse_source
from ffgc.frontend.parsing.source import Source
from tests.frontend.elaborating import elaborate, factors
from tests.running import exact

M = "[[1, 2, 3], [4, 5, 6]]"
VALUES = {
    "7 % 3 + -7 % 3": 3,
    "7 // 2 * 2 + -7 // 2": 2,
    "[5, 6] % 4": [1, 2],
    "abs(-2) + abs([1, -3])": [3, 5],
    "min(3, 1, 2) + max([4, 9, 5])": 10,
    "max([1, 5], 3)": [3, 5],
    "max(k % 4 for k in range(9))": 3,
    "sum([1, 2, 4])": 7,
    "sum(k^2 for k in range(1, 8, 2) if k != 3)": 75,
    "sum(k for k in range(0))": 0,
    "sum(sum(j for j in range(k)) for k in range(4))": 4,
    "sum([k, 1] for k in range(3))": [3, 3],
    "[[i - j for j in range(2)] for i in range(2)]": [[0, -1], [1, 0]],
    "zeros(2) + ones(2)": [1, 1],
    "ones(1, 2)": [[1, 1]],
    "inv([[1, 2], [3, 4]])": [[-2, 1], [1.5, -0.5]],
    "inv(diag([1e-20, 1e20]))": [[1e20, 0], [0, 1e-20]],
    "inv(4) + expm(0)": 1.25,
    "expm([[0, 2], [0, 0]])": [[1, 2], [0, 1]],
    "kron(eye(2), [[1, 2]])": [[1, 2, 0, 0], [0, 0, 1, 2]],
    "kron([1, 2], [1, 10])": [1, 10, 2, 20],
    "blockdiag(7, [[1, 2]])": [[7, 0, 0], [0, 1, 2]],
    "[1, 2, 3, 4][1:3]": [2, 3],
    "[1, 2, 3][:2] + [1, 2, 3][1:]": [3, 5],
    f"{M}[:, 1]": [2, 5],
    "m[:, 1]": [2, 5],
    "m[0:2][1]": [4, 5, 6],
    "m[1][1:]": [5, 6],
    "m[:1, 1:]": [[2, 3]],
    "1 < 2 <= 2 and not 3 == 4": 1,
    "1 < 0 or 2 != 2": 0,
    "not (0 or 1) or 5 > 4 > 4": 0,
    "1 or 1 / 0": 1,
    "3 * (2 >= 1)": 3,
    "ismissing(missing) + ismissing([1, missing]) + ismissing(3)": 2,
    "max(1, missing)": math.nan,
    "missing > 1": math.nan,
}


@pytest.mark.parametrize(("expression", "value"), VALUES.items())
def test_known_values(expression, value):
    found = elaborate(f"const m = {M}; const c = {expression}; x ~ N(0, 1)").constants["c"]
    np.testing.assert_allclose(found, np.array(value, dtype=float), rtol=1e-14, strict=True)


REFUSED = {
    "z = x % 2": "% of a variable has jumps",
    "const z = abs(x)": "cannot depend on a variable",
    "z = diag([max(x, 0)])": "cannot depend on a variable",
    "const c = 1 // 0": "division by zero",
    "const c = inv([[1, 2], [2, 4]])": "singular",
    "const c = inv(0)": "singular",
    "const c = expm([[1, 2]])": "square matrix",
    "const c = expm(1e4 * ones(2, 2))": "overflows",
    "const c = kron(eye(1000), eye(2))": "1,000 components",
    "const c = kron(eye(2))": "two arguments, not 1",
    "const c = blockdiag([1, 2])": "scalars and matrices",
    "const c = min(1)": "one vector",
    "const c = sum(k for k in range(10^12))": "3,000,000 terms",
    "z = v[1:1]": "1:1 is empty",
    "z = v[0:-1]": "negative end",
    "z = v[1:4]": "index 3 is out of range",
    "v[0:2] ~ N([0, 0], eye(2))": "a slice on the left must be of data",
    "z = [[x, 1], [2, 3]]": "a matrix cannot hold variables",
    "if x > 0 { z = x }": "a condition cannot depend on a variable",
    "if [1, 2] > 0 { z = x }": "takes scalars",
    "if 1 = 1 { z = x }": "compare with ==",
    "data y = [missing]; if y[0] > 0 { z = x }": r"y\[0\] is missing",
    "if 1 { data y = 3 }": "data cannot be declared inside an if",
    "for t in range(2) { param q }": "a param cannot be declared inside a loop",
    "const c = [1, 2, 3, 4, 5, 6, 7, 8, 1e999]": "3:37: error: this number is beyond",
    "const c = [1, 2, 3, 4, 5, 6, 7, 8, 1e-999]": "3:37: error: this number is beyond",
    "const c = [1, 2, 3, 4, 5, 6, 7, 8, 1.2.3]": "'1.2.3' is not a number",
    f"const c = [{'[1, 2], ' * 8}[3], [4, 5, 6]]": "differ in shape",
    f"const c = [1, {'[1, 2], ' * 8}]": "differ in shape",
}


@pytest.mark.parametrize(("statement", "message"), REFUSED.items())
def test_refusals(statement, message):
    with pytest.raises(ffgc.FFGError, match=message):
        elaborate(f"x ~ N(0, 1); v ~ Flat(3); {statement}")


@pytest.mark.parametrize(
    "name", ["param", "by", "names", "where", "row", "dates", "sum", "if", "else", "not", "and", "or", "inf"]
)
def test_no_new_word_is_reserved(name):
    text = (
        f"for t in range(2) {{; {name}[t] ~ N(3, 1); }}; {name}[2] = {name}[1] - 1; z = ({name}[2]); infer z"
    )
    assert exact(text)["z"].mean == 2
    assert exact(f"const {name} = 2; if 1 {{; x ~ Flat(); }}; {name} ~ N(x - {name}, 1)")["x"].mean == 4


def test_branches():
    text = """data y = [1, missing, 5, 7]
    for t in range(4) {
        if ismissing(y[t]) { const m = -1 }
        else if t > 0 and y[t] < 6 {
            const m = 10
        } else {
            const m = y[t]
        }
        x[t] ~ N(m, 1)
    }
    if len(y) > 9 { const c = 1 } else { const c = 2 }
    z ~ N(c, 1)"""
    result = exact(text)
    assert (list(result["x"].mean), result["z"].mean) == ([1, -1, 10, 7], 2)


def test_a_loop_is_counted_only_where_its_branch_is_taken():
    text = "data n = [2, missing, 10^9]; for t in range(3) {; if not ismissing(n[t]) and n[t] < MOST {;"
    text += "const m = n[t]; for k in range(m) {; x[t][k] ~ N(0, 1); }; }; }"
    assert len(factors(elaborate(f"const MOST = 5; {text}"))) == 2
    with pytest.raises(ffgc.FFGError, match="2,000,000 statements"):
        elaborate(f"const MOST = 5; {text}", MOST=1e10)


def test_sums_slices_and_stacks_of_variables():
    text = """for k in range(4) { s[k] ~ N(k, 1) }
    v ~ N([1, 2, 3], eye(3))
    a = sum(k * s[k] for k in range(4))
    b = sum(s) + sum(v[1:])
    c = [10, 1] @ s[2:]
    d = [v[:2], s[1], 7]
    infer a, b, c, d, s[1:3]"""
    result = exact(text)
    assert [result[name].mean for name in "abc"] == pytest.approx([14, 11, 23])
    assert [result[name].variance for name in "abc"] == pytest.approx([14, 6, 101])
    assert result["d"].mean == pytest.approx([1, 2, 1, 7])
    assert [label for label in result if label.startswith("s")] == ["s[1]", "s[2]"]


@pytest.mark.parametrize("shape", [(40,), (9, 2), (2, 9), (8, 1), (9, 2, 3), (8, 1, 1), (2, 8, 2)])
def test_a_long_list_reads_as_a_short_one_would(shape):
    values = np.random.default_rng(0).normal(size=shape) * 1e-5
    values.flat[3] = math.nan
    written = str(values.tolist()).replace("nan", "missing")
    for text in (
        written,
        written.replace("]", " , ]").replace("-", "- ", 1).replace("e- ", "e-"),
        written.replace("missing", "2 * missing"),
    ):
        np.testing.assert_array_equal(
            elaborate(f"data y = {text}; x ~ N(0, 1)").data["y"], values, strict=True
        )


def test_a_long_list_is_not_parsed_entry_by_entry():

    (statement,) = parse_source(Source(f"data y = [{'1, missing, -2e3, ' * 50_000} 1/3, 4]", "<model>"))
    assert len(statement.value.operands) == 3


@pytest.mark.parametrize("first, second", [("mu", "sigma"), ("sigma", "mu")])
def test_the_first_unknown_argument_is_the_one_named(first, second):
    with pytest.raises(ffgc.FFGError, match=f"N has no argument '{first}'"):
        elaborate(f"x ~ N({first}=1, {second}=1)")
