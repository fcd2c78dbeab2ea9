"""The evidence as a function of the params, with the model planned only once."""

import contextlib
import math
from collections.abc import Mapping

from ffgc.errors import FFGError
from ffgc.graph.forney import Graph, build_graph
from ffgc.inference.kalman.forward import Filtered
from ffgc.inference.kalman.mentions import Mentions
from ffgc.inference.kalman.solve import Smoother
from ffgc.inference.kalman.state import DeclinedError
from ffgc.inference.messages.evidence import LogEvidence, log_evidence
from ffgc.ir.factors import Factor, Query, Unrolled
from ffgc.schedule.ops import Schedule
from ffgc.schedule.tree import schedule_tree

_NEAR = 1.0


def _bearing_on_data(model: Unrolled) -> list[Factor]:
    """Without the definitions that no constraint depends on, such as forecasts. Each integrates to 1."""
    needed: set[int] = set()
    kept = []
    for factor, defines in zip(model.factors[::-1], Mentions(model).defines[::-1].tolist(), strict=True):
        if not defines or factor.target in needed:
            needed.update(factor.variables())
            kept.append(factor)
    return kept[::-1]


class Evidence:
    """Changes the model's numbers in place."""

    def __init__(self, model: Unrolled) -> None:
        self._model = model
        self._bare = Unrolled(model.variables, _bearing_on_data(model))
        self._smoother: Smoother | None = None
        self._scheduled: tuple[Graph, Schedule] | None = None
        self._checked = -math.inf  # The highest value that the filter has vouched for.
        self.filtered: Filtered | None = None  # The last pass, if the filter made it.
        self.fault: FFGError | LogEvidence | None = None  # Why it was first undefined.
        with contextlib.suppress(DeclinedError):
            self._smoother = Smoother(self._bare)

    def __call__(self, values: Mapping[str, float]) -> float:
        """The log evidence, restricted if any prior is flat; -inf where there is none."""
        self.filtered = None
        try:
            self._model.refresh(values)
            if self._smoother:
                with contextlib.suppress(DeclinedError):
                    self.filtered = self._by_filter(self._smoother)
                    return self.filtered.log_evidence
            found = log_evidence(self._schedule())
        except FFGError as error:
            self.fault = self.fault or error
            return -math.inf
        if found.restricted is None:
            self.fault = self.fault or found
            return -math.inf
        return found.restricted

    def _by_filter(self, smoother: Smoother) -> Filtered:
        """Checking digits takes a while, so it is skipped close beside a value that has been checked."""
        checked = self._checked
        if checked > -math.inf:
            with contextlib.suppress(DeclinedError):
                filtered = smoother.skim()
                if not checked - _NEAR < filtered.log_evidence < checked + _NEAR:
                    self._checked = max(checked, filtered.vouch().log_evidence)
                return filtered
        self._checked = -math.inf
        filtered = smoother.filter().vouch()
        self._checked = max(checked, filtered.log_evidence)
        return filtered

    def _schedule(self) -> Schedule:
        """The graph holds copies of the numbers. Its shape changes only when a gain becomes exactly 1."""
        model = self._bare
        asked = [Query("", 0, None, len(model.factors), model.variables[0].span)]
        graph = build_graph(Unrolled(model.variables, model.factors, asked))
        if self._scheduled is None or self._scheduled[0].peers != graph.peers:
            self._scheduled = graph, schedule_tree(graph)
        schedule = self._scheduled[1]
        schedule.graph.nodes[: len(graph.nodes)] = graph.nodes
        return schedule
