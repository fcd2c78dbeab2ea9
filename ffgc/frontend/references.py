"""Reading a name at its indices and slices."""

from collections.abc import Callable, Sequence

import numpy as np

from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Expression, Number, Reference
from ffgc.frontend.values import Thunk, Value, has_gaps, shape, whole
from ffgc.frontend.vectors import limited, select, stack
from ffgc.ir.factors import Index

Prepare = Callable[[Expression], Thunk]
Picks = Sequence[int | slice]


def index_of(
    indices: tuple[Expression, ...], prepare: Prepare, scope: Scope, what: str
) -> Callable[[], Index]:
    """The usual forms, such as [t-1] and [i][3], are read straight from the scope."""
    written = [int(i.value) if isinstance(i, Number) and i.value.is_integer() else None for i in indices]
    literal = tuple(position for position in written if position is not None)
    if len(literal) == len(indices):
        return lambda: literal
    parts, values = [(prepare(index), index.span) for index in indices], scope.values

    def general() -> Index:
        return tuple([whole(part(), what, span) for part, span in parts])

    def one() -> Index:
        value = values.get(name)
        if type(value) is float and (value := value + shift).is_integer():
            return (int(value), *literal) if literal else (int(value),)
        return general()

    def two() -> Index:
        first, second = values.get(name), values.get(other)
        if type(first) is float and type(second) is float:
            first, second = first + shift, second + other_shift
            if first.is_integer() and second.is_integer():
                return int(first), int(second)
        return general()

    match list(map(_counted, indices)):
        case [(name, shift), *_] if len(literal) == len(indices) - 1:
            return one
        case [(name, shift), (other, other_shift)]:
            return two
    return general


def _counted(index: Expression) -> tuple[str, float] | None:
    """The name and the shift of an index such as t or t - 1."""
    match syntax.summands(index):
        case [(_, Reference(name=name, indices=()))]:
            return name, 0.0
        case [(_, Reference(name=name, indices=())), (sign, Number(value=value))]:
            return name, sign * value
    return None


def picks_of(indices: tuple[Expression, ...], prepare: Prepare) -> Callable[[], Picks]:
    """Like `index_of`, for indices among which are slices."""

    def pick(index: Expression) -> Callable[[], int | slice]:
        if not syntax.is_slice(index):
            position = prepare(index)
            return lambda: whole(position(), "an index", index.span)
        ends = [(prepare(end), end.span) for end in index.operands]

        def cut() -> slice:
            start, *end = (whole(value(), "the end of a slice", span) for value, span in ends)
            return slice(start, end[0] if end else None)

        return cut

    parts = [pick(index) for index in indices]
    return lambda: [part() for part in parts]


def expand(
    picks: Picks, read: Callable[[Index], Value], extent: Callable[[Index], int], span: Span, done: Index = ()
) -> Value:
    """A slice is the array of the entries that it covers: x[1:3] is [x[1], x[2]]."""
    for place, pick in enumerate(picks):
        if isinstance(pick, slice):
            positions = covered(pick, extent(done) if pick.stop is None else pick.stop, span)
            entries = (expand(picks[place + 1 :], read, extent, span, (*done, k)) for k in positions)
            return stack(limited(entries, span), span)
        done = (*done, pick)
    return read(done)


def covered(pick: slice, end: int, span: Span) -> range:
    if not 0 <= pick.start < end:
        problem = "is empty" if min(pick.start, end) >= 0 else "has a negative end"
        hint = "a slice runs from its start up to, but not including, its end; both count from 0"
        raise FFGError(f"the slice {pick.start}:{end} {problem}", span, hint)
    return range(pick.start, end)


def pick_from(value: Value, picks: Picks, span: Span) -> Value:
    def read(index: Index) -> Value:
        return select(value, index, "this value", span)

    return expand(picks, read, lambda index: (shape(read(index)) or (1,))[0], span)


def prepare_reference(reference: Reference, prepare: Prepare, scope: Scope, gaps: bool) -> Thunk:
    name, span, values, read = reference.name, reference.span, scope.values, scope.read
    if any(map(syntax.is_slice, reference.indices)):
        return _sliced(reference, picks_of(reference.indices, prepare), scope, gaps)
    index = index_of(reference.indices, prepare, scope, "an index")

    def bare() -> Value:
        value = values.get(name)
        return value if type(value) is float and value == value else read(name, (), span, gaps)

    def entry() -> Value:
        where, array = index(), values.get(name)
        if type(array) is np.ndarray and where[0] >= 0 and where[-1] >= 0 and len(where) < 3:
            try:
                if array.ndim == len(where):
                    number: float = array.item(where)
                    if gaps or number == number:
                        return number
                elif array.ndim > len(where):
                    row: Value = array[where]
                    if gaps or not has_gaps(row):
                        return row
            except (IndexError, OverflowError, ValueError):
                pass  # The scope words the error.
        return read(name, where, span, gaps)

    return entry if reference.indices else bare


def _sliced(reference: Reference, picks: Callable[[], Picks], scope: Scope, gaps: bool) -> Thunk:
    name, span = reference.name, reference.span

    def evaluate() -> Value:
        chosen, array = picks(), scope.values.get(name)
        if type(array) is np.ndarray and len(chosen) <= array.ndim and all(map(_within, chosen, array.shape)):
            part: Value = array[tuple(chosen)]
            if gaps or not has_gaps(part):
                return part
        value = expand(
            chosen, lambda at: scope.read(name, at, span, gaps), lambda at: scope.extent(name, at, span), span
        )
        scope.spend(shape(value)[0], span)
        return value

    return evaluate


def _within(pick: int | slice, length: int) -> bool:
    if isinstance(pick, int):
        return 0 <= pick < length
    return bool(0 <= pick.start < (length if pick.stop is None else pick.stop) <= length)
