"""Forney graph → schedule → network."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from ffgc.driver.exact import Exact, by_kalman, pack, unpack
from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import Loaded
from ffgc.driver.memory import collector_paused
from ffgc.driver.residuals import Misfits, Residuals, find_misfits, observed_residuals
from ffgc.gaussian.jacobian_factor import Moments, unconstrained
from ffgc.inference.messages.solve import Convergence, Solution, solve
from ffgc.options import Options
from ffgc.schedule.loopy import schedule_loopy, schedule_sweep
from ffgc.schedule.ops import Schedule
from ffgc.schedule.tree import schedule_tree

if TYPE_CHECKING:
    from ffgc.spiking import Backend
    from ffgc.spiking.portable import PortableBackend

_SCHEDULERS = {"tree": schedule_tree, "sweep": schedule_sweep, "loopy": schedule_loopy}
# How far loopy iterates. Spikes gain nothing from iterations that change less than their noise.
_GOALS = {"exact": 1e-9, "snn": 1e-3}


class Plan:
    """Each stage is made when it is first needed. The exact back end seldom needs a schedule."""

    def __init__(
        self, model: Loaded, options: Options, progress: Callable[[str, float | None], None] | None = None
    ) -> None:
        self.model = fit_model(model, progress)
        self.options = options
        self.spiking: Backend | None = None
        self.portable: PortableBackend | None = None  # In place of `spiking`, for that preset.
        if options.backend == "snn":
            with collector_paused():
                self._design()

    @cached_property
    def schedule(self) -> Schedule:
        with collector_paused():
            return _SCHEDULERS[self.options.schedule](self.model.forney)

    @cached_property
    def solution(self) -> Solution:
        """The schedule's messages in floating point."""
        options = self.options
        with collector_paused():
            return solve(self.schedule, options.damping, options.iterations, _GOALS[options.backend])

    @cached_property
    def exact(self) -> Exact:
        """The answers in floating point."""
        model = self.model.unrolled
        with collector_paused():
            if self.options.schedule == "tree" and (found := by_kalman(model)):
                return found
            beliefs = pack(model, self.without_undetermined(self.solution.beliefs))
        return Exact(beliefs, self.solution.evidence, None)

    @property
    def beliefs(self) -> list[Moments]:
        """For each query, in floating point."""
        return unpack(self.model.unrolled, self.exact.beliefs)

    @property
    def convergence(self) -> list[Convergence]:
        """For each phase of a loopy schedule. The others do not iterate."""
        return self.solution.convergence if self.options.schedule == "loopy" else []

    @cached_property
    def misfits(self) -> Misfits:
        with collector_paused():
            return find_misfits(self.model.unrolled, self.exact.filtered, self.options.schedule == "tree")

    @cached_property
    def residuals(self) -> Residuals:
        return observed_residuals(self.model.unrolled, self.misfits)

    def without_undetermined(self, beliefs: list[Moments]) -> list[Moments]:
        """A loopy belief that only echoes its first guess is no answer."""
        if not any(outcome.undetermined for outcome in self.convergence):
            return beliefs
        phases, model = zip(self.schedule.phases, self.convergence, strict=True), self.model.unrolled
        undetermined = {
            phase.watched[variable] for phase, outcome in phases for variable in outcome.undetermined
        }
        return [
            unconstrained(model.variables[query.variable].size) if slot in undetermined else belief
            for query, slot, belief in zip(model.queries, self.schedule.answers, beliefs, strict=True)
        ]

    def _design(self) -> None:
        if self.options.preset == "portable":
            from ffgc.spiking.portable import PortableBackend

            model, _ = self.model, self.exact
            parts = model.source, model.syntax, model.bindings, model.overrides, model.unrolled
            self.portable = PortableBackend(*parts, self.options)
            return
        from ffgc.spiking import Backend, design_network  # Here, so that the exact back end starts sooner.

        schedule = self.schedule
        _ = self.exact  # Solving first reports contradictions and overflow before any network is made.
        cycles = [phase.cycles for phase in self.convergence or [Convergence()] * len(schedule.phases)]
        network = design_network(schedule, self.options, cycles)
        self.spiking, self.options = Backend(network), network.options
