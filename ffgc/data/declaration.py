"""What a model's `data` statements say, as plain records that need no syntax tree."""

import enum
from collections.abc import Hashable
from dataclasses import dataclass

from ffgc.errors import Span


class Usage(enum.IntEnum):
    """How plainly the model's text asks for a matrix."""

    VECTOR = 0
    COVARIANCE = 1  # A square matrix.
    GAIN = 2  # On the left of @, where a vector may also stand.
    MATRIX = 3


@dataclass(frozen=True)
class Declaration:
    """One `data` statement. The fields from `file` to `calendar` are its clauses."""

    name: str
    span: Span
    inline: bool = False  # Its values are written in the model, and not read from a table.
    width: int | None = None  # Of each row of inline data, if the rows are written as vectors.
    length: Hashable = None  # Equal for statements that declare the same length.
    length_name: str | None = None  # The T of `data y[T]`.
    file: str | None = None
    column: str | None = None
    columns: tuple[str, ...] = ()  # With `ranges`, there are none until a header has shown them.
    ranges: tuple[str | tuple[str, str], ...] = ()  # The `columns` clause, if it has a range: names and ends.
    markers: tuple[float | str, ...] = ()
    by: str | None = None
    where: tuple[tuple[str, str | float], ...] = ()
    row: str | None = None
    names: str | None = None  # The J of `names J`.
    dates: str | None = None
    calendar: str | None = None
    is_series: bool = True  # Whether it has a row for each observation, as the recording has.
    is_observed: bool = True
    usage: Usage = Usage.VECTOR

    @property
    def is_open(self) -> bool:
        """Whether it has a range whose columns are not yet known."""
        return bool(self.ranges) and not self.columns

    @property
    def headers(self) -> tuple[str, ...]:
        """The names under which a table holds its values. Of an open range, those of its ends."""
        if self.is_open:
            return tuple(name for e in self.ranges for name in ((e,) if isinstance(e, str) else e))
        if self.width is not None:
            return tuple(f"{self.name}[{k}]" for k in range(self.width))
        if self.row is not None:
            return (self.row,)
        return self.columns or (self.name if self.column is None else self.column,)

    @property
    def title(self) -> str:
        """What the model calls its columns, in a few words."""
        entries = [entry if isinstance(entry, str) else " to ".join(entry) for entry in self.ranges]
        return self.row or self.column or ", ".join(entries or self.columns)

    @property
    def is_vector(self) -> bool:
        """Whether each row is a vector, with one header for each component."""
        return self.width is not None or bool(self.columns or self.ranges)
