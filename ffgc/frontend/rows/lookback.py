"""How far back the loop over rows looks, and so what each row must hand to the next."""

import math
from collections import defaultdict

from ffgc.arrays import Index
from ffgc.errors import FFGError
from ffgc.frontend import syntax
from ffgc.frontend.parameters import Overrides
from ffgc.frontend.rows.outline import Outline, last_pass
from ffgc.frontend.rows.reach import COUNTER, Reach, Reaches, Use
from ffgc.frontend.rows.refusals import cannot_stream
from ffgc.frontend.scope import Scope

LONGEST = 100_000  # Rows that a stream may have to remember.
_SLACK = 1e-6


class Lookback:
    """`scope` holds the constants that are known before the first row."""

    def __init__(self, outline: Outline, scope: Scope, overrides: Overrides) -> None:
        loop = self.loop = outline.loop
        self.columns = [column.name for column in outline.columns]
        self.ahead = last_pass(outline, scope)  # Row r makes the pass with the counter at r + ahead.
        names: dict[str, Reach] = {}
        above = list(Reaches(scope, 0, overrides).uses(outline.prologue, names))
        self.start, self.step = self._range(Reaches(scope), names)
        self.uses = list(Reaches(scope, self.start, overrides).uses(loop.body, names | {loop.name: COUNTER}))
        self.uses = [use for use in self.uses if not isinstance(use.statement, syntax.Infer)]
        self.head = 0  # The first rows, which are named by number, as in y[0].
        self.back = 0  # The rows before the present one that a pass reads.
        for use in above + self.uses:
            if use.reference.name in self.columns and not isinstance(use.statement, syntax.Infer):
                self._read_column(use)
        aliases = [
            a for s in syntax.statements(loop.body) if isinstance(s, syntax.Filter) for _, a in s.targets
        ]
        self._reads: dict[str, list[Use]] = defaultdict(list)
        self.moving: dict[str, int] = {}  # For each name that has one, the index that follows the counter.
        for use in self.uses:
            for position in [k for k, reach in enumerate(use.indices) if reach.slope][:1]:
                self.moving.setdefault(use.reference.name, position)
            if not any(use.reference is alias for alias in aliases):
                self._reads[use.reference.name].append(use)
        written = list(syntax.statements((*outline.prologue, loop)))
        self._known = {statement.name for statement in written if hasattr(statement, "name")}
        self._check_variables()
        reads = [use for use in self.uses if use.reference.name in self.columns]
        # The columns that ever stand on the left.
        self.observed = {use.reference.name for use in reads if _is_left(use)}
        # Whether each row names the variables that the row before did, with their indices one higher.
        self.only_shifts = all(
            len(use.indices) > axis and use.indices[axis].slope == 1
            for use in self.uses
            if (axis := self.moving.get(use.reference.name)) is not None
            and use.reference.name not in self._known
        )

    def is_needed(self, name: str, index: Index, counter: int) -> bool:
        """Whether a pass from `counter` on could use this variable."""
        return any(
            all(
                place >= reach.slope * counter + reach.low - _SLACK and (reach.slope or place <= reach.high)
                for place, reach in zip(index, use.indices, strict=False)
            )
            for use in self._reads.get(name, ())
        )

    def present(self) -> dict[str, int]:
        """For each name that follows the counter, how far ahead of the row its index for that row lies."""
        exact = [
            (use, use.indices[position].low)
            for use in self.uses
            if (position := self.moving.get(use.reference.name, LONGEST)) < len(use.indices)
            and use.indices[position].slope == 1
            and use.indices[position].is_exact
        ]
        found: dict[str, int] = {}
        for left, row in exact:
            if left.reference.name in self.columns and _is_left(left):
                others = [
                    (index, use.reference.name) for use, index in exact if use.statement is left.statement
                ]
                for index, name in sorted(others, reverse=True):
                    found.setdefault(name, int(index - row))
        usual = next((shift for name, shift in found.items() if name not in self.columns), self.ahead)
        return dict.fromkeys(self.moving, usual) | found

    def _range(self, reaches: Reaches, names: dict[str, Reach]) -> tuple[int, int]:
        bounds, t = self.loop.bounds, self.loop.name
        found = []
        for bound, least in zip(bounds[::2] if len(bounds) > 1 else (), (-LONGEST, 1), strict=False):
            reach = reaches.of(bound, names)
            if not (reach.is_constant and reach.low.is_integer() and reach.low >= least):
                why = "the loop over rows must count upwards from a known whole number"
                raise cannot_stream(why, bound.span, "take the rows in order", f"for {t} in range(T) {{")
            found.append(int(reach.low))
        return (found[0] if found else 0), (found[1] if len(found) > 1 else 1)

    def _read_column(self, use: Use) -> None:
        name, span, t = use.reference.name, use.reference.span, self.loop.name
        reach = use.indices[0] if use.indices else None
        if reach is None or reach.slope not in (0, 1) or not -LONGEST <= reach.low <= reach.high <= LONGEST:
            why = f"this could need any row of '{name}', and a stream keeps only the first and the latest"
            remedy = f"name rows by a number, or by a fixed distance from {t}, of at most {LONGEST:,}"
            raise cannot_stream(why, span, remedy, f"{name}[0], {name}[{t}], {name}[{t}-1]")
        if not reach.slope:
            self.head = max(self.head, math.floor(reach.high) + 1)
        elif (early := math.floor(reach.high + self.ahead)) > 0 and reach.is_exact:
            why = f"this needs a row of '{name}' that has not arrived"
            remedy = f"count the newest row as {t}, so that the loop only looks back"
            rewrite = f"for {t} in range({early}, T) {{\n    … {name}[{t}] … {name}[{t}-{early}] …"
            raise cannot_stream(why, span, remedy, rewrite)
        else:
            self.back = max(self.back, -math.ceil(reach.low + self.ahead))

    def _check_variables(self) -> None:
        for name, uses in self._reads.items():
            if name in self.moving and name not in self._known:
                position = self.moving[name]
                slope = next((u.indices[position].slope for u in uses if _moves(u, position)), 0.0)
                for use in uses:
                    if slope and not _is_bounded(use, position, slope):
                        raise self._unbounded(use)

    def _unbounded(self, use: Use) -> FFGError:
        name, t = use.reference.name, self.loop.name
        return cannot_stream(
            f"this could need any earlier '{name}', so a stream could forget nothing",
            use.reference.span,
            f"look back a fixed distance, as in {name}[{t}-2], and keep a running total as a state",
            f"total[{t}+1] = total[{t}] + {name}[{t}]",
        )


def _is_left(use: Use) -> bool:
    return isinstance(use.statement, syntax.Draw | syntax.Define) and use.statement.left is use.reference


def _moves(use: Use, position: int) -> bool:
    return len(use.indices) > position and use.indices[position].slope != 0


def _is_bounded(use: Use, position: int, slope: float) -> bool:
    if len(use.indices) <= position:
        return False
    reach = use.indices[position]
    if not reach.slope:
        return reach.high <= LONGEST
    return reach.slope == slope > 0 and reach.low >= -LONGEST
