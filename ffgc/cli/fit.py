"""ffgc fit."""

from collections.abc import Sequence

import click

from ffgc.cli.arguments import format_option, model_arguments, read_model
from ffgc.cli.help import Grouped
from ffgc.cli.terminal import progress_bar, warn, write_utf8
from ffgc.driver.fitting import fit_model, fit_warnings, nothing_to_fit
from ffgc.views import records, table


@click.command("fit", cls=Grouped)
@model_arguments
@format_option()
def fit_command(model: str, data: Sequence[str], constants: Sequence[str], form: str) -> None:
    """Estimate each param of MODEL from its data."""
    loaded = read_model(model, data, constants)
    warn(loaded.ir.warnings)
    with progress_bar() as progress:
        fitted = fit_model(loaded, progress)
    fit = fitted.fit
    if fit is None:
        raise nothing_to_fit(loaded, "--set")
    warnings = fit_warnings(fitted)
    warn(warnings)
    if form == "json":
        print(records.to_json(records.fit_dict(fit) | {"warnings": [*loaded.ir.warnings, *warnings]}))
    elif form == "csv":
        write_utf8()
        if fit.approximation:
            click.echo(f"The evidence is {fit.approximation}.", err=True)
        print("parameter,value,standard_error,status")
        for name, (value, error, status) in fit.parameters.items():
            print(name, value, "" if error is None else error, status, sep=",")
    else:
        print(table.fit_table(fit))
