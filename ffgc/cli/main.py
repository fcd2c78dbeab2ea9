"""The ffgc command: its subcommands and its exit statuses."""

import io
import os
import sys

import click

from ffgc.cli.compile import check_command, compile_command, run_command
from ffgc.cli.draw import draw_command
from ffgc.cli.sweep import sweep_command
from ffgc.cli.train import train_command
from ffgc.errors import FFGError
from ffgc.version import __version__

_FAULT, _INTERRUPTED, _CLOSED_PIPE = 1, 130, 141


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="ffgc")
def cli() -> None:
    """Compile linear-Gaussian factor graphs to spiking neural networks."""


for command in (compile_command, run_command, check_command, draw_command, train_command, sweep_command):
    cli.add_command(command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A name in any script, on any terminal.
    sys.exit(invoke(sys.argv[1:]))


def invoke(arguments: list[str]) -> int:
    """Run a command and return its exit status."""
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
        return _fail(f"error: {error.filename or 'cannot write the output'}: {error.strerror}", _FAULT)
    return 0


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status
