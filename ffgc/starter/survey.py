"""Looking at a user's table: which columns hold the values, the time, the groups and the predictors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ffgc.data.axis import JOIN, guess_columns, key_columns
from ffgc.data.cells import fold, is_number, is_text
from ffgc.data.dates import is_date
from ffgc.data.grid import quote
from ffgc.data.table import COORDINATES, listed, parse_table, read_file, rows_where
from ffgc.errors import FFGError

_TIME = re.compile(
    r"(t|time|timestamp|epoch|zeit|step|frame|sample|trial|index|period|date|decimal|"
    r"(year|month|week|day|hour|minute|second|sec)s?|m?s)([ _(\[].*)?"
)
_ROW_NUMBER = re.compile(r"id|index|no\.?|nr\.?|#|row(names?)?|obs|unnamed: 0")
_MOST_PREDICTORS = 12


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
    period: float | None = None
    ahead: int | None = None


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
        self._taken = {self.table.find(name) for name in dict(request.where)}
        self._cells = [self._filled(column) for column in range(len(self.table.header))]

    def _filled(self, column: int) -> list[str]:
        cells = self.table.texts(column, self.rows[:: len(self.rows) // 2000 + 1])
        return [c for c in cells if (is_text(c) or is_number(c)) and c not in self._request.missing]

    def _numeric(self) -> list[int]:
        """The free columns that mostly hold numbers, other than those that number the rows."""
        return [
            column
            for column, (name, cells) in enumerate(zip(self.table.header, self._cells, strict=True))
            if name and column not in self._taken and 2 * sum(map(is_number, cells)) > len(cells)
            if not _ROW_NUMBER.fullmatch(fold(name))
        ]

    def _take(self, columns: Sequence[int], note: str | None = None) -> list[str]:
        self._taken.update(columns)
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
        free = [column for column in self._numeric() if column not in spoken_for]
        for plane in COORDINATES if several and len(asked) < 2 else ():
            pair = [c for word in plane for c in free if word in re.split(r"[\W_]+", fold(header[c]))]
            if len(set(pair)) == len(pair) == 2 and set(asked) <= set(pair):
                return self._take(pair, "The position is {}; --column, once for each, chooses others.")
        if asked:
            return self._take(asked)
        free = [column for column in free if header[column] == "y"] or free
        if len(free) == 1 or (several and len(free) == 2):
            return self._take(free, "The values are {}; --column chooses others.")
        message = f"{self.table.file} has {len(free) or 'no'} columns of values"
        hint = f"choose with --column, from {listed(self.table.names)}"
        if sum(is_number(name) or is_date(name) for name in header) > 1:
            hint += "; or if a series runs along a row, name it with --row"
        raise FFGError(message, hint=hint)

    def _time_columns(self, excluded: Sequence[int] = ()) -> list[int] | None:
        table, by = self.table, self._request.by
        if by is not None:
            return key_columns(table, by) or [table.find(by)]
        barred = {*excluded, *self._taken}
        # A year that `where` holds fixed is still a part of the date.
        if (columns := guess_columns(table)) and not set(columns) <= barred:
            return columns
        for column, name in enumerate(table.header):
            cells = self._cells[column]
            if column in barred or not name or not all(map(is_number, cells)) or len(set(cells)) < len(cells):
                continue
            if _TIME.fullmatch(fold(name)) and (column == 0 or name != "T" or self._counts(column)):
                return [column]
        return [0] if 0 not in barred and table.header[0] and self._counts(0) else None

    def _counts(self, column: int) -> bool:
        """Whether the column holds evenly spaced numbers, in any order and with few gaps."""
        if len(self.rows) < 3 or not all(map(is_number, self._cells[column])):
            return False
        steps = np.diff(np.sort(self.table.numbers(column, self.rows)[0]))
        return bool(steps.min() > 0 and np.isclose(steps, steps.min()).mean() > 0.75)

    def time(self) -> str | None:
        """What to write after `by`."""
        if self._request.in_order:
            return None
        if not (columns := self._time_columns()):
            self.notes.append("No column holds dates, so the rows are taken as they come; --by names one.")
            return None
        note = "The rows are put in the order of {}; --by chooses another column."
        return JOIN.join(self._take(columns, note if self._request.by is None else None))

    def group(self) -> str:
        if self._request.group:
            return self._take([self.table.find(self._request.group)])[0]
        ranked = [
            (not any(map(is_text, cells)) or is_date(cells[0]), column)
            for column, cells in enumerate(self._cells)
            if column not in self._taken
            and self.table.header[column]
            and 1 < len(set(cells)) <= 0.8 * len(cells)
        ]
        if not ranked:
            message = f"no column of {self.table.file} has names that recur, as those of groups do"
            raise FFGError(message, hint=f"choose with --group, from {listed(self.table.names)}")
        return self._take([min(ranked)[1]], "The groups are named by {}; --group chooses another column.")[0]

    def predictors(self) -> list[str]:
        if self._request.predictors:
            if self._taken & set(columns := self._find(self._request.predictors)):
                raise FFGError("a predictor is also the --column, or fixed by --where", hint="leave it out")
            return self._take(columns)
        times = guess_columns(self.table) or []
        varying = [column for column in self._numeric() if len(set(self._cells[column])) > 1]
        columns = [c for c in varying if c not in times] or [c for c in times[:1] if c not in self._taken]
        if not 0 < len(columns) <= min(_MOST_PREDICTORS, max(len(self.rows) - 3, 1)):
            count = f"{len(columns)} other columns of numbers, too many to use them all"
            message = f"{self.table.file} has {count if columns else 'no other column of numbers'}"
            raise FFGError(message, hint=f"choose with --predictor, from {listed(self.table.names)}")
        return self._take(columns, "The predictors are {}; --predictor, once for each, chooses others.")


def literal(text: str) -> str:
    """`text` as a string of the language, which has no escapes."""
    if '"' in text:
        raise FFGError(f"a model cannot name {quote(text)}, as it holds a double quote", hint="rename it")
    return '"' + re.sub(r"[\n\t]", " ", text) + '"'
