import itertools

import numpy as np
import pytest

from ffgc.chips import FLOAT32
from ffgc.errors import Span
from ffgc.spiking.portable import search
from ffgc.spiking.portable.fixedpoint.program import ModelNode, Register
from ffgc.spiking.portable.netlist import assembly
from ffgc.spiking.portable.netlist.neurons import Netlist, spelled_out
from ffgc.spiking.portable.netlist.successive_approximation import Ladder, choose_code
from tests.spiking.portable.filters import FILTERS, NILE, compiled, in_float32, level, network_of, nile_rows
from tests.streaming_models import columns, over_rows, rows_of


@pytest.fixture(scope="module")
def nile():
    return network_of(NILE, nile_rows(100, 0))


def overflowed(network, inputs):
    """For each row."""
    with np.errstate(all="ignore"):
        fired, _ = in_float32(network, inputs)
    return (fired @ network.output_weights[-1]).reshape(-1, network.steps).any(axis=1).tolist()


@pytest.mark.parametrize("paired", [False, True])
def test_a_code_spells_every_value_in_its_range_with_the_fewest_digits(paired):
    for low, high in itertools.product(range(-17, 1), range(18)):
        code = choose_code(low, high, paired)
        assert code.low <= low and high <= code.high and code.high - code.low < max(2 * (high - low), 2)
        for value in range(code.low, code.high + 1):
            for _, rungs in itertools.groupby(code.rungs, key=lambda rung: rung.turn):
                value -= sum(rung.label for rung in rungs if (value - rung.edge) * rung.label > 0)
            assert value == 0


def test_a_paired_ladder_spells_binary_digits():
    owner = Register({}, node := ModelNode("belief", "x", Span("", 1, 1)), "the mean", "mean")
    for low, high in itertools.product(range(-17, 1), range(18)):
        code = choose_code(low, high, paired=True)
        ladder = Ladder(Netlist(9, node, FLOAT32), owner, owner.what, code, 1.0, 0)
        for value in range(code.low, code.high + 1):
            fired, rest = {}, value
            for turn in range(code.turns):
                now = [(n, r) for n, r in zip(ladder.neurons, code.rungs, strict=True) if r.turn == turn]
                fired |= {neuron: (rest - rung.edge) * rung.label > 0 for neuron, rung in now}
                rest -= sum(rung.label * fired[neuron] for neuron, rung in now)
            bits = {d: sum(w * fired[n] for n, w in spelled_out({d: 1}).items()) for d in ladder.digits}
            assert set(bits.values()) <= {0, 1} and sum(d.label * bit for d, bit in bits.items()) == value


def test_the_nile_takes_at_most_20000_neuron_updates_a_row(nile):
    assert nile.size * nile.steps <= 20_000


@pytest.mark.parametrize("name", ["vector", "a deviation from a column", "a wide start"])
def test_float32_is_exact_and_neurons_keep_to_their_steps(name):
    network, data = network_of(FILTERS[name]), columns(FILTERS[name], seed=1)
    inputs = network.contract.encode(rows_of(data))
    fired, largest = in_float32(network, inputs)
    steps, neurons = np.nonzero(fired)
    assert network.largest_current / 16 < largest <= network.largest_current <= 2**24
    assert (steps % network.steps == [network.roles[neuron].step for neuron in neurons]).all()
    by_row = fired.reshape(-1, network.steps, network.size).sum(axis=1)
    assert (by_row == network.simulate(inputs[:: network.steps].astype(float))).all()


@pytest.mark.parametrize("size", [2.0**23, 2.0**25 + 4, 1e12, 3e38, np.inf])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_input_of_any_size_fires_an_overflow_neuron_in_its_row(nile, size, sign):
    for number, channel in enumerate(nile.contract.fields["inputs"]):
        if channel["role"] == "value" and size * channel["quantum"] > 2 * np.ptp(channel["range"]):
            inputs = nile.contract.encode(rows_of(nile_rows(2, 0)))
            inputs[nile.steps, number] = sign * size
            assert overflowed(nile, inputs) == [False, True]


@pytest.mark.parametrize(
    "row", [{"y": 1e300}, {"y": -1e5}, {"r": 1e7}, {"r": -100}, {"r": 1}, {"r": None}], ids=str
)
def test_rows_that_the_network_cannot_answer_are_flagged(nile, row):
    usual = {"y": 900, "r": 15000}
    assert overflowed(nile, nile.contract.encode([usual, {"y": None, "r": None}, usual | row])) == [0, 0, 1]


def test_a_variance_that_outgrows_its_range_in_a_long_gap_is_flagged(nile):
    flags = overflowed(nile, nile.contract.encode([{"y": 900, "r": 15000}] + [{"y": None, "r": None}] * 100))
    assert 8 < flags.index(True) < 100


def test_two_huge_cells_that_cancel_are_flagged():
    text = over_rows(
        "data y[T]; data u[T]; x[0] ~ N(0, 4)", "y[t] ~ N(x[t] + u[t], 1); filter x[t]; x[t+1] ~ N(x[t], 1)"
    )
    network = network_of(text)
    assert overflowed(network, network.contract.encode([{"y": 1, "u": 1}, {"y": 1e7, "u": 1e7}])) == [0, 1]


def test_headroom_widens_the_ranges():
    rows = [{"y": y} for y in (0, 100, 100)]
    narrow, wide = (network_of(level(), headroom=headroom) for headroom in (4, 64))
    assert any(overflowed(narrow, narrow.contract.encode(rows)))
    assert not any(overflowed(wide, wide.contract.encode(rows)))


def test_covariances_that_are_always_zero_get_no_neurons():
    pair = over_rows(
        "data v[T]; x[0] ~ N([0, 0], 9 * eye(2))",
        "v[t] ~ N(x[t], eye(2)); filter x[t]; x[t+1] ~ N(x[t], eye(2))",
    )
    network = network_of(pair, {"v": np.random.default_rng(0).normal(size=(9, 2))})
    assert not any("covariance" in role.what for role in network.roles)
    assert network.steps < 1.3 * network_of(level()).steps  # The two axes work side by side.


def test_a_network_that_is_too_large_with_paired_digits_takes_one_at_a_time(nile, monkeypatch):
    monkeypatch.setattr(assembly, "MOST_NEURONS", nile.size - 1)
    network = network_of(NILE, nile_rows(100, 0))
    assert network.size < nile.size and network.steps > 1.5 * nile.steps


def test_paired_digits_give_way_before_the_headroom_does(nile, monkeypatch):
    """Paired networks are made to miss the tolerance by a little, as they do where bits are short."""
    tried = search._try

    def worse_if_paired(network, *arguments):
        return tried(network, *arguments) + 0.004 * (network.steps < 1.5 * nile.steps)

    monkeypatch.setattr(search, "_try", worse_if_paired)
    backend = compiled(NILE, nile_rows(100, 0))._plan.backend
    assert backend.options.headroom == 4 and backend.neurons.steps > 1.5 * nile.steps
