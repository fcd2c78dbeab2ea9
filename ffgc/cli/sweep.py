"""ffgc sweep."""

import collections
import contextlib
import functools
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ffgc.cli.arguments import (
    HELP,
    Command,
    ending_in,
    plot_option,
    read_constants,
    read_options,
)
from ffgc.cli.help import Grouped
from ffgc.cli.terminal import progress_bar, warn, warnings_printed
from ffgc.errors import FFGError, nearest, printable
from ffgc.files import refuse_foreign
from ffgc.options import CHOICES, Options
from ffgc.sweep.columns import CONSTANT, DATA, METHOD, is_unconverged, methods_in, text_in
from ffgc.sweep.grid import WHOLE_MODEL, SettingsGrid, check_size
from ffgc.text import counted

if TYPE_CHECKING:
    from ffgc.sweep.driver import Sweep
    from ffgc.sweep.workers import Workers

_LOG_SECONDS = 10.0  # Between lines of progress, where there is no terminal for a bar.
_FAULTS_SHOWN = 3


def _lists(command: Command) -> Command:
    for name in reversed(HELP):
        default = getattr(Options, name)
        metavar = "|".join(CHOICES.get(name, ["FILE" if name == "weights" else "N"]))
        text = HELP[name] + f"  [default: {default}]" * (default is not None)
        command = click.option(f"--{name}", multiple=True, metavar=f"{metavar},…", help=text)(command)
    return command


@click.command("sweep", cls=Grouped, headings={"The runs": "--output --seeds --jobs --scheduler --retry"})
@click.argument("model", type=click.Path())
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE.csv",
    callback=ending_in(".csv"),
    help="Where to write a row for each run. Runs that it already holds are not repeated.",
)
@click.option("--data", multiple=True, metavar="FILE,…", help="Data files; NAME=FILE,… binds one name.")
@click.option("--set", "constants", multiple=True, metavar="NAME=VALUE,…", help="Values for a const.")
@_lists
@click.option("--seeds", type=click.IntRange(min=1), metavar="N", help="The seeds 0 to N − 1.")
@click.option("-j", "--jobs", type=click.IntRange(min=1), help="Runs at once.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not on local processes.")
@click.option("--retry", is_flag=True, help="Repeat the runs that ended in an error.")
@plot_option("Where to plot the results.  [default: beside them, as .png]")
@click.option("--against", metavar="SETTING", help="The setting or const along the plot's horizontal axis.")
@click.option("--no-plot", is_flag=True, help="Write the CSV file only.")
def sweep_command(
    model: str,
    output: str,
    jobs: int | None,
    scheduler: str | None,
    retry: bool,
    plot: str | None,
    against: str | None,
    no_plot: bool,
    **given: Any,
) -> None:
    """Run MODEL for every combination of settings.

    It writes a table and a plot. Each setting takes a list such as 50,100,200, and may be repeated. Whole
    numbers also take a range such as 0..9, which includes both ends. Repeat the command to resume a sweep
    or to extend it.
    """
    from ffgc.sweep.driver import run_sweep

    if no_plot and (plot or against):
        raise click.UsageError("--no-plot cannot go with --plot or --against")
    if scheduler is not None and not scheduler.strip():
        raise click.UsageError("--scheduler takes an address, such as tcp://HOST:8786")
    grid = _read_grid(**given)
    column = None if against is None else _read_against(against, grid)
    plot = None if no_plot else plot or str(Path(output).with_suffix(".png"))
    if plot:
        refuse_foreign(plot)
    warn_once = functools.cache(lambda warning: warn([warning]))
    with _progress() as progress:
        workers = functools.partial(_start_workers, scheduler, jobs, warn_once)
        sweep = run_sweep(model, grid, Path(output), workers, progress, warn_once, retry)
    _summarise(sweep, output)
    if plot:
        from ffgc.views.plot.figures import save_figure
        from ffgc.views.plot.sweep import plot_sweep

        refuse_foreign(plot)  # Hours may have passed.
        with warnings_printed():
            save_figure(plot_sweep(sweep.rows, column), plot)
        print(f"Wrote {printable(plot)}")


def _read_grid(
    data: Sequence[str], constants: Sequence[str], seeds: int | None, **given: Any
) -> SettingsGrid:
    if seeds is not None:
        if given["seed"]:
            raise click.UsageError("give --seed or --seeds, not both")
        given["seed"] = [f"0..{seeds - 1}"]
    options = {name: _read_values(name, lists) for name, lists in given.items() if lists}
    values: dict[str, list[str]] = {}
    for entry in constants:
        for name, listed in read_constants([entry]).items():
            values.setdefault(name, []).extend(_split("set", listed))
    files: dict[str, list[str]] = {}
    for entry in data:
        named = "=" in entry and not all(map(os.path.exists, _split_files("data", entry)))
        name, listed = entry.split("=", 1) if named else (WHOLE_MODEL, entry)
        files.setdefault(name.strip(), []).extend(_split_files("data", listed))
    if WHOLE_MODEL in files and len(files) > 1:
        raise click.UsageError("give --data either as FILE,… or as NAME=FILE,…")
    return SettingsGrid(options, values, files)


def _read_values(name: str, lists: Sequence[str]) -> list[Any]:
    if name == "weights":
        return [file for listed in lists for file in _split_files(name, listed)]
    whole = isinstance(getattr(Options, name), int)
    values: list[Any] = []
    for item in (item for listed in lists for item in _split(name, listed)):
        try:
            if whole and (ends := re.fullmatch(r"(\d+)\.\.(\d+)", item)):
                first, last = map(int, ends.groups())
                if first > last:
                    raise click.UsageError(f"--{name} {item} is empty; put the lower end first")
                check_size(len(values) + last - first + 1)
                values += range(first, last + 1)
            else:
                values.append(item if name in CHOICES else int(item) if whole else float(item))
        except ValueError:
            wanted = "whole numbers, such as 2,5 or 2..9" if whole else "numbers, such as 0.5,1"
            raise click.UsageError(f"--{name} cannot be {item!r}; give {wanted}") from None
    return [getattr(read_options({name: value}), name) for value in values]


def _split(option: str, listed: str) -> list[str]:
    """Commas inside brackets belong to a value."""
    items, depth = [""], 0
    for character in listed:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += character
    if not all(map(str.strip, items)):
        raise click.UsageError(f"--{option} has an empty value in {listed!r}")
    return list(map(str.strip, items))


def _split_files(option: str, listed: str) -> list[str]:
    """A file that exists may have commas in its name."""
    return [str(Path(file)) for file in ([listed] if os.path.exists(listed) else _split(option, listed))]


def _read_against(name: str, grid: SettingsGrid) -> str:
    named = {key: DATA + key for key in grid.data if key} | {key: CONSTANT + key for key in grid.constants}
    columns = {key: key for key in (*HELP, "data", *named.values())} | named
    if name not in columns:
        guess = nearest(name, columns) or "window"
        raise click.UsageError(f"--against cannot be {name!r}; name a setting of the sweep, such as {guess}")
    return columns[name]


def _start_workers(scheduler: str | None, jobs: int | None, warning: Callable[[str], None]) -> "Workers":
    from ffgc.sweep.cluster import ClusterWorkers
    from ffgc.sweep.workers import LocalWorkers

    return LocalWorkers(jobs) if scheduler is None else ClusterWorkers(scheduler, jobs, warning)


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    logged = -_LOG_SECONDS
    with progress_bar() as bar:
        if bar:
            bar("Starting the sweep", None)  # A bar with no fraction shows at once.

        def report(done: int, total: int) -> None:
            nonlocal logged
            if bar:
                bar(f"Sweeping {counted(total, 'run')}", done / total)
            elif done == total or time.monotonic() - logged >= _LOG_SECONDS:
                logged = time.monotonic()
                click.echo(f"{done:,} of {counted(total, 'run')} done", err=True)

        yield report


def _summarise(sweep: "Sweep", output: str) -> None:
    failed = [text_in(row["error"]) for row in sweep.asked if "error" in row]
    cautioned = sum("warnings" in row for row in sweep.asked)
    total, others = len(sweep.asked), len(sweep.rows) - len(sweep.asked)
    print(
        f"{counted(total, 'run')}: {total - len(failed):,} ok, {len(failed):,} failed "
        f"({total - sweep.reused:,} new, {sweep.reused:,} reused)\n"
        f"Wrote {printable(output)}" + f", which also keeps {counted(others, 'earlier run')}" * bool(others)
    )
    if methods := methods_in(sweep.asked):
        approximate = sum(METHOD in row for row in sweep.asked)
        whose = f" of {counted(approximate, 'run')}" * (approximate < total - len(failed))
        print(f"The answers{whose} are approximate, by {printable(methods)}.")
    if unconverged := sum(map(is_unconverged, sweep.asked)):
        warn([f"{counted(unconverged, 'run')} did not converge; see the approximation column"])
    if len(releases := sorted({row["ffgc"] for row in sweep.rows})) > 1:
        warn([f"the rows come from ffgc {' and '.join(releases)}; the ffgc column gives each row's release"])
    if len(failed) == total:
        raise FFGError(f"no run succeeded; the first gave: {failed[0]}", hint="see the error column")
    commonest = collections.Counter(failed).most_common(_FAULTS_SHOWN)
    warn(f"{counted(count, 'run')} failed: {fault}" for fault, count in commonest)
    warn([f"{counted(cautioned, 'run')} gave warnings; see the warnings column"] * bool(cautioned))
