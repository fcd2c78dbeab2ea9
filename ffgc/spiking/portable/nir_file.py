"""Writing a network in the Neuromorphic Intermediate Representation (NIR)."""

import io
import itertools
import json
import os

import numpy as np

from ffgc.errors import FFGError
from ffgc.files import write_file
from ffgc.spiking.portable.contract import read_contract
from ffgc.spiking.portable.network import Network

_FOREVER = 2.0**40  # Steps. A current that decays this slowly loses nothing in float32.


def write_nir(network: Network, path: str | os.PathLike[str]) -> None:
    """An earlier file is replaced only if ffgc wrote it."""
    import nir

    if os.path.isfile(path) and os.path.getsize(path):
        try:
            read_contract(path)
        except FFGError:
            why = f"{os.fspath(path)} exists and was not written by this ffgc, so it is left as it is"
            raise FFGError(why, hint="choose another name, or move the file away") from None
    size, dt = network.size, network.contract.dt
    ones, weights = np.ones(size), np.zeros((size, size), np.float32)
    weights[network.targets, network.sources] = network.weights
    nodes = {
        "input": nir.Input(np.array([network.input_weights.shape[1]])),
        "input_weights": nir.Affine(network.input_weights.astype(np.float32), np.zeros(size, np.float32)),
        # The current never decays and the membrane forgets in one step, so no simulator's reset matters.
        "neurons": nir.CubaLIF(
            tau_syn=_FOREVER * dt * ones,
            tau_mem=dt * ones,
            r=ones,
            v_leak=0 * ones,
            v_threshold=0.5 * ones,
            w_in=_FOREVER * ones,
        ),
        "synapses": nir.Linear(weights),
        "loop": nir.Linear(np.eye(size, dtype=np.float32)),  # snnTorch misroutes a cycle of only two nodes.
        "output_weights": nir.Linear(network.output_weights.astype(np.float32)),
        "output": nir.Output(np.array([len(network.output_weights)])),
    }
    # Norse returns whichever node it reaches last, so the loop must be listed before the output.
    walk = ["input", "input_weights", "neurons", "synapses", "loop", "neurons", "output_weights", "output"]
    edges = list(itertools.pairwise(walk))
    graph = nir.NIRGraph(nodes, edges, metadata={"ffgc": json.dumps(network.contract.fields)})
    nir.write(content := io.BytesIO(), graph)
    write_file(path, content.getvalue())
