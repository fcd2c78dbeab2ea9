import gc
import json
import tracemalloc

import numpy as np
import pytest

import ffgc
from tests.long_chains import TEXTBOOK, assert_close, observed, reference
from tests.streaming_models import MODELS, columns, over_rows, rows_of, start


@pytest.mark.parametrize("name", MODELS)
def test_a_stream_gives_the_answers_of_a_batch(name):
    text, data = MODELS[name], columns(MODELS[name])
    batch, stream = ffgc.compile(ffgc.parse(text, data), backend="exact").run(), start(text, data)
    results = [stream.update(**row) for row in rows_of(data)]
    found = {label: belief for result in results for label, belief in result.items()}
    assert found.keys() == set(batch)
    for label, belief in found.items():
        if (right := batch[label]).mean is None:
            assert belief.mean is None, label
            continue
        assert belief.variance == pytest.approx(right.variance, rel=1e-8, abs=1e-14), label
        assert belief.mean == pytest.approx(right.mean, rel=1e-8, abs=1e-8 * (right.sd or 1)), label
    assert results[-1].log_evidence == (batch.log_evidence and pytest.approx(batch.log_evidence, rel=1e-8))


@pytest.mark.parametrize("name", MODELS)
def test_a_stream_resumes_to_the_same_bits_from_any_row(name, tmp_path):
    text, data, path = MODELS[name], columns(MODELS[name], 9), tmp_path / "state"
    model = ffgc.parse(text, data)
    unbroken = ffgc.stream(model, backend="exact")
    for number, row in enumerate(rows_of(data)):
        with ffgc.stream(model, backend="exact", state=path) as resumed:
            assert resumed.row == number
            assert resumed.update(**row).to_dict() == unbroken.update(**row).to_dict()


def test_innovations_are_those_of_the_textbook_filter():
    data = columns(MODELS["partly missing"])
    stream, mean, covariance = start(MODELS["partly missing"], data), np.zeros(2), 4 * np.eye(2)
    a, q = np.array([[0.99, 1], [-0.01, 0.9]]), np.array([[0.02, 0.025], [0.025, 0.05]])
    for t, seen in enumerate(np.column_stack([data["y"], data["z"]])):
        kept = np.flatnonzero(~np.isnan(seen))
        h, r = np.array([[1, 0], [1, 1]])[kept], np.array([[1, 0.3], [0.3, 2]])[np.ix_(kept, kept)]
        spread, gap = h @ covariance @ h.T + r, seen[kept] - h @ mean
        right = np.linalg.solve(np.linalg.cholesky(spread), gap)
        gain = covariance @ h.T @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ gap, covariance - gain @ h @ covariance
        result = stream.update(v=seen)
        assert result.innovations == pytest.approx(
            {f"v[{t}][{k}]": z for k, z in zip(kept, right, strict=True)}
        )
        assert result["x"].covariance == pytest.approx(covariance)
        mean, covariance = a @ mean, a @ covariance @ a.T + q


def test_a_flat_start_is_unconstrained_until_it_is_pinned_and_says_so_once():
    stream = start(MODELS["flat trend"], {"y": [0]})
    with pytest.warns(ffgc.FFGWarning, match=r"x\[0\]\[0\] \(line 2\) is unconstrained") as caught:
        gap, first, second, third = [stream.update(y=y) for y in (None, 1, 3, 9)]
    assert [warning.filename for warning in caught] == [__file__]
    assert gap["x[0][0]"].mean is None and first["x[1][1]"].mean is None
    assert first["x[1][0]"].mean == pytest.approx(1) and second["x"].mean == pytest.approx([3, 2])
    assert first.innovations == {"y[1]": None} and second.innovations == {"y[2]": None}
    assert third.innovations["y[3]"] == pytest.approx(4 / np.sqrt(6.1)) and third.log_evidence is None


def test_a_contradiction_is_a_bad_row_and_changes_nothing():
    stream = start(over_rows("data y[T]; c ~ N(0, 1)", "y[t] = c; filter c as now[t]"), {"y": [0]})
    assert [stream.update(y=0.3)["now"].mean for _ in range(2)] == pytest.approx([0.3, 0.3])
    with pytest.raises(ffgc.FFGError, match=r"row 2: the exact values on line 4 contradict"):
        stream.update(y=0.4)
    assert stream.update(y=0.3)["now[2]"].variance == 0


def test_overflow_is_an_error():
    text = over_rows(
        "data y[T]; x[0] ~ N(1, 1)", "y[t] ~ N(x[t], 1); filter x[t]; x[t+1] ~ N(1e40 * x[t], 1)"
    )
    stream = start(text, {"y": [0]})
    with pytest.raises(ffgc.FFGError, match=r"row [34]: this overflows"):
        for _ in range(6):
            json.dumps(stream.update(y=None).to_dict(), allow_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["level", "time steps", "vector autoregression"])
def test_memory_does_not_grow(name):
    data = columns(MODELS[name], 600)
    stream, rows, sizes = start(MODELS[name], columns(MODELS[name])), rows_of(data), []
    tracemalloc.start()
    for part in (rows[:200], rows[200:]):
        for row in part:
            stream.update(**row)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 40_000  # Keeping one factor a row would take twice this.


def test_params_are_fitted_on_the_models_own_data_and_a_resumed_stream_keeps_them(tmp_path):
    rng, path, state = np.random.default_rng(0), tmp_path / "model.ffg", tmp_path / "state"
    path.write_text(
        over_rows('data y[T] from "past.csv"; param r', "y[t] ~ N(0, r); x[t] ~ N(0, r); filter x[t]")
    )
    with pytest.raises(ffgc.FFGError, match=r"(?s)'r' is fitted on the model's own data.*--set r="):
        ffgc.stream(path, backend="exact")
    assert ffgc.stream(path, backend="exact", set={"r": 3}).update(y=1)["x"].variance == pytest.approx(3)
    past = rng.normal(0, 2, 50)
    np.savetxt(tmp_path / "past.csv", past, header="y", comments="")
    with ffgc.stream(path, backend="exact", state=state) as stream:
        assert stream.update(y=1)["x"].variance == pytest.approx(np.mean(past**2), rel=1e-4)
    (tmp_path / "past.csv").unlink()
    assert ffgc.stream(path, backend="exact", state=state).parameters == stream.parameters
    with pytest.raises(ffgc.FFGError, match="saved for another model"):
        ffgc.stream(path, backend="exact", state=state, set={"r": 3})


def test_a_fitted_model_keeps_its_estimates_on_other_data(tmp_path):
    text = over_rows("data y[T]; param r", "y[t] ~ N(0, r); x[t] ~ N(0, r); filter x[t]")
    model, new = ffgc.parse(text, {"y": [2, -2, 2]}), {"y": [5, -5]}
    options = {"backend": "exact", "data": new}
    with ffgc.stream(ffgc.fit(model), state=tmp_path / "state", **options) as stream:
        assert stream.parameters == pytest.approx({"r": 4}, rel=1e-4)
        assert stream.update(y=1)["x"].variance == pytest.approx(4, rel=1e-4)
    assert ffgc.stream(model, **options).parameters == pytest.approx({"r": 25}, rel=1e-4)
    assert ffgc.stream(ffgc.fit(model), set={"r": 3}, **options).parameters == {"r": 3}
    assert (
        ffgc.stream(ffgc.fit(model, new), state=tmp_path / "state", **options).parameters == stream.parameters
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"yy": 1}, "reads no column 'yy'"),
        ({}, "no value was given for 'y'"),
        ({"y": "high"}, "is text"),
        ({"y": np.inf}, "is infinite"),
        ({"y": [1, 2]}, "the left side is a vector of 2"),
    ],
)
def test_a_bad_row_names_its_number_and_leaves_the_stream_as_it_was(row, message):
    stream, other = (start(MODELS["level"], {"y": [0]}) for _ in range(2))
    assert stream.update(y=1).to_dict() == other.update({"y": 1, "note": "unread"}).to_dict()
    with pytest.raises(ffgc.FFGError, match=f"row 1: .*{message}"):
        stream.update(**row)
    assert stream.update(y=2).to_dict() == other.update(y=np.float32(2)).to_dict()


def test_none_is_a_gap_in_a_column_of_vectors():
    text = over_rows("data v[T]; x ~ N([0, 0], eye(2))", "v[t] ~ N(x, eye(2)); filter x as now[t]")
    stream = start(text, {"v": np.ones((3, 2))})
    variances = [stream.update(v=v)["now"].variance for v in (None, [1, None], np.nan)]
    assert np.array(variances) == pytest.approx(np.array([[1, 1], [0.5, 1], [0.5, 1]]))


def test_a_rows_result_is_a_result(models):
    result = ffgc.stream(models / "online_regression.ffg", backend="exact").update(x=2, y=3)
    assert isinstance(result, ffgc.Result) and list(result) == ["weights[0][0]", "weights[0][1]"]
    assert result["weights"].mean == pytest.approx(np.array([1, 2 / 3]) * 3 / (1 + 4 / 3 + 0.5))
    assert result["weights"].mean[1] == result["weights[0][1]"].mean and "weights[0] mean" in repr(result)
    assert result.to_dataframe().shape == (2, 2) and result.cost is None and result.converged
    with pytest.raises(ffgc.FFGError, match="in a batch"):
        result.plot()


@pytest.mark.parametrize("name", ["transient", "arma11", "grows and decays, mixed"])
def test_a_vectors_name_means_that_vector_in_every_row_of_a_long_stream(name):
    chain = observed(*TEXTBOOK[name], 200, gaps=0)
    _, filtered, evidence = reference(chain)
    stream = ffgc.stream(text=chain.text("", "filter x[t]"), backend="exact")
    results = [stream.update(y=y) for y in chain.y]
    beliefs = [result[f"x[{t}]"] for t, result in enumerate(results)]
    assert_close(ffgc.Belief([b.mean for b in beliefs], [b.variance for b in beliefs]), filtered, 1e-6)
    assert results[-1].log_evidence == pytest.approx(evidence, rel=1e-9)
    assert "x[0]" not in results[5] and "x" in results[5]
