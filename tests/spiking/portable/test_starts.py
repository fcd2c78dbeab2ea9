"""Flat and very wide starts, and first rows that lack something."""

import re

import numpy as np
import pytest

import ffgc
from tests.running import lines
from tests.spiking.portable.filters import assert_accurate, compiled, in_float32, network_of, on_other_rows
from tests.streaming_models import MODELS, over_rows, start

R, Z = "data r[T]", "data z[T]"
MOVE = "x[t+1] ~ N([[1, 1], [0, 1]] @ x[t], 0.01 * [[1/3, 1/2], [1/2, 1]])"
WALK = "x[t+1] ~ N(x[t], 0.5)"


def level(prior, r="1", data="", step=WALK):
    return over_rows(f"data y[T]; {data}; x[0] ~ {prior}", f"y[t] ~ N(x[t], {r}); filter x[t]; {step}")


def tracker(prior):
    return over_rows(f"data y[T]; x[0] ~ {prior}", f"y[t] ~ N(x[t][0], 1); filter x[t]; {MOVE}")


def delayed(prior, rows=2, step=WALK):
    body = f"y[t] ~ N(x[t], 2); if t >= {rows} {{; z[t] ~ N(x[t-{rows}], r[t]); }}; filter x[t]; {step}"
    return over_rows(f"data y[T]; {Z}; {R}; x[0] ~ {prior}", body)


def walk(text, seed, centre=0.0, count=40):
    random = np.random.default_rng(seed)
    y, z = centre + np.cumsum(random.normal(0, 0.4, count)) + random.normal(size=(2, count))
    y[6:][random.random(count - 6) < 0.2] = np.nan
    data = {"y": y, "z": z, "r": random.uniform(0.5, 2, count), "u": random.normal(0, 0.3, count)}
    return {name: values for name, values in data.items() if f"data {name}[" in text}


FORECAST = "if t > 0 {; x[t] ~ N(x[t-1], 1); }; filter x[t] as ahead[t]; y[t] ~ N(x[t], 1); filter x[t]"
# Each with the centre of its readings.
QUICK = {
    "flat": (level("Flat()"), 1e9),
    "far from a wide prior": (level("N(0, 1e5)"), 1e5),
    "a forecast from a wide prior": (over_rows("data y[T]; x[0] ~ N(5, 1e10)", FORECAST), 1e5),
    "flat in every row": (
        over_rows(
            f"{Z}; data y[T]; {R}", "s[t] ~ Flat(); z[t] ~ N(s[t], r[t]); y[t] ~ N(s[t], 2); filter s[t]"
        ),
        50,
    ),
}
SLOW = {
    "as wide as a float": (level("N(0, 1e300)"), 0),
    "flat, with variances from a column": (level("Flat()", "r[t]", R), 0),
    "wide, with deviations from a column": (level("N(0, 1e8)", "sd=r[t]", R), 1e4),
    "wide about the first reading": (level("N(y[0], 1e9)"), 1e6),
    "flat, with no noise in the state": (level("Flat()", step="x[t+1] = x[t]"), 0),
    "flat, with a push": (level("Flat()", data="data u[T]", step="x[t+1] ~ N(0.9 * x[t] + u[t], 1)"), 0),
    "a forecast from a flat start": (over_rows("data y[T]; x[0] ~ Flat()", FORECAST), 1e6),
    "a flat trend": (MODELS["flat trend"], 1e6),
    "a wide and correlated tracker": (tracker("N([0, 3], 1e8 * [[1, 0.9], [0.9, 1]])"), 0),
    "a wide tracker that steps first": (
        over_rows(
            "data y[T]; x[0] ~ N([0, 0], 1e8 * [[1, 0.5], [0.5, 1]])",
            "if t > 0 {; x[t] ~ N([[1, 1], [0, 1]] @ x[t-1], 0.1 * eye(2)); }; "
            "y[t] ~ N(x[t][0], 1); filter x[t]",
        ),
        1e4,
    ),
    "a flat level and a wide slope": (
        over_rows(
            "data y[T]; x[0] ~ Flat(); s[0] ~ N(0, 1e7)",
            "y[t] ~ N(x[t], 1); filter x[t], s[t]; x[t+1] ~ N(x[t] + s[t], 0.1); s[t+1] ~ N(s[t], 0.1)",
        ),
        0,
    ),
    "two flat lags": (
        over_rows(
            "data y[T]; x[0] ~ Flat(); x[1] ~ Flat()",
            "x[t] ~ N(0.5 * x[t-1] + 0.2 * x[t-2], 1); y[t] ~ N(x[t], 1); filter x[t]",
            "2, T",
        ),
        0,
    ),
    "a flat part that no answer needs": (
        over_rows(
            "data y[T]; x[0] ~ Flat(2)",
            "s[t] = sum(x[t]); y[t] ~ N(s[t], 1); filter s[t]; x[t+1] ~ N(x[t], eye(2))",
        ),
        0,
    ),
    "a late sensor": (delayed("N(1e6, 10)"), 1e6),
    "a late sensor and a flat start": (delayed("Flat()", 1), 1e6),
    "a late answer": (
        level("N(100, 5)", step=f"if t >= 2 {{; filter x[t-2] as late[t-2]; }}; {WALK}"),
        100,
    ),
    "priors for two lags": (
        over_rows(
            "data y[T]; x[0] ~ N(0, 4); x[1] ~ N(1, 3)",
            "if t >= 2 {; x[t] ~ N(0.5 * x[t-1] + 0.2 * x[t-2], 1); }; y[t] ~ N(x[t], 1); filter x[t]",
        ),
        0,
    ),
    "a noise that changes early on": (MODELS["late change"], 0),
    "a noise that changes at a round number": (
        level("N(0, 9)", step=f"if t < 3 {{; x[t+1] ~ N(x[t], 2); }} else {{; {WALK}; }}"),
        0,
    ),
}


@pytest.mark.parametrize(
    ("text", "centre"),
    [
        pytest.param(*case, id=name, marks=[pytest.mark.slow] * (name in SLOW))
        for name, case in (QUICK | SLOW).items()
    ],
)
def test_the_network_answers_rows_that_it_never_saw(text, centre):
    assert_accurate(on_other_rows(network_of(text, walk(text, 0, centre)), text, {}, walk(text, 1, centre)))


@pytest.fixture(scope="module")
def flat_trend():
    text = MODELS["flat trend"]
    return text, compiled(text, walk(text, 0, count=12))


def test_a_run_leaves_unconstrained_what_the_first_reading_cannot_show(flat_trend):
    with pytest.warns(ffgc.FFGWarning, match=r"x\[0\]\[1\].*unconstrained"):
        result = flat_trend[1].run()
    found = result.to_dict()
    assert found["marginals"]["x[0][1]"]["mean"] is None and found["variances_from_spikes"]
    assert result["x[1]"].covariance == pytest.approx(np.array([[1, 1], [1, 2.1]]), rel=0.005)


@pytest.mark.parametrize("row", [0, 1])
def test_a_missing_first_reading_is_announced_and_flagged(flat_trend, row):
    text, backend, data = flat_trend[0], flat_trend[1]._plan.backend, walk(flat_trend[0], 1, count=12)
    data["y"][row] = np.nan
    assert any("first 2 rows must have" in line for line in backend.summary())
    assert on_other_rows(backend.neurons, text, {}, data) == row
    with pytest.raises(ffgc.FFGError, match=f"row {row} needs its reading of 'y'.* flat or very wide"):
        compiled(text, data)


def test_a_file_marks_what_is_unconstrained_and_float32_is_enough(flat_trend, tmp_path):
    flat_trend[1].export(tmp_path / "trend.nir")
    network, contract = flat_trend[1]._plan.backend.neurons, ffgc.read_contract(tmp_path / "trend.nir")
    fired, largest = in_float32(network, contract.encode([{"y": 1.0}, {"y": 1.5}]))
    beliefs = contract.decode(fired @ network.output_weights.T.astype(np.float32))["x"]
    assert largest <= network.largest_current <= 2**24
    assert beliefs.mean == pytest.approx(np.array([[1, np.nan], [1.5, 0.5]]), abs=0.01, nan_ok=True)
    assert beliefs.variance == pytest.approx(np.array([[1, np.nan], [1, 2.1]]), rel=0.005, nan_ok=True)


def test_a_stream_waits_for_its_first_reading_and_resumes(tmp_path):
    text, options = level("Flat()"), {"backend": "snn", "preset": "portable"}
    with pytest.warns(ffgc.FFGWarning, match="first row must have"):
        stream = start(text, walk(text, 0), **options)
        with pytest.raises(ffgc.FFGError, match="needs its reading"):
            stream.update(y=None)
        assert stream.update(y=2.0)["x[0]"].variance == pytest.approx(1, rel=0.005)
    stream.save(tmp_path / "state")
    belief = start(text, walk(text, 0), **options, state=tmp_path / "state").update(y=3.0)["x[1]"]
    assert (belief.mean, belief.variance) == pytest.approx((2.6, 0.6), rel=0.005)


def test_a_model_with_no_loop_may_have_a_flat_prior():
    text = lines("data a = 1001; data b = 1004; x ~ Flat(); a ~ N(x, 1); b ~ N(x, 2); infer x")
    belief = compiled(text, {}).run()["x"]
    assert belief.mean == pytest.approx(1002, abs=0.005) and belief.variance == pytest.approx(
        2 / 3, rel=0.005
    )


def test_fixed_gains_start_from_the_first_reading():
    text = level("Flat()")
    data = walk(text, 0, 1e6, 8)
    with pytest.warns(ffgc.FFGWarning, match="gains are fixed"):
        assert compiled(text, data, gains="fixed").run()["x[0]"].mean == pytest.approx(data["y"][0], abs=0.01)


@pytest.mark.slow
def test_a_late_sensor_has_the_known_answer():
    text = delayed("N(0, 10)").replace("r[t]", "0.1").replace(R, "")
    data = {"y": [0.3, 0.9, 0.7, 1.6, 2.1, 1.8], "z": [None, None, 0.4, None, None, 1.5]}
    belief = compiled(text, data).run()["x[5]"]
    assert (belief.mean, belief.variance) == pytest.approx((1.65422, 0.64607), abs=0.003)


@pytest.mark.slow
def test_a_sensor_with_a_fixed_bias_fits():
    text = over_rows(
        f"data y[T]; {Z}; x[0] ~ N([20, 0], diag([100, 4]))",
        "y[t] ~ N(x[t][0], 1); z[t] ~ N(sum(x[t]), 0.25); filter x[t]; x[t+1] ~ N(x[t], diag([0.1, 0]))",
    )
    sample, other = (walk(text, seed, 20, 60) for seed in (0, 1))
    assert_accurate(on_other_rows(network_of(text, sample), text, {}, other))


@pytest.mark.parametrize(
    "text",
    [
        level("N(0, 9)"),
        *(pytest.param(tracker(f"N([0, 0], {v} * eye(2))"), marks=pytest.mark.slow) for v in (1, 100, 1e4)),
    ],
    ids=["level", "narrow tracker", "wider tracker", "wide tracker"],
)
def test_the_gaps_that_the_summary_promises_hold_from_the_first_row(text):
    sample = {"y": 0.3 * np.arange(40) + np.random.default_rng(0).normal(size=40)}
    backend = compiled(text, sample)._plan.backend
    early, *later = map(int, re.findall(r"(?:gaps|and) of (\d+)", "".join(backend.summary())))
    first = backend.design.needed_rows
    for row, length in [*((first + k, early) for k in range(5)), (20, [early, *later][-1])]:
        y = sample["y"].copy()
        y[row : row + length] = np.nan
        assert_accurate(on_other_rows(backend.neurons, text, {}, {"y": y}), 0.006)


def test_a_compile_reports_its_progress():
    text, told = level("N(0, 1e9)"), []
    model = ffgc.parse(text, walk(text, 0))
    ffgc.compile(model, preset="portable", progress=lambda _, done: told.append(done))
    assert len(told) > 2 and told == sorted(told) and 0 <= told[0] < told[-1] < 1
