"""A stream settles an array of params entry by entry, and keeps it in its state."""

import numpy as np
import pytest

import ffgc
from tests.streaming_models import over_rows

TEXT = over_rows(
    "data v[T]; param m[2] in (-inf, inf); param Q[2, 2] covariance",
    "v[t] ~ N(m, Q); x[t] ~ N(m, Q); filter x[t]",
)
ROWS = np.random.default_rng(0).multivariate_normal([1, -2], [[2, 0.6], [0.6, 1]], 40)
MEAN, COVARIANCE = ROWS.mean(axis=0), np.cov(ROWS.T, bias=True)


def entries(mean, covariance):
    found = {f"m[{i}]": value for i, value in enumerate(mean)}
    return found | {f"Q[{i}][{j}]": value for (i, j), value in np.ndenumerate(covariance)}


@pytest.mark.parametrize("is_fitted", [False, True])
def test_the_estimates_are_kept_and_resumed(tmp_path, is_fitted):
    model, options = ffgc.parse(TEXT, {"v": ROWS}), {"backend": "exact", "state": tmp_path / "state"}
    arguments = (ffgc.fit(model), {"v": 3 * ROWS}) if is_fitted else (model,)
    with ffgc.stream(*arguments, **options) as stream:
        first = stream.update(v=[0, 0])["x"]
    assert stream.parameters == pytest.approx(entries(MEAN, COVARIANCE), abs=1e-3)
    assert first.mean == pytest.approx(MEAN, abs=1e-3)
    resumed = ffgc.stream(text=TEXT, **options)
    assert resumed.parameters == stream.parameters
    assert resumed.update(v=[1, 1])["x"].mean == pytest.approx(first.mean)
    with pytest.raises(ffgc.FFGError, match="saved for another model"):
        ffgc.stream(text=TEXT, set={"m[1]": 0}, **options)


@pytest.mark.parametrize("pinned", [{"m": MEAN, "Q": COVARIANCE}, entries(MEAN, COVARIANCE)])
def test_pinned_arrays_need_no_data(tmp_path, pinned):
    for row, given in enumerate([pinned, pinned, {}]):
        with ffgc.stream(text=TEXT, backend="exact", state=tmp_path / "state", set=given) as stream:
            assert stream.update(v=[0, 0]).row == row
            assert stream.parameters == pytest.approx(entries(MEAN, COVARIANCE))


def test_the_entries_that_are_not_pinned_are_fitted():
    pinned = {"m[0]": 7, "Q": np.eye(2)}
    stream = ffgc.stream(ffgc.parse(TEXT, {"v": ROWS}, set=pinned), backend="exact")
    assert stream.parameters == pytest.approx(entries([7, MEAN[1]], np.eye(2)), abs=1e-3)
    with pytest.raises(ffgc.FFGError, match="'m' is fitted on the model's own data"):
        ffgc.stream(text=TEXT, backend="exact", set=pinned)
