"""ffgc train."""

from pathlib import Path

import click

from ffgc.cli.arguments import plot_option, read_options, settings
from ffgc.cli.help import Grouped
from ffgc.cli.terminal import progress_bar, warn
from ffgc.errors import printable
from ffgc.files import refuse_foreign


@click.command("train", cls=Grouped, headings={"The training": "--examples --neurons --rate --seed"})
@click.option("-o", "--output", required=True, metavar="FILE.json", help="Where to write the weights.")
@plot_option("Where to plot the weights over time.  [default: beside the weights, as .png]")
@click.option("--no-plot", is_flag=True, help="Write the weights only.")
@click.option("--examples", type=click.IntRange(min=1), help="Pairs of messages to train on.  [default: 200]")
@settings("neurons", "rate", "seed")
def train_command(
    output: str, plot: str | None, no_plot: bool, examples: int | None, neurons: int, rate: float, seed: int
) -> None:
    """Learn the equality circuit's weights by STDP."""
    from ffgc.spiking.stdp import training as stdp
    from ffgc.spiking.stdp import weights
    from ffgc.views.plot.figures import save_figure
    from ffgc.views.plot.training import plot_training

    read_options({"neurons": neurons, "rate": rate, "seed": seed})
    refuse_foreign(output, weights.FORMAT)
    if plot is None and not no_plot:
        plot = f"{output.removesuffix(Path(output).suffix or '.json')}{'.plot' * output.endswith('.png')}.png"
        refuse_foreign(plot)
    with progress_bar() as progress:
        training = stdp.train(
            seed=seed,
            neurons=neurons,
            rate=rate,
            examples=examples or stdp.DEFAULT_EXAMPLES,
            progress=(lambda fraction: progress("Training", fraction)) if progress else None,
        )
    weights.save_weights(training.weights, output)
    faulty = training.weights.faulty()
    print(
        f"Wrote {printable(output)}: {2 * neurons} weights; "
        f"{neurons - faulty} of {neurons} neurons detect coincidences"
    )
    warn(["training has not finished, so these weights give poor answers; raise --examples"] * bool(faulty))
    if plot and not no_plot:
        save_figure(plot_training(training), plot)
        print(f"Wrote {printable(plot)}")
