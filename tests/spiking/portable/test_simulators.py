"""The NIR file in other simulators, through their own importers."""

import runpy
from pathlib import Path

import nir
import numpy as np
import pytest

import ffgc
from ffgc.spiking.portable.simulation import Simulation
from tests.spiking.portable.filters import FILTERS, NILE, compiled, errors_against, nile_rows
from tests.streaming_models import columns, rows_of

pytestmark = pytest.mark.slow
VECTOR = FILTERS["vector"]
CASES = {
    "nile": (NILE, nile_rows(100, 0), nile_rows(25, 3, rough=True), {}),
    "vector": (VECTOR, columns(VECTOR), columns(VECTOR, 12, seed=5), {}),
    "fixed": (VECTOR, columns(VECTOR), columns(VECTOR, 12, seed=5), {"gains": "fixed"}),
}


def simulate(simulator, graph, inputs):
    """The outputs and the spikes of each step."""
    torch, library = pytest.importorskip("torch"), pytest.importorskip(simulator)
    torch.set_num_threads(1)
    module = library.from_nir(graph, dt=1e-4) if "norse" in simulator else library.import_from_nir(graph)
    state, outputs, spikes = None, [], []

    def record(_, __, result):
        spikes.append((result[0] if isinstance(result, tuple) else result).reshape(-1).numpy().copy())

    module.get_submodule("neurons").register_forward_hook(record)
    with torch.no_grad():
        for step in torch.from_numpy(inputs)[:, None]:
            output, state = module(step) if state is None else module(step, state)
            outputs.append(output.reshape(-1).numpy())
    return np.array(outputs), np.array(spikes)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("simulator", ["snntorch.import_nir", "norse.torch"])
def test_the_same_spikes_as_brian2_on_rows_that_the_compiler_never_saw(simulator, case, tmp_path):
    text, sample, unseen, options = CASES[case]
    program = compiled(text, sample, **options)
    program.export(path := tmp_path / "network.nir")
    contract, rows = ffgc.read_contract(path), rows_of(unseen)
    inputs = contract.encode(rows)
    outputs, spikes = simulate(simulator, nir.read(path), inputs)

    in_brian2 = Simulation(program._plan.backend.neurons, inputs[:: contract.steps_per_row].astype(float))
    neurons, steps = in_brian2.run(len(rows), "numpy", None)
    assert len(steps) > 30 * len(rows) and np.array_equal(np.nonzero(spikes), (steps, neurons))
    estimate = contract.decode(outputs)["x"]
    if case == "nile":
        exact = ffgc.compile(ffgc.parse(text, unseen), backend="exact").run()
        assert np.abs(errors_against(exact, "x", estimate)).max() < 0.01


def test_the_snntorch_example(tmp_path, monkeypatch, capsys):
    pytest.importorskip("snntorch")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(
        str(Path(__file__).parents[3] / "examples/simulators/nile_in_snntorch.py"), run_name="__main__"
    )
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.startswith("Largest error") and 0 < float(last.split()[-2]) < 0.02
