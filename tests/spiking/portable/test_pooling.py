"""Long vector observations, whose cells a layer of synapses pools."""

import numpy as np
import pytest

import ffgc
from benchmarks.workloads import decoder, recording
from tests.running import lines
from tests.spiking.portable.filters import assert_accurate, compiled, in_float32, network_of, on_other_rows
from tests.streaming_models import over_rows, start

TEXT, DATA = decoder(), recording(60, 30)
SENSORS = over_rows("data z[T]; x[0] ~ N(0, 9)", "{}; filter x[t]; x[t+1] ~ N(x[t], 1)").replace("{}", "BODY")


def sensors(count, noise="eye({n})"):
    return SENSORS.replace("BODY", f"z[t] ~ N(ones({{n}}) * x[t], {noise})".format(n=count))


def readings(count, seed=0):
    random = np.random.default_rng(seed)
    return np.cumsum(random.normal(size=(20, 1)), axis=0) + random.normal(size=(20, count))


def by_name(table):
    return [{f"z[{k}]": cell for k, cell in enumerate(row)} for row in table]


@pytest.fixture(scope="module")
def program():
    return compiled(TEXT, DATA)


@pytest.fixture(scope="module")
def network(program):
    return program._plan.backend.neurons


@pytest.fixture(scope="module")
def twelve():
    return network_of(sensors(12), {"z": readings(12)})


def test_sixty_cells_take_few_neurons_and_other_rows_are_answered(network):
    other = recording(60, 60, seed=1)["z"]
    other[[0, 1, 7, 20, 21, 22]] = np.nan
    assert network.size <= 2500
    assert_accurate(on_other_rows(network, TEXT, DATA, {"z": other}))


def test_the_host_only_encodes_cells_and_float32_is_exact(network):
    assert network.contract.columns == [f"z[{k}]" for k in range(60)]
    inputs = network.contract.encode(by_name(DATA["z"][:4]))
    fired, largest = in_float32(network, inputs)
    assert largest <= network.largest_current <= 2**24
    by_row = fired.reshape(4, network.steps, network.size).sum(axis=1)
    assert (by_row == network.simulate(network.currents(DATA["z"][:4]))).all()


def test_brian2_pools_the_cells_in_synapses(program, network):
    result = program.run()
    assert_accurate(result.to_dataframe()[["mean_error", "variance_error"]].to_numpy())
    assert result.cost.spikes == network.simulate(network.currents(DATA["z"])).sum()
    assert len(program.network["inputs"]) == np.count_nonzero(network.input_weights)


@pytest.mark.parametrize("missing", [[0], [59], range(1, 60), range(59)], ids=str)
def test_a_partly_missing_row_is_flagged(network, missing):
    rows = DATA["z"][:5].copy()
    rows[3, missing] = np.nan
    assert on_other_rows(network, TEXT, DATA, {"z": rows}) == 3


def test_a_partly_missing_row_of_the_sample_is_named():
    rows = DATA["z"].copy()
    rows[3, 7] = np.nan
    with pytest.raises(ffgc.FFGError, match="row 3 lacks only some cells of 'z'"):
        compiled(TEXT, DATA | {"z": rows})


@pytest.mark.parametrize(("count", "in_sample"), [(3, False), pytest.param(5, True, marks=pytest.mark.slow)])
def test_a_few_sensors_keep_gaps_of_their_own(count, in_sample):
    sample, other = readings(count), readings(count, 1)
    sample[4, 0] = np.nan if in_sample else 0
    other[2, 1] = other[5, :2] = np.nan
    text = sensors(count)
    assert_accurate(on_other_rows(network_of(text, {"z": sample}), text, {}, {"z": other}))


@pytest.mark.parametrize("size", [1e5, 1e9, 1e300])
def test_huge_cells_are_flagged_even_if_they_cancel(twelve, size):
    for signs in ([1], [1, -1], [1, 1, -2], [-1] * 12):
        rows = readings(12)[:2]
        rows[1, : len(signs)] = size * np.array(signs)
        fired, _ = in_float32(twelve, twelve.contract.encode(by_name(rows)))
        assert (fired @ twelve.output_weights[-1]).reshape(2, -1).any(axis=1).tolist() == [False, True]


def test_a_cell_may_fire_that_never_did_in_the_sample():
    text, sample, other = sensors(12), readings(12), readings(12, 1)
    sample[:, 3] = 0
    assert_accurate(on_other_rows(network_of(text, {"z": sample}), text, {}, {"z": other}))


def test_a_stream_refuses_a_partly_missing_row_and_resumes(tmp_path):
    text, rows, options = sensors(40), readings(40), {"backend": "snn", "preset": "portable"}
    stream = start(text, {"z": rows}, **options)
    with pytest.warns(ffgc.FFGWarning, match="cells of z are pooled"):
        stream.update(z=rows[0])
    with pytest.raises(ffgc.FFGError, match="lacks only some cells"):
        stream.update(z=[None, *rows[1, 1:]])
    stream.save(tmp_path / "state")
    belief = start(text, {"z": rows}, **options, state=tmp_path / "state").update(z=rows[1])["x[1]"]
    assert (belief.mean, belief.variance) == pytest.approx(
        (belief.exact.mean, belief.exact.variance), abs=0.002
    )


def test_with_every_neuron_silenced_there_is_no_answer():
    with pytest.raises(ffgc.FFGError, match="clock stopped"):
        compiled(sensors(40), {"z": readings(40)[:3]}, lesion=1).run()


@pytest.mark.parametrize("cells", [60, pytest.param(200, marks=pytest.mark.slow)])
def test_fixed_gains_take_at_most_300_neurons(cells):
    data, other = recording(cells, 40), recording(cells, 40, seed=1)["z"]
    network = network_of(TEXT, data, gains="fixed")
    assert network.size <= 300
    assert_accurate(on_other_rows(network, TEXT, data, {"z": other})[2 * 12 :].reshape(-1, 2)[-28:])


FORMS = {
    "200 cells": (decoder(), 200),
    "a flat start": (decoder(prior="Flat(2)"), 30),
    "a named mean": (decoder("m[t] = H @ v[t] + base; z[t] ~ N(m[t], R)"), 30),
    "data that are worked on first": (decoder("2 * (z[t] - base) ~ N(2 * H @ v[t], 4 * R)"), 30),
    "a scale from a column": (decoder("z[t] ~ N(H @ v[t] + base, r[t] * R)", "data r[T]"), 30),
    "an offset from a column": (decoder("z[t] ~ N(H @ v[t] + base * r[t], R)", "data r[T]"), 30),
    "two arrays": (
        decoder(
            "z[t][:15] ~ N(H[:15] @ v[t] + base[:15], R[:15, :15]); "
            "z[t][15:] ~ N(H[15:] @ v[t] + base[15:], R[15:, 15:])"
        ),
        30,
    ),
    "the bin before": (decoder("if t > 0 {; z[t-1] ~ N(H @ v[t] + base, R); }"), 30),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_other_ways_to_write_it(name):
    text, cells = lines(FORMS[name][0]), FORMS[name][1]
    scale = {"r": np.random.default_rng(0).uniform(0.8, 1.2, 40)} if "r[t]" in text else {}
    data, other = recording(cells, 40) | scale, recording(cells, 40, seed=1)["z"]
    other[[5, 9, 10]] = np.nan
    network = network_of(text, data)
    assert network.size <= (5000 if name == "two arrays" else 2500)
    assert_accurate(on_other_rows(network, text, data, {"z": other} | scale))


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1.0), (0.0, 1e-12)])
def test_cells_may_have_any_units(offset, unit):
    data, units = recording(10, 30), unit ** np.linspace(-1, 1, 10)
    data |= {"z": data["z"] * units + offset, "base": data["base"] * units + offset}
    data |= {"H": data["H"] * units[:, None], "R": data["R"] * np.outer(units, units)}
    other = recording(10, 30, seed=1)["z"] * units + offset
    assert_accurate(on_other_rows(network_of(TEXT, data), TEXT, data, {"z": other}))


def test_one_bin_with_no_loop_takes_its_matrices_from_a_file(tmp_path):
    data = recording(300, 1)
    np.savez(tmp_path / "tuning.npz", **data)
    files = "".join(f'data {name}[n] from "tuning.npz"\n' for name in ("H", "R", "base"))
    body = f"data z = {data['z'][0].tolist()}; v ~ Flat(2); z ~ N(H @ v + base, R); infer v"
    (tmp_path / "bin.ffg").write_text(files + lines(body))
    result = ffgc.compile(ffgc.load(tmp_path / "bin.ffg"), preset="portable").run()
    assert np.abs(result.to_dataframe()[["mean_error", "variance_error"]].to_numpy()).max() < 0.01
