"""The options that several commands share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from ffgc.cli.terminal import progress_bar, warn
from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import Loaded, load_file
from ffgc.errors import FFGError
from ffgc.options import BY_PRESET, CHOICES, Options

Command = TypeVar("Command", bound=Callable[..., Any])

HELP = {
    "backend": "A spiking neural network, or floating-point arithmetic.",
    "preset": "tuned is for any kind of model, paper is as published, and portable runs in other simulators.",
    "neurons": "Neurons in a population.",
    "rate": "The top firing rate, in Hz.",
    "window": "Simulated seconds for each message. Longer gives less error.",
    "tolerance": "The error to aim for, in standard deviations for means and as a fraction for variances: "
    "of the worst answer on tuned, and the RMS on portable, where the default is 0.003.",
    "schedule": "tree is exact, sweep makes one forward pass, and loopy iterates.",
    "damping": "The share of its old mean that a loopy message keeps.",
    "iterations": "The most iterations of the loopy schedule, or of a nonlinear model.",
    "layout": "Circuits reused over time, or one for each message.",
    "kernel": "Whether an addition's convolution is built of neurons, or folded into weights.",
    "gains": "The Kalman gains: computed by spikes, or fixed at their settled values.",
    "headroom": "How many times wider than the sample data each value may range.",
    "chip": "Keep to the limits of an iCE40 UP5K or of Loihi 1. Implies this preset.",
    "target": "How Brian2 runs the network.",
    "seed": "Fixes the randomness.",
    "weights": "A file from `ffgc train`, in place of the shipped weights.",
    "lesion": "The fraction of the neurons to silence.",
}
_TYPES = {"tolerance": float, "headroom": float, "weights": click.Path()}
_HEADROOMS = f"{Options.headroom:g}, or {Options(chip='loihi').headroom:g} on Loihi"


def settings(*names: str) -> Callable[[Command], Command]:
    """Add the fields of Options that are named, or all of them."""

    def decorate(command: Command) -> Command:
        for name in reversed(names or HELP):
            kind = click.Choice(CHOICES[name]) if name in CHOICES else _TYPES.get(name)
            default, shown = (None, _HEADROOMS) if name == "headroom" else (getattr(Options, name), True)
            option = click.option(
                f"--{name}", type=kind, default=default, show_default=shown, help=HELP[name]
            )
            command = option(command)
        return command

    return decorate


def model_arguments(command: Command) -> Command:
    set_help = "Override a const, or hold a param at a value."
    command = click.option("--set", "constants", multiple=True, metavar="NAME=VALUE", help=set_help)(command)
    data_help = "A table or array file in place of the model's own; NAME=FILE binds one name."
    command = click.option("--data", multiple=True, metavar="FILE", help=data_help)(command)
    return click.argument("model", type=click.Path())(command)


def format_option() -> Callable[[Command], Command]:
    forms, text = click.Choice(["table", "json", "csv"]), "A table for people, or JSON or CSV for programs."
    return click.option("--format", "form", type=forms, default="table", show_default=True, help=text)


def plot_option(text: str) -> Callable[[Command], Command]:
    return click.option("--plot", metavar="FILE", callback=ending_in(".png", ".svg", ".pdf"), help=text)


def read_options(given: dict[str, Any]) -> Options:
    try:
        return Options(**{name: value for name, value in given.items() if value is not None})
    except FFGError as error:
        raise click.UsageError(f"--{error.message}; {error.hint}") from None


def read_settings(given: dict[str, Any]) -> Options:
    """The options of one network, with a warning for each that its preset does not read."""
    options = read_options(given)
    warn(
        f"--{name} has no effect on --preset {options.preset}; it is for {' and '.join(presets)}"
        for presets, names in BY_PRESET.items()
        for name in names
        if options.backend == "snn" and options.preset not in presets
        if name != "tolerance"  # The paper preset refuses it.
        if getattr(options, name) != getattr(Options, name)
    )
    return options


def read_constants(constants: Sequence[str]) -> dict[str, str]:
    pairs = [constant.partition("=") for constant in constants]
    for name, _, value in pairs:
        if not name.strip() or not value.strip():
            raise click.UsageError("--set takes NAME=VALUE, such as --set drift_var=100")
    return {name.strip(): value for name, _, value in pairs}


def read_data(data: Sequence[str]) -> str | dict[str, str] | None:
    named = [entry.partition("=") for entry in data if "=" in entry and not Path(entry).exists()]
    if len(named) == len(data):
        return {name: file for name, _, file in named} or None
    if len(data) > 1:
        raise click.UsageError("give --data one FILE, or several of NAME=FILE")
    return data[0]


def read_model(model: str, data: Sequence[str], constants: Sequence[str]) -> Loaded:
    return load_file(model, read_data(data), read_constants(constants))


def fitted(loaded: Loaded) -> Loaded:
    """The model at the estimates of its params, with a bar if that takes long."""
    warn(loaded.ir.warnings)
    with progress_bar() as progress:
        loaded = fit_model(loaded, progress)
    warn(loaded.fit.warnings if loaded.fit else [])
    return loaded


def ending_in(*suffixes: str) -> Callable[[click.Context, click.Parameter, str | None], str | None]:
    """A callback that refuses a wrong file name before any work is done."""

    def check(_: click.Context, __: click.Parameter, path: str | None) -> str | None:
        if path is not None and Path(path).suffix.lower() not in suffixes:
            raise click.BadParameter(f"the name must end in {' or '.join(suffixes)}")
        return path

    return check
