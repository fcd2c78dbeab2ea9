"""From a model's filter to a network that fits its chip, giving up as little as it can on the way.

First it gives up long gaps in the first rows. Then it makes a wide start diffuse, which needs the first
readings. Then it gives up headroom. Last, on a chip with few bits, it loosens a tolerance that nobody chose.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array
from ffgc.chips import EXACT, Chip
from ffgc.errors import FFGError, Span
from ffgc.options import Options, Progress
from ffgc.spiking.portable.description import Filter
from ffgc.spiking.portable.fixedpoint.program import Register, Spiking
from ffgc.spiking.portable.fixedpoint.trials import brief_gap, gap_allowance
from ffgc.spiking.portable.netlist.network import Network
from ffgc.spiking.portable.reading import Reading
from ffgc.spiking.portable.search import Sampled, Search

_HOPELESS = 10  # Times the tolerance: an error that no smaller headroom will mend.
_WIDEST_ANSWER = 1e22  # Times the settled variance. An output could not tell a larger one from a flat one.
_NARROW = 100  # Times the settled variance: a prior that is no trouble.
_USUAL_STEPS = 4  # Of a search. The progress shown is half done after so many.


@dataclass(repr=False, eq=False)
class PortableDesign:
    filter: Filter
    network: Network
    chip: Chip
    tolerance: float  # Of the RMS error: in deviations for a mean, and relative for a variance.
    errors: Array  # The RMS error of each mean, then of each variance, as tried on the sample.
    longest_gap: int  # Rows in a run, that the ranges allow for,
    early_gap: int  # and that they allow for while the start is still wide.
    needed_rows: int  # So many must have the readings that pin a diffuse start.
    headroom: float
    lowered: bool  # Whether that is less than the default, which did not fit.
    loosened: bool  # Whether the tolerance is above the default, which did not fit.

    def warnings(self) -> list[str]:
        chip = self.chip
        lowered = (
            f"this network has a headroom of {self.headroom:g}, because {chip.headrooms[0]:g} does not fit "
            f"in {chip.title} at a tolerance of {self.tolerance:g}, so rows unlike the sample overflow "
            "sooner; narrow the prior or raise --tolerance to get more"
        )
        loosened = (
            f"this network has a tolerance of {self.tolerance:g}, because {chip.title} has too few bits to "
            f"hold this filter within {chip.tolerances[0]:g}"
        )
        return [loosened] * self.loosened + [lowered] * self.lowered

    def sized_for(self) -> str:
        settings = f"a tolerance of {self.tolerance:g} and a headroom of {self.headroom:g}"
        return f"sized for {self.chip.title} at {settings}"

    def conditions(self) -> list[str]:
        """What the rows must have, beyond values in range."""
        rows = "first row" if self.needed_rows == 1 else f"first {self.needed_rows} rows"
        start = f"the start is flat or very wide, so the {rows} must have every reading that narrows it"
        if self.filter.restarts:
            start = "a prior is flat or very wide, so every row must have the readings that narrow it"
        names = dict.fromkeys(self.filter.columns[pool.readings[0]].header for pool in self.filter.pools)
        pooled = [f"the cells of {name} are pooled, so a row must have all of them or none" for name in names]
        return [start] * bool(self.needed_rows) + pooled


def design_portable(reading: Reading, options: Options, progress: Progress | None = None) -> PortableDesign:
    steps = itertools.count()

    def report() -> None:
        if progress:
            progress("Building and trying networks", 1 - _USUAL_STEPS / (_USUAL_STEPS + next(steps)))

    *finer, loosest = [options.tolerance] if options.tolerance else options.limits.tolerances
    for tolerance in finer:
        with contextlib.suppress(FFGError):
            return _design(reading, options, tolerance, report)
    return _design(reading, options, loosest, report)


def _design(
    reading: Reading, options: Options, tolerance: float, report: Callable[[], None]
) -> PortableDesign:
    fixed, chip = options.gains == "fixed", options.limits
    failures, obstacles = list[Search](), list[FFGError]()

    def starts() -> Iterator[Sampled]:
        for describe in (reading.plain, reading.diffuse):
            try:
                if described := describe():
                    yield Sampled(described, reading.sample, tolerance, fixed, chip)
            except FFGError as error:
                obstacles.append(error)

    # Only the default headroom gives way. One that the user chose is held, or the model is refused.
    smaller = chip.headrooms[1:] if options.headroom == chip.headrooms[0] else ()
    hopeful: Iterable[Sampled] = starts()
    for headroom in (options.headroom, *smaller):
        searches = list[Search]()
        is_brief = bool(failures) and failures[-1].early_gap == brief_gap(failures[-1].headroom)
        for search in (s for sampled in hopeful for s in _searches(sampled, headroom, is_brief, report)):
            searches.append(search)
            for _ in search.attempts(patient=search.sampled.filter.is_diffuse):
                report()
            if search.fits:
                break
        if not searches:
            break
        best = min(searches, key=_shortfall)
        for _ in best.attempts(patient=True):
            report()
        if best.fits and best.network:
            sampled, errors = best.sampled, np.hypot(best.errors, best.cost_of_fixing())
            gaps = (
                gap_allowance(sampled.filter, sampled.sample, headroom),
                best.early_gap,
                sampled.opening.rows,
            )
            lowered = headroom < options.headroom
            loosened = options.tolerance is None and tolerance > chip.tolerances[0]
            return PortableDesign(
                sampled.filter, best.network, chip, tolerance, errors, *gaps, headroom, lowered, loosened
            )
        failures.append(best)
        hopeful = [best.sampled] * (bool(best.coarsened) and _shortfall(best) <= _HOPELESS * tolerance)
    if obstacles and (not failures or _wide_prior(failures[0]) or not _blames_a_mean(failures[0])):
        raise obstacles[-1]
    raise _too_wide(failures[0], tolerance)


def _searches(
    sampled: Sampled, headroom: float, is_brief: bool, report: Callable[[], None]
) -> Iterator[Search]:
    """With the whole gap allowed from the first row on; then with a brief one, if that spares range."""
    report()
    gap = brief_gap(headroom) if is_brief else gap_allowance(sampled.filter, sampled.sample, headroom)
    yield (whole := Search(sampled, headroom, gap))
    if sampled.filter.handed_on and brief_gap(headroom) < gap:
        report()
        if (brief := Search(sampled, headroom, brief_gap(headroom))).sizer.span < whole.sizer.span - 1:
            yield brief


def _shortfall(search: Search) -> float:
    """The error that a search has reached or, if no network has answered, would reach."""
    if search.reached < np.inf:
        return search.reached
    return max(search.start_error, 3 * search.least, 2 * search.sampled.tolerance)


def _blames_a_mean(search: Search) -> bool:
    return any(isinstance(part, Register) and part.kind == "mean" for part in search.coarsened[:1])


def _wide_prior(search: Search) -> tuple[float, float, Span] | None:
    """The variance of a prior that is to blame, that of the answers, and its statement."""
    described, variances = search.sampled.filter, np.nan_to_num(np.hsplit(search.answers, 2)[1])
    variance, span = max(described.priors, default=(0.0, described.span))
    settled = variances[-1].max()
    too_wide = (
        variances.max() > _WIDEST_ANSWER * settled if described.is_diffuse else variance > 300 * settled
    )
    spoils = search.start_error > search.sampled.tolerance and variance > _NARROW * settled
    if spoils or (too_wide and settled > 0):
        return variance, settled, span
    return None


def _too_wide(search: Search, tolerance: float) -> FFGError:
    described, reached = search.sampled.filter, _shortfall(search)
    variances = np.nan_to_num(np.hsplit(search.answers, 2)[1])[search.sampled.opening.wide_rows :]
    narrow = search.sampled.chip.most_arrivals < EXACT
    holder = search.sampled.chip.title if narrow else "the portable preset"
    limit = f"for {holder} to hold within a tolerance of {tolerance:g}"
    higher = f" to about {1.6 * reached:.1g}" if reached < 0.1 else ""
    otherwise = f"raise --tolerance{higher}, lower --headroom, or "
    otherwise += "try --chip fpga, which has more bits" if narrow else "use --preset tuned"
    if found := _wide_prior(search):
        variance, settled, span = found
        why = (
            f"this prior is too wide {limit}: its variance is {variance:.3g}, and the answers' {settled:.3g}"
        )
        most = float(f"{_NARROW * settled:.1g}")
        remedy = f"centre it near the readings, with a variance of at most about {most:g}"
        return FFGError(why, span, f"make it Flat; or {remedy}; or {otherwise}")
    scalars = [quantity for report in described.reports for quantity in report.quantities]
    for quantity, taken in zip(scalars, variances.T, strict=True):
        if (taken := taken[taken > 0]).size and taken.max() > 1e5 * taken.min():
            extent = f"from {taken.max():.2g} to {taken.min():.2g}"
            why = f"a variance of {quantity.name} runs {extent}, too far {limit}"
            return FFGError(
                why, quantity.span, f"give every observation and state some noise; or {otherwise}"
            )
    for part in search.coarsened[:1]:
        assert isinstance(part, Spiking)
        why = f"{part.what} at {part.node.name} has too wide a range {limit}"
        means = _blames_a_mean(search)
        remedy = "take a trend or an outlier out of the data" if means else "narrow the widest variances"
        return FFGError(why, part.node.span, f"{remedy}; or {otherwise}")
    return FFGError(f"this filter is too sensitive to rounding {limit}", described.span, otherwise)
