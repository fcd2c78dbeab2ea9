"""A model's nonlinear *sites*, and the two ways to update their stand-ins: one by one, or all at once."""

import contextlib
import functools
from collections.abc import Callable, Set
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array, Chosen, Ints, Mask
from ffgc.inference.approximation.functions import Linearisation
from ffgc.inference.approximation.likelihoods import Propagation
from ffgc.inference.exact import Exact, Part, infer
from ffgc.inference.kalman.amending import AmendingFilter
from ffgc.inference.kalman.update import DeclinedError
from ffgc.inference.messages.solve import largest_change
from ffgc.ir.coefficients import Coefficients, covariance_roots
from ffgc.ir.expressions import Tape
from ffgc.ir.incidence import Incidence
from ffgc.ir.model import IR, LINEAR
from ffgc.ir.stand_ins import STAND_IN, StandIns, blank_stand_ins, probed
from ffgc.tolerances import SETTLED_FORWARD_PASS

Site = Linearisation | Propagation  # The lanes of one block's curve, or of its likelihood.
Moments = tuple[Array, Array]  # Means, and covariances, by lane.
# From a site, a lane and the belief that reaches it, to the belief that it should take for that.
Steer = Callable[[Site, int, Array, Array], Moments]

_MOST_WORK = 2e10  # Of a forward pass that only starts an iteration.


class _Probed(NamedTuple):
    part: Part
    tape: Tape

    def refresh(self) -> None:
        self.tape.run(lambda node: node.value)
        self.part.coefficients.refresh()


class Sites:
    """`ranks` order the factors for a forward pass. Between calls, the inputs in `changing` may change.

    Call the methods with NumPy's warnings off.
    """

    def __init__(self, model: IR, ranks: Ints, changing: Set[str], stand_ins: StandIns | None = None) -> None:
        self.model, self.ranks, self._changing = model, ranks, {*changing, STAND_IN}
        self.stand_ins = stand_ins or blank_stand_ins(model)
        self.all: list[Site] = []  # In the order of the probes.
        for block in (block for block in model.blocks if block.kind not in LINEAR):
            self.all += [Linearisation(block, self.stand_ins[block])] if block.curve else []
            self.all += [Propagation(block, self.stand_ins[block])] if block.likelihood else []
        self.curves = [site for site in self.all if isinstance(site, Linearisation)]
        self.likelihoods = [site for site in self.all if isinstance(site, Propagation)]

    def ranks_of(self, site: Site) -> Ints:
        return self.ranks[self.model.numbers_of[site.block]]

    def save(self) -> list[list[Array]]:
        return [stand_in.values() for stand_in in self.stand_ins.values()]

    def restore(self, saved: list[list[Array]]) -> None:
        for stand_in, values in zip(self.stand_ins.values(), saved, strict=True):
            stand_in.restore(values)

    def clear(self) -> None:
        for block, stand_in in self.stand_ins.items():
            stand_in.restore([part.value for part in stand_in.blank(block, fixed=True)])
        for curve in self.curves:
            curve.forget()

    def log_correction(self) -> float:
        """What the model's approximate log evidence has more than that of its stand-ins."""
        return sum(site.log_correction() for site in self.likelihoods)

    # One by one.

    def forward(self, starting: bool = False, steer: Steer | None = None, in_full: bool = False) -> None:
        """Fit each stand-in to the factors before it: assumed-density filtering, or a sigma-point filter.

        `starting` says that iteration will follow, so a rough pass will do unless it is wanted `in_full`.
        """
        self.clear()
        is_rough = starting and not in_full
        with contextlib.suppress(DeclinedError):
            if self._filter and (not is_rough or self._filter[1].work < _MOST_WORK):
                self._filter[0].refresh()
                return self._filter[1].run(functools.partial(self._amend, starting, steer))
        self.clear()
        if is_rough:
            self.update(self.beliefs(self.solve()), 1.0, True)
        else:
            self.forward_by_solving(starting)

    def forward_by_solving(self, starting: bool = False) -> None:
        """The same pass for any model. Each solution settles at least one more site, and usually many."""
        before = None
        for _ in range(sum(len(site.block) for site in self.all)):
            self._in_order.refresh()
            beliefs = self.beliefs(infer(self._in_order.part))
            now = _stacked(
                [(mean[:, :width], covariance) for (mean, covariance), width in self._inputs(beliefs)]
            )
            if before is not None and largest_change(before, now) < SETTLED_FORWARD_PASS:
                break
            before = now
            for site, (mean, covariance) in zip(self.all, beliefs, strict=True):
                self._fit(site, slice(None), mean, covariance, starting)

    @cached_property
    def _filter(self) -> tuple[_Probed, AmendingFilter] | None:
        own = self._probed(blank_stand_ins(self.model, fixed=True), self.ranks)
        part, queries = own.part, own.part.model.queries
        with contextlib.suppress(DeclinedError):
            return own, AmendingFilter(part.coefficients, part.table, queries.variables, queries.times)
        return None

    @cached_property
    def _owners(self) -> list[tuple[Site, int]]:
        """For each probe, its site and its lane."""
        return [(site, lane) for site in self.all for lane in range(len(site.block))]

    def _amend(
        self, starting: bool, steer: Steer | None, query: int, mean: Array, root: Array, flat: Mask | None
    ) -> tuple[Array, Array]:
        """The probe's last rows hold a blank stand-in. This gives the map from that to the fitted one."""
        site, lane = self._owners[query]
        width = site.curve.width if isinstance(site, Linearisation) else 1
        mean, covariance = mean[:width], root[:width].dot(root[:width].T)
        if flat is not None and flat[:width].any():
            covariance[:] = np.nan
        elif steer:
            mean, covariance = steer(site, lane, mean, covariance)
        self._fit(site, slice(lane, lane + 1), mean[None], covariance[None], starting)
        matrix, shift = np.identity(len(root)), np.zeros(len(root))
        if isinstance(site, Linearisation):
            matrix[width:, :width], shift[width:], misfit = (part[lane] for part in site.numbers)
            matrix[width:, width:] = (
                np.sqrt(misfit) if len(misfit) == 1 else covariance_roots(misfit[None])[0][0]
            )
        else:
            matrix[1, 0], shift[1] = site.weight[lane], -site.reading[lane]
        return matrix, shift

    def _fit(self, site: Site, lanes: Chosen, mean: Array, covariance: Array, starting: bool) -> None:
        """To beliefs that do not yet hold the site's own message."""
        if isinstance(site, Linearisation):
            width = site.curve.width
            lines = site.fit(lanes, mean[:, :width], covariance[:, :width, :width])
            for old, new in zip(site.numbers, lines, strict=True):
                old[lanes] = new
        else:
            site.weight[lanes], site.reading[lanes] = site.match(
                lanes, mean[:, 0], np.sqrt(covariance[:, 0, 0]), starting
            )

    # All at once.

    def solve(self) -> Exact:
        """The probes' beliefs and the evidence, with the stand-ins as they are."""
        self._smoother.refresh()
        return infer(self._smoother.part)

    def beliefs(self, solved: Exact) -> list[Moments]:
        """Of each site's probes."""
        found, first = [], 0
        for site in self.all:
            found.append(solved.beliefs.stacked(first, len(site.block)))
            first += len(site.block)
        return found

    def summary(self, beliefs: list[Moments]) -> Array:
        """A row of mean and variance for each argument and value of a curve, and each u of a likelihood."""
        pairs = zip(self.all, beliefs, strict=True)
        return _stacked([(m if isinstance(site, Linearisation) else m[:, :1], c) for site, (m, c) in pairs])

    def is_position(self) -> Mask:
        """Which rows of a summary are combinations of the model's variables. Others may be off by turns."""
        parts = []
        for site in self.all:
            own = [not site.block.curve]
            if isinstance(site, Linearisation):
                own = [True] * site.curve.width + [False] * site.block.size
            parts.append(np.tile(own, len(site.block)))
        return np.concatenate(parts)

    def update(self, beliefs: list[Moments], step: float, starting: bool = False) -> float:
        """Move each stand-in that share of the way to the one that these beliefs call for.

        Gives the `log_correction` of the stand-ins as they were, which go with these beliefs.
        """
        correction, every = 0.0, slice(None)
        for site, ((mean, covariance), width) in zip(self.all, self._inputs(beliefs), strict=True):
            if isinstance(site, Linearisation):
                site.note(covariance)
                site.move(site.fit(every, mean[:, :width], covariance[:, :width, :width]), step)
            else:
                message = site.match(every, *site.cavities(mean[:, 0], covariance[:, 0, 0]), starting)
                correction += site.log_correction()
                site.move(*message, step)
        return correction

    def _inputs(self, beliefs: list[Moments]) -> list[tuple[Moments, int]]:
        """Each with the number of its components that are the site's input."""
        widths = (site.curve.width if isinstance(site, Linearisation) else 1 for site in self.all)
        return list(zip(beliefs, widths, strict=True))

    @cached_property
    def _smoother(self) -> _Probed:
        return self._probed(self.stand_ins, None)

    @cached_property
    def _in_order(self) -> _Probed:
        return self._probed(self.stand_ins, self.ranks)

    def _probed(self, stand_ins: StandIns, ranks: Ints | None) -> _Probed:
        model, changing = probed(self.model, stand_ins, ranks), self._changing
        part = Part(
            model, Coefficients(model, changing), Incidence.of(model, changing), np.arange(len(model.queries))
        )
        return _Probed(part, Tape(model.expressions(), changing, self.model.expressions()))


def _stacked(beliefs: list[Moments]) -> Array:
    """A row of mean and variance for each component that has a mean."""
    variances = [covariance.diagonal(axis1=1, axis2=2)[:, : mean.shape[1]] for mean, covariance in beliefs]
    return np.column_stack(
        [np.concatenate([p.ravel() for p in parts]) for parts in ([m for m, _ in beliefs], variances)]
    )
