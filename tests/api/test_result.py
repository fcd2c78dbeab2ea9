import numpy as np
import pandas
import pytest

import ffgc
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
