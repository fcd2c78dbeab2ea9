"""ffgc draw."""

import sys
from collections.abc import Sequence
from typing import Any

import click

from ffgc.cli.arguments import ending_in, fitted, model_arguments, read_model, read_settings, settings
from ffgc.cli.help import Grouped
from ffgc.cli.terminal import warnings_printed
from ffgc.errors import FFGError, printable
from ffgc.views.diagram.request import DEFAULT_STEPS, FORMATS, SETTINGS, VIEWS, Request, read_views


@click.command("draw", cls=Grouped, headings={"The picture": "--output --show --steps --full"})
@model_arguments
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    callback=ending_in(*(f".{form}" for form in FORMATS)),
    help="An .svg, .png, .pdf or .dot file.  [default: DOT on standard output]",
)
@click.option(
    "--show",
    multiple=True,
    type=click.Choice(VIEWS),
    help="Add the order of the messages, their values or the clusters; or draw the network. Repeatable.",
)
@click.option(
    "--steps",
    type=click.IntRange(min=1),
    metavar="N",
    help=f"Steps to draw at each end of a long model.  [default: {DEFAULT_STEPS}]",
)
@click.option("--full", is_flag=True, help="Draw every step.")
@settings(*SETTINGS)
def draw_command(
    model: str,
    data: Sequence[str],
    constants: Sequence[str],
    output: str | None,
    show: Sequence[str],
    steps: int | None,
    full: bool,
    **given: Any,
) -> None:
    """Draw MODEL as a Forney factor graph, or draw its network."""
    from ffgc.views.diagram.compose import compose, save_diagram

    request = Request(show, steps, full, read_settings(given))
    if full and steps:
        raise click.UsageError("give --steps or --full, not both")
    try:
        read_views(show)
    except FFGError as error:
        raise click.UsageError(f"{error.message}; {error.hint}") from None
    loaded = fitted(read_model(model, data, constants))
    if output is None:
        sys.stdout.buffer.write(compose(loaded, request).source.encode())  # DOT is always UTF-8.
    else:
        with warnings_printed():
            save_diagram(loaded, request, output)
        click.echo(f"Wrote {printable(output)}", err=True)
