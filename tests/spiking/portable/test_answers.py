import json

import numpy as np
import pytest

import ffgc
from tests.running import lines
from tests.spiking.portable.filters import (
    FILTERS,
    FIRST_ROWS,
    NILE,
    assert_accurate,
    compiled,
    errors_against,
    level,
    network_of,
    nile_rows,
)
from tests.streaming_models import columns, rows_of, start

PORTABLE = {"backend": "snn", "preset": "portable"}
QUICK = (
    "counter ahead",
    "components and slices",
    "uneven times",
    "known start",
    "a const from the first row",
)


def errors(result):
    return result.to_dataframe()[["mean_error", "variance_error"]].to_numpy()


def slow_unless_quick(names):
    return [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", slow_unless_quick(FILTERS))
def test_filters_match_the_exact_ones(name):
    assert_accurate(errors(compiled(FILTERS[name], columns(FILTERS[name], 16)).run()))


def test_a_model_with_no_loop_is_one_row(cli, models):
    found = json.loads(
        cli("run", models / "sensor_fusion.ffg", "--preset", "portable", "--format", "json").out
    )
    variance = 1 / (1 / 9 + 1 + 4)
    mean = variance * (19 / 9 + 21.3 + 4 * 20.4)
    assert found["marginals"]["temperature"]["mean"] == pytest.approx(mean, abs=0.005 * variance**0.5)
    assert found["marginals"]["temperature"]["variance"] == pytest.approx(variance, rel=0.005)
    assert found["variances_from_spikes"] and found["network"]["windows"] == 1


def test_a_short_sample_of_a_model_with_a_drift_is_enough(models):
    assert_accurate(errors(ffgc.compile(ffgc.load(models / "car_tracking.ffg"), preset="portable").run()))


def test_covariances_come_from_spikes_too():
    text = lines("data y = [1, missing]; x ~ N([0, 0], [[2, -1], [-1, 3]]); y ~ N(x, eye(2)); infer x")
    belief = compiled(text, {}).run()["x"]
    assert belief.covariance == pytest.approx(np.array([[2, -1], [-1, 8]]) / 3, abs=0.01)


@pytest.mark.parametrize("count", [400, pytest.param(20_000, marks=pytest.mark.slow)])
def test_one_network_answers_rows_gaps_and_variances_that_it_never_saw(count):
    network, unseen = network_of(NILE, nile_rows(100, 0)), nile_rows(count, 1, rough=True)
    for row in range(5, count):  # No gap is longer than the network was sized for.
        if np.isnan(unseen["y"][row - 5 : row + 1]).all():
            unseen["y"][row] = 900
    fired = network.simulate(network.currents(np.column_stack(list(unseen.values()))))
    mean, variance, overflow = network.contract.values(fired @ network.output_weights.T.astype(float)).T
    exact = ffgc.compile(ffgc.parse(NILE, unseen), backend="exact").run()
    found = errors_against(exact, "x", ffgc.spiking.portable.BeliefSeries(mean, variance)).T
    assert not overflow.any() and network.size <= 1000 and fired.sum() / count < 200
    assert_accurate(found[: count // 2])
    assert_accurate(found[count // 2 :])


@pytest.mark.parametrize("name", slow_unless_quick(FIRST_ROWS))
def test_cells_of_the_first_rows_come_from_the_run_and_not_from_the_sample(name):
    text = FIRST_ROWS[name]
    spiking, exact = (start(text, columns(text, 16), **o) for o in (PORTABLE, {}))
    found = []
    for cells in rows_of(columns(text, 12, seed=1)):
        ours, right = spiking.update(**cells), exact.update(**cells)
        for label, belief in right.items():
            found += [(ours[label].mean - belief.mean) / np.sqrt(belief.variance)]
            found += [ours[label].variance / belief.variance - 1]
    assert_accurate(np.ravel(found))


def test_a_first_cell_that_later_rows_need_cannot_be_missing():
    text = FIRST_ROWS["a const from the first row"]
    with pytest.raises(ffgc.FFGError, match="missing"):
        start(text, columns(text, 8), **PORTABLE).update(y=None)


def test_the_tolerance_sets_the_size():
    rough, fine = (compiled(level(), tolerance=tolerance).run() for tolerance in (0.03, 0.0005))
    assert rough.cost.neuron_updates < fine.cost.neuron_updates / 2
    assert_accurate(errors(rough), 0.03)
    assert_accurate(errors(fine), 0.0005)


@pytest.mark.parametrize(("centre", "unit"), [(1e9, 1), (0, 1e-15)])
def test_units_do_not_matter(centre, unit):
    text = level(prior=f"{centre}, {9 * unit**2}", r=unit**2, q=unit**2)
    assert_accurate(errors(compiled(text, {"y": centre + unit * columns(text, 8)["y"]}).run()))


def test_fixed_gains_are_small_and_say_what_they_cost():
    data = nile_rows(60, 0)
    data["y"][30:32] = np.nan
    result = compiled(NILE, data, gains="fixed").run()
    ahead = (1469.1 + np.sqrt(1469.1**2 + 4 * 1469.1 * 15099)) / 2
    gain, mean = ahead / (ahead + 15099), 1000.0
    for row, y in enumerate(data["y"]):
        mean += 0 if np.isnan(y) else gain * (y - mean)
        assert result[f"x[{row}]"].mean == pytest.approx(mean, abs=0.3)
        assert result[f"x[{row}]"].variance == pytest.approx(gain * 15099, rel=1e-5)
    (warning,) = [text for text in result.warnings if "not from spikes" in text]
    assert "at the start" in warning and "after gaps" in warning
    assert result.to_dict()["variances_from_spikes"] is False and "not from spikes" in str(result)
    assert result.cost.neurons < network_of(NILE, data).size / 6


def test_the_network_is_one_group_and_its_synapses_and_runs_again():
    import brian2

    program = compiled(level(), {"y": [1, None, 2]})
    kinds = {type(part): part for part in program.network.objects}
    assert len(program.network.objects) == 2 and kinds.keys() == {brian2.NeuronGroup, brian2.Synapses}
    program.network.add(monitor := brian2.SpikeMonitor(kinds[brian2.NeuronGroup]))
    first = program.run(record=[1])
    assert monitor.num_spikes == first.cost.spikes
    assert first.cost.synaptic_events == sum(
        np.count_nonzero(kinds[brian2.Synapses].i[:] == neuron) for neuron in monitor.i[:]
    )
    assert (
        len(first.spikes[1].populations["y: a gap"].times)
        and not first.spikes[1].populations["y: the gain"].counts.any()
    )
    assert program.run()["x[2]"].mean == first["x[2]"].mean
    kinds[brian2.Synapses].weight[:] = np.zeros(first.cost.synapses)
    with pytest.raises(ffgc.FFGError, match="clock stopped in row 0"):
        program.run()


def test_a_stream_gives_the_batch_answers_and_resumes_after_a_bad_row(tmp_path):
    text = FILTERS["components and slices"]
    data = columns(text, 6)
    batch, stream = compiled(text, data).run(), start(text, data, **PORTABLE)
    for row, cells in enumerate(rows_of(data)):
        if row == 2:
            with pytest.raises(ffgc.FFGError, match="row 2: overflow"):
                stream.update(y=1e30, z=0)
        if row == 4:
            stream.save(tmp_path / "state")
            stream = start(text, data, **PORTABLE, state=tmp_path / "state")
        found, label = stream.update(**cells), f"x[{row}][1]"
        assert (found[label].mean, found[label].variance) == (batch[label].mean, batch[label].variance)


@pytest.mark.slow
def test_cython_gives_the_same_spikes():
    plain, built = (compiled(level(), target=target).run() for target in ("numpy", "cython"))
    assert built.target == "cython" and built.to_dict()["marginals"] == plain.to_dict()["marginals"]


def test_the_views_show_which_neurons_serve_which_node(cli, tmp_path):
    (model := tmp_path / "m.ffg").write_text(
        level().replace("data y[T]", "data y = [1, 2]").replace("(T)", "(len(y))")
    )
    network, portable = network_of(model.read_text(), {}), ("--preset", "portable")
    (equality,) = (neurons for node, neurons in network.nodes().items() if node.kind == "equality")
    served = f"{equality[0]}–{equality[-1]}"
    cli("draw", model, "--show", "network", *portable, "-o", tmp_path / "n.dot")
    cli("run", model, *portable, "--report", tmp_path / "r.html")
    texts = [(tmp_path / name).read_text(encoding="utf-8") for name in ("n.dot", "r.html")]
    for text in [*texts, cli("compile", model, *portable, "--emit", "network").out]:
        assert "= with y (line 4)" in text and served in text
    assert "The spikes of row 1" in texts[1]
