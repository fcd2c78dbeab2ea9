"""A model's text: positions in it, and the tidying that the grammar relies on."""

import bisect
import itertools
import re

from ffgc import limits
from ffgc.errors import FFGError, Span

# What word processors put in place of plain characters. One for one, so that columns stay right.
_SPACES = "\t\f\v\u00a0\u1680\u202f\u205f\u2060\u3000\ufeff" + "".join(map(chr, range(0x2000, 0x200C)))
_PLAIN = str.maketrans(
    dict.fromkeys(_SPACES, " ")
    | dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×∗⋅·", "*")
    | dict.fromkeys("∼˜", "~")
)
_LANDMARK = re.compile(
    r"""(?P<comment>\#[^\n]*)
      | (?P<string>"[^"\n]*"|["“”„][^"“”\n]*["“”]|['‘’][^'‘’\n]*['‘’])
      | [()\[\]{}\n]""",
    re.VERBOSE,
)
_CLOSER = {"(": ")", "[": "]", "{": "}"}


class Source:
    """The text of one model and the name that errors give it."""

    def __init__(self, text: str, name: str) -> None:
        if len(text) > limits.MODEL_BYTES:
            raise FFGError(
                f"{name} is longer than the limit of {limits.MODEL_BYTES:,} characters",
                hint="use loops, and keep the data in a CSV file",
            )
        self.name = name
        self.text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        self._lines = self.text.split("\n")
        self._starts = [0, *itertools.accumulate(len(line) + 1 for line in self._lines)][:-1]

    def span(self, offset: int) -> Span:
        line = bisect.bisect_right(self._starts, offset) - 1
        return Span(self.name, line + 1, offset - self._starts[line] + 1, self._lines[line])

    def tidied(self) -> str:
        """The text at the same length, with plain punctuation, no comments and no continued lines."""
        plain = self.text.translate(_PLAIN)
        opened: list[int] = []

        def rewrite(match: re.Match[str]) -> str:
            found = match.group()
            if match.lastgroup == "comment":
                return " " * len(found)
            if match.lastgroup == "string":  # The parser takes its content from the original text.
                return '"' + "_" * (len(found) - 2) + '"'
            if found == "\n":
                return " " if opened and plain[opened[-1]] != "{" else found
            self._balance(match.start(), opened)
            return found

        tidy = _LANDMARK.sub(rewrite, plain)
        if opened:
            raise self._unclosed(opened[-1])
        return tidy

    def _balance(self, offset: int, opened: list[int]) -> None:
        bracket = self.text[offset]
        if bracket in _CLOSER:
            opened.append(offset)
            if len(opened) > limits.NESTING:
                raise too_deep(self.span(offset))
        elif not opened:
            raise FFGError(f"this '{bracket}' closes nothing", self.span(offset), "remove it")
        elif _CLOSER[self.text[opened[-1]]] != bracket:
            raise self._unclosed(opened[-1])
        else:
            opened.pop()

    def _unclosed(self, offset: int) -> FFGError:
        bracket = self.text[offset]
        return FFGError(f"this '{bracket}' is never closed", self.span(offset), f"add '{_CLOSER[bracket]}'")


def too_deep(span: Span) -> FFGError:
    return FFGError(
        f"this is nested deeper than the limit of {limits.NESTING} levels",
        span,
        "give the inner parts names of their own",
    )
