"""The result of a run."""

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ffgc.api.beliefs import Belief, array_belief, scalar_belief
from ffgc.errors import FFGError, nearest
from ffgc.pipeline.answers import Answers
from ffgc.surroundings import import_matplotlib
from ffgc.views import records

if TYPE_CHECKING:
    from ffgc.spiking.readout.cost import Cost
    from ffgc.spiking.readout.recording import Raster


class UnknownAnswerError(FFGError, KeyError):
    """No answer has the name that was looked up."""


class Result(Mapping[str, Belief]):
    """Maps each scalar's label to its belief. An indexed name or a vector's name gives arrays."""

    def __init__(self, answers: Answers) -> None:
        self._answers = answers
        self.log_evidence = answers.log_evidence
        self.warnings = answers.warnings

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {label: row for row, label in enumerate(self._answers.labels)}

    @cached_property
    def _groups(self) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for row, label in enumerate(self._answers.labels):
            while label := label.rpartition("[")[0]:
                groups.setdefault(label, []).append(row)
        return groups

    def __getitem__(self, name: str) -> Belief:
        if name in self._rows:
            return scalar_belief(self._answers, self._rows[name])
        if name in self._groups:
            return array_belief(self._answers, name, self._groups[name])
        guess = nearest(str(name), [*self._answers.labels[:1000], *list(self._groups)[:1000]])
        hint = f"did you mean '{guess}'?" if guess else "only what infer and filter name is reported"
        raise UnknownAnswerError(f"there is no answer named '{name}'", hint=hint)

    def __contains__(self, name: object) -> bool:
        return name in self._rows or name in self._groups

    def __iter__(self) -> Iterator[str]:
        return iter(self._answers.labels)

    def __len__(self) -> int:
        return len(self._answers.labels)

    def __repr__(self) -> str:
        from ffgc.views.table import answers_table

        return answers_table(self._answers)

    @property
    def cost(self) -> "Cost | None":
        """Neurons, synapses, spikes and simulated time; None on the exact back end."""
        return self._answers.outcome.cost if self._answers.outcome else None

    @property
    def target(self) -> str | None:
        """The Brian2 target that ran the network."""
        return self._answers.outcome.target if self._answers.outcome else None

    @property
    def simulation_seconds(self) -> float | None:
        """The wall-clock time of the simulation, without any C++ build."""
        return self._answers.outcome.seconds if self._answers.outcome else None

    @property
    def converged(self) -> bool:
        """False only if the loopy schedule ran out of iterations."""
        return all(phase.converged for phase in self._answers.plan.convergence)

    @property
    def spikes(self) -> "dict[int, Raster]":
        """The spikes of each circuit that `run(record=…)` asked for."""
        if not self._answers.outcome or not self._answers.outcome.spikes:
            raise FFGError("no spikes were recorded", hint="use run(record=True) on the snn back end")
        return self._answers.outcome.spikes

    def to_dict(self) -> dict[str, Any]:
        """What --format json prints."""
        return records.answers_dict(self._answers)

    def to_dataframe(self) -> Any:
        """What --format csv prints, indexed by variable."""
        import pandas

        return pandas.DataFrame(
            records.columns(self._answers), pandas.Index(self._answers.labels, name="variable")
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the beliefs over the data, also saved if a path is given."""
        import_matplotlib()
        from ffgc.views.figures import save_figure
        from ffgc.views.plot import plot_beliefs

        figure = plot_beliefs(self._answers)
        if path is not None:
            save_figure(figure, path)
        return figure

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page about this run. It shows whichever spikes were recorded."""
        import_matplotlib()
        from ffgc.views.report import write_report

        write_report(self._answers, path)
