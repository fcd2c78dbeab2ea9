"""Forney graph → schedule → network."""

from functools import cached_property
from typing import TYPE_CHECKING

from ffgc.algebra.moments import Moments
from ffgc.exact.iterate import Convergence
from ffgc.exact.solve import Solution, solve
from ffgc.options import Options
from ffgc.pipeline.loading import Loaded
from ffgc.pipeline.memory import collector_paused
from ffgc.pipeline.residuals import Residuals
from ffgc.schedule.balance import balanced
from ffgc.schedule.passes import schedule_loopy, schedule_sweep
from ffgc.schedule.steps import Schedule
from ffgc.schedule.tree import schedule_tree

if TYPE_CHECKING:
    from ffgc.spiking.backend import Backend

_SCHEDULERS = {"tree": schedule_tree, "sweep": schedule_sweep, "loopy": schedule_loopy}
# How far loopy iterates. Spikes gain nothing from iterations that change less than their noise.
_GOALS = {"exact": 1e-9, "snn": 1e-3}


class Plan:
    def __init__(self, model: Loaded, options: Options) -> None:
        self.model = model
        self.options = options
        self.spiking: Backend | None = None
        self.residuals: Residuals | None = None
        with collector_paused():
            self.schedule: Schedule = _SCHEDULERS[options.schedule](model.forney)
            if options.backend == "snn":
                self._design()

    @cached_property
    def solution(self) -> Solution:
        """The schedule in floating point."""
        options = self.options
        with collector_paused():
            return solve(self.schedule, options.damping, options.iterations, _GOALS[options.backend])

    @property
    def beliefs(self) -> list[Moments]:
        """For each query, in floating point."""
        return self.solution.beliefs

    @property
    def convergence(self) -> list[Convergence]:
        """For each phase of a loopy schedule. The others do not iterate."""
        return self.solution.convergence if self.options.schedule == "loopy" else []

    def _design(self) -> None:
        from ffgc.spiking import backend  # Here, so that the exact back end starts sooner.
        from ffgc.spiking.population import design

        # Solving first also reports contradictions and overflow before any network is made.
        cycles = [phase.cycles for phase in self.solution.convergence]
        network = design.design_network(balanced(self.schedule), self.options, cycles)
        self.spiking, self.options = backend.Backend(network), network.options
