"""The terminal: results go to standard output, and progress and warnings to standard error."""

import contextlib
import io
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from ffgc.errors import FFGWarning, printable
from ffgc.options import Progress

_QUIET_SECONDS = 0.7  # A run shorter than this shows no bar.


def warn(texts: Iterable[str]) -> None:
    for warning in texts:
        print(f"warning: {printable(warning)}", file=sys.stderr)


@contextlib.contextmanager
def warnings_printed() -> Iterator[None]:
    """Print each Python warning of the block once, in the command's own form."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FFGWarning)
        yield
    warn(dict.fromkeys(str(warning.message) for warning in caught))


def write_utf8() -> None:
    """Make standard output UTF-8. What a program will read must not depend on the system's code page."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """Yields a function of what is being done and the fraction done, or None if nobody is watching."""
    if not sys.stderr.isatty():
        yield None
        return
    start = time.monotonic()
    with contextlib.ExitStack() as stack:
        bar: Any = None
        tasks: dict[str, Any] = {}

        def update(doing: str, fraction: float | None) -> None:
            nonlocal bar
            if bar is None:
                if fraction is not None and time.monotonic() - start < _QUIET_SECONDS:
                    return
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(
                    Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                )
            if doing not in tasks:
                for task in tasks.values():
                    bar.update(task, visible=False)
                tasks[doing] = bar.add_task(doing, total=None if fraction is None else 1)
            bar.update(tasks[doing], completed=fraction, visible=True)

        yield update
