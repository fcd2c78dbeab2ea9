"""Redo the paper's experiments, and rewrite their page and its figures."""

import warnings
from pathlib import Path

import click

import ffgc
from examples.paper import encoding, kalman, node_charts, nodes, page, regression
from examples.paper.trials import ROOT
from ffgc.options import CHOICES
from ffgc.spiking.stdp import train
from ffgc.views.plot.training import plot_training


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--seeds", type=click.IntRange(min=2), default=10, help="How many seeds to run, from 0.")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default=ROOT / "docs",
    show_default="docs",
    help="The folder for paper.md and images/.",
)
@click.option(
    "--kernel",
    type=click.Choice(CHOICES["kernel"]),
    default="built",
    help="The paper preset's kernel in the addition chart. The tables use the folded one.",
)
def main(seeds: int, output: Path, kernel: str) -> None:
    warnings.simplefilter("ignore", ffgc.FFGWarning)  # They predict errors that the page measures.
    click.echo("Encoding and training", err=True)
    codes, training = encoding.run(), train()
    click.echo("Single nodes", err=True)
    recordings, messages = nodes.record(kernel), nodes.run(seeds)
    click.echo("Kalman filter", err=True)
    tracking = kalman.run(seeds)
    click.echo("Regression", err=True)
    fits = regression.run(seeds)

    text = page.render(
        seeds=seeds,
        kernel=kernel,
        codes=codes,
        training=training,
        recordings=recordings,
        messages=messages,
        tracking=tracking,
        fits=fits,
    )
    figures = {
        "encoding": encoding.plot(codes),
        "weights": plot_training(training),
        **{node: node_charts.plot_spikes(recordings[node]) for node in nodes.SYMBOLS},
        "nodes": node_charts.plot_moments(messages),
        "kalman": kalman.plot(tracking),
        "regression": regression.plot(fits),
    }
    click.echo(f"Wrote {page.write(output, text, figures)}")


if __name__ == "__main__":
    try:
        main()
    except (ffgc.FFGError, OSError) as error:
        raise SystemExit(str(error)) from None
