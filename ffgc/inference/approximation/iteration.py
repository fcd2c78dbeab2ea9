"""Iterating the stand-ins to a fixed point, and looking for other fixed points where there is reason to."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.errors import FFGError
from ffgc.inference.approximation import doubts
from ffgc.inference.approximation.functions import OVERFLOWS, Linearisation
from ffgc.inference.approximation.likelihoods import Propagation
from ffgc.inference.approximation.sites import Moments, Site, Sites
from ffgc.inference.messages.solve import largest_change
from ffgc.tolerances import EXACT_VALUE_SD

GOAL = 1e-4  # For what is left to change of a mean, in standard deviations, or in a variance, relatively.
_LEAST_STEP = 1 / 32
_PATIENCE = 40  # Sweeps with no progress.
_RIVAL = 3.0  # A fixed point whose log evidence is within this of the best is another peak,
_APART = 3.0  # if some mean differs by this many standard deviations.
_NARROW = 1e-6  # Of a belief's deviation, for a line that is nearly a tangent.
_RUN = 3  # So many outliers in a row may be right after all.


class Settled(NamedTuple):
    sweeps: int
    converged: bool
    change: float  # That further sweeps would still make.
    log_evidence: float  # With density 1 for what is flat. NaN if there is none.
    summary: Array  # Of the beliefs at the sites,
    moved: int  # and the row there that moved most.

    @property
    def is_steady(self) -> bool:
        """Whether it met the usual goal, if not a finer one."""
        return self.change < GOAL


class Pace:
    """The share of the way that each sweep goes. It starts whole, and halves when one undoes the last."""

    def __init__(self) -> None:
        self.step = 1.0
        self._last: Array | None = None

    def note(self, move: Array) -> None:
        """`move` is what the last sweep changed."""
        last, self._last = self._last, np.nan_to_num(move / self.step, posinf=0, neginf=0)
        agreement = 0.0 if last is None else np.vdot(self._last, last) / (np.vdot(last, last) or 1)
        if agreement < -0.4:
            self.step = max(self.step / 2, _LEAST_STEP)
        elif agreement > 0.6:
            self.step = min(1.3 * self.step, 1)


def settle(sites: Sites, most: int, goal: float = GOAL) -> Settled:
    """From the stand-ins as they are."""
    pace, best, waited, sweep = Pace(), math.inf, 0, 0
    before, change, left, moved = None, math.inf, math.inf, 0
    while True:
        solved, sweep = sites.solve(), sweep + 1
        beliefs = sites.beliefs(solved)
        now = sites.summary(beliefs)
        if before is not None:
            last, change, wider = (
                change,
                largest_change(before, now) / pace.step,
                np.fmax(before[:, 1], now[:, 1]),
            )
            # Convergence is geometric, so two changes tell what will be left after this sweep's update.
            ratio = min(max(change / last, 0.1), 0.95) if pace.step == 1 and last < math.inf else 0.7
            left = change * ratio * ratio / (1 - ratio)
            move = (now - before) / np.column_stack([np.sqrt(wider), wider])
            moved = int(np.nan_to_num(np.abs(move)).max(axis=1).argmax())
            best, waited = (change, 0) if change < 0.9 * best else (best, waited + 1)
            pace.note(move)
        correction, before = sites.update(beliefs, pace.step), now
        if left < goal or sweep >= most or waited > _PATIENCE:
            break
    evidence = math.nan if solved.evidence.restricted is None else solved.evidence.restricted
    return Settled(sweep, left < goal, left, evidence + correction, now, moved)


def iterate(sites: Sites, most: int, goal: float = GOAL) -> tuple[Settled, list[str]]:
    """From a forward pass. It leaves the stand-ins at the fixed point with the most evidence."""
    sites.forward(starting=True)
    warnings, (restarts, site, lane) = doubts.of_wide_angles(sites), _restarts(sites)
    found: list[tuple[Settled, list[list[Array]]]] = []
    fault = None
    for start in [lambda: None, *restarts]:
        try:
            start()
            settled = settle(sites, most, goal)
            doubts.check(sites)
            found.append((settled, sites.save()))
        except FFGError as error:
            fault = fault or error
    if not found:
        assert fault is not None
        raise fault
    best, saved = max(
        found, key=lambda each: (each[0].is_steady, np.nan_to_num(each[0].log_evidence, nan=-math.inf))
    )
    if restarts:
        sites.restore(saved)
        sites.update(sites.beliefs(sites.solve()), 0)
        rivals = [
            s.summary[sites.is_position()]
            for s, _ in found
            if s.converged and not s.log_evidence < best.log_evidence - _RIVAL
        ]
        if site and any(itertools.starmap(_are_apart, itertools.combinations(rivals, 2))):
            warnings.append(doubts.two_peaks(site, lane, ""))
    if not best.converged:
        stuck = best.sweeps < most
        warnings.append(doubts.unsettled(*_owner(sites, best.moved), best.sweeps, best.change, stuck))
    return best, list(
        dict.fromkeys([*warnings, *doubts.of_beliefs(sites), *doubts.of_runs_of_outliers(sites)])
    )


def _are_apart(first: Array, second: Array) -> bool:
    spread = np.sqrt(np.fmax(first[:, 1], second[:, 1])) + EXACT_VALUE_SD * np.abs(first[:, 0])
    return bool((np.abs(first[:, 0] - second[:, 0]) > _APART * spread).any())


def _owner(sites: Sites, row: int) -> tuple[Site, int]:
    """The site and the lane of a row of the summary."""
    for site in sites.all:
        size = site.curve.width + site.block.size if isinstance(site, Linearisation) else 1
        if row < size * len(site.block):
            break
        row -= size * len(site.block)
    return site, row // size


def _restarts(sites: Sites) -> tuple[list[Callable[[], None]], Site | None, int]:
    """Other starts, if the forward pass may have chosen one of several peaks; and the site where it did."""
    forks = [
        (sites.ranks_of(site)[lane], place, lane)
        for place, site in enumerate(sites.all)
        for lane in np.flatnonzero(_may_fork(sites, site)).tolist()
    ]
    if forks:
        _, place, lane = min(forks)
        steered = (functools.partial(_steer, sites.all[place], lane, way) for way in (1, -1, 0))
        return [functools.partial(sites.forward, True, steer) for steer in steered], sites.all[place], lane
    rejected = {site: site.rejected() for site in sites.likelihoods if site.likelihood.family.heavy_tails}
    is_common = 4 * sum(own.sum() for own in rejected.values()) > max(sum(map(len, rejected.values())), 1)
    for site, own in rejected.items():
        if len(lanes := np.flatnonzero(own if is_common else site.rejected_runs(_RUN))):
            return [functools.partial(_trust, sites, sites.save(), rejected)], site, int(lanes[0])
    return [], None, 0


def _may_fork(sites: Sites, site: Site) -> Mask:
    if isinstance(site, Linearisation):
        return np.asarray(doubts.is_far_from_linear(sites, site) | (site.status == OVERFLOWS))
    return np.asarray(site.two_peaks & (not site.likelihood.natural))


def _steer(fork: Site, at: int, way: int, site: Site, lane: int, mean: Array, covariance: Array) -> Moments:
    """Tangents throughout, and at the fork a start two deviations to one side."""
    if site is fork and lane == at:
        mean = mean + 2 * way * np.sqrt(covariance.diagonal())
    elif isinstance(site, Propagation):
        return mean, covariance
    return mean, covariance * (_NARROW**2 if isinstance(site, Linearisation) else 0.1)


def _trust(sites: Sites, saved: list[list[Array]], rejected: dict[Propagation, Mask]) -> None:
    """Start from the readings that the forward pass took for outliers, and hardly from the others."""
    sites.restore(saved)
    for site, own in rejected.items():
        centre, width = site.guesses(slice(None))
        site.weight[:] = np.where(own, 1, 1e-3) / width
        site.reading[:] = site.weight * centre
