"""The traced data, given new values, must give the numbers that elaborating with those values does."""

import math

import numpy as np
import pytest

from ffgc.driver.loading import load_source
from ffgc.export.standalone.dependence import trace_data
from ffgc.frontend.parsing.source import Source
from tests.frontend.elaborating import elaborate, factors
from tests.running import lines

NAN = math.nan
DATA = {
    "y": np.array([1, NAN, NAN, 0.5, 2, NAN, -1]),
    "u": np.array([1, 2, 3, 4, 5, 6, 7.0]),
    "v": np.array([[1, 2], [NAN, 1], [NAN, NAN], [3, NAN], [0, 1], [2, 2], [1, 4]]),
}
HEAD = "data y[T]; data u[T]; data v[T]; param a = 0.7;"
HEAD += "x ~ N(0, 1); w ~ N([0, 0], eye(2)); for t in range(2, T) {;"
BODIES = {
    "y[t] ~ N(0.5 * y[t-1] + u[t] + x, 1)": "yuv",
    "y[t] - u[t] ~ N(a * (y[t-1] - u[t-1]), 1)": "yuv",
    "v[t] ~ N([[0.5, 1], [0, 0.3]] @ v[t-1] + [u[t], 1], [[2, 1], [1, 3]])": "yuv",
    "v[t] ~ N(w + u[t-2:t], a * eye(2))": "yuv",
    "y[t] ~ N(x + sum(k * u[t-k] for k in range(3)) + sum(u[0:2]), 1)": "yuv",
    "if not ismissing(y[t]) { y[t] ~ N(x + u[t], 1) }": "yuv",
    "if u[t] > 0 { y[t] ~ N(x, 1) }": "yv",
    "y[t] ~ N(x + abs(u[t]) + y[0], 1)": "yv",
    "y[t] ~ N(x + u[t] % 2 + (u[t] > 3), 1)": "yv",
    "y[t] ~ N(u[t] * y[t-1], 1)": "yv",
    "y[t] ~ N(x + a * u[t], 1)": "yuv",
}


@pytest.mark.parametrize(("body", "expected"), BODIES.items())
def test_traced_data_give_the_numbers_of_new_data(body, expected):
    text = f"{HEAD} {body}; }}"
    model = load_source(Source(lines(text), "<model>"), None, DATA)
    free, dependences = trace_data(model.ir, False)
    assert free == set(expected)
    random = np.random.default_rng(0)
    new = {name: old + random.normal(size=old.shape) * (name in free) for name, old in DATA.items()}
    traced = {
        (d.factor, d.observed, d.component): d.constant
        + sum(g * new[n].flat[k] for (n, k), g in d.gains.items())
        for d in dependences
    }
    pairs = zip(factors(model.ir), factors(elaborate(text, new)), strict=True)
    for number, (before, after) in enumerate(pairs):
        for (_, first), (_, second) in zip(before.terms, after.terms, strict=True):
            assert first == pytest.approx(second)
        for observed, part in ((True, "observed"), (False, "offset")):
            if getattr(after, part) is not None:
                old = np.ravel(getattr(before, part))
                found = [traced.pop((number, observed, k), value) for k, value in enumerate(old)]
                assert found == pytest.approx(np.ravel(getattr(after, part)))
    assert not traced
