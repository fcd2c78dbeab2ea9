"""What a model's `data` statements say, as plain records that need no syntax tree."""

from collections.abc import Hashable
from dataclasses import dataclass

from ffgc.errors import Span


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
    columns: tuple[str, ...] = ()
    markers: tuple[float | str, ...] = ()
    by: str | None = None
    where: tuple[tuple[str, str | float], ...] = ()
    row: str | None = None
    names: str | None = None  # The J of `names J`.
    dates: str | None = None
    calendar: str | None = None

    @property
    def headers(self) -> tuple[str, ...]:
        """The names under which a table holds its values."""
        if self.width is not None:
            return tuple(f"{self.name}[{k}]" for k in range(self.width))
        if self.row is not None:
            return (self.row,)
        return self.columns or (self.name if self.column is None else self.column,)

    @property
    def is_vector(self) -> bool:
        """Whether each row is a vector, with one header for each component."""
        return self.width is not None or bool(self.columns)
