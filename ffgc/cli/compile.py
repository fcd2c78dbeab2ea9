"""ffgc compile, run and check."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ffgc.cli import arguments
from ffgc.cli.help import Grouped
from ffgc.cli.terminal import progress_bar, warn, warnings_printed, write_utf8
from ffgc.driver.answers import Answers
from ffgc.driver.loading import read_source
from ffgc.driver.planning import Plan
from ffgc.driver.running import run_plan
from ffgc.driver.samples import check_samples, sample
from ffgc.errors import printable
from ffgc.frontend.program import Program
from ffgc.views import records, stages, table

_NEXT_STEPS: dict[str | None, str] = {
    "cpp": "; build it there with make, then run ./main",
    "fpga": "; there, run make bitstream, or make simulate ROWS=rows.csv",
}


def _compile_arguments(command: arguments.Command) -> arguments.Command:
    for decorate in (
        click.option("--ylabel", metavar="TEXT", help="The name of the plot's vertical axis."),
        click.option("--xlabel", metavar="TEXT", help="The name of the plot's horizontal axis."),
        click.option("--title", metavar="TEXT", help="The title of the plot or the report."),
        click.option(
            "--report",
            metavar="FILE.html",
            callback=arguments.ending_in(".html", ".htm"),
            help="Run, and write a page about it.",
        ),
        arguments.plot_option("Run, and plot the beliefs."),
        click.option("--emit", type=click.Choice(stages.STAGES), help="Print one stage of the compiler."),
        click.option(
            "--samples",
            type=click.IntRange(min=1),
            metavar="N",
            help="Run, and draw N joint samples of what infer reports, in floating point.",
        ),
        click.option("--all", "everything", is_flag=True, help="Do not shorten the table."),
        arguments.format_option(),
        click.option(
            "-o",
            "--output",
            metavar="PATH",
            help="Write a C++ project that runs without ffgc; with --preset portable FILE.nir; "
            "with --chip fpga a Verilog project; with --chip loihi FILE.json.",
        ),
        arguments.settings(),
        arguments.model_arguments,
    ):
        command = decorate(command)
    return command


@click.command("compile", cls=Grouped)
@_compile_arguments
@click.option("--run", is_flag=True, help="Also simulate, and print the beliefs.")
def compile_command(**given: Any) -> None:
    """Check, schedule and build MODEL, and print what was built."""
    _compile(**given)


@click.command("run", cls=Grouped)
@_compile_arguments
def run_command(**given: Any) -> None:
    """Simulate MODEL, and print each belief beside the exact one."""
    _compile(run=True, **given)


@click.command("check", cls=Grouped)
@arguments.model_arguments
@arguments.settings("schedule")
def check_command(model: str, data: Sequence[str], constants: Sequence[str], schedule: str) -> None:
    """Check MODEL and its data, with no network."""
    loaded = arguments.fitted(arguments.read_model(model, data, constants))
    plan = Plan(loaded, arguments.read_options({"backend": "exact", "schedule": schedule}))
    _warn_of_run(run_plan(plan))
    print(f"{table.plan_summary(plan)}\n{printable(model)} is ok")


def _compile(
    model: str,
    data: Sequence[str],
    constants: Sequence[str],
    run: bool,
    output: str | None,
    form: str,
    everything: bool,
    emit: str | None,
    plot: str | None,
    report: str | None,
    samples: int | None,
    **given: Any,
) -> None:
    captions = {name: given.pop(name) for name in ("title", "xlabel", "ylabel")}
    if any(captions.values()) and not (plot or report):
        raise click.UsageError("--title, --xlabel and --ylabel need --plot or --report")
    options, run = arguments.read_settings(given), run or bool(plot or report or samples)
    if form == "csv" and not run:
        raise click.UsageError("--format csv lists beliefs, so it needs --run")
    if emit and (output or plot or report or (run and form != "table")):
        raise click.UsageError("--emit prints text, so it cannot go with -o, --plot, --report or --format")
    if emit == "ast" and not run:
        print(Program(read_source(model)).listing())
        return
    loaded = arguments.fitted(arguments.read_model(model, data, constants))
    if emit in stages.MODEL_STAGES and not run:
        print(stages.emit_model(loaded, emit))
        return
    if samples:
        check_samples(loaded, samples)
    plan = Plan(loaded, options)
    if emit:
        print(stages.emit(plan, emit))
    if output is not None:
        from ffgc.export.project import export_project

        warn(export_project(plan, Path(output)))
        then = _NEXT_STEPS.get(options.chip or plan.backend.exports, "")
        click.echo(f"Wrote {printable(output)}{then}", err=True)
    if run:
        _draw(_run(plan, form, everything, bool(report), samples), plot, report, captions)
    elif not emit:
        print(records.to_json(records.plan_dict(plan)) if form == "json" else table.plan_summary(plan))


def _run(plan: Plan, form: str, everything: bool, record: bool, samples: int | None) -> Answers:
    recorded = plan.backend.worth_recording() if record else []
    with progress_bar() as progress:
        answers = run_plan(plan, recorded, progress)
    _warn_of_run(answers)
    draws = sample(plan.linear, samples, plan.options.seed) if samples else None
    if form == "table":
        print(table.answers_table(answers, everything))
        if draws:
            print(f"\n{table.samples_table(draws, everything)}")
    elif form == "csv":
        write_utf8()
        for note in table.approximation_notes(plan):
            click.echo(note, err=True)
        print(records.samples_csv(draws) if draws else records.answers_csv(answers))
    else:
        print(records.to_json(records.answers_dict(answers) | (records.samples_dict(draws) if draws else {})))
    return answers


def _warn_of_run(answers: Answers) -> None:
    """Loading and fitting have given their own warnings."""
    given = {*answers.plan.model.ir.warnings, *(answers.fit.warnings if answers.fit else [])}
    warn(warning for warning in answers.warnings if warning not in given)


@warnings_printed()
def _draw(answers: Answers, plot: str | None, report: str | None, captions: dict[str, str | None]) -> None:
    if not (plot or report):
        return
    from ffgc.views.plot.beliefs import Captions, plot_beliefs
    from ffgc.views.plot.figures import save_figure

    if plot:
        save_figure(plot_beliefs(answers, Captions(**captions)), plot)
    if report:
        from ffgc.views.report.page import write_report

        write_report(answers, report, Captions(**captions))
