"""Choosing how Brian2 runs the network. Every target gives the same answers."""

from ffgc.spiking.targets.cpp_cache import Build, find_compiler

# Rough costs in seconds, from two-core x86-64 machines. NumPy's vary severalfold between them.
_BUILD = 7.0
_NUMPY_SLOT, _NUMPY_NEURON, _NUMPY_SPIKE = 200e-6, 15e-9, 70e-9
_CPP_SHARE = 0.15  # Of NumPy's costs for neurons and spikes.
_SPIKES_PER_NEURON_SLOT = 0.8  # Of a circuit at work, for each neuron of one population.


def choose_target(requested: str, build: Build, slots: int, circuit_slots: int) -> tuple[str, str | None]:
    """The target, and a note if it is not what the user might expect."""
    if requested == "numpy":
        return "numpy", None
    if requested != "cython" and build.is_ready():
        return "cpp", None
    if find_compiler() is None:
        return (
            "numpy",
            "no C++ compiler and make were found, so the network runs on NumPy, with the same answers",
        )
    if requested != "auto":
        return requested, None
    shape = build.shape
    work = slots * sum(shape.populations.values()) * _NUMPY_NEURON
    work += circuit_slots * shape.population * _SPIKES_PER_NEURON_SLOT * _NUMPY_SPIKE
    saving = slots * _NUMPY_SLOT + (1 - _CPP_SHARE) * work
    # A build also serves later runs, so it is due once runs of this shape have waited as long as it takes.
    return "cpp" if saving + build.waited() > _BUILD else "numpy", None
