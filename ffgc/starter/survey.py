"""Looking at a user's table: which columns hold the values, the time, the groups and the predictors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ffgc.arrays import Array
from ffgc.data.tables.cells import MISSING, fold, is_number, is_text
from ffgc.data.tables.dates import is_clock, is_date
from ffgc.data.tables.grid import listed, quote
from ffgc.data.tables.table import COORDINATES, Table, parse_table, read_file, rows_where
from ffgc.data.time.axis import JOIN, Key, guess_columns, key_columns
from ffgc.errors import FFGError

_TIME = re.compile(
    r"(t|time[-.]?(stamp|point|step)?|epoch|elapsed|zeit|step|frame|sample|trial|visit|session|cycle|iteration|"
    r"tick|index|period|date|decimal|(year|month|week|day|hour|minute|second|sec)s?|m?s)([ _.(\[].*)?"
    r"|.*[ _.](time|timestamp|timepoint)"
)
_ROW_NUMBER = re.compile(r"id|index|no\.?|nr\.?|#|row(names?)?|obs|unnamed: 0")
_MOST_PREDICTORS = 12
_MOST_NAMES = 20  # In a column that is taken for a predictor unasked.


@dataclass(frozen=True)
class Request:
    """What the user said. Whatever is left out is guessed."""

    kind: str
    data: Path
    columns: Sequence[str] = ()
    row: str | None = None
    by: str | None = None
    in_order: bool = False
    where: Sequence[tuple[str, str]] = ()
    dates: str | None = None
    missing: Sequence[str] = ()
    group: str | None = None
    predictors: Sequence[str] = ()
    calendar: str | None = None
    ahead: int | None = None
    filter: bool = False
    robust: bool = False
    periods: Sequence[float] = ()
    waves: int | None = None
    shape: str | None = None
    log: bool | None = None
    level: str | None = None
    slope: str | None = None
    returning: str | None = None
    cells: Sequence[str] = ()
    hold_out: float | None = None


class Survey:
    def __init__(self, request: Request) -> None:
        self._request, self.raw = request, read_file(request.data)
        named = [*request.columns, *request.predictors, request.by, request.group, *dict(request.where)]
        words = [request.row or "", *dict(request.where).values()]
        self.table = parse_table(
            self.raw, str(request.data), list(filter(None, named)), request.missing, words
        )
        self.table.check_rows()
        self.rows = rows_where(self.table, request.where)
        self.notes: list[str] = []
        """What was guessed."""
        self.warnings: list[str] = []
        if request.where:
            self.notes.append(f"--where keeps {len(self.rows):,} of the {len(self.table):,} rows.")
        self._kept = Table(self.table.grid.part(self.rows)) if request.where else self.table
        self.taken = {self.table.find(name) for name in dict(request.where)}
        self._cells = [self._filled(column) for column in range(len(self.table.header))]

    def _filled(self, column: int) -> list[str]:
        cells = self.table.texts(column, self.rows[:: len(self.rows) // 2000 + 1])
        return [c for c in cells if (is_text(c) or is_number(c)) and c not in self._request.missing]

    def numeric(self) -> list[int]:
        """The free columns that mostly hold numbers, other than those that number the rows."""
        return [
            column
            for column, (name, cells) in enumerate(zip(self.table.header, self._cells, strict=True))
            if name and column not in self.taken and 2 * sum(map(is_number, cells)) > len(cells)
            if not _ROW_NUMBER.fullmatch(fold(name))
        ]

    def numbers(self, column: int) -> Array:
        return self.table.numbers(column, self.rows, self._request.missing)[0]

    def take(self, columns: Sequence[int], note: str | None = None) -> list[str]:
        self.taken.update(columns)
        names = [self.table.header[column] for column in columns]
        if note:
            self.notes.append(note.replace("{}", listed(names) if all(names) else "the column with no name"))
        return names

    def _find(self, names: Sequence[str]) -> list[int]:
        """Each name may also be several, with commas between them."""
        split = [part.strip() for n in names for part in ([n] if self.table.has(n) else n.split(","))]
        return list(dict.fromkeys(map(self.table.find, split)))

    def values(self, several: bool) -> list[str]:
        """The column to model, or with `several` the coordinates of a position."""
        asked, header = self._find(self._request.columns), self.table.header
        if len(asked) > 1 and not several:
            raise FFGError(f"a {self._request.kind} model describes one column", hint="give --column once")
        spoken_for = [*(self._time_columns(asked) or ()), *self._find(self._request.predictors)]
        spoken_for += self._find([self._request.group] if self._request.group else [])
        free = [column for column in self.numeric() if column not in spoken_for]
        for plane in COORDINATES if several and len(asked) < 2 else ():
            pair = [c for word in plane for c in free if word in re.split(r"[\W_]+", fold(header[c]))]
            if len(set(pair)) == len(pair) == 2 and set(asked) <= set(pair):
                return self.take(pair, "The position is {}; --column, once for each, chooses others.")
        if asked:
            return self.take(asked)
        free = [column for column in free if fold(header[column]) == "y"] or free
        if len(free) == 1 or (several and len(free) == 2):
            return self.take(free, "The values are {}; --column chooses others.")
        message = f"{self.table.file} has {len(free) or 'no'} columns of values"
        hint = f"choose with --column, from {listed(self.table.names)}"
        if sum(is_number(name) or is_date(name) for name in header) > 1:
            hint += "; or if a series runs along a row, name it with --row"
        raise FFGError(message, hint=hint)

    def state(self) -> list[str]:
        """The columns that a decoder is to decode."""
        return self.take(self._find(self._request.columns))

    def falling_time(self) -> str | None:
        """A free column that gives each row a time, if the rows are not in its order."""
        columns = self._time_columns() or []
        if (
            len(columns) == 1
            and columns[0] in self.numeric()
            and (np.diff(self.numbers(columns[0])) < 0).any()
        ):
            return self.table.header[columns[0]]
        return None

    def _time_columns(self, excluded: Sequence[int] = ()) -> list[int] | None:
        table, by = self.table, self._request.by
        if by is not None:
            return key_columns(table, by) or [table.find(by)]
        barred = {*excluded, *self.taken}
        # A year that `where` holds fixed is still a part of the date. A date of birth is no time of a row.
        dated = guess_columns(self._kept) or []
        if set(dated) <= barred:
            dated = []
        if dated and len(set(Key(table, dated, self.rows).cells)) > 1:
            return dated
        free = [column for column, name in enumerate(table.header) if name and column not in barred]
        for column in free:
            name, cells = table.header[column], self._cells[column]
            timely = is_time(name)
            if len(set(cells)) < max(len(cells), 2):
                continue
            if all(is_date(cell) and (timely or not is_clock(cell)) for cell in cells):
                return [column]
            if timely and all(map(is_number, cells)) and (column == 0 or name != "T" or self._counts(column)):
                return [column]
        # The first column that tells the kept rows apart may count them, under any name.
        varying = [c for c in range(len(table.header)) if len(set(self._cells[c])) > 1]
        if len(varying) > 1 and varying[0] in free and self._counts(varying[0]):
            return varying[:1]
        return dated or None

    def _counts(self, column: int) -> bool:
        """Whether the column holds evenly spaced numbers, in any order and with few gaps."""
        if len(self.rows) < 3 or not all(map(is_number, self._cells[column])):
            return False
        steps = np.diff(np.sort(self.numbers(column)))
        return bool(steps.min() > 0 and np.isclose(steps, steps.min()).mean() > 0.75)

    def time(self) -> str | None:
        """What to write after `by`."""
        if self._request.in_order:
            return None
        if not (columns := self._time_columns()):
            named = [self.table.header[c] for c in self._unused() if is_time(self.table.header[c])]
            why = (
                f"{quote(named[0])} does not give each row a time of its own"
                if named
                else "No column holds times"
            )
            several = ", and --where one series of several" * bool(named)
            self.notes.append(f"{why}, so the rows are taken as they come; --by chooses a column{several}.")
            return None
        note = "The rows are put in the order of {}; --by chooses another column."
        return JOIN.join(self.take(columns, note if self._request.by is None else None))

    def group(self) -> str:
        if self._request.group:
            return self.take([self.table.find(self._request.group)])[0]
        ranked = [
            (not any(map(is_text, cells)) or is_date(cells[0]), column)
            for column, cells in enumerate(self._cells)
            if column not in self.taken
            and self.table.header[column]
            and 1 < len(set(cells)) <= 0.8 * len(cells)
        ]
        if not ranked:
            message = f"no column of {self.table.file} has names that recur, as those of groups do"
            raise FFGError(message, hint=f"choose with --group, from {listed(self.table.names)}")
        return self.take([min(ranked)[1]], "The groups are named by {}; --group chooses another column.")[0]

    def predictors(self) -> list[str]:
        if self._request.predictors:
            if self.taken & set(columns := self._find(self._request.predictors)):
                raise FFGError("a predictor is also the --column, or fixed by --where", hint="leave it out")
            return self.take(columns)
        times = guess_columns(self._kept) or []
        varying = [column for column in self.numeric() if len(set(self._cells[column])) > 1]
        columns = [c for c in varying if c not in times]
        spare = len(self.rows) - len(columns) - 3
        for column in self._unused():
            cells = self._cells[column]
            names = len(set(cells))
            if self._is_names(column) and 1 < names <= min(len(cells) / 2, _MOST_NAMES, spare):
                columns, spare = sorted([*columns, column]), spare - names + 1
        if not set(columns) & set(varying):
            columns += [c for c in times[:1] if c not in self.taken]
        if not 0 < len(columns) <= min(_MOST_PREDICTORS, max(len(self.rows) - 3, 1)):
            count = f"{len(columns)} other columns, too many to use them all"
            message = f"{self.table.file} has {count if columns else 'no other column of numbers'}"
            raise FFGError(message, hint=f"choose with --predictor, from {listed(self.table.names)}")
        return self.take(columns, "The predictors are {}; --predictor, once for each, chooses others.")

    def holds_names(self, header: str) -> bool:
        return self._is_names(self.table.find(header))

    def _is_names(self, column: int) -> bool:
        cells = self._cells[column]
        return 2 * sum(is_text(cell) and not is_date(cell) for cell in cells) > len(cells)

    def blanks(self, header: str) -> list[str]:
        """The words, such as NA, that mean a missing value anywhere but in a column of names."""
        cells = set(self.table.texts(self.table.find(header), self.rows))
        return sorted(cell for cell in cells if cell and cell.lower() in MISSING and cell.lower() != "none")

    def _unused(self) -> list[int]:
        return [c for c, name in enumerate(self.table.header) if name and c not in self.taken]

    def note_unused(self) -> None:
        """Name the columns that the model does not read, with the reason where predictors were guessed."""
        reasons: dict[str, list[str]] = {}
        guessed = self._request.kind == "regression" and not self._request.predictors
        for column in self._unused():
            reasons.setdefault(self._why_unused(column) if guessed else "", []).append(
                self.table.header[column]
            )
        for why, names in reasons.items():
            verb = "column {} is" if len(names) == 1 else "columns {} are"
            self.notes.append(f"The {verb.format(listed(names))} left out{why}.")

    def _why_unused(self, column: int) -> str:
        if len(set(self._cells[column])) < 2:
            return ", for want of two different values"
        if _ROW_NUMBER.fullmatch(fold(self.table.header[column])):
            return ", as numbering the rows"
        return ", as holding too many names" if self._is_names(column) else ", as holding dates or times"


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(fold(name)))


def literal(text: str) -> str:
    """`text` as a string of the language, which has no escapes."""
    if '"' in text:
        raise FFGError(f"a model cannot name {quote(text)}, as it holds a double quote", hint="rename it")
    return '"' + re.sub(r"[\n\t]", " ", text) + '"'
