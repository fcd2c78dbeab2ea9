"""A loop does its repeated work once, and gives what its passes written out would."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ffgc
from tests.frontend.elaborating import assert_same_factors, elaborate, factors

HEAD = """const A = [[1, 2], [3, 4]]; data g = [2, 0, -1, 3]; data u = [1, missing, 2, 3]
data X = [[1, 2], [0, 1], [0, 0], [5, 6]]; w ~ Flat(2); one ~ Flat(1); b[0] ~ Flat(); b[1] ~ Flat()
for k in range(4) {; s[k] ~ Flat(); x[k] ~ Flat(2); }
m[0] ~ Flat(); m[1] ~ Flat(2); m[2] ~ Flat(1); m[3] ~ Flat()
"""
NAMED = """s[t] s[t%2] s[0] s[t-1] w[0] w[t%2] w[t] x[t][0] x[0][t%2] one one[0] m[t] u[t] u[1]
X[t]@w X[t]@b sum(x[t]) sum(b) A[0]@x[t] sum(s[0:t+1]) len(m[t])"""
KNOWN = st.sampled_from(["2", "0", "t", "g[t]", "g[1]", "X[t][1]", "X[t, t % 2]", "1e200"])
SCALARS = st.recursive(
    KNOWN | st.sampled_from(NAMED.split()),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-"), inner)
        | st.builds("{} * {}".format, KNOWN, inner)
        | st.builds("({}) {} {}".format, inner, st.sampled_from("*/"), KNOWN)
        | st.builds("sum(X[t][j] * w[j] - {} for j in range(2))".format, inner)
    ),
    max_leaves=5,
)
VECTORS = st.recursive(
    st.sampled_from(["x[t]", "x[t // 2]", "w", "b", "X[t]", "[1, 2]"])
    | st.builds("[{}, {}]".format, SCALARS, SCALARS),
    lambda inner: (
        st.builds("{} - {}".format, inner, inner)
        | st.builds("2 * A @ ({})".format, inner)
        | st.builds("{} * {}".format, KNOWN, inner)
    ),
    max_leaves=3,
)


def outcome(text):
    try:
        return elaborate(text)
    except ffgc.FFGError as error:
        return re.sub(r" \(at t = \d\)| on line \d+", "", error.message)


@settings(max_examples=200)
@given(SCALARS | VECTORS)
def test_a_loop_gives_what_its_passes_written_out_do(mean):
    assert_as_written_out(f"z[t] = {mean}")


@pytest.mark.parametrize("mean", ["2 * s[t] + 1", "m[t]", "x[t][t // 3]", "A @ x[t]", "one", "s[u[t] - 1]"])
def test_copied_factors_suit_any_left_side(mean):
    for left in (
        "z[t]",
        "z[t // 2]",
        "z[2 - t]",
        "w[t // 2]",
        "u[t]",
        "u[t + 1]",
        "u[4 - t]",
        "X[t]",
        "g[t]",
    ):
        assert_as_written_out(f"{left} = {mean}")
        assert_as_written_out(f"{left} ~ N({mean}, 2)")


def assert_as_written_out(statement):
    looped = outcome(f"{HEAD}for t in range(1, 4) {{; {statement}; }}")
    written = outcome(HEAD + ";".join(re.sub(r"\bt\b", str(t), statement) for t in range(1, 4)))
    if isinstance(written, str):
        assert looped == written
    else:
        assert_same_factors(looped, written)


@pytest.mark.parametrize(
    "draw",
    [
        "A @ x[t], Q",
        "[[1, 2], [3, 4]] @ x[t], v * Q",
        "v * A @ x[t] + A @ y[t], precision=Q",
        "[x[t][1], x[t][0] + x[t][1]] + y[t], local",
    ],
)
def test_steps_share_their_gains_and_covariances(draw):
    text = "data y[T]; const v = 2; const A = [[1, 2], [3, 4]]; const Q = eye(2); x[0] ~ Flat(2);"
    text += f"for t in range(T) {{; const local = v * Q; x[t+1] ~ N({draw}); }}"
    (block,) = elaborate(text, {"y": np.arange(12.0).reshape(6, 2)}).blocks
    assert len(block) == 6 and len(block.variance.value) == 1
    assert all(len(term.gain.value) == 1 for term in block.terms)


def test_rows_with_the_same_gaps_share_theirs():
    y = [[1, 2, math.nan], [1, 2, 3], [4, 5, math.nan]]
    text = "data y[T]; x ~ Flat(3); for t in range(T) {; y[t] ~ N(x, diag([1, 2, 3])); }"
    first, whole, last = factors(elaborate(text, {"y": y}))
    assert (first.kept, whole.kept, last.observed.tolist()) == ((0, 1), None, [4, 5])
    assert first.variance is last.variance and first.terms[0][1] is last.terms[0][1]
