"""Proof that one network's spikes do the work."""

import numpy as np
import pytest

import ffgc
from ffgc.spiking.isolation import import_brian2
from tests.running import lines, spiking, worst

brian2 = import_brian2()
CHAIN = (
    "data y = [1, 3, 2]; x[0] ~ N(0, 4); for t in range(1, 4) {; x[t] ~ N(x[t-1], 1); y[t-1] ~ N(x[t], 2); }"
)


def compiled(text=CHAIN, **options):
    return ffgc.compile(ffgc.parse(lines(text)), target="numpy", **options)


def test_one_network_runs_once_with_no_python_between_messages(monkeypatch):
    runs, run = [], brian2.Network.run
    monkeypatch.setattr(brian2.Network, "run", lambda self, *a, **k: (runs.append(self), run(self, *a, **k)))
    chain = compiled()
    assert max(worst(chain.run())) < 0.01
    assert runs == [chain.network] and type(chain.network) is brian2.Network
    assert not any(isinstance(part, brian2.NetworkOperation) for part in chain.network.sorted_objects)


@pytest.mark.parametrize(
    "options",
    [{}, {"preset": "paper", "neurons": 20}, {"preset": "paper", "kernel": "folded"}],
    ids=["tuned", "paper", "folded"],
)
def test_the_cost_is_what_brian2_counts(options):
    chain = compiled(**options)
    parts = chain.network.sorted_objects
    groups = [part for part in parts if isinstance(part, brian2.NeuronGroup) and "spike" in part.events]
    monitors = [brian2.SpikeMonitor(group, record=False, when="end") for group in groups]
    chain.network.add(monitors)
    cost = chain.run().cost
    assert cost.spikes == sum(monitor.num_spikes for monitor in monitors)
    assert cost.neurons == sum(map(len, groups))
    assert cost.synapses == sum(len(part) for part in parts if isinstance(part, brian2.Synapses))
    assert cost.simulated_seconds == pytest.approx(float(chain.network.t), abs=0.02)
    counts = {monitor.source.name: monitor.count[:] for monitor in monitors}
    synapses = [part for part in parts if isinstance(part, brian2.Synapses)]
    assert cost.synaptic_events == sum(counts[part.source.name][part.i[:]].sum() for part in synapses)
    assert cost.neuron_updates == cost.neurons * (groups[0].clock.timestep[:] - 1)  # The last only decodes.


@pytest.mark.parametrize(
    ("part", "variable", "value", "circuit"),
    [
        ("equality_synapses", "w", 0 * brian2.mV, "equality"),
        ("coincidence", "silenced", 1, "equality"),
        ("pooling", "silenced", 1, "addition"),
    ],
)
def test_silencing_a_circuit_breaks_the_answer(part, variable, value, circuit):
    chain = compiled()
    setattr(chain.network[part], variable, value)
    with pytest.raises(ffgc.FFGError, match=f"the {circuit} circuit .* no spikes") as failure:
        chain.run()
    assert failure.value.span.text and "--window" in failure.value.hint


def test_cutting_the_kernel_synapses_breaks_the_answer():
    chain = compiled()
    chain.network["kernel_synapses"].pre.active = False
    with pytest.raises(ffgc.FFGError, match=r"the addition circuit .* no spikes"):
        chain.run()


def test_silencing_one_flank_moves_the_mean():
    fusion = compiled("x ~ N(0, 1); x ~ N(0, 1)")
    outputs = fusion.network["coincidence"]
    outputs.silenced = 1.0 * (np.arange(len(outputs)) % 100 < 50) * (np.arange(len(outputs)) % 2)
    assert fusion.run()["x"].mean > 0.1


def test_a_lesion_degrades_the_answers_and_a_whole_one_ends_the_run():
    slight, heavy = (spiking(CHAIN, lesion=fraction) for fraction in (0.02, 0.3))
    assert max(worst(spiking(CHAIN))) < max(worst(slight)) < max(worst(heavy))
    assert "--lesion" in heavy.warnings[0]
    with pytest.raises(ffgc.FFGError, match=r"(?s)no spikes.*--lesion"):
        spiking(CHAIN, lesion=1)


def test_too_few_spikes_is_an_error_with_a_line_and_a_remedy():
    with pytest.raises(ffgc.FFGError, match=r"(?s)<model>:\d+:.*too few spikes.*raise --window"):
        spiking(CHAIN, window=0.01, neurons=5)


def test_gains_shifts_points_and_flat_messages_need_no_spikes():
    result = spiking("a ~ N(1, 2); b = 5 - 3 * a; c = 2; d ~ Flat()")
    assert result.cost.spikes == 0
    assert [(belief.mean, belief.variance) for belief in result.values()] == [
        (1, 2),
        (2, 18),
        (2, 0),
        (None, None),
    ]


@pytest.mark.parametrize("options", [{}, {"preset": "paper", "kernel": "folded"}], ids=["tuned", "paper"])
def test_the_seed_fixes_the_answers(options):
    again = compiled(seed=3, **options)
    first = again.run().to_dict()
    assert first == again.run().to_dict() == compiled(seed=3, **options).run().to_dict()
    assert first["marginals"] != compiled(seed=4, **options).run().to_dict()["marginals"]


def test_the_axes_do_not_depend_on_the_observed_values(models):
    model = ffgc.load(models / "tracking_2d.ffg")
    programs = [
        ffgc.compile(model, data={"seen": model.data["seen"] * scale})._plan.backend.design.program
        for scale in (1, -37.5)
    ]
    assert np.array_equal(programs[0].gains, programs[1].gains)
    assert np.array_equal(programs[0].sources, programs[1].sources)
    assert not np.array_equal(programs[0].means, programs[1].means)


def test_the_spatial_layout_has_a_circuit_for_each_message_and_agrees_with_lanes():
    spatial, lanes = spiking(CHAIN, layout="spatial"), spiking(CHAIN)
    assert all(kind.circuits == kind.messages > 2 for kind in spatial.cost.kinds.values())
    assert spatial["x"].mean == pytest.approx(lanes["x"].mean, abs=0.01)
    assert spatial["x"].variance == pytest.approx(lanes["x"].variance, rel=0.01)


def test_a_spatial_network_that_would_not_fit_is_refused_with_its_size(models):
    with pytest.raises(ffgc.FFGError, match=r"(?s)[\d,]{9,} neurons.* GB of memory.*--layout lanes"):
        ffgc.compile(ffgc.load(models / "nile.ffg"), layout="spatial", preset="paper")


def test_lanes_widen_for_a_wide_model_and_not_for_a_long_one():
    def cost(mean, size):
        text = f"x[0] ~ N(0, 1); for k in range(1, {size}) {{; x[k] ~ N({mean}, 1); x[k] ~ N(1, 1); }}"
        return compiled(text)._plan.backend.design

    assert cost("x[k-1]", 100).shape == cost("x[k-1]", 1000).shape
    assert cost("0", 1000).placement.length < 20
