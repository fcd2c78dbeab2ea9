"""Models that once gave different answers, or had very different costs, by different routes."""

import csv
from pathlib import Path

import numpy as np
import pytest

import ffgc
from tests.running import QUICKEST, exact, plan

CASES = Path(__file__).parent / "cases"


def load(name):
    return ffgc.load(CASES / name / "model.ffg", data=CASES / name / "data.csv")


@pytest.mark.parametrize(
    "offset", ["sqrt(u[t]^2)", "abs(u[t])", "(u[t]^4)^0.25", "(u[t] + max(u[t], 0)) / 2", "1 / sqrt(u[t]^-2)"]
)
def test_the_portable_preset_refuses_an_absolute_value_in_any_disguise(offset):
    folder = CASES / "disguised_abs"
    text = (folder / "model.ffg").read_text(encoding="utf-8").replace("sqrt(u[t]^2)", offset)
    with pytest.raises(ffgc.FFGError, match="can only add cells") as caught:
        ffgc.compile(ffgc.parse(text, folder / "data.csv"), preset="portable")
    assert caught.value.span.line == 5


def test_a_stream_keeps_its_digits_at_a_large_offset():
    stream = ffgc.stream(load("large_offset"), backend="exact")
    with (CASES / "large_offset" / "data.csv").open(encoding="utf-8") as file:
        rows = [
            {name: float(cell.replace("NA", "nan")) for name, cell in row.items()}
            for row in csv.DictReader(file)
        ]
    beliefs = [belief for row in rows for belief in stream.update(row).values()]
    assert len(beliefs) == 10
    assert all(abs(belief.mean - 1e9) < 0.002 * belief.sd + 1e-6 for belief in beliefs)


def test_the_units_of_one_chain_do_not_hide_the_residuals_of_another():
    result = ffgc.compile(load("mixed_units"), backend="exact").run()
    assert result.to_dict()["residuals"]["y[15]"]["value"] == pytest.approx(56.427, abs=1e-3)
    assert any("y[15]" in warning for warning in result.warnings)


def test_a_long_sum_is_exact():
    total = ffgc.compile(load("yearly_total"), backend="exact").run()["total"]
    assert (total.mean, total.variance) == pytest.approx((-1079.9731, 8242606.44), rel=1e-7)


@pytest.mark.slow
def test_a_long_sum_runs_on_spikes():
    total = ffgc.compile(load("yearly_total"), target=QUICKEST).run()["total"]
    assert abs(total.mean + 1079.9731) < 0.02 * total.sd
    assert total.variance == pytest.approx(8242606.44, rel=0.01)


def test_crossed_effects_are_fitted_by_the_filter_in_few_stages():
    model = load("crossed_effects")
    estimates = {name: estimate.value for name, estimate in ffgc.fit(model).parameters.items()}
    assert estimates == pytest.approx(
        {"user_var": 1.0456, "item_var": 0.39405, "noise_var": 0.99898}, rel=2e-4
    )
    solved = ffgc.compile(model, backend="exact")._plan.exact
    assert not solved.left and sum(len(part.kalman().plan.sequence) for part in solved.passes) < 60


def test_an_unconstrained_part_leaves_the_rest_to_the_filter():
    chain = "data y[T]; x[0] ~ N([0, 0], eye(2)); for t in range(T) {; y[t] ~ N(x[t][0], 1); "
    chain += "x[t+1] ~ N([[1, 1], [0, 1]] @ x[t], eye(2)); }"
    both, data = chain + "; spare ~ Flat(); other ~ N(spare, 1)", {"y": np.sin(np.arange(200.0))}
    assert [len(part.table) for part in plan(both, data, backend="exact").exact.left] == [1]
    found = exact(both, data)
    assert found["other"].mean is None
    assert found["x"].mean == pytest.approx(exact(chain, data)["x"].mean, rel=1e-12)
