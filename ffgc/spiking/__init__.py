"""The spiking back end, and the names that the rest of ffgc takes from it.

    lif, isolation    the paper's neuron; using Brian2 without disturbing the calling program
    lowering/         a schedule as scalar circuits on lanes, and the error estimate
    stdp/             learning the equality circuit's weights, and their file
    population/       the network of population codes: circuits, encoders, decoders and bridges
    readout/          the beliefs, cost and recorded spikes of a finished run
    targets/          NumPy, Cython, and C++ with its cache of builds
    portable/         the network with no bridges
    running           running a whole model, or the rows of a stream

Each imports only those above it. Brian2 is imported only when a network is built.
"""

from ffgc.spiking import lif, stdp
from ffgc.spiking.lowering.error_estimate import sign_patterns
from ffgc.spiking.lowering.lower import SCAN_DEPTH
from ffgc.spiking.lowering.program import Circuit, Program, Signal, Tuning, flatten
from ffgc.spiking.population.arrays import Arrays
from ffgc.spiking.population.design import Design, design_network, ideal_outputs, ideal_registers
from ffgc.spiking.population.shape import KERNEL_GROUP
from ffgc.spiking.readout.cost import Cost, measure_cost
from ffgc.spiking.readout.outcome import Outcome, error_causes, error_limits, lesion_noise, variance_bias
from ffgc.spiking.readout.recording import (
    Raster,
    Train,
    circuit_kind,
    meeting_guesses,
    too_long_to_record,
    typical_circuits,
)
from ffgc.spiking.running import BatchNetwork, RunningNetwork
from ffgc.spiking.targets import cpp_project
from ffgc.spiking.targets.compiler import find_compiler

__all__ = [
    "KERNEL_GROUP",
    "SCAN_DEPTH",
    "Arrays",
    "BatchNetwork",
    "Circuit",
    "Cost",
    "Design",
    "Outcome",
    "Program",
    "Raster",
    "RunningNetwork",
    "Signal",
    "Train",
    "Tuning",
    "circuit_kind",
    "cpp_project",
    "design_network",
    "error_causes",
    "error_limits",
    "find_compiler",
    "flatten",
    "ideal_outputs",
    "ideal_registers",
    "lesion_noise",
    "lif",
    "measure_cost",
    "meeting_guesses",
    "sign_patterns",
    "stdp",
    "too_long_to_record",
    "typical_circuits",
    "variance_bias",
]
