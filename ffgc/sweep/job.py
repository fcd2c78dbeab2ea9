"""What travels to a worker and back, and the run itself."""

import dataclasses
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ffgc.data.sources import Preloaded
from ffgc.driver.answers import Answers
from ffgc.driver.loading import Loaded, load_source
from ffgc.driver.planning import Plan
from ffgc.driver.running import run_plan
from ffgc.errors import FFGError
from ffgc.frontend.parsing.source import Source
from ffgc.sweep.grid import Run

# An error would come back if the run were repeated. A crash is the machine's doing, and might not.
OK, ERROR, CRASHED = "ok", "error", "crashed"


@dataclass(frozen=True)
class Job:
    """A run with all that it reads. Its paths are only names: no worker opens them."""

    run: Run
    model: str
    text: str
    tables: dict[str, bytes]
    weights: bytes

    def load(self) -> Loaded:
        carried = Preloaded(self.run.source, {Path(name): content for name, content in self.tables.items()})
        source, folder = Source(self.text, self.model), Path(self.model).parent
        return load_source(source, folder, carried, self.run.constants)


@dataclass
class Reply:
    status: str
    error: str = ""
    figures: dict[str, float | str | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # About the answers.
    notes: list[str] = field(default_factory=list)  # About the machine.
    parameters: dict[str, tuple[float, float | None]] = field(default_factory=dict)  # With standard errors.


def perform(job: Job) -> Reply:
    """Run a job in this process."""
    start = time.perf_counter()
    try:
        answers = run_plan(_plan(job))
        reply = _describe(answers)
        if answers.fit:
            reply.parameters = {name: found[:2] for name, found in answers.fit.parameters.items()}
    except FFGError as error:
        place, hint = f"{error.span}: " * bool(error.span), f"; {error.hint}" * bool(error.hint)
        reply = Reply(ERROR, f"{place}{error.message}{hint}")
    except MemoryError:
        reply = Reply(CRASHED, "out of memory; use fewer --jobs or fewer --neurons")
    except Exception as error:
        reply = Reply(CRASHED, f"{type(error).__name__}: {error}")
    reply.figures["wall_seconds"] = round(time.perf_counter() - start, 4)
    return reply


def _plan(job: Job) -> Plan:
    model = job.load()
    with tempfile.TemporaryDirectory(prefix="ffgc-") as folder:
        weights = Path(folder, "weights.json")
        weights.write_bytes(job.weights)
        return Plan(model, dataclasses.replace(job.run.options, weights=weights))


def _describe(answers: Answers) -> Reply:
    figures: dict[str, float | str | None] = {
        "answers": len(answers.labels),
        "log_evidence": answers.log_evidence,
        "restricted_log_evidence": answers.restricted_log_evidence,
        "approximate_log_evidence": answers.approximate_log_evidence,
    }
    if about := answers.approximation:
        figures |= {"approximation": about.verdict, "approximation_method": about.method}
    outcome, errors, estimates = answers.outcome, answers.errors, answers.estimated_errors
    if outcome is None or errors is None or estimates is None:
        return Reply(OK, "", figures, answers.warnings)
    known = ~np.isnan(errors[:, 0])
    for column, name in enumerate(("mean", "variance") if known.any() else ()):
        measured, expected = errors[known, column], estimates[known, column]
        figures[f"{name}_error"] = float(np.sqrt(np.mean(measured**2)))
        figures[f"worst_{name}_error"] = float(np.abs(measured).max())
        figures[f"estimated_{name}_error"] = float(np.sqrt(np.mean(expected**2)))
    cost = outcome.cost
    figures |= {
        "spikes": cost.spikes,
        "network_neurons": cost.neurons,
        "synapses": cost.synapses,
        "windows": cost.windows,
        "window_used": answers.plan.options.window,
        "simulated_seconds": cost.simulated_seconds,
    }
    warnings = [warning for warning in answers.warnings if warning not in outcome.notes]
    return Reply(OK, "", figures, warnings, outcome.notes)
