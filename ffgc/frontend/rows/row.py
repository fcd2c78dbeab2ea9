"""One row of a stream, and the place that a stream has reached, as plain data."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ffgc.ir.factors import Index, Known, Unrolled

Cells = tuple[Known, ...]  # A number or a vector for each column, with NaN for what is missing.


class Carried(NamedTuple):
    """A variable that one row hands to the next."""

    name: str
    place: Index  # Its indices. The one that follows the counter is counted from the next row.
    length: int
    defined: tuple[int | None, ...]  # The components that `=` has defined; None stands for the whole.
    cells: tuple[Index, ...] = ()  # The missing values that it stands for, if any, counted like `place`.


class Cursor(NamedTuple):
    """All that must be remembered of the rows so far, apart from the belief in what is carried."""

    row: int = 0  # The next one.
    head: tuple[Cells, ...] = ()  # The first rows, where the model names them by number.
    recent: tuple[Cells, ...] = ()
    carried: tuple[Carried, ...] = ()


class Label(NamedTuple):
    """The name of an answer: `before`, then the row plus `offset` if there is one, then `after`."""

    before: str
    offset: int | None
    after: str

    def at(self, row: int) -> str:
        return self.before if self.offset is None else f"{self.before}{row + self.offset}{self.after}"

    def of_component(self, component: int) -> "Label":
        if self.offset is None:
            return Label(f"{self.before}[{component}]", None, "")
        return Label(self.before, self.offset, f"{self.after}[{component}]")

    @property
    def series(self) -> str:
        """The name without the index that follows the row."""
        return self.before if self.offset is None else self.before[:-1] + self.after[1:]


@dataclass(eq=False)
class Form:
    """What a row adds to the model. Rows that differ only in the values observed may share one."""

    model: Unrolled  # Of the first row that had this form.
    carried: int  # That many variables come from the row before, in the order of its `kept`.
    kept: list[int]  # The variables that go on to the next row.
    labels: list[Label]  # Of each query.
    observations: list[Label]  # Of each observed component.
    prepared: dict[Any, Any] = field(default_factory=dict)  # Whatever an engine works out from the form.


class Row(NamedTuple):
    number: int
    form: Form
    observed: list[float]  # The components of every Factor.observed, in order.
    cells: Cells

    def unrolled(self) -> Unrolled:
        """The form's model, with this row's observations and the labels of its answers."""
        model, values = self.form.model, iter(self.observed)
        factors = list(model.factors)
        for number, factor in enumerate(factors):
            if factor.observed is not None:
                seen = [next(values) for _ in range(factor.size)]
                factors[number] = dataclasses.replace(
                    factor, observed=np.array(seen) if seen[1:] else seen[0]
                )
        queries = [
            dataclasses.replace(query, label=label.at(self.number))
            for query, label in zip(model.queries, self.form.labels, strict=True)
        ]
        return dataclasses.replace(model, factors=factors, queries=queries)
