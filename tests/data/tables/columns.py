"""One whole column of a table, read by the steps that binding a `data` statement takes."""

from types import SimpleNamespace

from ffgc.errors import printable


def read_column(table, name, missing=()):
    index, rows = table.find(name), range(len(table))
    table.check_rows()
    values, notes = table.numbers(index, rows, missing)
    warnings = table.grid.warnings + list(map(printable, notes + table.doubts(index, rows, values)))
    return SimpleNamespace(
        values=values, name=table.header[index], file=table.file, rows=table.grid.lines, warnings=warnings
    )
