"""The back end of the tuned and paper presets, which compute each message with populations of neurons."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from ffgc import spiking
from ffgc.arrays import Array
from ffgc.driver.loading import Loaded
from ffgc.driver.rows import Marginals
from ffgc.frontend.rows.model import RowModel
from ffgc.ir.model import IR
from ffgc.options import Options, Progress
from ffgc.schedule.ops import Schedule
from ffgc.spiking import BatchNetwork, Cost, Outcome, circuit_kind, measure_cost, meeting_guesses
from ffgc.streaming.spikes import PopulationEngine
from ffgc.text import counted

_FAR_APART = 0.1  # In standard deviations, or of a variance,
_UNEXPECTED = 4.0  # and in the run's own standard errors.


class PopulationBackend(BatchNetwork):
    spiking: ClassVar = True
    runs_schedule: ClassVar = True
    needs_sample: ClassVar = False
    ignored_options: ClassVar[tuple[str, ...]] = ("gains", "headroom")
    exports: ClassVar[str | None] = "cpp"

    def __init__(
        self,
        model: Loaded,
        options: Options,
        schedule: Callable[[], tuple[Schedule, list[int]]],
        progress: Progress | None,
    ) -> None:
        messages, cycles = schedule()
        super().__init__(spiking.design_network(messages, options, cycles))
        self.options = self.design.options

    @staticmethod
    def check_model(model: IR) -> None:
        """Populations take any model."""

    @staticmethod
    def open_engine(
        rows: RowModel, options: Options, saved: Any, progress: Progress | None
    ) -> PopulationEngine:
        return PopulationEngine(rows, options, saved, progress)

    def warnings(self, labels: list[str], beliefs: Marginals, errors: Array, estimates: Array) -> list[str]:
        options, found = self.options, self.design.weights.warnings()
        found += _disagreement(labels, errors, estimates) if self.design.program.tunings else []
        sizes = np.nan_to_num(estimates * ~np.isnan(beliefs.means)[:, None], nan=1.0)
        limits = spiking.error_limits(options)
        row, column = np.unravel_index((sizes / limits).argmax(), sizes.shape)
        worst, limit = float(sizes[row, column]), limits[column]
        if not worst > limit:
            return found
        size = f"{worst:.1%} in its variance" if column else f"{worst:.2g} standard deviations in its mean"
        window = options.window * math.ceil(min(2 * worst / limit, 1e6))
        remedy = f"raise --window to about {window:g}, or raise --neurons"
        if options.tolerance:
            remedy = "raise --neurons, or lower --tolerance to leave more margin"
        if options.preset == "paper":
            remedy = "raise --window and --neurons, or use --preset tuned"
        if options.lesion:
            remedy = "raise --neurons, or lower --lesion"
        return [*found, f"this run is expected to be poor: {labels[row]} may be out by {size}; {remedy}"]

    def worth_recording(self) -> list[int]:
        too_long = spiking.too_long_to_record(self.design)
        return [] if too_long else list(spiking.typical_circuits(self.design.program))

    def summary(self) -> list[str]:
        cost = measure_cost(self.design)
        messages = {name: counted(kind.messages, f"{name} message") for name, kind in cost.kinds.items()}
        if matched := len(self.design.program.tunings):  # They share the equality circuits.
            products = counted(cost.kinds["equality"].messages - matched, "equality message")
            messages["equality"] = f"{counted(matched, 'likelihood message')} and {products}"
        work = (f"{messages[name]} on {counted(own.circuits, 'circuit')}" for name, own in cost.kinds.items())
        circuits = f"Circuits: {self.options.preset}; {', '.join(work)}"
        return [circuits, *self._budget(), f"Network: {_cost_line(cost)}"]

    def run_summary(self, outcome: Outcome) -> list[str]:
        return [*self._budget(), f"Cost: {_cost_line(outcome.cost)}"]

    def listing(self) -> Iterator[str]:
        design = self.design
        program, shape, guessing = design.program, design.shape, meeting_guesses(design.program)

        def term(register: int, gain: float) -> str:
            source = f"c{register - 1}"
            if not 0 < register <= len(program):
                source = f"N({program.means[register]:.6g}, {program.variances[register]:.6g})"
            return source if gain == 1 else f"{gain:.6g}·{source}"

        def taps(number: int) -> str:
            own = slice(*program.bounds[number : number + 2])
            return " + ".join(map(term, program.sources[own], program.gains[own]))

        def operands(c: int) -> str:
            if c not in program.tunings:
                return f"{taps(2 * c)}, {taps(2 * c + 1)}"
            tuning = program.tunings[c]
            factor = design.graph.model.factors[design.graph.nodes[program.ports[c] // 3].factor]
            assert factor.likelihood is not None
            incoming = ("guess " * (c in guessing) if tuning.proper else "flat near ") + taps(2 * c)
            old = f", keeping {tuning.kept:.3g} of {taps(2 * c + 1)}" if tuning.kept else ""
            return f"{factor.likelihood.name} at {factor.observed:.6g}, {incoming}{old}"

        population = f"{shape.sites} labels with {shape.replicas} neurons each"
        yield f"{shape.preset} circuits; a population has {population}"
        yield from (f"  {name}: {size:,} neurons" for name, size in shape.populations.items())
        yield from (f"  {name}: {size:,} synapses" for name, size in shape.synapses.items())
        yield f"lanes: {shape.equalities} equality, {shape.additions} addition, {shape.relays} relay"
        if program.tunings:
            yield "likelihoods run on the equality lanes"
        for c in np.lexsort((design.placement.lanes, design.placement.steps)).tolist():
            yield (
                f"  step {design.placement.steps[c]} lane {design.placement.lanes[c]}: "
                f"c{c} = {circuit_kind(program, c)}({operands(c)})  "
                f"{design.graph.span(program.ports[c]).place}"
            )
        yield "answers"
        for query, readout in zip(design.graph.model.queries, program.readouts, strict=True):
            axes = (" + ".join(term(*tap) for tap in axis.items()) or "0" for axis in readout.axes)
            yield f"  {query.label} from {', '.join(axes) or 'nothing'}"

    def record(self, outcome: Outcome | None) -> dict[str, Any]:
        return {"network": dataclasses.asdict(outcome.cost if outcome else measure_cost(self.design))}

    def _budget(self) -> list[str]:
        window, tolerance = self.options.window, self.options.tolerance
        return [f"Budget: a window of {window:g} s, for a tolerance of {tolerance:g}"] if tolerance else []


def _disagreement(labels: list[str], errors: Array, estimates: Array) -> list[str]:
    """The network iterates by itself, so it may settle elsewhere for a reason that no decoder can see."""
    sizes = np.nan_to_num(np.abs(errors) * (np.abs(errors) > _UNEXPECTED * estimates)).max(axis=1)
    if sizes[row := int(sizes.argmax())] <= _FAR_APART:
        return []
    gap = f"{errors[row, 0]:+.2g} standard deviations in its mean and {errors[row, 1]:+.0%} in its variance"
    why = f"spikes and floating point give different answers: {labels[row]} differs by {gap}"
    return [f"{why}; narrow the priors, or raise --window"]


def _cost_line(cost: Cost) -> str:
    spikes = "" if cost.spikes is None else f"{cost.spikes:,} spikes, "
    extra = f", {cost.extra_windows:,} of them extra for hard messages" if cost.extra_windows else ""
    return (
        f"{cost.neurons:,} neurons, {cost.synapses:,} synapses, {spikes}"
        f"{cost.simulated_seconds:,.6g} s of simulated time ({counted(cost.windows, 'window')}{extra})"
    )
