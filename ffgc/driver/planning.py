"""A model compiled for a back end, with the floating-point stages that every back end shares."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING

from ffgc.driver.backend import choose_backend
from ffgc.driver.contradictions import placed_in_table
from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import Loaded
from ffgc.driver.memory import collector_paused
from ffgc.driver.residuals import Misfits, Residuals, find_misfits, observed_residuals, with_likelihoods
from ffgc.gaussian.jacobian_factor import Moments, unconstrained
from ffgc.inference.beliefs import Beliefs
from ffgc.inference.exact import Exact, Part, infer
from ffgc.inference.messages.solve import Convergence, Solution, solve
from ffgc.options import Options, Progress
from ffgc.schedule.loopy import schedule_loopy, schedule_sweep
from ffgc.schedule.ops import Schedule
from ffgc.schedule.tree import schedule_tree

if TYPE_CHECKING:
    from ffgc.inference.approximation.batch import Approximated

_SCHEDULERS = {"tree": schedule_tree, "sweep": schedule_sweep, "loopy": schedule_loopy}
# How far loopy iterates. Spikes gain nothing from iterations that change less than their noise.
_GOALS = {"exact": 1e-9, "snn": 1e-3}


class Plan:
    """Each stage is made when it is first needed. The exact back end seldom needs a schedule."""

    def __init__(self, model: Loaded, options: Options, progress: Progress | None = None) -> None:
        backend = choose_backend(options)
        backend.check_model(model.ir)
        if options.schedule != "tree":
            model.ir.require_linear(f"the {options.schedule} schedule", "leave out --schedule")
        self.model = fit_model(model, progress)
        self.options, self._runs_schedule = options, backend.runs_schedule
        with collector_paused():
            if backend.spiking:
                _ = self.exact  # Solving first reports contradictions and overflow before a network is made.
            self.backend = backend(self.model, options, self._schedule_and_cycles, progress)
        self.options = self.backend.options

    @cached_property
    def approximated(self) -> "Approximated | None":
        """The stand-ins of a model that is not linear-Gaussian."""
        if self.model.ir.is_linear:
            return None
        from ffgc.inference.approximation.batch import approximate  # A linear model starts sooner.

        with collector_paused(), placed_in_table(self.model):
            return approximate(self.model.ir, self.options.iterations)

    @cached_property
    def linear(self) -> Loaded:
        """The model itself, or else the linear-Gaussian one that stands in for it."""
        return (
            dataclasses.replace(self.model, ir=self.approximated.linear) if self.approximated else self.model
        )

    @cached_property
    def schedule(self) -> Schedule:
        """What the back end runs. On spikes, that includes the sweeps over any likelihoods."""
        with collector_paused():
            if self.approximated and self._runs_schedule:
                from ffgc.driver.propagation import schedule_sweeps

                return schedule_sweeps(self.approximated)
            return self._linear_schedule

    @cached_property
    def _linear_schedule(self) -> Schedule:
        return _SCHEDULERS[self.options.schedule](self.linear.forney)

    @cached_property
    def solution(self) -> Solution:
        """The schedule's messages in floating point."""
        options = self.options
        with collector_paused(), placed_in_table(self.model):
            return solve(self._linear_schedule, options.damping, options.iterations, _GOALS[options.backend])

    @cached_property
    def exact(self) -> Exact:
        """The answers in floating point."""
        with collector_paused(), placed_in_table(self.model):
            whole = Part.whole(self.linear.ir)
            if self.options.schedule == "tree":
                return infer(whole, lambda: self.solution)
            beliefs = Beliefs(whole.model, self.without_undetermined(self.solution.beliefs))
        return Exact(beliefs, self.solution.evidence, {}, [whole], self.solution)

    @property
    def convergence(self) -> list[Convergence]:
        """For each phase of a loopy schedule. The others do not iterate."""
        return self.solution.convergence if self.options.schedule == "loopy" else []

    @cached_property
    def misfits(self) -> Misfits:
        with collector_paused():
            found = find_misfits(self.exact.passes, self.exact.left, self.options.schedule == "tree")
            return with_likelihoods(found, self.approximated.sites) if self.approximated else found

    @cached_property
    def residuals(self) -> Residuals:
        return observed_residuals(self.model.ir, self.misfits)

    def without_undetermined(self, beliefs: list[Moments]) -> list[Moments]:
        """A loopy belief that only echoes its first guess is no answer."""
        if not any(outcome.undetermined for outcome in self.convergence):
            return beliefs
        phases, model = zip(self.schedule.phases, self.convergence, strict=True), self.model.unrolled
        undetermined = {phase.watched[v] for phase, outcome in phases for v in outcome.undetermined}
        return [
            unconstrained(model.variables[query.variable].size) if slot in undetermined else belief
            for query, slot, belief in zip(model.queries, self.schedule.answers, beliefs, strict=True)
        ]

    def _schedule_and_cycles(self) -> tuple[Schedule, list[int]]:
        phases = self.convergence or [Convergence()] * len(self.schedule.phases)
        return self.schedule, [phase.cycles for phase in phases]
