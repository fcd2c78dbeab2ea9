"""ffgc new."""

import math
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ffgc.cli.help import Grouped
from ffgc.cli.terminal import warn
from ffgc.data.tables.dates import CALENDARS, ORDERS
from ffgc.errors import FFGError, nearest, printable
from ffgc.files import write_file

KINDS = {
    "level": "a level that drifts, seen through noise",
    "trend": "a level with a slope",
    "seasonal": "a trend plus a pattern that repeats",
    "arma": "a series that keeps returning to its mean",
    "counts": "counts of events, whose rate drifts",
    "regression": "one column explained by others",
    "groups": "readings in groups, each with its own mean",
    "tracking": "a moving position and its velocity",
    "decoder": "a movement, read from the spike counts of many cells",
}
_EXAMPLE = """  ffgc new level --data mine.csv --column flow -o m.ffg
  ffgc run m.ffg --plot m.png"""
_SERIES = ("level", "trend", "seasonal", "arma", "counts", "tracking")
_ROBUST = ("level", "trend", "seasonal", "tracking")
_WHY_NOT_ROBUST = {
    "counts": ", whose scatter is set by their rate; level --robust takes counts too",
    "arma": ", whose readings have no noise",
}
_ONLY_FOR = {
    "group": ("groups",),
    "predictors": ("regression",),
    **dict.fromkeys(("cells", "hold_out"), ("decoder",)),
    **dict.fromkeys(("ahead", "calendar"), _SERIES),
    **dict.fromkeys(("periods", "waves", "shape", "log", "level", "slope", "returning"), ("seasonal",)),
}
_MOTIONS = ("fixed", "drifting")
_HEADINGS = {
    "The table": "--data --column --row --where --missing",
    "The order of its rows": "--by --in-order --dates --calendar",
    "The model": "--output --force --ahead --filter --robust",
    "For seasonal, each guessed unless given": "--period --waves --shape --log --level --slope --returning",
    "For regression": "--predictor",
    "For groups": "--group",
    "For decoder": "--cells --hold-out",
}


@click.command("new", cls=Grouped, headings=_HEADINGS, epilog=f"\b\nFor example:\n{_EXAMPLE}")
@click.argument("kind", required=False)
@click.argument("name", required=False)
@click.option("--data", metavar="FILE", help="The table to write a model for.")
@click.option(
    "--column",
    "columns",
    metavar="NAME",
    multiple=True,
    help="The column to model. For tracking and decoder, repeatable.",
)
@click.option(
    "-o",
    "--output",
    metavar="PATH",
    help="The model's file, or a folder for examples.  [default: standard output]",
)
@click.option("--force", is_flag=True, help="Replace a file that is there.")
@click.option("--by", metavar="NAME", help="The column of dates or times.  [default: guessed]")
@click.option("--in-order", is_flag=True, help="Take the rows as they come, whatever their dates.")
@click.option("--where", metavar="NAME=VALUE", multiple=True, help="Use only these rows. Repeatable.")
@click.option("--row", metavar="NAME", help="In place of --column, a series that runs along a row.")
@click.option("--dates", type=click.Choice(ORDERS), help="How to read a date such as 01/02/2024.")
@click.option(
    "--calendar",
    type=click.Choice(CALENDARS),
    help="Whether weekends are steps.  [default: guessed]",
)
@click.option("--missing", metavar="VALUE", multiple=True, help="A cell that means no value. Repeatable.")
@click.option("--group", metavar="NAME", help="The column of the groups' names.  [default: guessed]")
@click.option(
    "--predictor",
    "predictors",
    metavar="NAME",
    multiple=True,
    help="A column that explains the one modelled. Repeatable.  [default: guessed]",
)
@click.option(
    "--cells",
    metavar="NAME|FIRST..LAST",
    multiple=True,
    help="The columns of spike counts. Repeatable.  [default: guessed]",
)
@click.option(
    "--hold-out",
    type=click.FloatRange(0, 1, max_open=True),
    metavar="SHARE",
    help="The last rows, which only test the decoder.  [default: 0.2]",
)
@click.option("--ahead", type=click.IntRange(min=0), metavar="STEPS", help="How far to forecast.")
@click.option("--filter", is_flag=True, help="Write a model that answers row by row, for `ffgc stream`.")
@click.option("--robust", is_flag=True, help="Give the noise heavy tails, so that outliers count for little.")
@click.option(
    "--period",
    "periods",
    type=click.FloatRange(min=0, min_open=True),
    metavar="ROWS",
    multiple=True,
    help="A season's length. Repeatable.",
)
@click.option(
    "--waves",
    type=click.IntRange(1, 100),
    metavar="N",
    help="How many sine waves draw a season. More make it sharper.",
)
@click.option("--shape", type=click.Choice(_MOTIONS), help="Whether a season's shape changes.")
@click.option("--log/--no-log", default=None, help="Whether to work on logarithms.")
@click.option("--level", type=click.Choice(_MOTIONS), help="Whether the level wanders.")
@click.option("--slope", type=click.Choice(("none", *_MOTIONS)), help="The level's slope.")
@click.option(
    "--returning",
    type=click.Choice(("none", "rough", "smooth")),
    help="Whether the series strays from its pattern and returns.",
)
def new_command(
    kind: str | None,
    name: str | None,
    data: str | None,
    output: str | None,
    force: bool,
    where: Sequence[str],
    **given: Any,
) -> None:
    """Write a first model for your data, or copy the examples.

    With no KIND, list the kinds. `ffgc new example [NAME]` copies the models that come with ffgc.
    """
    if kind is None and data is None:
        return _list_kinds()
    if kind in ("example", "examples"):
        if data or where or any(given.values()) or (given["log"], given["hold_out"]) != (None, None):
            raise click.UsageError("an example brings its own data, so it takes only -o and --force")
        return _copy_examples(name, output, force)
    if kind is None or kind not in KINDS:
        guess = kind and nearest(kind, KINDS)
        advice = f"did you mean '{guess}'? " if guess else ""
        raise click.UsageError(f"{advice}KIND is one of {', '.join(KINDS)} or example")
    if data is None or name is not None:
        raise click.UsageError(
            f"name your table with --data, as in: ffgc new {kind} --data {name or 'mine.csv'}"
        )
    _check_options(kind, where, given)
    from ffgc.starter.survey import Request
    from ffgc.starter.writing import draft_model

    conditions = [(column.strip(), value.strip()) for column, _, value in (w.partition("=") for w in where)]
    path = Path(f"{kind}.ffg" if output is None else output)
    if kind == "decoder" and output is not None:
        _check_room_for_arrays(path)
    draft = draft_model(Request(kind, Path(data), where=conditions, **given), path)
    files = ({} if output is None else {path: draft.text.encode()}) | draft.files
    for own in (own for own in files if os.path.exists(own) and os.path.samefile(own, data)):
        raise FFGError(f"{own} is the data file, so it is left as it is", hint="choose another name with -o")
    _save(files, force)
    if output is None:
        sys.stdout.buffer.write(draft.text.encode())
    for note in draft.notes:
        click.echo(printable(note), err=True)
    warn(draft.warnings)
    wrote = " and ".join(map(str, files))
    if output is not None:
        rows = data if draft.table_streams else "ROWS.csv"
        _say_next(f"Wrote {wrote}.", path, rows if given["filter"] else None)
    elif files:
        click.echo(f"Wrote {wrote}, which the model reads. Save the model in the same folder.", err=True)


def _check_room_for_arrays(path: Path) -> None:
    """A decoder's arrays go beside its model, under the same name."""
    if not path.name or path.suffix.lower() == ".npz" or (os.path.exists(path) and not os.path.isfile(path)):
        hint = "name the model, as in -o decoder.ffg; its arrays then go in decoder.npz"
        raise FFGError(f"a decoder's model cannot be written to {path}", hint=hint)


def _check_options(kind: str, where: Sequence[str], given: dict[str, Any]) -> None:
    for option, kinds in _ONLY_FOR.items():
        if given[option] not in (None, ()) and kind not in kinds:
            flag = next(param.opts[0] for param in new_command.params if param.name == option)
            raise click.UsageError(f"{flag} is for {', '.join(kinds)}, not for {kind}")
    if given["robust"] and kind not in _ROBUST:
        why = _WHY_NOT_ROBUST.get(kind, "")
        raise click.UsageError(f"--robust is for {', '.join(_ROBUST)}, not for {kind}{why}")
    if given["filter"] and kind == "groups":
        raise click.UsageError(
            "--filter is not for groups, since each reading revises every group and a stream cannot add one; "
            "for a fixed set of names, use regression with --predictor"
        )
    if kind == "decoder" and (given["row"] is not None or not given["columns"]):
        raise click.UsageError("name each column that is to be decoded, as in --column vx --column vy")
    if math.isnan(given["hold_out"] or 0):
        raise click.UsageError("--hold-out must be a number from 0 to below 1")
    if given["filter"] and given["ahead"] is not None:
        raise click.UsageError(
            "--ahead does not go with --filter, which forecasts any row that has no reading"
        )
    if given["filter"] and given["row"] is not None:
        raise click.UsageError("--row does not go with --filter, since a stream's series runs down a column")
    if given["row"] is not None and (given["columns"] or given["by"]):
        raise click.UsageError("--row takes the place of --column and --by")
    if given["in_order"] and (given["by"] is not None or given["row"] is not None or given["calendar"]):
        raise click.UsageError("--in-order goes with none of --by, --row and --calendar")
    if not all("=" in condition for condition in where):
        raise click.UsageError("write --where NAME=VALUE, as in --where Entity=Chad")
    if not all(map(math.isfinite, given["periods"])):
        raise click.UsageError("--period must be a finite number")


def _list_kinds() -> None:
    from ffgc.starter.shipped import examples

    kinds = "\n".join(f"  {kind:<12}{purpose}" for kind, purpose in KINDS.items())
    click.echo(f"Kinds of model:\n{kinds}\n\nTo write one for your own table, and run it:\n{_EXAMPLE}\n")
    click.echo(
        "To copy a finished model with its data, or with no NAME all of them:\n  ffgc new example NAME"
    )
    click.echo(click.wrap_text(f"NAME is one of {', '.join(examples())}.", 100))


def _copy_examples(name: str | None, output: str | None, force: bool) -> None:
    from ffgc.starter.shipped import example_files

    sources, folder = example_files(name), Path(output or ("" if name else "models"))
    targets = [folder / source.name for source in sources]
    if name and folder.suffix == ".ffg":
        folder, targets = folder.parent, [folder, *(folder.parent / source.name for source in sources[1:])]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FFGError(
            f"cannot make the folder {folder}: {error.strerror}", hint="choose another with -o"
        ) from None
    _save({target: source.read_bytes() for target, source in zip(targets, sources, strict=True)}, force)
    wrote = " and ".join(map(str, targets)) if name else f"{len(targets)} files in {folder}"
    _say_next(f"Wrote {wrote}.", targets[0] if name else folder / "nile.ffg")


def _save(files: dict[Path, bytes], force: bool) -> None:
    """Write all or none. A model that ffgc wrote may since have been edited, so it is kept too."""
    for path, content in () if force else files.items():
        size = path.stat().st_size if path.is_file() else 0
        if size and (size != len(content) or path.read_bytes() != content):
            hint = "choose another name with -o, or add --force to replace it"
            raise FFGError(f"{path} exists, so it is left as it is", hint=hint)
    for path, content in files.items():
        write_file(path, content)


def _say_next(done: str, model: Path, rows: str | None = None) -> None:
    """`rows` is given for a model that streams."""
    plot = ["run", str(model), "--plot", str(model.with_suffix(".png"))]
    command = shlex.join(["ffgc", *(plot if rows is None else ["stream", str(model), rows])])
    click.echo(printable(f"{done} Next: {command}"), err=True)
