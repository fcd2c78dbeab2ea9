import numpy as np
import pytest

import ffgc
from tests.running import lines
from tests.spiking.portable.filters import compiled, level
from tests.streaming_models import MODELS, columns, over_rows

R = "data r[T]; "
REFUSED = {
    "smoothing": (level() + "\nend ~ N(x[0], 1)\ninfer end", "smoothing", "infer"),
    "two loops": (
        over_rows("data y[T]; for t in range(T) {; x[t] ~ N(0, 1); }", "y[t] ~ N(x[t], 1)"),
        "streams",
        "for t",
    ),
    "a gain from a column": (MODELS["regression"], "gain here comes from the data", "u[t]"),
    "a gain from one row's data": (
        lines("data a = 2; data b = 1; x ~ N(0, 1); b ~ N(a * x, 1)"),
        "gain",
        "a * x",
    ),
    "a flat start that is never pinned": (MODELS["never pinned"], "never pin down the start of a", "filter"),
    "a flat variable in every row": (
        over_rows(
            "data y[T]; x[0] ~ N(0, 1)", "u[t] ~ Flat(); x[t+1] = x[t] + u[t]; y[t] ~ N(x[t], 1); filter x[t]"
        ),
        "flat in a later row",
        "Flat",
    ),
    "a wide prior that is far off, with variances from a column": (
        level(R, prior="1e5, 1e5", r="r[t]"),
        "prior is too wide",
        "1e5",
    ),
    "a large state": (
        over_rows(
            "data y[T]; x[0] ~ N(zeros(30), eye(30))",
            "y[t] ~ N(x[t][0], 1); filter x[t]; x[t+1] ~ N(x[t], eye(30))",
        ),
        "state is too large",
        "x[t+1]",
    ),
    "a precision from a column": (level(R, r="precision=r[t]"), "only add cells", "precision"),
    "a product of cells": (level(R + "data u[T]; ", mean="x[t] + r[t] * u[t]"), "only add cells", "u[t]"),
    "a threshold that the sample never meets": (level(R, r="min(r[t], 1e9)"), "only add cells", "min"),
    "a branch on data": (
        over_rows("data y[T]; x ~ N(0, 1)", "if y[0] < 9 {; y[t] ~ N(x, 1); }; filter x as z[t]"),
        "cannot choose",
        "if",
    ),
    "a variance from the first row": (
        level(R + "const v = r[0]; ", r="v"),
        "cell of the first rows",
        "y[t] ~",
    ),
    "a late gain from the first row": (level("const a = y[0]; ", mean="a * x[t]"), "a gain here", "x[t+1]"),
    "a late function of the first row": (
        over_rows(
            "data y[T]; const c = exp(y[0]); x[0] ~ N(0, 1)",
            "if t > 0 {; x[t] ~ N(x[t-1] + c, 1); }; y[t] ~ N(x[t], 1); filter x[t]",
        ),
        "only add cells",
        "exp",
    ),
    "a test for gaps": (
        over_rows("data y[T]; x ~ N(0, 1)", "if not ismissing(y[t]) {; y[t] ~ N(x, 1); }; filter x as z[t]"),
        "cannot choose",
        "if",
    ),
    "the counter as a number": (level(mean="x[t] + t"), "differ with their number", "+ t"),
    "a change on the way": (
        over_rows(
            "data y[T]; x[0] ~ N(0, 9)",
            "y[t] ~ N(x[t], 1); filter x[t]; "
            "if t < 3 {; x[t+1] ~ N(x[t], 1); } else {; x[t+1] ~ N(x[t] / 2, 1); }",
        ),
        "row 2 differs from the later rows",
        "x[t+1]",
    ),
    "a gap in an offset": (MODELS["autoregression"], "cell of 'y' that is missing", "data y"),
}
VANISHING = pytest.param(
    MODELS["no noise"],
    "variance of x runs from",
    "filter",
    marks=pytest.mark.slow,
    id="a variance that vanishes",
)


@pytest.mark.parametrize(
    ("text", "cause", "line"), [*(pytest.param(*case, id=name) for name, case in REFUSED.items()), VANISHING]
)
def test_what_it_cannot_take_gets_a_line_and_a_remedy(text, cause, line):
    with pytest.raises(ffgc.FFGError, match=cause) as caught:
        compiled(text, columns(text) or {})
    assert line in caught.value.span.text and caught.value.hint


def test_gains_that_never_settle_cannot_be_fixed(monkeypatch):
    monkeypatch.setattr("ffgc.spiking.portable.fixedpoint.trials._WORK", 0)
    with pytest.raises(ffgc.FFGError, match="do not settle"):
        compiled(level(q="0"), gains="fixed")


def test_a_lesion_never_gives_a_silent_wrong_answer():
    loud = 0
    for lesion, seed in [(1, 0), (0.2, 0), (0.01, 1), (0.01, 2), (0.002, 3)]:
        try:
            result = compiled(level(), columns(level(), 5), lesion=lesion, seed=seed).run()
        except ffgc.FFGError as error:
            loud += "--lesion" in error.hint
        else:
            worst = np.abs(result.to_dataframe()[["mean_error", "variance_error"]].to_numpy()).max()
            assert worst < 0.021 or any("--lesion" in warning for warning in result.warnings)
    assert loud >= 2
