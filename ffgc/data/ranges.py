"""Ranges of columns, as in `columns "c0" to "c59"`.

A range is a matter of position, but the matrices that go with it were made for certain columns in a certain
order. So when two tables give the same range, they are compared.
"""

import contextlib
import dataclasses
from collections.abc import Sequence

from ffgc.data.declaration import Declaration
from ffgc.data.tables.cells import fold
from ffgc.data.tables.grid import quote
from ffgc.data.tables.table import Table
from ffgc.errors import FFGError


def covered(statement: Declaration, table: Table) -> list[int]:
    """The positions of the statement's columns in this table, with any unnamed ones inside a range."""
    places: list[int] = []
    for entry in statement.ranges:
        ends = (entry, entry) if isinstance(entry, str) else entry
        first, last = (table.find(end, "name the first and the last column of the range") for end in ends)
        if last < first:
            start, end = map(quote, ends)
            message = f"the range {start} to {end} runs backwards: in {table.file}, {end} comes first"
            raise FFGError(message, hint=f"write {end} to {start}, or list the columns one by one")
        places += range(first, last + 1)
    return places


def expanded(statement: Declaration, table: Table) -> Declaration:
    """The statement with the name of every column that it covers in this table."""
    places = covered(statement, table)
    for place in unnamed_inside(statement, table):
        if any(table.texts(place, range(len(table)))):
            raise unnamed(statement, table.file, place)
    return with_columns(statement, [table.header[place] for place in places if table.header[place]])


def with_columns(statement: Declaration, names: Sequence[str]) -> Declaration:
    return dataclasses.replace(statement, columns=tuple(names))


def unnamed_inside(statement: Declaration, table: Table) -> list[int]:
    ends = [sorted(map(table.find, entry)) for entry in statement.ranges if not isinstance(entry, str)]
    return [place for first, last in ends for place in range(first, last) if not table.header[place]]


def unnamed(statement: Declaration, file: str, place: int) -> FFGError:
    message = f"column {place + 1} of {file} is inside the range of '{statement.name}', but has no name"
    return FFGError(message, hint="name it in the header, or remove it")


def compare(known: Declaration, origin: str, table: Table) -> tuple[str | None, str | None]:
    """How a table differs from `origin`, where the range covered `known.columns`.

    Gives a warning if it only has them in another order, so that they can still be found by name. Gives the
    difference if its range lacks one of them, or has another.
    """
    then, now = list(map(fold, known.columns)), list[str]()
    has_all = all(map(table.has, known.columns))
    with contextlib.suppress(FFGError) if has_all else contextlib.nullcontext():  # It may run backwards.
        now = [table.header[place] for place in covered(known, table) if table.header[place]]
    about = f"the range of '{known.name}'"
    if extra := [name for name in now if fold(name) not in then]:
        return None, f"{about} covers {quote(extra[0])} in {table.file}, but not in {origin}"
    if not has_all:
        absent = next(name for name in known.columns if not table.has(name))
        return None, f"{about} covers {quote(absent)} in {origin}, but not in {table.file}"
    if list(map(fold, now)) != then:
        moved = f"{table.file} has the columns of '{known.name}' in another order than {origin}"
        return f"{moved}; they are found by name, and keep the order of {origin}", None
    return None, None
