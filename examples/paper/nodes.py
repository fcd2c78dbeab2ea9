"""One message through each kind of node, in each direction."""

from dataclasses import dataclass

import ffgc
from examples.paper.trials import PRESETS, Normal, Trials, run_exactly, run_presets
from ffgc.spiking import Raster

SYMBOLS = {"equality": "=", "addition": "+", "multiplication": "×"}
DIRECTIONS = ("forward", "backward")
# Two incoming messages and a gain. × takes the first message and the gain.
INPUTS = {
    "A": (Normal(1, 1), Normal(2, 0.5), 2.0),
    "B": (Normal(-2, 1.5), Normal(-1, 0.8), -1.5),
    "C": (Normal(0.3, 0.04), Normal(0.7, 0.09), 0.5),
    "D": (Normal(5, 4), Normal(8, 1), 1.25),
}
RECORDED = {"forward": "A", "backward": "B"}


@dataclass(frozen=True)
class Case:
    node: str
    direction: str
    name: str

    @property
    def gain(self) -> float:
        return INPUTS[self.name][2]

    @property
    def incoming(self) -> dict[str, Normal]:
        first, second, _ = INPUTS[self.name]
        port = "y" if self.direction == "forward" else "z"
        return {port: first} if self.node == "multiplication" else {"x": first, port: second}

    @property
    def outgoing(self) -> str:
        return "z" if self.direction == "forward" else "y"

    @property
    def label(self) -> str:
        return self._variable(self.outgoing)

    @property
    def source(self) -> str:
        x, y, z = map(self._variable, "xyz")
        node = {
            "equality": f"{z} ~ Flat()\nequal({x}, {y}, {z})",
            "addition": f"{z} = {x} + {y}",
            "multiplication": f"{z} = {self.gain} * {y}",
        }[self.node]
        # × has no neurons, so its message is the product of two halves, which a circuit fires.
        parts = 2 if self.node == "multiplication" else 1
        leaves = [f"{self._variable(p)} ~ N({m}, {parts * v})" for p, (m, v) in self.incoming.items()]
        return "\n".join([f"{x} ~ Flat()", f"{y} ~ Flat()", node, *leaves * parts, f"infer {self.label}"])

    def _variable(self, port: str) -> str:
        return f"{self.node}_{self.direction}_{self.name}_{port}"


CASES = {(n, d): [Case(n, d, name) for name in INPUTS] for n in SYMBOLS for d in DIRECTIONS}


@dataclass
class Recording:
    case: Case
    preset: str
    result: ffgc.Result

    @property
    def raster(self) -> Raster:
        (raster,) = self.result.spikes.values()
        return raster


@dataclass
class Messages:
    exact: ffgc.Result
    spiking: dict[str, Trials]


def record(kernel: str) -> dict[str, list[Recording]]:
    """For each node, the spikes of one case in each direction, on each preset."""
    found: dict[str, list[Recording]] = {node: [] for node in SYMBOLS}
    for node, direction in CASES:
        case = Case(node, direction, RECORDED[direction])
        model, form = ffgc.parse(case.source), kernel if node == "addition" else "folded"
        for preset in PRESETS:
            result = ffgc.compile(model, preset=preset, kernel=form, target="numpy").run(record=True)
            found[node].append(Recording(case, preset, result))
    return found


def run(seeds: int) -> Messages:
    """Every case, as the unconnected parts of one model."""
    model = ffgc.parse("\n".join(case.source for cases in CASES.values() for case in cases))
    return Messages(run_exactly(model), run_presets(model, seeds))
