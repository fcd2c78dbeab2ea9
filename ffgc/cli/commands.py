"""The subcommands of ffgc. Each is imported only when it is called."""

import importlib

import click

from ffgc.version import __version__

# Each command NAME is NAME_command in this module of ffgc.cli. The help lists them in this order.
_MODULES = {
    "new": "new",
    "run": "compile",
    "fit": "fit",
    "check": "compile",
    "compile": "compile",
    "stream": "stream",
    "draw": "draw",
    "sweep": "sweep",
    "train": "train",
}
_EXAMPLE = """\b
To smooth and forecast the column "flow" of your own file:
  ffgc new level --data mine.csv --column flow -o mine.ffg
  ffgc run mine.ffg --plot mine.png

`ffgc new` lists the kinds of starting model, and `ffgc COMMAND --help` a command's options.
"""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"ffgc.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, f"{cmd_name}_command")
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _MODULES and not args[0].startswith("-") and not ctx.resilient_parsing:
            from ffgc.errors import nearest

            guess = f"run {args[0]}" if args[0].endswith(".ffg") else nearest(args[0], _MODULES)
            ctx.fail(f"No such command {args[0]!r}." + f" Did you mean {guess!r}?" * bool(guess))
        return super().resolve_command(ctx, args)


@click.group(
    cls=_Commands,
    epilog=_EXAMPLE,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="ffgc")
def cli() -> None:
    """Compile factor graphs to spiking neural networks."""
