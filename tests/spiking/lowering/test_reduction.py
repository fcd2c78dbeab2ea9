"""Vector observations that are longer than what they observe."""

import numpy as np
import pytest

import ffgc
from benchmarks.workloads import decoder, recording
from ffgc.spiking import Circuit
from tests.running import by_messages, exact, lines, plan, spiking, worst
from tests.streaming_models import rows_of

PLAIN = "z[t] ~ N(H @ v[t] + base, R)"
# Each with the number of its equality circuits in a bin.
FORMS = {
    "plain": ("", PLAIN, 2),
    "a named mean": ("", "m[t] = H @ v[t] + base; z[t] ~ N(m[t], R)", 2),
    "a named mean that is asked for": ("", "m[t] = H @ v[t]; z[t] ~ N(2 * m[t] + base, R); filter m[t]", 4),
    "one variance for all": ("", "z[t] ~ N(H @ v[t] + base, (1 + t / 9) * eye(len(base)))", 2),
    "data that are worked on first": ("", "z[t] - base ~ N(H @ v[t], R)", 2),
    "one component": ("", "z[t] ~ N(H[:, 0] * v[t][1] + base, R)", 1),
    "a shared fluctuation": ("", "u[t] ~ N(1, 0.2); z[t] ~ N(H @ v[t] + base * u[t], R)", 3),
    "a loop": ("u ~ N(1, 0.2)", "z[t] ~ N(H @ v[t] + base * u, R)", 6),
}


def circuits(text, data):
    return np.count_nonzero(plan(text, data).backend.design.program.kinds == Circuit.EQUALITY)


@pytest.mark.parametrize("name", FORMS)
def test_the_circuits_do_not_grow_with_the_cells_and_the_answers_are_right(name):
    before, observation, most = FORMS[name]
    text, few, many = decoder(observation, before), recording(8, 6), recording(40, 6)
    assert circuits(text, few) == circuits(text, many) <= 6 * most
    assert max(worst(spiking(text, many))) < 0.02


def test_evidence_and_residuals_are_those_of_every_cell():
    data = recording(12, 5)
    result, covariance = spiking(decoder(), data), 50 * np.eye(2)
    mean, evidence = np.zeros(2), 0.0
    for z in data["z"]:
        surprise, total = (
            z - data["H"] @ mean - data["base"],
            data["H"] @ covariance @ data["H"].T + data["R"],
        )
        evidence -= (
            surprise @ np.linalg.solve(total, surprise) + np.linalg.slogdet(2 * np.pi * total)[1]
        ) / 2
        gain = covariance @ data["H"].T @ np.linalg.inv(total)
        mean, covariance = data["A"] @ (mean + gain @ surprise), covariance - gain @ data["H"] @ covariance
        covariance = data["A"] @ covariance @ data["A"].T + data["Q"]
    assert result.log_evidence == pytest.approx(evidence)
    assert by_messages(decoder(), data).log_evidence == pytest.approx(evidence)
    assert len(result.residuals) == 12 * 5


def test_rows_with_any_gaps_are_right_in_a_batch_and_in_a_stream():
    data = recording(20, 8)
    data["z"][1, 3] = data["z"][2] = data["z"][3, 1:] = data["z"][4, 2:] = data["z"][6, ::2] = np.nan
    assert max(worst(spiking(decoder(), data))) < 0.02
    stream = ffgc.stream(ffgc.parse(lines(decoder()), data), backend="snn", target="numpy")
    for cells in rows_of({"z": data["z"]}):
        result = stream.update(**cells)
        assert max(worst(result)) < 0.02 and result.cost.spikes < 40_000


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1.0), (0.0, 1e-12)])
def test_cells_may_have_any_units(offset, unit):
    data, units = recording(10, 4), unit ** np.linspace(-1, 1, 10)
    data |= {"z": data["z"] * units + offset, "base": data["base"] * units + offset}
    data |= {"H": data["H"] * units[:, None], "R": data["R"] * np.outer(units, units)}
    assert max(worst(spiking(decoder(), data))) < 0.02


def test_a_cell_with_no_noise_stays_exact():
    data = recording(10, 4)
    data["R"][0] = data["R"][:, 0] = 0
    found, right = spiking(decoder(), data)["v[3]"], exact(decoder(), data)["v[3]"]
    assert data["H"][0] @ found.mean + data["base"][0] == pytest.approx(data["z"][3, 0], abs=1e-9)
    assert found.covariance == pytest.approx(right.covariance, rel=0.02)


def test_separate_observations_still_meet_on_spikes():
    apart = "for c in range(len(base)) {; z[t][c] ~ N(H[c] @ v[t] + base[c], R[c, c]); }"
    assert circuits(decoder(apart), recording(10, 3)) >= 10 * 3
