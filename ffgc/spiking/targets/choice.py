"""Choosing how Brian2 runs the network. Every target gives the same answers."""

from ffgc.options import Progress
from ffgc.spiking.targets.compiler import NO_COMPILER, BuildError, find_compiler, recall_failure
from ffgc.spiking.targets.cpp_cache import Build

# Rough costs in seconds, from two-core x86-64 machines. NumPy's vary severalfold between them.
_BUILD = 7.0
_NUMPY_SLOT, _NUMPY_NEURON, _NUMPY_SPIKE = 200e-6, 15e-9, 70e-9
_CPP_SHARE = 0.15  # Of NumPy's costs for neurons and spikes.
_SPIKES_PER_NEURON_SLOT = 0.8  # Of a circuit at work, for each neuron of one population.


def prepare_target(
    requested: str, build: Build, slots: int, circuit_slots: int, progress: Progress | None = None
) -> tuple[str, list[str]]:
    """The target, with its build made, and a note if it is not what the user might expect."""
    if requested == "numpy":
        return "numpy", []
    if requested != "cython" and build.is_ready():
        return "cpp", []
    if find_compiler() is None:
        return fall_back(NO_COMPILER)
    if requested == "auto" and not repays_building(build, slots, circuit_slots):
        return "numpy", []
    target = "cython" if requested == "cython" else "cpp"
    if reason := recall_failure(target):
        return fall_back(reason)
    if target == "cpp":
        if progress:
            progress("Building in C++, once for networks of this size", None)
        try:
            build.make()
        except BuildError as error:
            return fall_back(error.message)
    return target, []


def portable_target(requested: str) -> tuple[str, list[str]]:
    """The same for a portable network, which has no C++ project."""
    if requested in ("auto", "numpy"):
        return "numpy", []
    if reason := recall_failure("cython") if find_compiler() else NO_COMPILER:
        return fall_back(reason)
    note = "the portable preset runs in this process, so as C++ built by Cython, with the same answers"
    return "cython", [note] * (requested == "cpp")


def fall_back(reason: str) -> tuple[str, list[str]]:
    return "numpy", [f"{reason}, so the network runs on NumPy, with the same answers"]


def repays_building(build: Build, slots: int, circuit_slots: int) -> bool:
    shape = build.shape
    work = slots * sum(shape.populations.values()) * _NUMPY_NEURON
    work += circuit_slots * shape.population * _SPIKES_PER_NEURON_SLOT * _NUMPY_SPIKE
    saving = slots * _NUMPY_SLOT + (1 - _CPP_SHARE) * work
    # A build also serves later runs, so it is due once runs of this shape have waited as long as it takes.
    return saving + build.waited() > _BUILD
