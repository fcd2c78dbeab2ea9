"""ffgc stream."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from ffgc.cli import arguments
from ffgc.cli.help import Grouped
from ffgc.cli.terminal import warn, write_utf8
from ffgc.driver.loading import read_source
from ffgc.errors import FFGError, printable
from ffgc.streaming.answers import RowAnswers
from ffgc.streaming.feeding.feed import Feed, Terminal
from ffgc.streaming.filter import Filter
from ffgc.streaming.state import reserved
from ffgc.views.stream import RowPrinter, json_line

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Stopped(BaseException):
    """By the signal whose number it holds."""


class _Signals:
    """Raises an exception for a signal that stops the stream, but not in the middle of a `held` block."""

    def __init__(self) -> None:
        self.on_interrupt = signal.getsignal(signal.SIGINT)
        self._is_held = False
        self._waiting: int | None = None

    def handle(self, number: int, _: object = None) -> None:
        if self._is_held and self._waiting is None:  # A second signal does not wait.
            self._waiting = number
        elif number == signal.SIGINT and callable(self.on_interrupt):
            self.on_interrupt(number, None)
        else:
            raise _Stopped(number)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False
        if (number := self._waiting) is not None:
            self._waiting = None
            self.handle(number)


@click.command("stream", cls=Grouped, headings={"The rows": "--state --new-rows --skip-bad-rows"})
@arguments.model_arguments
@click.argument("rows", required=False, type=click.Path(allow_dash=True))
@click.option("--state", metavar="FILE", help="Save the filter here as it runs, and resume from here.")
@click.option("--skip-bad-rows", is_flag=True, help="Take a bad row as a gap, with a warning.")
@click.option(
    "--new-rows/--same-rows",
    default=None,
    help="With --state: all these rows are new; or they start with the lines that were filtered last.",
)
@click.option(
    "--port", metavar="DEVICE", help="With --chip fpga: run the rows on the board at this serial port."
)
@arguments.format_option()
@arguments.settings(*(name for name in arguments.HELP if name not in ("schedule", "damping", "iterations")))
def stream_command(
    model: str,
    rows: str | None,
    data: Sequence[str],
    constants: Sequence[str],
    state: str | None,
    skip_bad_rows: bool,
    new_rows: bool | None,
    form: str,
    **given: Any,
) -> None:
    """Filter ROWS, or standard input, and print each row's answer before reading the next.

    The rows are CSV with a header. The model's own data file, or --data, only serves to fit each param
    and to size a portable network.
    """
    options, file = arguments.read_settings(given), None if rows == "-" else rows
    if new_rows is not None and not state:
        raise click.UsageError(f"--{'new' if new_rows else 'same'}-rows needs --state")
    source, folder = read_source(model), Path(model).parent
    with _stopping_on_signals() as signals, _opened(file) as descriptor, reserved(state):
        tables, values = arguments.read_data(data), arguments.read_constants(constants)
        progress = (lambda doing, _: _say(f"{doing}…")) if sys.stderr.isatty() else None
        running = Filter(source, folder, tables, values, options, _warn, state, progress)
        feed = Feed(running, state, skip_bad_rows, Terminal(_printer(running, form), _say, signals.held))
        with contextlib.closing(running), _saving(feed, state):
            if data and not (file or running.model.needs_data or running.backend.needs_sample):
                _warn("--data is not where a stream's rows come from; name their file after the model")
            _introduce(running, state, os.isatty(descriptor))
            feed.run(descriptor, file or "standard input", file, new_rows)


def _introduce(running: Filter, state: str | None, keyboard: bool) -> None:
    if fit := running.model.fit:
        _say("Fitted " + ", ".join(f"{name} = {found.value:.6g}" for name, found in fit.parameters.items()))
    if running.engine and running.engine.about:
        _say(running.engine.about)
    if state:
        doing = "Resuming from" if running.saved else "Starting"
        _say(f"{doing} {state}; the next row is {running.state.cursor.row}.")
    if keyboard:
        header = ",".join(("," + "…," * c.is_open).join(c.headers) for c in running.intake.columns)
        _say(f"Reading from the keyboard. Type the header, {header}, and then one row on each line.")


def _printer(running: Filter, form: str) -> Callable[[RowAnswers], tuple[str, str]]:
    if form == "json":
        return lambda answers: ("", json_line(answers) + "\n")
    if form == "csv":
        write_utf8()
    printer = said = None

    def text_of(answers: RowAnswers) -> tuple[str, str]:
        nonlocal printer, said
        if answers.approximation and answers.approximation != said:
            _say(f"The answers are {(said := answers.approximation)}.")
        if printer is None:
            typical = [row.form for row in running.rows.replay(running.rows.typical(answers.row.cells))]
            printer = RowPrinter(form, typical, bool(answers.spiked), bool(answers.label))
        lines = printer.lines(answers)
        return printer.header + "\n", lines + "\n"

    return text_of


@contextlib.contextmanager
def _opened(file: str | None) -> Iterator[int]:
    try:
        descriptor = os.dup(0) if file is None else os.open(file, os.O_RDONLY | getattr(os, "O_BINARY", 0))
    except OSError as error:
        raise FFGError(
            f"cannot read {file or 'standard input'}: {error.strerror}", hint="check the path"
        ) from None
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _saving(feed: Feed, state: str | None) -> Iterator[None]:
    """However the stream ends, its state is saved. A path that cannot be written fails before any row."""
    feed.save()
    quiet = not state
    try:
        yield
    except BrokenPipeError:
        quiet = True
        raise
    finally:
        try:
            feed.save()
        except (KeyboardInterrupt, _Stopped):
            feed.save()
            raise
        if not quiet:
            _say(f"Saved {state}; the next row is {feed.next_row}.")


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[_Signals]:
    signals = _Signals()
    before = {number: signal.SIG_DFL for number in _STOPS if signal.getsignal(number) is signal.SIG_DFL}
    handlers = before | ({signal.SIGINT: signals.on_interrupt} if callable(signals.on_interrupt) else {})
    if threading.current_thread() is not threading.main_thread():
        handlers = {}
    try:
        for number in handlers:
            signal.signal(number, signals.handle)
        yield signals
    except _Stopped as stopped:
        raise click.exceptions.Exit(128 + stopped.args[0]) from None
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _warn(text: str) -> None:
    warn([text])
