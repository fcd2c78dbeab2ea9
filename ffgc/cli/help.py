"""A command whose --help lists its options under headings."""

from collections.abc import Mapping
from typing import Any

import click

from ffgc.options import BY_PRESET

# Each heading has the flags of its options. A command that lacks one leaves it out.
SHARED = {
    "The model and its data": "--data --set",
    "How it is solved": "--backend --schedule --damping --iterations",
    "The network, on any preset": "--preset --target --seed --lesion",
    **{
        f"For --preset {' and '.join(presets)}": " ".join(f"--{name}" for name in names)
        for presets, names in BY_PRESET.items()
    },
    "The output": "--run --output --format --all --samples --emit",
    "Plots and reports": "--plot --no-plot --against --report --title --xlabel --ylabel",
}


class Grouped(click.Command):
    """The command's own `headings` come first, and take their options from the shared ones."""

    def __init__(self, *arguments: Any, headings: Mapping[str, str] | None = None, **given: Any) -> None:
        super().__init__(*arguments, **given)
        self.headings = [*(headings or {}).items(), *SHARED.items()]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {param.opts[-1]: param.get_help_record(ctx) for param in self.get_params(ctx)}
        left = {flag: record for flag, record in records.items() if record and flag.startswith("-")}
        for heading, flags in [*self.headings, ("Other options", " ".join(left))]:
            if listed := [left.pop(flag) for flag in flags.split() if flag in left]:
                with formatter.section(heading):
                    formatter.write_dl(listed)
