import json

import nir
import numpy as np
import pytest

import ffgc
from ffgc.data.tables.cells import MISSING
from tests.spiking.portable.filters import (
    FILTERS,
    NILE,
    compiled,
    errors_against,
    in_float32,
    level,
    nile_rows,
)
from tests.streaming_models import columns, rows_of


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    program, path = compiled(NILE, nile_rows(100, 0)), tmp_path_factory.mktemp("nir") / "nile.nir"
    program.export(path)
    return program._plan.backend.neurons, path


def outputs(network, inputs):
    return in_float32(network, inputs)[0] @ network.output_weights.T


def test_the_file_holds_the_network_and_its_contract(written):
    network, path = written
    graph = nir.read(path)
    kinds = sorted(type(node).__name__ for node in graph.nodes.values())
    assert kinds == ["Affine", "CubaLIF", "Input", "Linear", "Linear", "Linear", "Output"]
    weights = graph.nodes["synapses"].weight
    assert np.count_nonzero(weights) == len(network.weights)
    assert (weights[network.targets, network.sources] == network.weights).all()
    fields = json.loads(graph.metadata["ffgc"])
    assert (fields["format"], fields["version"], fields["dt"]) == ("ffgc-nir", 1, 1e-4)
    assert [channel["role"] for channel in fields["outputs"]] == ["mean", "variance", "overflow"]
    assert ffgc.read_contract(path).fields == ffgc.read_contract(graph).fields == fields


def test_the_contract_turns_rows_into_inputs_and_outputs_into_beliefs(written):
    (network, path), data = written, nile_rows(30, 2, rough=True)
    contract = ffgc.read_contract(path)
    rows = [
        {"y": "" if np.isnan(y) else str(y), "r": r, "other": "x"}
        for y, r in zip(*data.values(), strict=True)
    ]
    inputs = np.vstack([contract.encode(rows[:9]), contract.encode(rows[9:], first_row=9)])
    exact = ffgc.compile(ffgc.parse(NILE, data), backend="exact").run()
    assert contract.columns == ["y", "r"]
    assert np.abs(errors_against(exact, "x", contract.decode(outputs(network, inputs))["x"])).max() < 0.01
    with pytest.raises(ffgc.FFGError, match="overflowed in row 1"):
        contract.decode(outputs(network, contract.encode([rows[0], {"y": 1e300, "r": 1e300}])))


def test_the_contract_knows_every_word_for_a_missing_cell(written):
    contract = ffgc.read_contract(written[1])
    gap = contract.encode([{"y": None, "r": 1}])
    for word in MISSING:
        assert (contract.encode([{"y": word.upper(), "r": 1}]) == gap).all()


def test_vectors_have_a_column_for_each_component_and_early_rows_have_no_answer():
    for name, series, shape, first in (("vector", "x", (5, 2), 0), ("two lags", "lagged", (5,), 2)):
        network = compiled(FILTERS[name])._plan.backend.neurons
        inputs = network.contract.encode(rows_of(columns(FILTERS[name], 5)))
        mean = network.contract.decode(outputs(network, inputs))[series].mean
        assert mean.shape == shape and np.isnan(mean[:first]).all() and not np.isnan(mean[first:]).any()


def test_bad_rows_outputs_and_files_are_named(written, tmp_path):
    contract, graph = ffgc.read_contract(written[1]), nir.read(written[1])
    graph.metadata["ffgc"] = json.dumps(contract.fields | {"version": 2})
    (other := tmp_path / "notes.nir").write_text("mine")
    for call, cause in [
        (lambda: contract.encode([{"y": 1}]), "row 0 has no column 'r'"),
        (lambda: contract.encode([{"y": "high", "r": 1}]), "not a number"),
        (lambda: contract.encode([5]), "row 0 is 5"),
        (lambda: contract.decode(np.zeros((5, 3))), "whole number of rows"),
        (lambda: contract.decode(np.zeros((5, 2))), "shape"),
        (lambda: ffgc.read_contract(graph), "newer ffgc"),
        (lambda: ffgc.read_contract(other), "not a NIR file"),
        (lambda: ffgc.read_contract(tmp_path / "none.nir"), "no file"),
        (lambda: compiled(level()).export(other), "left as it is"),
        (lambda: compiled(level()).export(tmp_path / "folder"), "one NIR file"),
        (lambda: ffgc.compile(ffgc.parse("x ~ N(0, 1)")).export(tmp_path / "x.nir"), "only the portable"),
    ]:
        with pytest.raises(ffgc.FFGError, match=cause):
            call()
    assert other.read_text() == "mine" and list(tmp_path.iterdir()) == [other]
