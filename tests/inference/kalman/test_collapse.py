"""Long observations in the Kalman filter, against the same filter with every constraint kept."""

import numpy as np
import pytest

from benchmarks.workloads import decoder, recording
from ffgc.inference.kalman import stages
from tests.running import exact, plan

CELLS, BINS = 24, 30
NAMED = "m[t] = H @ v[t] + base; z[t] ~ N(m[t], R)"


def with_gaps(data):
    data["z"][2:8, 3] = data["z"][8:14, 5] = data["z"][15] = data["z"][17, ::2] = np.nan


def in_other_units(data):
    units = 1e9 ** np.linspace(-1, 1, CELLS)
    data |= {"z": (data["z"] + 1e4) * units, "base": (data["base"] + 1e4) * units}
    data |= {"H": data["H"] * units[:, None], "R": data["R"] * np.outer(units, units)}


def seeing_one_direction(data):
    data |= {"H": np.outer(data["H"][:, 0], [1, 1 / 3]), "A": np.array([[0.9, 0.3], [0, 0.7]])}


CASES = {
    "a filter": (decoder(), None),
    "a smoother": (decoder().replace("filter v[t]", "") + "infer v", None),
    "a flat start": (decoder(prior="Flat(2)"), None),
    "a named mean": (decoder(NAMED), None),
    "a named mean that is asked for": (decoder(f"{NAMED}; filter m[t]"), None),
    "a shared fluctuation": (decoder("u[t] ~ N(1, 0.2); z[t] ~ N(H @ v[t] + base * u[t], R)"), None),
    "dynamics that change": (decoder().replace("v[t], Q", "v[t] / (1 + t / 9), (1 + t) * Q"), None),
    "gaps": (decoder(), with_gaps),
    "other units": (decoder(), in_other_units),
    "a direction that only the dynamics show": (decoder(prior="Flat(2)"), seeing_one_direction),
}


def collapsed_stages(text, data):
    passes = plan(text, data, backend="exact").exact.passes.values()
    return sum(len(batch.stages) for filtered in passes for batch in filtered.batches if batch.collapse)


def numbers(result):
    table, evidence = result.to_dataframe(), result.restricted_log_evidence or result.log_evidence
    residuals = result.residuals.to_dataframe()["value"]
    return np.concatenate([table["mean"], table["variance"], residuals, [evidence]])


@pytest.mark.filterwarnings("ignore:.*unconstrained")
@pytest.mark.parametrize("name", CASES)
def test_answers_evidence_and_residuals_are_those_of_every_cell(name, monkeypatch):
    (text, change), data = CASES[name], recording(CELLS, BINS)
    if change:
        change(data)
    assert collapsed_stages(text, data) >= BINS - 4
    found = numbers(exact(text, data))
    monkeypatch.setattr(stages, "_REPEATS", 10 * BINS)
    assert collapsed_stages(text, data) == 0
    assert found == pytest.approx(numbers(exact(text, data)), rel=1e-8, abs=1e-8, nan_ok=True)


def test_a_cell_with_no_noise_is_met_exactly():
    data = recording(CELLS, 6)
    data["R"][0] = data["R"][:, 0] = 0
    mean = exact(decoder(), data)["v[5]"].mean
    assert data["H"][0] @ mean + data["base"][0] == pytest.approx(data["z"][5, 0], abs=1e-9)


def test_samples_follow_the_smoothed_belief():
    result = exact(CASES["a smoother"][0], recording(CELLS, 8))
    draws, belief = result.sample(20_000)["v[4]"], result["v[4]"]
    assert draws.mean(axis=0) == pytest.approx(belief.mean, abs=0.1)
    assert np.cov(draws.T) == pytest.approx(belief.covariance, abs=0.3)


@pytest.mark.filterwarnings("ignore:.*contradict")
def test_a_long_recording_stays_with_the_filter_and_one_wild_cell_is_named():
    data = recording(200, 5000)
    data["z"] = np.random.default_rng(0).multivariate_normal(data["base"], data["R"], 5000)
    data["z"][4321, 77] += 12 * data["R"][77, 77] ** 0.5
    assert collapsed_stages(decoder(), data) == 5000
    assert any("z[4321][77]" in text for text in exact(decoder(), data).warnings)
