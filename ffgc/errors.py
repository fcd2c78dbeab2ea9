"""The one exception that users see, and the source positions it points to."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple

_SHOWN_CHARACTERS = 100


class Span(NamedTuple):
    """A place in a file. Lines and columns count from 1; `text` is the whole line."""

    file: str
    line: int
    column: int
    text: str = ""

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"

    @property
    def place(self) -> str:
        """The short form, for the listings of --emit."""
        return f"@{self.line}:{self.column}"

    def excerpt(self) -> str:
        """The line, cut to fit a terminal, with a caret under the column."""
        start = max(0, self.column - _SHOWN_CHARACTERS)
        shown = printable(self.text[start : self.column + _SHOWN_CHARACTERS].replace("\t", " ")).rstrip()
        return f"    {shown}\n    {' ' * (self.column - 1 - start)}^"


class FFGError(Exception):
    """A fault in the model, the data, the options or the run: what, where and what to do."""

    def __init__(self, message: str, span: Span | None = None, hint: str | None = None) -> None:
        super().__init__(message, span, hint)
        self.message = message
        self.span = span
        self.hint = hint

    def __str__(self) -> str:
        lines = [f"{self.span}: error: " if self.span else "error: "]
        lines[0] += printable(self.message)
        if self.span and self.span.text:
            lines.append(self.span.excerpt())
        if self.hint:
            lines.append(f"hint: {printable(self.hint)}")
        return "\n".join(lines)


class InvalidValueError(FFGError):
    """A number is outside what its use allows, as a negative variance is."""

    depends = frozenset[str]()  # The params and data that the number follows from.


class DeviceError(FFGError):
    """A board or its cable has failed. The row is not at fault, so it must not be skipped as a bad one."""


def overflow(span: Span | None) -> FFGError:
    hint = "change the units, so that sizes stay below 1e308"
    return InvalidValueError("this overflows floating point", span, hint)


class FFGWarning(UserWarning):
    """Something to know before trusting an answer."""


def printable(text: str) -> str:
    """`text` with control characters replaced, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c in "\n\u00a0" else "\ufffd" for c in text)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a slip for."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return by_folded[matches[0]] if matches else None
