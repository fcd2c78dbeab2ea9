"""The record of each data statement: its clauses, and what the rest of the text shows about its use.

The use settles two things before any file is read. It tells the recording, which `--data` replaces, from the
matrices that go with it. And it tells whether an n×1 or 1×n array is meant as a vector, in a file that has no
way to say so.
"""

from collections.abc import Hashable

from ffgc.data.declaration import Declaration, Usage
from ffgc.frontend import syntax
from ffgc.frontend.syntax import Apply, Chain, Expression, InlineData, Reference, Statement, TableData

_OF_MATRICES = ("transpose", "inv", "expm", "stationary", "kron", "blockdiag")


def declarations(program: tuple[Statement, ...]) -> list[Declaration]:
    """In the order of the text."""
    written = list(syntax.statements(program))
    tables = [s for s in written if isinstance(s, TableData)]
    series, observed = _recording(program, tables)
    usages = _Usages(written).found if tables else {}
    used = syntax.references(*(root for s in written for root in syntax.expressions(s))) if tables else ()
    by_rows = observed | {reference.name for reference in used if reference.indices}
    # In y ~ N(H @ x, R), H and R have as many rows as y, but are used whole.
    series -= {name for name, usage in usages.items() if usage > Usage.VECTOR} - by_rows
    return [
        _inline(s)
        if isinstance(s, InlineData)
        else _table(s, s.name in series, s.name in observed, usages.get(s.name, Usage.VECTOR))
        for s in written
        if isinstance(s, InlineData | TableData)
    ]


def _inline(data: InlineData) -> Declaration:
    first = data.value.operands[0] if isinstance(data.value, Apply) and data.value.operands else None
    width = len(first.operands) if isinstance(first, Apply) and first.function == "[]" else None
    return Declaration(data.name, data.span, inline=True, width=width)


def _table(data: TableData, is_series: bool, is_observed: bool, usage: Usage) -> Declaration:
    entries = tuple(c if isinstance(c, str) else (c.first, c.last) for c in data.columns)
    names = tuple(entry for entry in entries if isinstance(entry, str))
    return Declaration(
        data.name,
        data.span,
        length=_length(data),
        length_name=_length_name(data),
        file=data.file,
        column=data.column,
        columns=names if names == entries else (),
        ranges=() if names == entries else entries,
        markers=data.markers,
        by=data.by,
        where=data.where,
        row=data.row,
        names=data.names.name if data.names else None,
        dates=data.dates,
        calendar=data.calendar,
        is_series=is_series,
        is_observed=is_observed,
        usage=usage,
    )


def _length_name(data: TableData) -> str | None:
    return data.length.name if isinstance(data.length, Reference) and not data.length.indices else None


def _length(data: TableData) -> Hashable:
    """A length that is computed is taken to differ from every other."""
    return data.length.value if isinstance(data.length, syntax.Number) else _length_name(data) or data.span


def _recording(program: tuple[Statement, ...], tables: list[TableData]) -> tuple[set[str], set[str]]:
    """The data that have a row for each observation, and those of them that are observed.

    In `z[t] - base ~ …` both stand on the left, but only z follows the counter of an outermost loop.
    """
    constants = {s.name: s.value for s in syntax.statements(program) if isinstance(s, syntax.Const)}
    on_left, stepping = set[str](), set[str]()
    for outer in program:
        lefts = [s.left for s in syntax.statements((outer,)) if isinstance(s, syntax.Draw | syntax.Define)]
        counter, seen = outer.name if isinstance(outer, syntax.Loop) else None, set[str]()
        while lefts:
            for reference in syntax.needed(lefts.pop(), indices=False):
                on_left.add(reference.name)
                if any(used.name == counter for used in syntax.references(*reference.indices[:1])):
                    stepping.add(reference.name)
                if reference.name in constants and reference.name not in seen:
                    seen.add(reference.name)
                    lefts.append(constants[reference.name])
    names = {table.name for table in tables}
    observed = names & stepping or names & on_left or names
    lengths = {_length(table) for table in tables if table.name in observed}
    return {table.name for table in tables if _length(table) in lengths}, observed


def _is_row(reference: Reference) -> bool:
    return bool(reference.indices) and not syntax.is_slice(reference.indices[0])


class _Usages:
    """The most that any statement asks of each name. What is asked of a const is asked of its value."""

    def __init__(self, written: list[Statement]) -> None:
        self.found: dict[str, Usage] = {}
        self._known = {
            s.name for s in written if isinstance(s, syntax.Const | syntax.Param | InlineData | TableData)
        }
        for statement in reversed(written):
            if isinstance(statement, syntax.Const):
                self._visit(statement.value, self.found.get(statement.name, Usage.VECTOR))
            elif isinstance(statement, syntax.Draw):
                self._visit(statement.left, Usage.VECTOR)
                for place, (keyword, value) in enumerate(statement.arguments):
                    is_spread = keyword in ("var", "sd", "precision") or (place == 1 and not keyword)
                    self._visit(value, Usage.COVARIANCE if is_spread else Usage.VECTOR)
            else:
                for expression in syntax.expressions(statement):
                    self._visit(expression, Usage.VECTOR)

    def _visit(self, expression: Expression, usage: Usage) -> None:
        if isinstance(expression, Reference):
            if len(expression.indices) > 1:
                usage = Usage.MATRIX
            elif _is_row(expression):
                usage = Usage.VECTOR
            self._note(expression.name, usage)
        elif isinstance(expression, Chain):
            self._chain(expression, usage)
            return
        inner = Usage.VECTOR
        if isinstance(expression, Apply) and expression.function in (*_OF_MATRICES, "-"):
            inner = usage if expression.function == "-" else Usage.MATRIX
        for part in syntax.parts(expression):
            self._visit(part, inner)

    def _chain(self, chain: Chain, usage: Usage) -> None:
        symbols = ["", *(symbol for symbol, _ in chain.operators), ""]
        for operand, before, after in zip(chain.operands, symbols, symbols[1:], strict=False):
            if "@" in (before, after) and isinstance(operand, Reference) and _is_row(operand):
                self._note(operand.name, Usage.MATRIX)  # In H[i] @ x, the row is a vector.
            is_gain = after == "@" and self._is_known(operand)
            self._visit(operand, max(usage, Usage.GAIN) if is_gain else usage)

    def _is_known(self, expression: Expression) -> bool:
        return all(reference.name in self._known for reference in syntax.needed(expression, indices=False))

    def _note(self, name: str, usage: Usage) -> None:
        self.found[name] = max(usage, self.found.get(name, Usage.VECTOR))
