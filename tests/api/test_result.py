import csv

import numpy as np
import pandas
import pytest

import ffgc
from ffgc.views.records import answers_csv
from tests.running import exact, spiking

MEAN = "data y[T]; x ~ Flat(); for t in range(T) {; y[t] ~ N(x, 2); }"


@pytest.mark.parametrize(
    "data",
    [
        {"y": [1, None, 5]},
        {"y": np.array([1, np.nan, 5])},
        {"y": np.ma.masked_equal([1, -1, 5], -1)},
        {"y": pandas.Series([1, pandas.NA, 5], index=[9, 4, 2], dtype="Int64")},
        pandas.DataFrame({"y": [1, np.nan, 5], "note": list("abc")}),
    ],
    ids=["list", "array", "masked", "series", "frame"],
)
def test_data_from_python(data):
    belief = exact(MEAN, data)["x"]
    assert (belief.mean, belief.variance, belief.sd) == (3, 1, 1)


def test_compile_can_bind_other_data_and_constants(models):
    model = ffgc.load(models / "nile.ffg")
    other = ffgc.compile(model, backend="exact", data={"y": [3]}, set={"noise_var": 1}).run()
    assert (other["level[0]"].mean, other["level[0]"].variance) == pytest.approx((3, 1))
    assert len(ffgc.compile(model, backend="exact").run()) == 100


def test_an_indexed_name_gives_arrays_in_the_order_of_its_indices():
    result = spiking("for k in range(12, 0, -3) {; x[k] ~ N([k, -k], [[2, 1], [1, 2]]); }")
    belief = result["x"]
    assert belief.index.tolist() == [3, 6, 9, 12]
    assert belief.mean == pytest.approx(np.outer(belief.index, [1, -1]))
    assert belief.covariance.shape == belief.exact.covariance.shape == (4, 2, 2)
    assert result["x[6]"].covariance == pytest.approx(np.array([[2, 1], [1, 2]]))
    assert result.to_dataframe().loc["x[6][1]", "mean"] == result["x[6][1]"].mean == belief.mean[1, 1]


def test_the_graph_is_a_networkx_graph(models):
    graph = ffgc.load(models / "sensor_fusion.ffg").graph
    assert graph.number_of_edges() == graph.number_of_nodes() - 1 > 4


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: exact("level ~ N(0, 1)")["levle"], "did you mean 'level'"),
        (lambda: exact("x ~ N(0, 1)", neuron=5), "did you mean 'neurons'"),
        (lambda: exact("x ~ N(0, 1)", seed=1.5), "whole number"),
        (lambda: exact("x ~ N(0, 1)").spikes, "record=True"),
        (lambda: exact(MEAN), "no values were given for 'y'"),
        (lambda: exact(MEAN, {"Y": [1]}), "did you mean 'y'"),
        (lambda: exact(MEAN, {"y": []}), "no rows"),
        (lambda: exact(MEAN, {"y": [1, np.inf]}), "y"),
        (lambda: exact(MEAN, [1, 2]), "cannot be a list"),
        (lambda: ffgc.load(None), "takes a path"),
        (lambda: exact("x ~ N(0, 1)", set=["q=2"]), "set cannot be a list"),
        (lambda: ffgc.compile(ffgc.parse("x ~ N(0, 1)")).run(progress=True), "must be a function"),
        (lambda: ffgc.compile(ffgc.parse("x ~ N(0, 1)")).run(record=3), "record cannot be 3"),
        (lambda: ffgc.compile("x ~ N(0, 1)"), "ffgc.parse"),
        (lambda: ffgc.compile(ffgc.parse("x ~ N(0, 1)"), backend="exact").network, "no network"),
    ],
)
def test_a_callers_slip_is_an_ffgerror(call, complaint):
    with pytest.raises(ffgc.FFGError, match=complaint):
        call()


def test_cautions_are_python_warnings():
    with pytest.warns(ffgc.FFGWarning, match="x .* is unconstrained"):
        exact("x ~ Flat()")


def test_arrays_of_ragged_and_mixed_names():
    result = exact("x[0] ~ N([1, 2], eye(2)); x[2] ~ N([3, 4, 5], 2 * eye(3)); x2 ~ N(0, 1); y[1] ~ N(7, 1)")
    np.testing.assert_allclose(result["x"].mean, [[1, 2, np.nan], [3, 4, 5]])
    assert result["x"].covariance[1] == pytest.approx(2 * np.eye(3)) and result["x"].index.tolist() == [0, 2]
    assert np.isnan(result["x"].covariance[0, 2]).all() and result["y"].covariance is None
    assert "x[2]" in result and not any(name in result for name in ("x[1]", "x[", "", 3, "z"))


NAMED = "data team[n] names J; data y[n]; for j in range(J) {; a[j] ~ N(0, 1); }; "
NAMED += "for i in range(n) {; y[i] ~ N(a[team[i]], 1); }"


def test_labels_reach_every_output(cli, models):
    result = ffgc.compile(ffgc.load(models / "nile.ffg"), backend="exact").run()
    assert result["level[1]"].label == result.to_dict()["marginals"]["level[1]"]["label"] == "1872"
    assert (
        result["level"].labels == result.to_dataframe()["label"].tolist() == list(map(str, range(1871, 1971)))
    )
    assert repr(result).split()[:6] == ["variable", "year", "mean", "variance", "level[0]", "1871"]
    header, first, *_ = cli("run", models / "nile.ffg", "--backend", "exact", "--format", "csv").out.split()
    assert header == "variable,mean,variance,label" and first.endswith(",1871")


def test_labels_stay_text():
    result = exact(NAMED, {"team": ["=1+1", "<b>Owls", "-5 x", "a\x1b[2J"], "y": [1, 2, 3, 4]})
    cells = [row[-1] for row in csv.reader(answers_csv(result._answers).splitlines())]
    assert cells == ["label", "'=1+1", "<b>Owls", "'-5 x", "a\\x1b[2J"]
    assert "\x1b" not in repr(result) and result["a"].labels[0] == "=1+1"
    page = result._repr_html_()
    assert "&lt;b&gt;Owls" in page and "<b>" not in page and '<img src="data:image/png' in page
