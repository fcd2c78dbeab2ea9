"""Filtering from Python, one row at a time."""

import html
import os
from collections.abc import Iterable, Mapping, Sequence, Set
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self

from ffgc.api.beliefs import IndexLayout
from ffgc.api.compiled import warn_caller
from ffgc.api.model import Model, _constants, _read_options
from ffgc.api.result import Result
from ffgc.data.sources import DataSource
from ffgc.data.tables.cells import fold
from ffgc.data.tables.frames import as_text
from ffgc.data.tables.grid import Grid
from ffgc.data.tables.table import Table
from ffgc.data.time.axis import Key, key_columns
from ffgc.driver.loading import Constants, read_source
from ffgc.errors import FFGError, nearest
from ffgc.frontend.parsing.source import Source
from ffgc.streaming.answers import RowAnswers
from ffgc.streaming.filter import Filter
from ffgc.streaming.intake import Entry, Intake
from ffgc.streaming.state import UNPRINTED, FilePath, read_state

if TYPE_CHECKING:
    from ffgc.spiking import Cost

_MOST_HEADERS = 64  # Sets of keys whose meaning a stream remembers.


class RowResult(Result):
    """The answers to one row. In row 7, `result["x"]` is short for `result["x[7]"]`."""

    _answers: RowAnswers

    def __init__(self, answers: RowAnswers) -> None:
        super().__init__(answers)
        self.row, self.label = answers.row.number, answers.label

    @property
    def innovations(self) -> dict[str, float | None]:
        """How far each observation lay from its prediction, in standard deviations."""
        return self._answers.innovations

    def _find(self, name: object) -> int | IndexLayout | None:
        if not isinstance(name, str) or "[" in name:  # An index means what it does in a batch.
            return super()._find(name)
        row = self._answers.row
        found = [label for label in row.form.labels if label.series == name]
        return super()._find(found[0].at(row.number) if len(found) == 1 else name)

    def __repr__(self) -> str:
        from ffgc.views.stream import RowPrinter

        printer = RowPrinter("table", [self._answers.row.form], bool(self._answers.spiked), bool(self.label))
        note = f"\nThe answers are {self.approximation}." if self.approximation else ""
        return f"{printer.header}\n{printer.lines(self._answers)}{note}"

    @property
    def cost(self) -> "Cost | None":
        """Of this row; None on the exact back end."""
        return self._answers.spiked.cost if self._answers.spiked else None

    @property
    def target(self) -> str | None:
        return self._answers.spiked.target if self._answers.spiked else None

    @property
    def converged(self) -> bool:
        return True

    def to_dict(self) -> dict[str, Any]:
        """What --format json prints for this row."""
        from ffgc.views.stream import row_dict

        return row_dict(self._answers)

    @property
    def residuals(self) -> NoReturn:
        raise _needs_batch("residuals, only innovations")

    def plot(self, *_: object, **__: object) -> NoReturn:
        raise _needs_batch("plot")

    def report(self, *_: object, **__: object) -> NoReturn:
        raise _needs_batch("report")

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class _Keys:
    """Which of a row's keys hold each thing that the model reads. None stands for a key that it lacks.

    The keys are read as the header of a table, so they mean what they would to the command.
    """

    def __init__(self, keys: Sequence[str], intake: Intake, row: str) -> None:
        given, wanted = set(keys), {*intake.wanted, *([intake.by] if intake.by else [])}
        # The name of data that read another column must not pass for a third column in another case.
        aliases = {data.name for data in intake.columns if fold(data.name) not in map(fold, data.headers)}
        aliases -= wanted
        table = Table(Grid(row, ["" if key in aliases else key for key in keys], [], []))

        def find(name: str) -> str | None:
            return name if name in given else keys[table.find(name)] if table.has(name) else None

        self.label = [keys[place] for place in key_columns(table, intake.by) or ()] if intake.by else []
        self.where = [find(name) for name, _ in intake.where]
        self.columns = [[] if c.name in given else list(map(find, c.headers)) for c in intake.columns]
        read = {data.name for data in intake.columns}.union(*map(_present, [self.where, *self.columns]))
        parts = {part: find(part) for part in map(str.strip, intake.by.split("+"))} if intake.by else {}
        if not self.label and _present(parts.values()) - read:
            absent = next(part for part, key in parts.items() if key is None)
            raise FFGError(f"{row}: no value was given for '{absent}'", hint=f"give all of '{intake.by}'")
        self.known = {*wanted, *read, *self.label}
        # A time that is spread over columns has no cell of its own. The intake takes it from the label.
        self.joined = intake.timed if len(self.label) > 1 else []

    def label_of(self, named: Mapping[str, Any]) -> str | None:
        if len(self.label) < 2:
            return as_text(named[self.label[0]]) if self.label else None
        grid = Grid("", self.label, [[as_text(named[key]) for key in self.label]], [0])
        return Key(Table(grid), list(range(len(self.label))), [0]).cells[0]


def _present(keys: Iterable[str | None]) -> set[str]:
    return {key for key in keys if key is not None}


class Stream:
    """A running filter, from `ffgc.stream`. A `with` block saves its state and closes it at the end."""

    def __init__(self, running: Filter, state: FilePath | None, skip_bad_rows: bool) -> None:
        self._filter, self._path, self._skip = running, state, skip_bad_rows
        self._names = [column.name for column in running.intake.columns]
        self._keys: dict[tuple[str, ...], _Keys] = {}

    @property
    def row(self) -> int:
        """The number of the next row, from 0."""
        return self._filter.state.cursor.row

    @property
    def columns(self) -> list[str]:
        """The names that `update` takes."""
        return list(self._names)

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each `param`, whether fitted or pinned. An array has its entries, as in "A[0][1]"."""
        return dict(self._filter.model.parameters)

    def update(self, values: Any = None, /, **named: Any) -> RowResult:
        """Filter one row, given by the names of the data or of their columns. None or NaN is a gap.

        `values` may be a mapping, such as a row of a DataFrame, and may have other keys too. Columns are
        found as in a file's header. If this raises an error, the stream is as it was before.
        """
        row, intake = named, self._filter.intake
        if values is not None:
            if not hasattr(values, "keys"):
                hint = f"name each value, as in update({self._names[0]}=1.5)"
                raise FFGError(f"a row cannot be a {type(values).__name__}", hint=hint)
            row = {str(key): values[key] for key in list(values.keys())} | named
        if not any(column.is_open for column in intake.columns):
            return self._update(row, named.keys())
        before = list(intake.columns)
        try:
            intake.close_ranges(Table(Grid(f"row {self.row}", list(row), [], [])))
            self._keys.clear()
            return self._update(row, named.keys())
        except FFGError:
            intake.columns[:] = before
            self._keys.clear()
            raise

    def _update(self, named: dict[str, Any], keywords: Set[str]) -> RowResult:
        running, intake = self._filter, self._filter.intake
        if (keys := self._keys.get(header := tuple(named))) is None:
            if len(self._keys) >= _MOST_HEADERS:
                self._keys.clear()
            keys = self._keys[header] = _Keys(header, intake, f"row {self.row}")
        if not keys.known.issuperset(keywords):
            name = min(keywords - keys.known)
            guess = nearest(name, keys.known) or self._names[0]
            raise FFGError(
                f"row {self.row}: the model reads no column '{name}'", hint=f"did you mean '{guess}'?"
            )
        if intake.where:
            pairs = zip(keys.where, intake.where, strict=True)
            if not intake.chooses([as_text(cell if key is None else named[key]) for key, (_, cell) in pairs]):
                message = f"row {self.row}: the model's `where` leaves this row out"
                raise FFGError(message, hint="do not pass it")
        cells = [
            named[column.name] if column.name in named else self._by_header(k, keys, named)
            for k, column in enumerate(intake.columns)
        ]
        label = keys.label_of(named)
        skip = self._skip and intake.is_next(label, running.state.memory)  # Or there would be no result.
        answers, running.state = running.answer(Entry(cells, label), skip)
        return RowResult(answers[-1])

    def save(self, path: FilePath | None = None) -> None:
        """Write the state to `path`, or to the `state` that the stream was opened with."""
        if (path := self._path if path is None else path) is None:
            raise FFGError("save needs a path", hint='write save("filter.state")')
        if not os.path.isfile(_checked(path)) or os.path.getsize(path):
            read_state(path)  # Nothing but a state is written over.
        self._filter.save(path)

    def close(self) -> None:
        """Stop the simulator. It also stops when the stream is collected, and when Python ends."""
        self._filter.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._path is not None:
            self.save()

    def __repr__(self) -> str:
        return f"<ffgc.Stream {self._filter.model.source.name}: the next row is {self.row}>"

    def _by_header(self, position: int, keys: _Keys, named: Mapping[Any, Any]) -> Any:
        if position in keys.joined:
            return None
        column, own = self._filter.intake.columns[position], keys.columns[position]
        if None in own:
            name = column.headers[own.index(None)] if any(own) else column.name
            raise FFGError(
                f"row {self.row}: no value was given for '{name}'", hint=f"pass {name}=None for a gap"
            )
        return [named[key] for key in own] if column.is_vector else named[own[0]]


def stream(
    model: Model | FilePath | None = None,
    data: DataSource = None,
    *,
    text: str | None = None,
    set: Constants | None = None,
    state: FilePath | None = None,
    skip_bad_rows: bool = False,
    **options: Any,
) -> Stream:
    """Start a filter from a .ffg file, a loaded model or `text`. If the file `state` exists, resume it.

    `data` only serves to fit each `param`, and a fitted model keeps its estimates. `set` overrides constants.
    The other keywords are the fields of `ffgc.Options`.
    """
    settings, constants = _read_options("stream", options), _constants(set)
    estimates = None
    if text is not None:
        if model is not None or not isinstance(text, str):
            raise FFGError("stream takes either a model or its text", hint='write ffgc.stream(text="…")')
        source, folder = Source(text, "<model>"), Path()
    elif isinstance(model, Model):
        loaded = model._loaded
        source, folder, constants = loaded.source, loaded.bindings.folder, {**loaded.overrides, **constants}
        data = loaded.bindings.source if data is None else data
        estimates = loaded.pinned if loaded.fit else None
    else:
        source, folder = read_source(_checked(model)), Path(_checked(model)).parent
    resume = None if state is None else _checked(state)
    running = Filter(source, folder, data, constants, settings, warn_caller, resume, estimates=estimates)
    if unprinted := (running.saved or {}).get(UNPRINTED):
        why = "the command that saved the state was stopped as it printed its last answer"
        warn_caller(f"{why}:\n{unprinted['text'].rstrip()}")
    return Stream(running, state, skip_bad_rows)


def _checked(path: object) -> FilePath:
    if not isinstance(path, str | os.PathLike):
        raise FFGError(f"a path cannot be a {type(path).__name__}", hint="give the name of a file")
    return path


def _needs_batch(what: str) -> FFGError:
    return FFGError(
        f"one row of a stream has no {what}", hint="run the same model in a batch, with ffgc.compile"
    )
