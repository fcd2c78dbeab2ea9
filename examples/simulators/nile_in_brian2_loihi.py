"""Compile the Nile filter for Loihi, and run that file in the brian2-loihi emulator on rows with gaps.

pip install brian2-loihi
python examples/simulators/nile_in_brian2_loihi.py
"""

import json
from pathlib import Path

import brian2
import brian2_loihi as loihi
import numpy as np
import pandas as pd

import ffgc

MODELS = Path(__file__).parents[2] / "models"


def run_file(path: str | Path, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spikes and the outputs of each step. `inputs` says which lines fire in each."""
    file = json.loads(Path(path).read_text())
    size, table = file["neurons"], np.array(file["synapses"])
    # The current must not leak at all, and the voltage forgets in one step.
    neurons = loihi.LoihiNeuronGroup(size, decay_I=0, decay_v=4096, threshold_v_mant=0)
    steps, fired = np.nonzero(inputs)
    lines = loihi.LoihiSpikeGeneratorGroup(inputs.shape[1], fired, steps)
    monitor = brian2.SpikeMonitor(neurons)
    network = loihi.LoihiNetwork(neurons, lines, monitor)

    # A group of synapses has one source, one sign and one exponent.
    kinds = np.column_stack([table[:, 0] >= size, table[:, 2] > 0, table[:, 3]])
    modes = loihi.synapse_sign_mode
    for is_input, is_positive, exponent in np.unique(kinds, axis=0).tolist():
        sources, targets, mantissas, _ = table[(kinds == [is_input, is_positive, exponent]).all(axis=1)].T
        mode = modes.EXCITATORY if is_positive else modes.INHIBITORY
        group = loihi.LoihiSynapses(lines if is_input else neurons, neurons, w_exp=exponent, sign_mode=mode)
        group.connect(i=sources - size * is_input, j=targets)
        group.w = mantissas
        network.add(group)
    network.run(len(inputs))

    spikes = np.zeros((len(inputs), size), bool)
    spikes[np.rint(monitor.t / brian2.ms).astype(int), monitor.i] = True
    outputs = [sum(float(w) * spikes[:, neuron] for neuron, w in c["weights"]) for c in file["outputs"]]
    return spikes, np.transpose(outputs)


def main() -> None:
    brian2.prefs.codegen.target = "numpy"
    flows = pd.read_csv(MODELS / "nile.csv")["y"].to_numpy(float)

    # The first 60 years are the sample, which only sets the ranges.
    sample = ffgc.load(MODELS / "nile_filter.ffg", data={"y": flows[:60]})
    ffgc.compile(sample, chip="loihi").export("nile.json")

    # The network then filters the last 40 years, with every fifth one missing.
    later = flows[60:].copy()
    later[4::5] = np.nan
    contract = ffgc.read_contract("nile.json")
    _, outputs = run_file("nile.json", contract.encode({"y": flow} for flow in later))
    level = contract.decode(outputs)["level"]

    exact = ffgc.compile(ffgc.load(MODELS / "nile_filter.ffg", data={"y": later}), backend="exact").run()
    errors = (level.mean - exact.to_dataframe()["mean"].to_numpy(float)) / level.variance**0.5
    print(f"1970: {level.mean[-1]:.1f} ± {level.variance[-1] ** 0.5:.1f}")
    print(f"Largest error of a mean: {np.abs(errors).max():.4f} sd")


if __name__ == "__main__":
    main()
