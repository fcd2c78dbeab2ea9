"""A portable network for a whole model: designing it, running it on the model's data, and writing it."""

import dataclasses
import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ffgc.data.bindings import Bindings
from ffgc.errors import FFGError
from ffgc.frontend import syntax
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.rows.outline import has_rows
from ffgc.frontend.rows.unroller import RowUnroller
from ffgc.ir.factors import Unrolled
from ffgc.options import Options
from ffgc.spiking.portable import readout
from ffgc.spiking.portable.design import design_network
from ffgc.spiking.portable.faults import check_spikes
from ffgc.spiking.portable.nir_file import write_nir
from ffgc.spiking.portable.reading import read_rows, read_single_row
from ffgc.spiking.portable.simulation import Simulation, choose_target
from ffgc.spiking.readout.cost import Cost
from ffgc.spiking.readout.outcome import Outcome


class PortableBackend:
    def __init__(
        self,
        source: Source,
        program: tuple[syntax.Statement, ...],
        bindings: Bindings,
        overrides: Mapping[str, object],
        model: Unrolled,
        options: Options,
    ) -> None:
        """`model` is the program unrolled, with any params fitted."""
        if options.schedule != "tree":
            why = f"the portable preset runs an exact filter, so it has no {options.schedule} schedule"
            raise FFGError(why, hint="leave out --schedule, or use --preset tuned")
        values = {**overrides, **{name: parameter.value for name, parameter in model.parameters.items()}}
        if has_rows(program):
            self.filter, self.sample = read_rows(_rows(source, program, bindings, values))
        else:
            self.filter, self.sample = read_single_row(program, bindings, values, model)
        self.design = design_network(self.filter, self.sample, options)
        self.options = dataclasses.replace(options, headroom=self.design.headroom)
        self.neurons = self.design.network.lesioned(options.lesion, options.seed)
        rows, reports = range(self.filter.first_answer, len(self.sample)), self.filter.reports
        places = {report.label.at(row): (row, report.name) for row in rows for report in reports}
        for query in (query for query in model.queries if query.label not in places):
            why = f"the portable preset answers row by row, and no row reports {query.label}"
            raise FFGError(
                why, query.span, "keep the filter statements inside the loop, or use --preset tuned"
            )
        self.places = [places[query.label] for query in model.queries]  # The row and the name of each answer.
        self._model = model
        self._simulation: Simulation | None = None

    @property
    def planned_cost(self) -> Cost:
        return readout.measure_cost(self.neurons, len(self.sample))

    def chosen_rows(self) -> list[int]:
        """The first row with answers and the last, which are worth recording."""
        return sorted({self.filter.first_answer, len(self.sample) - 1})

    def network(self) -> Any:
        """The brian2.Network, which `run` then runs."""
        return self._simulated().network

    def run(
        self,
        record: bool | Iterable[int] = False,
        progress: Callable[[str, float | None], None] | None = None,
    ) -> Outcome:
        """`record` keeps the spikes of every row, or of those listed."""
        network, count = self.neurons, len(self.sample)
        watched = list(range(count * record) if isinstance(record, bool) else record)
        for row in (row for row in watched if row not in range(count)):
            raise FFGError(f"there is no row {row!r} to record", hint=f"rows run from 0 to {count - 1}")
        target, notes = choose_target(self.options.target)
        simulation, start = self._simulated(), time.perf_counter()
        neurons, steps = simulation.run(
            count, target, progress and (lambda done: progress("Simulating", done))
        )
        seconds, counts = time.perf_counter() - start, np.zeros((count, network.size), np.uint8)
        np.add.at(counts, (steps // network.steps, neurons), 1)
        check_spikes(network, counts, 0, self.options)
        values, errors = (
            readout.read_values(network, counts),
            readout.split_errors(network, self.design.errors),
        )
        beliefs = [readout.read_beliefs(network, row) for row in values]
        moments, estimates = readout.for_queries(
            self._model,
            [beliefs[row][name] for row, name in self.places],
            [errors[name] for _, name in self.places],
        )
        return Outcome(
            moments,
            estimates,
            readout.measure_cost(network, count, np.bincount(neurons, minlength=network.size)),
            np.zeros(0),
            np.zeros(0),
            {
                int(row): readout.raster(network, neurons, steps, int(row), self.filter.span)
                for row in watched
            },
            target,
            seconds,
            [*notes, *self.design.warnings()],
        )

    def write(self, path: str | os.PathLike[str]) -> list[str]:
        """Write the NIR file, and give warnings about it."""
        if not os.fspath(path).lower().endswith(".nir"):
            why = "the portable preset writes one NIR file, and no C++ project"
            raise FFGError(why, hint="give a name that ends in .nir, or use --preset tuned")
        write_nir(self.neurons, path)
        lesion = "the file's network has the lesion too, so its answers cannot be trusted"
        fixed = [readout.FIXED_NOTE] * (self.options.gains == "fixed")
        return self.design.warnings() + fixed + [lesion] * bool(self.options.lesion)

    def _simulated(self) -> Simulation:
        self._simulation = self._simulation or Simulation(self.neurons, self.neurons.currents(self.sample))
        return self._simulation


def _rows(
    source: Source, program: tuple[syntax.Statement, ...], bindings: Bindings, values: Mapping[str, object]
) -> RowUnroller:
    written = list(syntax.statements(program))
    for statement in (s for s in written if isinstance(s, syntax.Infer)):
        raise FFGError(
            "infer asks for a belief given later rows too (smoothing), but the portable preset only filters",
            statement.span,
            "use filter in one loop over the rows, as models/nile_filter.ffg does; or use --preset tuned",
        )
    try:
        return RowUnroller(program, source, bindings, values)
    except FFGError as error:
        why = f"the portable preset needs a model that streams, and {error.message}"
        raise FFGError(why, error.span, error.hint) from None
