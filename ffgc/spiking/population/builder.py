"""Making a network's Brian2 objects: clocks, groups, links, and blocks that run once a window."""

import enum
import re
import weakref
from typing import Any

import numpy as np

from ffgc.arrays import Ints
from ffgc.ir.operations import UNCHECKED
from ffgc.spiking import lif
from ffgc.spiking.population.shape import Shape

_ASSIGNED = re.compile(r"^ *(\w+) *[-+*/]?= ", re.MULTILINE)


class Stage(enum.IntEnum):
    """The order of the bridges' blocks at the start of each window. A block that changes an index
    comes before the block that uses it, because Brian2 reads indices on entering a block."""

    COUNT = enum.auto()
    SUM = enum.auto()
    DECODE = enum.auto()
    STEP = enum.auto()
    ADVANCE = enum.auto()
    START = enum.auto()
    FIND_TAP = enum.auto()
    FIND_SOURCE = enum.auto()
    READ = enum.auto()
    RANGE = enum.auto()
    TUNE = enum.auto()
    COMPARE = enum.auto()
    FIND_TOP = enum.auto()
    ENCODE = enum.auto()
    KERNEL = enum.auto()
    ARM = enum.auto()


class NetworkBuilder:
    """Objects have fixed names and numbers stay in arrays, so generated code depends on the shape alone."""

    def __init__(self, brian2: Any, shape: Shape) -> None:
        self.brian2 = brian2
        self.shape = shape
        self.slot_clock = brian2.Clock(10 * brian2.ms, name="slot_clock")
        self.window_clock = brian2.Clock(1 * brian2.second, name="window_clock")
        self.network = brian2.Network(name="ffgc_network")
        self.groups: dict[str, Any] = {}
        self.declared: list[str] = []  # Every "group.variable".
        self._statements: list[tuple[Any, str]] = []
        self.namespace = {
            "v_rest": lif.REST * brian2.mV,
            "v_threshold": lif.THRESHOLD * brian2.mV,
            "v_blocking": lif.BLOCKING_THRESHOLD * brian2.mV,
            "whole": _whole(brian2),
            "checkpoint": _checkpoint(brian2, weakref.proxy(self.network)),
        }
        if shape.formulas:
            self.namespace |= {"replicas": float(shape.replicas), **_for_likelihoods(brian2)}

    def table(self, name: str, size: int, numbers: str, indices: str = "", clock: Any = None) -> Any:
        """A group that never spikes, and holds the named numbers and indices for the bridges."""
        return self._group(name, size, _declare(numbers, indices), clock=clock or self.window_clock)

    def neurons(
        self, name: str, equations: str, numbers: str, indices: str, threshold: str, reset: str
    ) -> Any:
        """A spiking group, which counts its spikes and can be lesioned and recorded."""
        threshold = f"{threshold} and silenced == 0"
        group = self._group(
            name,
            self.shape.populations[name],
            f"{equations}\n{_declare(f'{numbers} fired silenced watched', indices)}",
            clock=self.slot_clock,
            threshold=threshold,
            reset=f"{reset}\nfired += 1",
            events={"record": f"{threshold} and watched > 0"},
            method="exact",
        )
        group.thresholder["record"].active = False
        self._statements.append((group, group.event_codes["spike"]))
        return group

    def synapses(self, name: str, source: str, target: str, model: str, on_pre: str, i: Ints, j: Ints) -> Any:
        ends = self.groups[source], self.groups[target]
        synapses = self.brian2.Synapses(
            *ends, model, on_pre=on_pre, clock=self.slot_clock, namespace=self.namespace, name=name
        )
        synapses.connect(i=i.astype(np.int32), j=j.astype(np.int32))
        self._keep(synapses)
        self._statements.append((synapses, on_pre))
        return synapses

    def link(self, group: Any, index: str, source: str, names: str) -> None:
        """Let `group` see variables of `source`, at its own variable `index`. "a=b" shows b as a."""
        for entry in names.split():
            name, _, original = entry.partition("=")
            group.variables.add_reference(name, self.groups[source], original or name, index=index)

    def each_window(self, group: Any, stage: Stage, code: str) -> None:
        name = f"{group.name}_{stage.name.lower()}"
        # These run seldom, so compiling each with Cython would take far longer than it saves.
        in_process = isinstance(self.brian2.get_device(), self.brian2.devices.RuntimeDevice)
        group.run_regularly(
            self._plain(group, code),
            clock=self.window_clock,
            when="start",
            order=int(stage),
            name=name,
            codeobj_class=self.brian2.NumpyCodeObject if in_process else None,
        )

    def each_slot(self, group: Any, name: str, code: str) -> None:
        group.run_regularly(self._plain(group, code), when="groups", name=name)

    def state_variables(self) -> list[str]:
        """Each "group.variable" that a statement assigns to. A run changes these and no others."""
        assigned = [
            group.variables[name]
            for group, code in self._statements
            for name in _ASSIGNED.findall(code)
            if name in group.variables
        ]
        return sorted({f"{variable.owner.name}.{variable.name}" for variable in assigned})

    def fire_after_synapses(self, group: Any, order: int) -> None:
        """With one step a slot, input would leak away before a threshold in its usual place saw it."""
        for event in group.events:
            group.set_event_schedule(event, when="after_synapses", order=order)

    def _group(self, name: str, size: int, equations: str, **keywords: Any) -> Any:
        group = self.brian2.NeuronGroup(size, equations, namespace=self.namespace, name=name, **keywords)
        group.state_updater.active = "/dt" in equations
        self._keep(group)
        return group

    def _keep(self, group: Any) -> None:
        self.groups[group.name] = group
        names = group.equations.parameter_names | group.equations.diff_eq_names
        self.declared += [f"{group.name}.{name}" for name in sorted(names)]

    def _plain(self, group: Any, code: str) -> str:
        """Statements for `group`, without their comments and indentation."""
        lines = (line.partition("#")[0].strip() for line in code.splitlines())
        code = "\n".join(filter(None, lines))
        self._statements.append((group, code))
        return code


def _declare(numbers: str, indices: str) -> str:
    return "\n".join(
        [f"{name} : 1" for name in numbers.split()] + [f"{name} : integer" for name in indices.split()]
    )


def _whole(brian2: Any) -> Any:
    """floor(x) as a double: Brian2's own gives a 32-bit integer on the NumPy target."""
    function = brian2.Function(lambda x: np.floor(x), arg_units=[1], return_unit=1)
    function.implementations.add_implementation("numpy", np.floor)
    function.implementations.add_implementation("cpp", "inline double whole(double x) { return floor(x); }")
    function.implementations.add_implementation("cython", "cdef double whole(double x):\n    return floor(x)")
    return function


_LOG_PHI = (
    "a > -30 ? log(erfc(-a / sqrt(2.0)) / 2) : -a * a / 2 - log(-a * sqrt(2 * M_PI) * (1 + 1 / (a * a)))"
)


def _for_likelihoods(brian2: Any) -> dict[str, Any]:
    """Only bridges call these, so they need no Cython. `choose` ignores a NaN on the side not taken."""
    found = {}
    for name, arguments, in_numpy, in_cpp in (
        ("ffgc_choose", "abc", lambda a, b, c: np.where(a > 0, b, c), "a > 0 ? b : c"),
        ("ffgc_atan2", "ab", lambda a, b: np.arctan2(a, b), "atan2(a, b)"),
        ("ffgc_log_phi", "a", lambda a: UNCHECKED["log Phi"](a), _LOG_PHI),
    ):
        found[name] = function = brian2.Function(in_numpy, arg_units=[1] * len(arguments), return_unit=1)
        signature = ", ".join(f"double {argument}" for argument in arguments)
        function.implementations.add_implementation("numpy", in_numpy)
        function.implementations.add_implementation(
            "cpp", f"inline double {name}({signature}) {{ return {in_cpp}; }}"
        )
    return found


def _checkpoint(brian2: Any, network: Any) -> Any:
    """Ends the run when the network says that it is over, since only it knows its extra windows."""

    def checkpoint(step: float, over: float) -> float:
        if np.any(over):
            network.stop()
        return over

    function = brian2.Function(checkpoint, arg_units=[1, 1], return_unit=1)
    function.implementations.add_implementation("numpy", checkpoint)
    function.implementations.add_implementation("cpp", None, name="ffgc_checkpoint")
    return function
