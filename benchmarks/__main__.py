"""Run ffgc and its peers side by side, and rewrite the page of results."""

import datetime
import importlib
import os
import platform
import re
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import click
import jinja2
import psutil

import ffgc
from benchmarks import figure
from ffgc.files import write_file
from ffgc.spiking import find_compiler
from ffgc.views.plot.figures import save_figure

_HERE = Path(__file__).parent
# Each has a module with a function `measure`, and a template in sections/.
_PARTS = ("accuracy", "nonlinear", "portable", "circuits", "chips", "speed", "libraries")
_FPGA_TOOLS = ("yosys", "nextpnr-ice40", "icepack", "verilator")
_LIBRARIES = ("brian2", "numpy", "scipy", "nengo", "pykalman", "filterpy", "statsmodels", "gtsam")


def render(template: str, found: dict[str, Any]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"f": format}
    templates.globals |= found
    return templates.get_template(template).render().strip()


def write_page(names: Sequence[str], seeds: int, rounds: int, folder: Path) -> None:
    """Measure the parts named, and keep the others. The page is written after each, so none is lost."""
    page, setting = folder / "benchmarks.md", {"seeds": seeds, "rounds": rounds, "machine": _machine()}
    (folder / "images").mkdir(parents=True, exist_ok=True)
    _, *marked = re.split(r"<!-- part: (\w+) -->", page.read_text(encoding="utf-8") if page.exists() else "")
    parts = dict(zip(marked[::2], map(str.strip, marked[1::2]), strict=True))
    for name in names:
        click.echo(f"Measuring {name}", err=True)
        found = importlib.import_module(f"benchmarks.{name}").measure(seeds, rounds)
        if name == "circuits":
            save_figure(figure.plot(found["rules"]), folder / "images" / "error-against-spikes.png")
        parts[name] = render(f"sections/{name}.md.jinja", setting | found)
        texts = [f"<!-- part: {part} -->\n{parts[part]}" for part in _PARTS if part in parts]
        write_file(page, "\n\n".join([render("page.md.jinja", setting), *texts]) + "\n")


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
@click.option("--only", type=click.Choice(_PARTS), multiple=True, help="Measure only this part again.")
def main(seeds: int, rounds: int, output: Path, only: Sequence[str]) -> None:
    if find_compiler() is None:
        raise click.ClickException("the benchmark needs make and a C++ compiler")
    if "chips" in (only or _PARTS) and not all(map(shutil.which, _FPGA_TOOLS)):
        raise click.ClickException(f"the part on chips needs {', '.join(_FPGA_TOOLS)}")
    warnings.simplefilter("ignore", ffgc.FFGWarning)  # They predict errors that the page measures.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["FFGC_CACHE"] = cache
        write_page(only or _PARTS, seeds, rounds, output)
    click.echo(f"Wrote {output / 'benchmarks.md'}")


if __name__ == "__main__":
    main()
