"""The ffgc command's process and its exit statuses. It imports little until Ctrl+C is taken care of."""

import gc
import io
import os
import signal
import sys

_FAULT, _INTERRUPTED, _CLOSED_PIPE = 1, 130, 141
_ALLOCATIONS = 100_000  # Between collections. At the default of 700, imports set off hundreds for nothing.


def main() -> None:
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    try:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, interrupt)
        gc.set_threshold(_ALLOCATIONS)
        sys.unraisablehook = _leave_if_interrupted
        os.environ["MPLBACKEND"] = "agg"  # The command opens no window, whatever a notebook has asked for.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")  # A name in any script, on any terminal.
        status = invoke(sys.argv[1:])
    except (KeyboardInterrupt, Exception):
        # Ctrl+C inside the import of a compiled library can come out as any exception.
        if not interrupted:
            raise
        status = _fail("interrupted", _INTERRUPTED)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # Python would otherwise search every object for garbage, several times, on its way out.
    sys.exit(status)


def invoke(arguments: list[str]) -> int:
    """Run a command and return its exit status."""
    import click

    from ffgc.cli.commands import cli
    from ffgc.errors import FFGError

    try:
        try:
            with cli.make_context("ffgc", arguments) as context:
                cli.invoke(context)
        finally:
            sys.stdout.flush()
    except click.exceptions.Exit as leaving:
        return leaving.exit_code
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    except FFGError as error:
        return _fail(str(error), _FAULT)
    except MemoryError:
        return _fail("error: out of memory\nhint: use less data, fewer --neurons or --backend exact", _FAULT)
    except OSError as error:
        # Python would try, and fail, to flush standard output once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _CLOSED_PIPE
        place = error.filename or "cannot write the output"
        return _fail(f"error: {place}: {error.strerror or error}", _FAULT)
    return 0


def _leave_if_interrupted(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python would print and then forget a Ctrl+C that lands in a finaliser, as imports have many of."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        os._exit(_fail("interrupted", _INTERRUPTED))
    sys.__unraisablehook__(unraisable)


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr, flush=True)
    return status
