"""From a filter and its sample to a network that is tried and found accurate."""

from dataclasses import dataclass, field

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.options import Options
from ffgc.spiking.portable.description import Filter
from ffgc.spiking.portable.fixedpoint.evaluation import Evaluator
from ffgc.spiking.portable.fixedpoint.program import Gain, Part, Product, Register, Spiking
from ffgc.spiking.portable.fixedpoint.recursion import MOST_NEURONS, too_large, write_program
from ffgc.spiking.portable.fixedpoint.sizing import Sizer, error_scales
from ffgc.spiking.portable.fixedpoint.trials import column_offsets, gap_allowance, harder_rows, steady_state
from ffgc.spiking.portable.netlist.assembly import assemble
from ffgc.spiking.portable.netlist.network import Network
from ffgc.spiking.portable.readout import missing_cell

TOLERANCE = 0.003  # Of the RMS error: in deviations for a mean, and relative for a variance.
_AIM = 0.5  # Of the tolerance. The rest is left for rows unlike the trials.
_ATTEMPTS = 4
_SMALLER_HEADROOMS = (2.0, 1.5)
_HOPELESS = 10  # Times the tolerance: an error that no smaller headroom will mend.
_SAFE = 0.8  # Of the tolerance: an error that will do where float32 sets the precision.
# Where it does, the search goes on only while the error, in tolerances, is within these bounds: one for each
# attempt, without and then with tight sizes.
_NEAR = ((1, 1, 1, 1), (3, 1.5, 1.5, 1.5))
_TRIED_ROWS = 400
_FEWEST_PER_PRODUCT = 30  # Neurons.


@dataclass(repr=False, eq=False)
class PortableDesign:
    network: Network
    tolerance: float
    errors: Array  # The RMS error of each mean, then of each variance, as tried on the sample.
    longest_gap: int  # Rows in a run, that the ranges allow for.
    headroom: float
    lowered: bool  # Whether that is less than the default, which did not fit.

    def warnings(self) -> list[str]:
        text = (
            f"this network has a headroom of {self.headroom:g}, because {Options.headroom:g} does not fit in "
            f"float32 at a tolerance of {self.tolerance:g}, so rows unlike the sample overflow sooner; "
            "narrow the prior or raise --tolerance to get more"
        )
        return [text] * self.lowered


@dataclass(repr=False, eq=False)
class _Attempt:
    answers: Array  # On the sample and with no rounding: the means, then the variances.
    network: Network | None = None
    errors: Array = field(default_factory=lambda: np.zeros(0))
    reached: float = np.inf
    coarsened: list[Part] = field(default_factory=list)


def design_portable(described: Filter, sample: Array, options: Options) -> PortableDesign:
    """`sample` has a column for each of the filter's, with NaN for what is missing."""
    tolerance, fixed = options.tolerance or TOLERANCE, options.gains == "fixed"
    offsets = column_offsets(described, sample)
    evaluator = Evaluator(write_program(described, offsets))
    sheets = sum(isinstance(p, Product) and isinstance(p.factor, Gain) for p in evaluator.program.parts)
    if not fixed and sheets * _FEWEST_PER_PRODUCT > MOST_NEURONS:
        raise too_large(described, f"it needs more than {MOST_NEURONS:,} neurons", True)
    values = evaluator.values(sample)
    for alarm in evaluator.program.alarms:
        for row in np.flatnonzero(values[:, evaluator.index[alarm]])[:1]:
            raise missing_cell(alarm.node, int(row))
    # Only the default headroom gives way. One that the user chose is held, or the model is refused.
    smaller = _SMALLER_HEADROOMS if options.headroom == Options.headroom else ()
    failures: list[_Attempt] = []
    for headroom in (options.headroom, *smaller):
        outcome = _search(evaluator, sample, values, headroom, tolerance, fixed)
        if outcome.network and outcome.reached <= tolerance:
            exact = values @ evaluator.means, values @ evaluator.variances
            cost = _rms(outcome.answers, *exact, described.first_answer)  # Of any fixed gains.
            gap, lowered = gap_allowance(described, sample, headroom), headroom < options.headroom
            errors = np.hypot(outcome.errors, cost)
            return PortableDesign(outcome.network, tolerance, errors, gap, headroom, lowered)
        failures.append(outcome)
        if not outcome.coarsened or _HOPELESS * tolerance < outcome.reached < np.inf:
            break
    raise _too_wide(described, failures[0], tolerance)


def _search(
    computing: Evaluator, sample: Array, values: Array, headroom: float, tolerance: float, fixed: bool
) -> _Attempt:
    """The best network for one headroom. `computing` computes gains, and gave `values` on the sample."""
    described, offsets = computing.program.filter, computing.program.offsets
    trials = [sample, *harder_rows(computing, sample, values, headroom)]
    if fixed:
        program = write_program(described, offsets, settled=steady_state(computing, sample))
    else:
        program = write_program(described, offsets, _decisive(computing, values, trials))
    evaluator = Evaluator(program)
    ideal = [evaluator.values(rows) for rows in trials]
    sizer = Sizer(evaluator, trials, ideal, headroom)
    best = _Attempt(np.hstack([ideal[0] @ evaluator.means, ideal[0] @ evaluator.variances]))
    for tight in (False, True):
        goal = _AIM * tolerance
        for attempt in range(_ATTEMPTS):
            network, best.coarsened = assemble(program, sizer.sizes(goal, tight), fixed)
            if network is None:
                break
            if network.size > MOST_NEURONS:
                why = f"it needs {network.size:,} neurons, and the limit is {MOST_NEURONS:,}"
                raise too_large(described, why, not fixed)
            errors = [
                _try(network, evaluator, rows, found) for rows, found in zip(trials, ideal, strict=True)
            ]
            if (error := max(errors[0].max(), np.max(errors[1:]) / 2)) < best.reached:
                best.reached, best.network, best.errors = error, network, errors[0]
            if best.reached <= (_SAFE if best.coarsened and attempt else 1.3 * _AIM) * tolerance:
                return best
            # Where float32 sets the precision, finer digits help little.
            if best.coarsened and _NEAR[tight][attempt] * tolerance < best.reached < np.inf:
                break
            goal /= 1.6
        if not best.coarsened:
            break
    return best


def _decisive(evaluator: Evaluator, values: Array, trials: list[Array]) -> set[int]:
    """The observations whose gain comes so near 1 that its last digit would decide the variance."""
    harder = np.vstack([values, *map(evaluator.values, trials[1:])])
    found = set()
    for part, number in evaluator.index.items():
        if isinstance(part, Gain) and part.share:
            used = harder[harder[:, number] > 0, number]
            if used.size and 4 * (1 - used.max()) < np.median(used) ** 2:
                found.add(part.place[0])
    return found


def _try(network: Network, evaluator: Evaluator, rows: Array, values: Array) -> Array:
    """The RMS errors of the network's answers, which are infinite if it overflows."""
    first = evaluator.program.filter.first_answer
    fired = network.simulate(network.currents(rows[: first + _TRIED_ROWS]))
    sums = fired @ network.output_weights.T.astype(float)
    means, variances = values @ evaluator.means, values @ evaluator.variances
    roles = np.array([channel["role"] for channel in network.contract.fields["outputs"]])
    found = network.contract.values(sums)
    found = np.hstack([found[:, roles == "mean"], found[:, roles == "variance"]])
    return _rms(found, means, variances, first) + (np.inf if sums[:, -1].any() else 0)


def _rms(found: Array, means: Array, variances: Array, first: int) -> Array:
    exact, scales = np.hstack([means, variances]), error_scales(means, variances)
    errors = (found - exact[: len(found)]) / scales[: len(found)]
    squares: Array = (errors[first:] ** 2).sum(axis=0) / max(len(errors) - first, 1)
    return np.sqrt(squares)


def _too_wide(described: Filter, outcome: _Attempt, tolerance: float) -> FFGError:
    variances, reached = np.hsplit(outcome.answers, 2)[1], outcome.reached
    limit = f"for the portable preset to hold within a tolerance of {tolerance:g}"
    higher = f" to about {1.6 * reached:.1g}" if reached < 0.1 else ""
    otherwise = f"raise --tolerance{higher}, lower --headroom, or use --preset tuned"
    settled = variances[-1].max()
    variance, span = max(described.priors, default=(0.0, described.span))
    if variance > 300 * settled > 0:
        why = (
            f"this start is too wide {limit}: its variance is {variance:.3g}, and the answers' {settled:.3g}"
        )
        widest = float(f"{100 * settled:.1g}")
        remedy = f"centre it near the first readings, with a variance of at most about {widest:g}"
        return FFGError(why, span, f"{remedy}; or {otherwise}")
    scalars = [quantity for report in described.reports for quantity in report.quantities]
    for quantity, taken in zip(scalars, variances.T, strict=True):
        if (taken := taken[taken > 0]).size and taken.max() > 1e5 * taken.min():
            extent = f"from {taken.max():.2g} to {taken.min():.2g}"
            why = f"a variance of {quantity.name} runs {extent}, too far {limit}"
            return FFGError(
                why, quantity.span, f"give every observation and state some noise; or {otherwise}"
            )
    for part in outcome.coarsened[:1]:
        assert isinstance(part, Spiking)
        why = f"{part.what} at {part.node.name} has too wide a range {limit}"
        means = isinstance(part, Register) and part.kind == "mean"
        remedy = "take a trend or an outlier out of the data" if means else "narrow the widest variances"
        return FFGError(why, part.node.span, f"{remedy}; or {otherwise}")
    return FFGError(f"this filter is too sensitive to rounding {limit}", described.span, otherwise)
