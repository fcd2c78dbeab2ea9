"""Run ffgc and its peers side by side, and rewrite the page of results."""

import datetime
import os
import platform
import re
import subprocess
import tempfile
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import click
import jinja2
import psutil

import ffgc
from benchmarks import accuracy, circuits, figure, shares, speed
from ffgc.files import write_file
from ffgc.spiking.targets.cpp_cache import find_compiler
from ffgc.views.figures import save_figure

_HERE = Path(__file__).parent
_RULES = ("equality", "addition")
_LIBRARIES = ("brian2", "numpy", "nengo", "pykalman", "filterpy", "statsmodels", "gtsam")


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    sections = {
        "commands": lambda: speed.commands(rounds),
        "smoothers": lambda: speed.smoothers(10_000, rounds),
        "exact_scaling": lambda: speed.scaling("exact", [1000, 10_000, 100_000], rounds),
        "snn_scaling": lambda: speed.scaling("snn", [1000, 10_000], rounds),
        "large": lambda: speed.large_models(rounds),
        "rules": lambda: {rule: circuits.curves(rule, 300, rounds) for rule in _RULES},
        "profile": lambda: {rule: shares.profile(rule) for rule in _RULES},
        "models": lambda: accuracy.models(seeds),
        "conflicts": lambda: accuracy.conflicts(seeds),
        "tolerances": lambda: accuracy.tolerances(seeds),
    }
    found: dict[str, Any] = {"seeds": seeds, "rounds": rounds, "machine": _machine()}
    for name, section in sections.items():
        click.echo(f"Measuring {name.replace('_', ' ')}", err=True)
        found[name] = section()
    return found


def write_page(found: dict[str, Any], folder: Path) -> None:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"f": format}
    against_nengo = {rule: circuits.against_nengo(lines) for rule, lines in found["rules"].items()}
    text = templates.get_template("page.md.jinja").render(found, against_nengo=against_nengo)
    (folder / "images").mkdir(parents=True, exist_ok=True)
    save_figure(figure.plot(found["rules"]), folder / "images" / "error-against-spikes.png")
    write_file(folder / "benchmarks.md", text)


def _machine() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    compiler = subprocess.getoutput(f"{find_compiler()} --version").splitlines()[0]
    processor = named[1] if named else platform.machine()
    return (
        f"{datetime.date.today()}, on {os.cpu_count()} cores ({processor}) with "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, {compiler}, Python "
        f"{platform.python_version()}, "
        + ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    )


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--seeds", type=click.IntRange(min=1), default=10, help="How many seeds to run, from 0.")
@click.option("--rounds", type=click.IntRange(min=1), default=5, help="How often to repeat each timing.")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default="docs", help="A folder.")
def main(seeds: int, rounds: int, output: Path) -> None:
    if find_compiler() is None:
        raise click.ClickException("the benchmark needs make and a C++ compiler")
    warnings.simplefilter("ignore", ffgc.FFGWarning)  # They predict errors that the page measures.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["FFGC_CACHE"] = cache
        write_page(measure(seeds, rounds), output)
    click.echo(f"Wrote {output / 'benchmarks.md'}")


if __name__ == "__main__":
    main()
