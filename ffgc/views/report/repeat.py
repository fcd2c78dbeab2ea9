"""What it takes to repeat a run: the command, the settings, the data and the versions."""

import hashlib
import os
import platform
import shlex
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ffgc.driver.answers import Answers
from ffgc.driver.loading import Loaded
from ffgc.driver.planning import Plan
from ffgc.options import Options
from ffgc.version import __version__
from ffgc.views.report.tables import ReportTable

UNSAVED_NAME = "model.ffg"
_PYTHON = "given in Python"
_LIBRARIES = ("brian2", "numpy", "lark", "networkx", "matplotlib")


def is_saved(model: Loaded) -> bool:
    """Whether the source came from a file, and not from a string."""
    return os.path.isfile(model.source.name) and Path(model.source.name).parent == model.bindings.folder


def command(plan: Plan, report: str | os.PathLike[str]) -> str | None:
    """The shell command, unless some data have no file."""
    model, given = plan.model, plan.model.bindings.source
    if _PYTHON in _origins(model).values():
        return None
    file = model.source.name if is_saved(model) else UNSAVED_NAME
    words = ["ffgc", "run", f"./{file}" if file.startswith("-") else file]
    if _is_file(given):
        words += ["--data", os.fspath(given)]
    elif given is not None:
        for name in given:
            words += ["--data", f"{name}={os.fspath(given[name])}"] if _is_file(given[name]) else []
    for name, value in overrides(model).items():
        words += ["--set", f"{name}={value}"]
    for name, setting in _changed(plan).items():
        words += [f"--{name}", str(setting)]
    return shlex.join([*words, "--report", os.fspath(report)])


def script(plan: Plan) -> str:
    """The same run in Python, where `data` stands for the caller's own arrays."""
    model = plan.model
    constants = f", set={overrides(model)!r}" if model.overrides else ""
    keywords = "".join(f", {name}={value!r}" for name, value in _changed(plan).items())
    return (
        f"model = ffgc.load({model.source.name if is_saved(model) else UNSAVED_NAME!r}, data{constants})\n"
        f"result = ffgc.compile(model{keywords}).run()"
    )


def overrides(model: Loaded) -> dict[str, str]:
    """Each overridden constant as an expression."""
    return {
        name: value if isinstance(value, str) else _expression(model.ir.constants.get(name, value))
        for name, value in model.overrides.items()
    }


def settings_table(answers: Answers) -> ReportTable:
    options = answers.plan.options
    unused = ["damping"] * (options.schedule != "loopy")
    unused += ["iterations"] * (options.schedule != "loopy" and not answers.approximation)
    unused += ["kernel"] * (options.preset != "paper")
    unused += answers.plan.backend.ignored_options
    shown = options.to_dict()
    shown |= {"rate": f"{options.rate:g} Hz", "window": f"{options.window:g} s"}
    shown["weights"] = shown["weights"] or "shipped"
    if answers.outcome and answers.outcome.target != options.target:
        shown["target"] = f"{options.target} (ran on {answers.outcome.target})"
    rows = [[name, "none" if v is None else str(v)] for name, v in shown.items() if name not in unused]
    return ReportTable(["setting", "value"], rows, 2)


def data_table(model: Loaded) -> ReportTable:
    rows = []
    for name, origin in _origins(model).items():
        values = np.asarray(model.ir.data[name], dtype="<f8")
        gaps = np.isnan(values)
        digest = hashlib.sha256(np.where(gaps, np.nan, values).tobytes()).hexdigest()[:16]
        rows.append([name, origin, digest, " × ".join(map(str, values.shape)) or "1", f"{gaps.sum():,}"])
    return ReportTable(["data", "from", "checksum", "size", "missing"], rows, 3)


def versions_table(spiking: bool) -> ReportTable:
    rows = [["ffgc", __version__], ["Python", platform.python_version()]]
    rows += [[name, metadata.version(name)] for name in _LIBRARIES if spiking or name != "brian2"]
    rows.append(["system", f"{platform.system()} {platform.machine()}"])
    return ReportTable(["software", "version"], rows, 2)


def _changed(plan: Plan) -> dict[str, Any]:
    """The settings that are not defaults, and the seed of any spiking run."""
    usual = Options(chip=plan.options.chip).to_dict() | {"chip": None}
    return {
        name: value
        for name, value in plan.options.to_dict().items()
        if value != usual[name] or (name == "seed" and plan.backend.spiking)
    }


def _origins(model: Loaded) -> dict[str, str]:
    """Where each data statement found its values."""
    files = model.bindings.files
    return {name: (files[name] or _PYTHON) if name in files else "the model" for name in model.ir.data}


def _is_file(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _expression(value: Any) -> str:
    return repr(np.asarray(value, dtype=float).tolist()).replace("nan", "missing")
