"""A compiled model."""

import itertools
import os
import sys
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ffgc.api.result import Result
from ffgc.driver.planning import Plan
from ffgc.driver.running import run_plan
from ffgc.errors import FFGError, FFGWarning
from ffgc.options import Options, Progress


def read_progress(progress: Progress | None) -> Progress | None:
    if progress is not None and not callable(progress):
        raise FFGError("progress must be a function", hint="try progress=print")
    return progress


def warn_caller(*texts: str) -> None:
    """Give each text as a warning that points at the first line outside ffgc."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    inside = sum(1 for _ in itertools.takewhile(lambda name: name.startswith("ffgc."), modules))
    for text in texts:
        warnings.warn(text, FFGWarning, stacklevel=inside + 1)


class Compiled:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    @property
    def options(self) -> Options:
        """The settings in force, with the window that a tolerance chose."""
        return self._plan.options

    @property
    def network(self) -> Any:
        """The brian2.Network. Add monitors to it or change it; `run` then runs this very object."""
        return self._plan.backend.network()

    def run(self, *, record: bool | Iterable[int] = False, progress: Progress | None = None) -> Result:
        """`record` keeps the spikes of all circuits, or of those listed by number, in `Result.spikes`."""
        if not isinstance(record, bool | Iterable):
            raise FFGError(f"record cannot be {record!r}", hint="give True, or a list of circuits' numbers")
        answers = run_plan(self._plan, record, read_progress(progress))
        given = self._plan.model.ir.warnings  # Loading gave these.
        warn_caller(*(warning for warning in answers.warnings if warning not in given))
        return Result(answers)

    def emit(self, stage: str) -> str:
        """One stage of the compiler as text: ast, ir, graph, schedule or network."""
        from ffgc.views.stages import emit

        return emit(self._plan, stage)

    def export(self, folder: str | os.PathLike[str]) -> None:
        """Write a C++ project that runs without ffgc, or for the portable preset a file that ends in .nir.

        For the chip "fpga" it writes a Verilog project, and for "loihi" a file that ends in .json.
        """
        from ffgc.export.project import export_project

        warn_caller(*export_project(self._plan, Path(folder)))

    def __repr__(self) -> str:
        from ffgc.views.table import plan_summary

        return plan_summary(self._plan)
