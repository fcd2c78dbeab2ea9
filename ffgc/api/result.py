"""The result of a run, its residuals and its samples."""

import itertools
import numbers
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ffgc.api.beliefs import Belief, IndexLayout, array_belief, find_indexed, scalar_belief, unknown_answer
from ffgc.arrays import Array
from ffgc.driver.answers import Answers
from ffgc.driver.samples import Draws, sample
from ffgc.errors import FFGError
from ffgc.surroundings import import_matplotlib
from ffgc.views import records

if TYPE_CHECKING:
    from ffgc.inference.estimation.estimates import Estimate
    from ffgc.spiking import Cost, Raster


class Residuals(Mapping[str, Any]):
    """How many standard deviations each observation lies from what all the others predict for it.

    `residuals["y[3]"]` is a number, or None where the others predict nothing. `residuals["y"]` is an array
    in the shape of the data, with NaN for that and for gaps.
    """

    def __init__(self, answers: Answers) -> None:
        self._records, self._data = records.residual_records(answers), answers.plan.model.ir.data

    def __getitem__(self, name: str) -> Any:
        if name in self._records:
            return self._records[name]["value"]
        names = [known for known in self._records if known.endswith("]")]
        rows, indices = find_indexed(names, name)
        if name not in self._data or not len(rows):
            raise unknown_answer(name, self._records, "residual", "only observed data have residuals")
        array = np.full(np.shape(self._data[name]), np.nan)
        array[tuple(indices.T)] = np.array([self._records[names[row]]["value"] for row in rows], float)
        return array

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return f"<ffgc residuals of {len(self):,} observations>"

    def to_dataframe(self) -> Any:
        """One row for each observation, with the keys of the JSON as columns."""
        import pandas

        names = pandas.Index(list(self._records), name="observation")
        return pandas.DataFrame(list(self._records.values()), names)


class Samples(Mapping[str, Array]):
    """Joint draws, along the first axis of each array.

    `samples["x[3]"]` has a number for each draw, and `samples["x"]` an array shaped like `result["x"].mean`.
    """

    def __init__(self, draws: Draws) -> None:
        self._draws, self._columns = draws, dict(zip(draws.labels, itertools.count()))

    def __getitem__(self, name: str) -> Array:
        labels, values = self._draws
        if name in self._columns:
            return values[:, self._columns[name]]
        columns, indices = find_indexed(labels, str(name))
        if not len(columns):
            raise unknown_answer(name, labels, "sample", "only what infer names is drawn")
        layout = IndexLayout(columns, indices)
        array = np.full((len(values), *layout.shape), np.nan)
        array[(slice(None), *layout.places)] = values[:, columns]
        return array

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"<ffgc samples: {len(self._draws.values):,} draws of {len(self):,} numbers>"

    def to_dataframe(self) -> Any:
        """What --samples prints: a row for each draw."""
        import pandas

        return pandas.DataFrame(self._draws.values, columns=self._draws.labels)


class Result(Mapping[str, Belief]):
    """Maps each scalar's name to its belief. An indexed name or a vector's name gives arrays."""

    def __init__(self, answers: Answers) -> None:
        self._answers = answers
        self.log_evidence = answers.log_evidence
        # Both are None for a linear-Gaussian model. The first has a method, iterations and converged.
        self.approximation = answers.approximation
        self.approximate_log_evidence = answers.approximate_log_evidence
        self.warnings = answers.warnings
        self._layouts: dict[str, IndexLayout] = {}

    @cached_property
    def _rows(self) -> dict[str, int]:
        return dict(zip(self._answers.labels, itertools.count()))

    def _find(self, name: object) -> int | IndexLayout | None:
        """The row of a scalar, or those of an indexed name."""
        if not isinstance(name, str):
            return None
        if name in self._layouts:
            return self._layouts[name]
        own = getattr(self._answers, "rows", None)  # The answers for one row of a stream have none.
        layout = None
        if own and own.keys and "[" not in name:
            layout = IndexLayout.of_series(own.keys, own.lengths, name)
        if layout is None:
            if name in self._rows:
                return self._rows[name]
            rows, indices = find_indexed(self._answers.labels, name)
            if not len(rows):
                return None
            layout = IndexLayout(rows, indices)
        return self._layouts.setdefault(name, layout)

    def __getitem__(self, name: str) -> Belief:
        if (found := self._find(name)) is None:
            raise unknown_answer(name, self, "answer", "only what infer and filter name is reported")
        if isinstance(found, IndexLayout):
            return array_belief(self._answers, found)
        return scalar_belief(self._answers, found)

    def __contains__(self, name: object) -> bool:
        return self._find(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._answers.labels)

    def __len__(self) -> int:
        return len(self._answers.labels)

    def __repr__(self) -> str:
        from ffgc.views.table import answers_table

        return answers_table(self._answers)

    def _repr_html_(self) -> str:
        import_matplotlib()
        from ffgc.views.report.page import notebook_html

        return notebook_html(self._answers)

    @property
    def restricted_log_evidence(self) -> float | None:
        """The evidence with each flat prior taken as a density of 1; None if there is no flat prior."""
        return self._answers.restricted_log_evidence

    @property
    def parameters(self) -> "dict[str, Estimate]":
        """The `value`, `standard_error` and `status` of each `param` that was fitted."""
        return dict(self._answers.fit.parameters) if self._answers.fit else {}

    @cached_property
    def residuals(self) -> Residuals:
        """The standardised residual of each observation, given all the others."""
        return Residuals(self._answers)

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
        """False only if the loopy schedule, the approximation or the fit did not converge."""
        parts = [self._answers.fit, self.approximation, *self._answers.plan.convergence]
        return all(part.converged for part in parts if part)

    @property
    def spikes(self) -> "dict[int, Raster]":
        """The spikes of each circuit that `run(record=…)` asked for."""
        if not self._answers.outcome or not self._answers.outcome.spikes:
            raise FFGError("no spikes were recorded", hint="use run(record=True) on the snn back end")
        return self._answers.outcome.spikes

    def sample(self, n: int, seed: int = 0) -> Samples:
        """`n` joint draws of all that `infer` reports. They are made in floating point on any back end."""
        for name, value, least in (("n", n, 1), ("seed", seed, 0)):
            if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
                raise FFGError(f"{name} cannot be {value!r}", hint=f"give a whole number, from {least}")
        if not hasattr(self._answers, "plan"):
            raise FFGError("a row of a stream has no samples", hint="run the model as a batch, with infer")
        return Samples(sample(self._answers.plan.linear, int(n), int(seed)))

    def to_dict(self) -> dict[str, Any]:
        """What --format json prints."""
        return records.answers_dict(self._answers)

    def to_dataframe(self) -> Any:
        """What --format csv prints, indexed by variable."""
        import pandas

        columns: dict[str, Any] = records.columns(self._answers)
        if any(self._answers.row_labels):
            columns["label"] = self._answers.row_labels
        if self.approximation:
            columns["approximation"] = self.approximation.verdict
        return pandas.DataFrame(columns, pandas.Index(self._answers.labels, name="variable"))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Any:
        """A Matplotlib figure of the beliefs over the data, also saved if a path is given.

        `xlabel` and `ylabel` name the axes of the first panel.
        """
        import_matplotlib()
        from ffgc.views.plot.beliefs import Captions, plot_beliefs
        from ffgc.views.plot.figures import save_figure

        figure = plot_beliefs(self._answers, Captions(title, xlabel, ylabel))
        if path is not None:
            save_figure(figure, path)
        return figure

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> None:
        """Write a self-contained HTML page about this run. It shows whichever spikes were recorded."""
        import_matplotlib()
        from ffgc.views.plot.beliefs import Captions
        from ffgc.views.report.page import write_report

        write_report(self._answers, path, Captions(title, xlabel, ylabel))
