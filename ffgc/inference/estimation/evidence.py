"""The log evidence as a function of the params, with the model planned only once."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from ffgc.errors import FFGError
from ffgc.graph.forney import Graph, build_graph
from ffgc.inference.exact import Part, filter_parts, unroll_parts
from ffgc.inference.kalman.diffuse import FlatError, PoolError
from ffgc.inference.kalman.filter import Filtered
from ffgc.inference.kalman.residuals import looks_ordinary
from ffgc.inference.kalman.update import DeclinedError
from ffgc.inference.messages.evidence import LogEvidence, log_evidence
from ffgc.ir.incidence import Incidence
from ffgc.ir.model import IR
from ffgc.schedule.ops import Schedule
from ffgc.schedule.tree import schedule_tree
from ffgc.tolerances import MOST_NARROWING, MOST_NARROWING_IN_HASTE, SAME_EVIDENCE

_NEAR, _FAR = 1.0, 30.0  # From the highest log evidence that was checked.


class _AstrayError(Exception):
    """The filter has served for other params. These overflow it, or leave flat variables indistinct."""


def _bearing_on_data(table: Incidence) -> Incidence:
    """Without the definitions that no constraint depends on, such as forecasts. Each integrates to 1."""
    if (np.bincount(table.variables)[table.targets[table.defines]] > 1).all():
        return table
    needed: set[int] = set()
    kept, mentions, defines = [], table.as_lists(), table.defines.tolist()
    for number in range(len(table) - 1, -1, -1):
        if not defines[number] or mentions[number][-1] in needed:
            needed.update(mentions[number])
            kept.append(number)
    return table.select(np.array(kept[::-1], np.intp))


class Evidence:
    """Changes the model's params in place."""

    step = 1e-3  # For differences, in standard errors.

    def __init__(self, model: IR) -> None:
        self._whole = whole = Part.whole(model)
        self.restricted = whole.has_flat_prior()
        self.fault: FFGError | LogEvidence | None = None  # Why it was first undefined.
        bare = dataclasses.replace(whole, table=_bearing_on_data(whole.table), queries=whole.queries[:0])
        self._passes: dict[Part, Filtered] = {}  # Of the last evaluation,
        self._left = bare.pieces()  # and the parts that it left to messages.
        self._checked: dict[Part, float] = {}  # The highest value whose conditioning was checked.
        self._for_slopes = self._hasty = False
        self._needed_messages = True  # At the last evaluation that was not in haste.
        self._trusted, self._agreed = MOST_NARROWING, False  # See `_calibrate`.
        self._scheduled: tuple[Graph, Schedule] | None = None

    def __call__(self, values: Mapping[str, float], for_slopes: bool = False, hasty: bool = False) -> float:
        """The log evidence, restricted if any prior is flat; -inf where there is none.

        If `hasty`, fewer digits will do, and messages are tried only if they were needed before.
        """
        self._for_slopes, self._hasty = for_slopes, hasty
        try:
            self._whole.model.set_parameters(values)
            self._whole.coefficients.refresh()
            if hasty and not self._needed_messages:
                self._passes = {part: self._by_filter(part) for part in self._passes}
            else:
                self._passes, self._left = filter_parts([*self._passes, *self._left], self._by_filter)
            found = log_evidence(self._schedule()) if self._left else LogEvidence(0.0, 0.0)
        except (DeclinedError, _AstrayError):
            return -math.inf
        except FFGError as error:
            self.fault = self.fault or error
            return -math.inf
        if found.restricted is None:
            self.fault = self.fault or found
            return -math.inf
        total = found.restricted + sum(filtered.log_evidence for filtered in self._passes.values())
        if self._left and not hasty:
            self._calibrate(found.restricted)
        self._needed_messages = self._needed_messages if hasty else bool(self._left)
        return total

    def carefully(self, values: Mapping[str, float]) -> float:
        """The log evidence, with no more trust in the filter than a run has."""
        if self._trusted > MOST_NARROWING:
            self._trusted, self._checked = MOST_NARROWING, {}
        return self(values)

    def slopes(self) -> dict[str, float] | None:
        """The gradient at the last evaluation, which was `for_slopes`. None if messages had a part in it."""
        if self._left:
            return None
        coefficients = self._whole.coefficients
        found = coefficients.no_slopes()
        for part, filtered in self._passes.items():
            part.kalman().add_slopes(filtered, found)
        return self._whole.model.parameter_slopes(coefficients.expression_slopes(found))

    def squares(self) -> float:
        """The sum of the last evaluation's squared innovations. NaN if messages had a part in it."""
        return math.nan if self._left else sum(filtered.squares for filtered in self._passes.values())

    def looks_ordinary(self) -> bool:
        """Whether the last evaluation leaves no room for a gross residual."""
        return not self._left and all(map(looks_ordinary, self._passes.values()))

    def _by_filter(self, part: Part) -> Filtered:
        """Checking the conditioning takes a while, and messages far longer, so both are often spared."""
        kalman, checked = part.kalman(), self._checked.get(part)
        if checked is None:
            return self._check(part, self._stage_by_stage(part))
        try:
            try:
                filtered = kalman.likelihood(self._for_slopes)
            except PoolError:
                if self._hasty:
                    raise
                filtered = self._stage_by_stage(part)
        except FlatError:
            raise _AstrayError from None
        if not (filtered.resolved and math.isfinite(height := filtered.log_evidence)):
            raise _AstrayError
        is_low = height < checked - (0 if self._hasty else _FAR)
        return filtered if is_low or abs(height - checked) < _NEAR else self._check(part, filtered)

    def _stage_by_stage(self, part: Part) -> Filtered:
        return part.kalman().filter(self._for_slopes and part.coefficients.gains_change)

    def _check(self, part: Part, filtered: Filtered) -> Filtered:
        filtered.check_conditioning(max(self._trusted, MOST_NARROWING_IN_HASTE * self._hasty))
        if filtered.narrowing <= self._trusted:
            self._checked[part] = max(self._checked.get(part, -math.inf), filtered.log_evidence)
        return filtered

    def _calibrate(self, by_messages: float) -> None:
        """Narrowing only bounds the filter's error, and mixed units inflate it.

        So where the filter agrees with messages twice running, it is trusted with a little more than that.
        """
        agreed, self._agreed = self._agreed, False
        with contextlib.suppress(DeclinedError):
            passes = {part: self._stage_by_stage(part).check_conditioning(math.inf) for part in self._left}
            narrowing = max(filtered.narrowing for filtered in passes.values())
            gap = abs(sum(filtered.log_evidence for filtered in passes.values()) - by_messages)
            self._agreed = gap < SAME_EVIDENCE and narrowing < math.inf
            if agreed and self._agreed:
                self._trusted = max(self._trusted, 4 * narrowing)
                self._passes, self._left = self._passes | passes, []

    def _schedule(self) -> Schedule:
        """The graph holds copies of the numbers. Its shape changes only when a gain becomes 1."""
        graph = build_graph(unroll_parts(self._left)[0])
        if self._scheduled is None or self._scheduled[0].peers != graph.peers:
            self._scheduled = graph, schedule_tree(graph)
        schedule = self._scheduled[1]
        schedule.graph.nodes[: len(graph.nodes)] = graph.nodes
        schedule.graph.model.factors[:] = graph.model.factors
        return schedule
