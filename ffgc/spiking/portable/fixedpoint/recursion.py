"""The Kalman filter in covariance form, written out as the program of one row.

Each observed scalar y = h·x + noise is one update:

    s = h P hᵀ + r        k = P hᵀ / s        m += k (y - h·m)        P -= k h P

The belief is kept over as few coordinates as the rest of the row needs. Where one of them is observed
directly, its update shares the products that the division needs anyway.
"""

import itertools
from collections.abc import Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.errors import FFGError, Span
from ffgc.gaussian.lu import multiply
from ffgc.ir.combinations import combine, minus, plus, scaled
from ffgc.spiking.portable import description
from ffgc.spiking.portable.description import Filter, Observation, Quantity, Report, between, express
from ffgc.spiking.portable.diffuse import Opening, Pin, Unpinned
from ffgc.spiking.portable.fixedpoint.program import (
    BOOT,
    FIRST_READING,
    INNOVATION,
    NEEDED,
    ONE,
    UNBOUNDED,
    Answer,
    Flag,
    Gain,
    ModelNode,
    Parts,
    Previous,
    Register,
    RowProgram,
    Signal,
)

MOST_STATES = 24
MOST_NEURONS = 16_000  # A NIR file holds its weights densely, and these would fill a gigabyte.
_MOST_PARTS = 2_000

Pair = tuple[int, int]


class SteadyState(NamedTuple):
    """What a filter comes to after many complete rows."""

    gains: dict[Pair, float]  # By Gain.place.
    covariances: list[dict[Pair, float]]  # Of each report.


def write_program(
    described: Filter,
    offsets: list[float],
    opening: Opening,
    decisive: Set[int] = frozenset(),
    settled: SteadyState | None = None,
) -> RowProgram:
    """`decisive` are the observations that can remove nearly all of a variance. `settled` fixes gains."""
    varying: set[Pair] = set()  # The state's covariances that are not always 0.
    while True:
        writer = _RecursionWriter(RowProgram(described, offsets, opening), varying, decisive, settled)
        if (found := writer.run()) <= varying:
            return writer.program
        varying |= found


def refuse_large_state(size: int, span: Span) -> None:
    if size > MOST_STATES:
        why = f"this state is too large for the portable preset: {size} numbers, of at most {MOST_STATES}"
        raise FFGError(why, span, "use a smaller state, or --preset tuned")


def too_large(described: Filter, why: str, fixable: bool) -> FFGError:
    span = described.handed_on[-1].span if described.handed_on else described.span
    remedies = "use a smaller state or fewer observations, " + "--gains fixed, " * fixable
    why += f"; {described.unpooled}" * bool(described.unpooled)
    return FFGError(f"this is too large for the portable preset: {why}", span, f"{remedies}or --preset tuned")


def _pairs(size: int) -> list[Pair]:
    return list(itertools.combinations_with_replacement(range(size), 2))


class _RecursionWriter:
    def __init__(
        self, program: RowProgram, varying: set[Pair], decisive: Set[int], settled: SteadyState | None
    ) -> None:
        self.filter = described = program.filter
        self.program, self.decisive, self.settled = program, decisive, settled
        self.parts = Parts(described, program.offsets)
        state = described.handed_on
        self.state_covariances = {pair: self.parts.add(Previous({})) for pair in sorted(varying)}
        axes, diffuse = np.eye(len(described.wide)), np.hstack([described.wide, described.flat]).any(axis=1)
        # The belief is over the sources that are `known`. The others have not been observed yet.
        self.known = self._linked(diffuse | (np.arange(len(axes)) < len(state)))
        sources = np.flatnonzero(self.known).tolist()
        self.basis = [Quantity(axes[k], {}, described.span, "") for k in sources]
        self.means: list[Signal] = [{part: 1.0} for part in self.parts.state_means]
        self.means += [{} for _ in sources[len(state) :]]
        self.covariances: dict[Pair, Signal] = {}
        for i, j in _pairs(len(sources)):
            carried: Signal = {self.state_covariances[i, j]: 1.0} if (i, j) in varying else {}
            noise = {} if settled else self.parts.of_cells(described.noise.get((sources[i], sources[j]), {}))
            self.covariances[i, j] = plus(carried, noise)
        self.gaps: dict[int, Flag | None] = {}

    def run(self) -> set[Pair]:
        for number, event in enumerate(self.filter.events):
            if isinstance(event, Report):
                self._report(number, event)
            else:
                self._observe(number, event)
            if len(self.parts.made) > _MOST_PARTS:
                raise too_large(self.filter, f"it needs more than {MOST_NEURONS:,} neurons", False)
        varying = self._hand_on()
        self._demand_cells()
        self.program.keep_used(self.parts.made)
        return varying

    def _observe(self, number: int, event: Observation) -> None:
        seen, later, parts = event.quantity, self._later(number + 1), self.parts
        node = ModelNode("equality", seen.name, seen.span)
        pins = {row: pin for (row, place), pin in self.program.opening.pins.items() if place == number}
        skipped = map(parts.in_row, [*event.skipped, *pins])
        flags = [*map(parts.missing, event.cells), *self._opening(), *skipped]
        gap = flags[0] if len(flags) == 1 else None
        if flags[1:]:
            gap = parts.add(Flag(dict.fromkeys(flags, 1.0), node, "a gap", logic=True))
        self.gaps[number] = gap
        shared = self._linked(np.logical_or.reduce([self.known, *(q.gains != 0 for q in later)]))
        own, live = seen.gains * ~shared, replace(seen, gains=seen.gains * shared)
        variance, mean = self._covariance(live.gains, live.gains), self._mean(live)
        if not live.gains.any() or not (variance or self.settled or pins):
            return
        noise = parts.of_cells(between(own, own, self.filter.noise))
        direct, links = self._change_basis(live, later)
        if not direct:
            variance, noise = plus(variance, noise), {}
        innovation = parts.spikes(scaled(-1, mean), node, INNOVATION, "mean")
        if direct:
            self.means[0] = minus(scaled(-1, innovation), parts.of_cells(seen.offset))
        if not self.settled:
            variance = parts.spikes(variance, node, "the predicted variance", "variance")
            noise = parts.spikes(noise, node, "the reading's variance", "variance")
            links = [parts.spikes(link, node, "a predicted covariance", "covariance") for link in links]
            divisor = self.program.innovations[number] = plus(variance, noise)
        if pins and self.filter.restarts:
            pass  # No row needs any other gain.
        elif self.settled:
            for j, old in enumerate(self.means):
                fixed = self.settled.gains.get((number, j), 0.0)
                self.means[j] = plus(old, scaled(fixed, parts.unless(gap, innovation)))
        else:
            self._update(number, node, direct, innovation, noise, links)
        for row, pin in pins.items():
            self._pin(parts.in_row(row), pin, innovation, links, {} if self.settled else divisor)

    def _update(
        self,
        number: int,
        node: ModelNode,
        direct: bool,
        innovation: Signal,
        noise: Signal,
        links: list[Signal],
    ) -> None:
        parts, gap, divisor = self.parts, self.gaps[number], self.program.innovations[number]
        gains = {
            j: parts.add(Gain(link, node, "the gain", divisor, gap, direct and j == 0, (number, j)))
            for j, link in enumerate(links)
            if link
        }
        for j, gain in gains.items():
            gain.remainder = minus(parts.unless(gap, links[j]), parts.times(gain, divisor))
            self.means[j] = plus(self.means[j], parts.times(gain, innovation))
        for i, j in _pairs(len(links)):
            if i in gains and j in gains:
                before = links[j] if direct and i == 0 else self.covariances[i, j]
                after = minus(before, parts.times(gains[j], links[i]))
                if direct and i == 0 and (number in self.decisive or not noise):
                    # The same, as gain × noise, which is no small difference of two large numbers.
                    after = plus(parts.times(gains[j], noise), parts.times(gap, before) if gap else {})
                self.covariances[i, j] = after

    def _pin(self, flag: Flag, pin: Pin, innovation: Signal, links: list[Signal], divisor: Signal) -> None:
        """The update of one opening row, whose gain is known. `diffuse` has the equations."""
        basis = np.array([q.gains for q in self.basis]).reshape(-1, len(pin.gain))
        gains, rests, shifts = multiply(basis, np.transpose(pin)).T.tolist()
        for j, old in enumerate(self.means):
            change = combine([(gains[j], innovation), (shifts[j], {ONE: 1.0})])
            self.means[j] = plus(old, self.parts.times(flag, change))
        for i, j in _pairs(len(basis)) if not self.settled else ():
            terms = [(-gains[i], links[j]), (-gains[j], links[i]), (gains[i] * gains[j], divisor)]
            change = combine([*terms, (rests[i] * rests[j], {ONE: 1.0})])
            self.covariances[i, j] = plus(self.covariances[i, j], self.parts.times(flag, change))

    def _change_basis(self, seen: Quantity, later: list[Quantity]) -> tuple[bool, list[Signal]]:
        """Move to coordinates that span what is needed later.

        Gives whether `seen` is the first of them, and its covariance with each.
        """
        known = self._linked(self.known | (seen.gains != 0))
        needed = np.array([q.gains * known for q in later]).reshape(-1, len(known))
        weights = express(seen.gains, needed[description.independent(needed)])
        # A blend stays out of the basis, since its parts would then be differences of larger numbers.
        direct = weights is not None and int(np.count_nonzero(weights)) == 1
        wanted = [seen] * direct + [replace(q, gains=row) for row, q in zip(needed, later, strict=True)]
        rows = np.array([q.gains for q in wanted]).reshape(-1, len(known))
        basis = [wanted[k] for k in description.independent(rows)]
        means = [self._mean(replace(q, offset={})) for q in basis]
        links = [self._covariance(seen.gains, q.gains) for q in basis]
        self.covariances = {
            (i, j): self._covariance(basis[i].gains, basis[j].gains) for i, j in _pairs(len(basis))
        }
        self.known, self.basis, self.means = known, basis, means
        return direct, links

    def _report(self, number: int, report: Report) -> None:
        quantities = report.quantities
        node = ModelNode("belief", report.name, quantities[0].span)
        means = [self.parts.spikes(self._mean(q), node, "the mean", "mean") for q in quantities]
        covariances: dict[Pair, Signal] = {}
        for i, j in _pairs(len(quantities)):
            if self.settled:
                settled = self.settled.covariances[len(self.program.answers)]
                covariances[i, j] = scaled(settled[i, j], {ONE: 1.0})
                continue
            signal, kind = self._covariance(quantities[i].gains, quantities[j].gains), _kind(i, j)
            if signal and (i == j or ONE in signal):  # Even a constant variance must come from spikes.
                register = self.parts.register(signal, node, f"the {kind}", kind)
                register.reported |= i == j
                signal = {register: 1.0}
            covariances[i, j] = self.parts.spikes(signal, node, f"the {kind}", kind)
        count = len(quantities)
        blank = Unpinned(np.zeros(count), np.zeros((count, 0)), list(range(count)))
        wide = {row: own for (row, place), own in self.program.opening.reports.items() if place == number}
        wide |= {row: blank for row in report.skipped if row >= self.filter.first_answer}
        for row, (shifts, root, flat) in wide.items():  # These go straight to the outputs.
            flag: Signal = {self.parts.in_row(row): 1.0}
            means = [plus(mean, scaled(shift, flag)) for mean, shift in zip(means, shifts, strict=True)]
            for i, j in _pairs(count):
                added = UNBOUNDED if i == j and i in flat else root[i] @ root[j]
                covariances[i, j] = plus(covariances[i, j], scaled(added, flag))
        self.program.answers.append(Answer(report, means, covariances))

    def _hand_on(self) -> set[Pair]:
        state, parts = self.filter.handed_on, self.parts
        names = ", ".join(dict.fromkeys(q.name.partition("[")[0] for q in state))
        node = (
            ModelNode("prediction", names, state[0].span)
            if state
            else ModelNode("clock", "", self.filter.span)
        )
        for k, coordinate in enumerate(self.basis):
            # A register that a report has made is shared. A new one may as well hold what is handed on.
            alike = [q for q in state if np.array_equal(q.gains * self.known, coordinate.gains)]
            reported = [q for q in self._later(0) if np.array_equal(q.gains, coordinate.gains)]
            offsets = [parts.of_cells(q.offset) for q in reported]
            shared = [offset for offset in offsets if parts.has_register(plus(self.means[k], offset))]
            offset = shared[0] if shared else parts.of_cells([*alike, coordinate][0].offset)
            signal = plus(self.means[k], offset)
            self.means[k] = minus(parts.spikes(signal, node, "the mean", "mean"), offset)
        for (i, j), signal in self.covariances.items():
            self.covariances[i, j] = parts.spikes(signal, node, f"the {_kind(i, j)}", _kind(i, j))

        def kept(signal: Signal, kind: str) -> Signal:
            signal = {parts.in_row(0) if p is BOOT else p: w for p, w in signal.items()}
            ready = {p: w for p, w in signal.items() if p is ONE or isinstance(p, Register | Flag)}
            rest = parts.spikes(minus(signal, ready), node, f"what the row adds to the {kind}", kind)
            return plus(ready, rest)

        for part, quantity in zip(self.parts.state_means, state, strict=True):
            part.signal = kept(self._mean(quantity), "mean")
        signals = {(i, j): self._covariance(state[i].gains, state[j].gains) for i, j in _pairs(len(state))}
        for pair, part in self.state_covariances.items():
            part.signal = kept(signals[pair], _kind(*pair))
        return {pair for pair, signal in signals.items() if signal}

    def _demand_cells(self) -> None:
        first_readings, variances = self.filter.first_readings, self.filter.variance_columns()
        for cell, event, row in [*self.filter.needs, *first_readings]:
            if self.settled and cell.column in variances:
                continue
            excuses = self._opening() if event is None else [gap] if (gap := self.gaps[event]) else []
            signal: Signal = minus({self.parts.missing(cell): 1.0}, dict.fromkeys(excuses, 1.0))
            if row is not None:
                signal = {self.parts.missing(cell): 1.0, self.parts.in_row(row): 1.0, ONE: -1.0}
            if signal:
                is_first = (cell, event, row) in first_readings and cell.column not in variances
                node, what = self.parts.input_node(cell.column), FIRST_READING if is_first else NEEDED
                self.program.alarms.append(self.parts.add(Flag(signal, node, what, logic=True)))
        for pool in self.filter.pools:
            self.program.alarms += self.parts.partly_missing(pool)

    def _opening(self) -> list[Flag]:
        return [self.parts.in_row(row) for row in range(self.filter.first_row)]

    def _later(self, start: int) -> list[Quantity]:
        """What the row needs from event `start` on. Reports come first, as they make the best coordinates."""
        events = self.filter.events[start:]
        reported = [q for event in events if isinstance(event, Report) for q in event.quantities]
        observed = [event.quantity for event in events if isinstance(event, Observation)]
        return [*reported, *self.filter.handed_on, *observed]

    def _linked(self, sources: Mask) -> Mask:
        """These sources, and all whose noise is correlated with theirs."""
        linked = sources.copy()
        while more := [j for i, j in self.filter.noise if linked[i] and not linked[j]]:
            linked[more] = True
        return linked

    def _weights(self, gains: Array) -> Array:
        rows = np.array([q.gains for q in self.basis]).reshape(-1, len(gains))
        weights = express(gains * self.known, rows)
        if weights is None:
            why = "the gains of this model are too nearly alike for the portable preset to tell apart"
            raise FFGError(why, self.filter.span, "centre and rescale the variables, or use --preset tuned")
        return weights

    def _mean(self, quantity: Quantity) -> Signal:
        believed = combine(zip(self._weights(quantity.gains), self.means, strict=True))
        return plus(believed, self.parts.of_cells(quantity.offset))

    def _covariance(self, first: Array, second: Array) -> Signal:
        if self.settled:
            return {}
        a, b = self._weights(first), self._weights(second)
        pairs = itertools.product(np.flatnonzero(a).tolist(), np.flatnonzero(b).tolist())
        believed = combine((a[i] * b[j], self.covariances[min(i, j), max(i, j)]) for i, j in pairs)
        fresh = between(first * ~self.known, second * ~self.known, self.filter.noise)
        return plus(believed, self.parts.of_cells(fresh))


def _kind(i: int, j: int) -> str:
    return "variance" if i == j else "covariance"
