"""The back end of the portable preset: one fixed network that filters a model's rows in fixed point."""

import collections
import dataclasses
import functools
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.loading import Loaded
from ffgc.driver.rows import Marginals
from ffgc.errors import FFGError, printable
from ffgc.frontend.rows.model import RowModel
from ffgc.ir.model import IR
from ffgc.options import Options, Progress
from ffgc.spiking import Cost, Outcome
from ffgc.spiking.portable import ModelNode, Network, PortableEngine, readout
from ffgc.spiking.portable.description import Observation
from ffgc.spiking.portable.design import design_portable
from ffgc.spiking.portable.hardware import lay_out
from ffgc.spiking.portable.reading import read_rows, read_single_row, require_linear
from ffgc.spiking.portable.readout import check_spikes
from ffgc.spiking.portable.simulation import Simulation, on_target
from ffgc.text import aligned, counted

_WORST_ROW = 7  # A run is poor if an error is this many times the tolerance, which bounds the RMS error.


class PortableBackend:
    spiking: ClassVar = True
    runs_schedule: ClassVar = False
    needs_sample: ClassVar = True
    ignored_options: ClassVar[tuple[str, ...]] = ("neurons", "rate", "window", "layout", "weights")
    exports: ClassVar[str | None] = "nir"

    def __init__(self, model: Loaded, options: Options, schedule: object, progress: Progress | None) -> None:
        ir = model.ir
        if options.schedule != "tree":
            why = f"the portable preset runs an exact filter, so it has no {options.schedule} schedule"
            raise FFGError(why, hint="leave out --schedule, or use --preset tuned")
        if options.port is not None:
            raise FFGError("a board takes its rows from a stream", hint="use ffgc.stream, or leave out port")
        values = {**model.overrides, **{name: found.value for name, found in ir.parameters.items()}}
        if model.program.has_rows:
            reading = read_rows(_rows(model, values))
        else:
            elaborate = functools.partial(model.elaborated, values)
            reading = read_single_row(ir, model.bindings, elaborate)
        self.design = design_portable(reading, options, progress)
        self.filter, self.sample = self.design.filter, reading.sample
        self.options = dataclasses.replace(options, headroom=self.design.headroom)
        if options.chip:
            self.options = dataclasses.replace(self.options, tolerance=self.design.tolerance)
        self.neurons = self.design.network.lesioned(options.lesion, options.seed)
        self.layout = lay_out(self.neurons, options.chip) if options.chip else None
        rows, reports = range(self.filter.first_answer, len(self.sample)), self.filter.reports
        places = {report.label.at(row): (row, report.name) for row in rows for report in reports}
        for query in (query for query in ir.queries if query.label not in places):
            why = f"the portable preset answers row by row, and no row reports {query.label}"
            hint = "keep the filter statements inside the loop, or use --preset tuned"
            raise FFGError(why, query.span, hint)
        self.places = [places[query.label] for query in ir.queries]  # Each answer's row and name.
        self._model = ir
        self._simulation: Simulation | None = None

    @staticmethod
    def check_model(model: IR) -> None:
        require_linear(model)

    @staticmethod
    def open_engine(
        rows: RowModel, options: Options, saved: Any, progress: Progress | None
    ) -> PortableEngine:
        return PortableEngine(rows, options, saved, progress)

    @property
    def planned_cost(self) -> Cost:
        return readout.measure_cost(self.neurons, len(self.sample))

    def worth_recording(self) -> list[int]:
        """The first row with answers, and the last."""
        return sorted({self.filter.first_answer, len(self.sample) - 1})

    def network(self) -> Any:
        return self._simulated().network

    def run(self, record: bool | Iterable[int] = False, progress: Progress | None = None) -> Outcome:
        network, count = self.neurons, len(self.sample)
        watched = list(range(count * record) if isinstance(record, bool) else record)
        for row in (row for row in watched if row not in range(count)):
            raise FFGError(f"there is no row {row!r} to record", hint=f"rows run from 0 to {count - 1}")
        simulation, start = self._simulated(), time.perf_counter()
        report = progress and functools.partial(progress, "Simulating")
        attempt = functools.partial(simulation.run, count, progress=report)
        (neurons, steps), target, notes = on_target(self.options.target, attempt)
        seconds, counts = time.perf_counter() - start, np.zeros((count, network.size), np.uint8)
        np.add.at(counts, (steps // network.steps, neurons), 1)
        check_spikes(network, counts, 0, self.options)
        beliefs = [readout.read_beliefs(network, row) for row in readout.read_values(network, counts)]
        errors = readout.split_errors(network, self.design.errors)
        answers = [beliefs[row][name] for row, name in self.places]
        moments, estimates = readout.for_queries(self._model, answers, [errors[n] for _, n in self.places])
        cost = readout.measure_cost(network, count, np.bincount(neurons, minlength=network.size))
        rasters = {k: readout.raster(network, neurons, steps, k, self.filter.span) for k in map(int, watched)}
        notes = [*notes, *self.design.warnings()]
        return Outcome(moments, estimates, cost, np.zeros(0), np.zeros(0), rasters, target, seconds, notes)

    def warnings(self, labels: list[str], beliefs: Marginals, errors: Array, estimates: Array) -> list[str]:
        if self.options.gains == "fixed":
            return [f"{readout.FIXED_NOTE}. {self._fixed_gain_cost(labels, errors)}"]
        row, column = np.unravel_index(np.nan_to_num(np.abs(errors)).argmax(), errors.shape)
        if (worst := abs(errors[row, column])) <= _WORST_ROW * self.design.tolerance:
            return []
        size = f"{worst:.1%} in its variance" if column else f"{worst:.2g} standard deviations in its mean"
        remedy = "--lesion, since every neuron is needed" if self.options.lesion else "--tolerance"
        return [f"this run is poor: {labels[row]} is out by {size}; lower {remedy}"]

    def summary(self) -> list[str]:
        network, options, design = self.neurons, self.options, self.design
        nodes = ", ".join(f"{len(own):,} for {node_title(node)}" for node, own in network.nodes().items())
        ranges = {c["column"]: c["range"] for c in network.contract.fields["inputs"] if c["role"] == "value"}
        pooled = {self.filter.columns[cell].header for pool in self.filter.pools for cell in pool.cells}
        held = [
            f"{printable(c)} from {low:.4g} to {high:.4g}"
            for c, (low, high) in ranges.items()
            if c not in pooled
        ]
        for cells, readings, *_ in self.filter.pools:
            name = printable(self.filter.columns[readings[0]].header)
            layer = np.count_nonzero(network.input_weights[:, np.isin(network.channel_columns, cells)])
            into = f"{counted(len(readings), 'reading')} by {layer:,} input synapses"
            held.append(f"{len(cells):,} cells of {name}, pooled into {into}")
        if self.filter.handed_on and ranges:
            later = f", and of {design.longest_gap} once the filter has settled"
            held.append(
                f"gaps of {counted(design.early_gap, 'row')}"
                + later * (design.early_gap < design.longest_gap)
            )
        holds = "has room for that" if self.layout else "is exact up to 2^24"
        return [
            f"Circuits: portable, with {options.gains} gains; {nodes}",
            f"Ranges: {options.headroom:g} times the sample's" + "".join(f"; {text}" for text in held),
            *(f"Condition: {printable(text)}" for text in design.conditions()),
            f"Precision: a tolerance of {design.tolerance:g}; no current can pass "
            f"2^{math.log2(network.largest_current):.1f}, and {design.chip.title} {holds}",
            f"Network: {_cost_line(self.planned_cost, network)}",
            *([f"Chip: {design.sized_for()}; {self.layout.summary()}"] if self.layout else []),
        ]

    def run_summary(self, outcome: Outcome) -> list[str]:
        why = "so the variances are not from spikes, and the errors include what fixing them costs"
        cost = f"Cost: {_cost_line(outcome.cost, self.neurons)}"
        chip = [f"Chip: {self.design.sized_for()}, and simulated in Brian2"] if self.layout else []
        return [f"Gains: fixed, {why}"] * (self.options.gains == "fixed") + chip + [cost]

    def listing(self) -> Iterator[str]:
        """For each value: its neurons, the steps in which they fire, and the range of its digits."""
        network = self.neurons
        for node, neurons in network.nodes().items():
            rows = [["  value", "jobs", "neurons", "steps", "smallest label", "largest label"]]
            for what, members in values_of(network, neurons).items():
                roles = [network.roles[number] for number in members]
                jobs = ", ".join(f"{n} {job}" for job, n in collections.Counter(r.job for r in roles).items())
                labels = sorted(abs(role.label) for role in roles if role.label)
                steps = neuron_range(sorted({role.step for role in roles}))
                ends = [f"{label:.4g}" for label in labels[:1] + labels[-1:]]
                rows.append([f"  {what}", jobs, neuron_range(members), steps, *ends])
            yield from (f"{node_title(node)}: neurons {neuron_range(neurons)}", aligned(rows, 2))

    def record(self, outcome: Outcome | None) -> dict[str, Any]:
        chip = {"chip": self.layout.record()} if self.layout else {}
        if outcome is None:
            return {"network": dataclasses.asdict(self.planned_cost)} | chip
        computed = self.options.gains != "fixed"
        return {"network": dataclasses.asdict(outcome.cost), "variances_from_spikes": computed} | chip

    def export_warnings(self) -> list[str]:
        lesion = "the file's network has the lesion too, so its answers cannot be trusted"
        fixed = [readout.FIXED_NOTE] * (self.options.gains == "fixed")
        return self.design.warnings() + fixed + [lesion] * bool(self.options.lesion)

    def _fixed_gain_cost(self, labels: list[str], errors: Array) -> str:
        """The largest errors before the filter has settled, after gaps, and in the other rows."""
        rows = {
            report.label.at(row) + ("" if component is None else f"[{component}]"): row
            for report in self.filter.reports
            for component in report.components
            for row in range(len(self.sample))
        }
        worst = np.zeros((len(self.sample), 2))
        np.maximum.at(worst, [rows[label] for label in labels], np.nan_to_num(np.abs(errors)))
        events = [event for event in self.filter.events if isinstance(event, Observation)]
        gaps = np.isnan(self.sample[:, sorted({cell.column for event in events for cell in event.cells})])
        phases: dict[str, list[int]] = {"at the start": [], "in and after gaps": [], "elsewhere": []}
        phase = "at the start"
        for row in range(self.filter.first_answer, len(worst)):
            settled = worst[row].max() <= 3 * self.design.tolerance
            phase = "in and after gaps" if gaps[row].any() else "elsewhere" if settled else phase
            phases[phase].append(row)
        costs = []
        for name, members in phases.items():
            if members:
                mean, variance = worst[members].max(axis=0)
                costs.append(f"{name} ({counted(len(members), 'row')}) {mean:.2g} sd and {variance:.1%}")
        also = ". The variances in the data are not read" * bool(self.filter.variance_columns())
        return f"The largest errors of a mean and a variance are: {'; '.join(costs)}{also}"

    def _simulated(self) -> Simulation:
        self._simulation = self._simulation or Simulation(self.neurons, self.neurons.currents(self.sample))
        return self._simulation


def _rows(model: Loaded, values: Mapping[str, object]) -> RowModel:
    for span in model.program.infers:
        why = "infer asks for a belief given later rows too (smoothing), but the portable preset only filters"
        hint = "use filter in one loop over the rows, as models/nile_filter.ffg does; or use --preset tuned"
        raise FFGError(why, span, hint)
    try:
        return model.program.by_rows(model.bindings, values)
    except FFGError as error:
        why = f"the portable preset needs a model that streams, and {error.message}"
        raise FFGError(why, error.span, error.hint) from None


def node_title(node: ModelNode) -> str:
    titles = {
        "clock": "clock",
        "input": f"input {node.name}",
        "equality": f"= with {node.name}",
        "belief": f"belief in {node.name}",
        "prediction": f"+ and × for the next {node.name}",
    }
    return printable(titles[node.kind]) + f" (line {node.span.line})" * (node.kind != "clock")


def neuron_range(neurons: list[int]) -> str:
    return f"{neurons[0]:,}–{neurons[-1]:,}" if neurons[1:] else f"{neurons[0]:,}"


def values_of(network: Network, neurons: list[int]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for number in neurons:
        found.setdefault(network.roles[number].what, []).append(number)
    return found


def _cost_line(cost: Cost, network: Network) -> str:
    rows = max(cost.windows, 1)
    counts = {"spikes": cost.spikes, "synaptic events": cost.synaptic_events}
    measured = [f"{count / rows:,.0f} {name}" for name, count in counts.items() if count is not None]
    each = [f"{network.steps} steps", *measured, f"{cost.neuron_updates // rows:,} neuron updates"]
    spikes = "" if cost.spikes is None else f"{cost.spikes:,} spikes, "
    return (
        f"{cost.neurons:,} neurons, {cost.synapses:,} synapses, {spikes}{cost.simulated_seconds:,.6g} s of "
        f"simulated time ({counted(cost.windows, 'row')}, each of {', '.join(each)})"
    )
