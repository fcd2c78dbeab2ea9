"""What each name means while a model is unrolled."""

import math
from typing import Any

import numpy as np

from ffgc import limits
from ffgc.data.bindings import Origin
from ffgc.errors import FFGError, Span, nearest
from ffgc.frontend.values import Linear, Value, has_gaps, shape
from ffgc.frontend.vectors import gather, select
from ffgc.ir.factors import Index, Known, Variable, indexed


class MissingValueError(FFGError):
    """A missing value was used where a known one is needed."""


class Scope:
    def __init__(self, variables: list[Variable]) -> None:
        self.variables = variables
        self.values: dict[str, Known] = {}  # Constants, data and loop counters.
        self.origins: dict[str, Origin] = {}
        self.declared: dict[str, Span] = {}
        self.families: dict[str, dict[Index, int]] = {}
        self.depths: dict[str, int] = {}  # How many indices the variables of a name take.
        # What is known of the names while an expression is prepared, so that a loop repeats no work.
        self.repeating = True  # Whether the expression may be evaluated more than once.
        self.fixed: set[str] = set()  # Names whose values are the same in every pass.
        self.local: set[str] = set()  # Counters and constants of the loops around it.
        self.fitted: set[str] = set()  # Names whose values follow from a param that is not pinned.
        self.caches: list[dict[Any, Any]] = []  # To be emptied whenever a param changes.
        self.horizon = math.inf  # Later variables are hidden, while an earlier statement is run again.
        self.terms_left = math.inf  # That comprehensions and slices may still make.

    def spend(self, terms: int, span: Span) -> None:
        """Count the terms that a comprehension or a slice is about to make."""
        self.terms_left -= min(terms, limits.TERMS + 1)
        if self.terms_left < 0 or terms > limits.TERMS:
            message = f"the model's sums, lists and slices run past the limit of {limits.TERMS:,} terms"
            raise FFGError(message, span, "check this range; a running sum can be a variable of its own")

    def is_known(self, name: str) -> bool:
        return name in self.values or name in self.local or name in self.fixed

    def declare(self, name: str, value: Known, span: Span) -> None:
        if name in self.declared:
            hint = "give one of them another name"
            raise FFGError(f"'{name}' is already defined on line {self.declared[name].line}", span, hint)
        self.values[name] = value
        self.declared[name] = span

    def forget(self, name: str) -> None:
        self.values.pop(name, None)
        self.declared.pop(name, None)

    def read(self, name: str, index: Index, span: Span, gaps: bool) -> Value:
        """The value of `name[index]`. With `gaps`, a missing value is NaN instead of an error."""
        value = self.values.get(name)
        if value is None:
            return self._read_variable(name, index, span)
        found = select(value, index, name, span)
        if not gaps and has_gaps(found):
            raise self.missing(name, index or tuple(np.argwhere(np.isnan(value))[0][:1]), span)
        return found

    def extent(self, name: str, index: Index, span: Span) -> int:
        """Where a slice of `name[index]` ends if it gives no end."""
        if name in self.families and len(index) < self.depths[name]:
            members = self.members(name, index, span)
            return 1 + max(further[0] for further, variable, _ in members if variable < self.horizon)
        return (shape(self.read(name, index, span, True)) or (1,))[0]

    def _read_variable(self, name: str, index: Index, span: Span) -> Value:
        family = self.families.get(name)
        if family is None:
            if name == "pi":
                return select(math.pi, index, name, span)
            raise self.unknown(name, span)
        depth = self.depths[name]
        if len(index) < depth:
            return self._gather(name, index, span)
        variable = family.get(index[:depth])
        if variable is None:
            raise self.undefined(name, index[:depth], span)
        value = Linear({variable: 1.0}, None, self.variables[variable].length)
        return (
            value if len(index) == depth else select(value, index[depth:], indexed(name, index[:depth]), span)
        )

    def _gather(self, name: str, index: Index, span: Span) -> Value:
        """The scalars b[0], b[1], … as the vector b."""
        family, members = self.families[name], list[int]()
        while (variable := family.get((*index, len(members)))) is not None and variable < self.horizon:
            members.append(variable)
        gapped = not members or (not index and len(members) < len(family) and self.horizon == math.inf)
        if gapped and len(index) + 1 == self.depths[name] and not self.variables[family[min(family)]].length:
            raise self.undefined(name, (*index, len(members)), span)
        if gapped or any(self.variables[variable].length for variable in members):
            raise self.wrong_depth(name, index, span)
        return gather(members, span)

    def members(self, name: str, index: Index, span: Span) -> list[tuple[Index, int, int | None]]:
        """What a query of `name[index]` covers: the further indices, the variable and the component."""
        if name in self.values:
            hint = "only variables and missing data have beliefs"
            raise FFGError(f"'{indexed(name, index)}' is known, so there is nothing to infer", span, hint)
        if name not in self.families:
            raise self.unknown(name, span)
        family, depth = self.families[name], self.depths[name]
        if len(index) >= depth:
            self._read_variable(name, index, span)
            return [((), family[index[:depth]], index[depth] if len(index) > depth else None)]
        found = sorted(key for key in family if key[: len(index)] == index)
        if not found:
            raise self.undefined(name, index, span)
        return [(key[len(index) :], family[key], None) for key in found]

    def unknown(self, name: str, span: Span) -> FFGError:
        guess = nearest(name, [*self.values, *self.families, "pi"])
        hint = "define it above this line, with ~, =, const or data"
        if name.lower() in ("na", "nan", "none", "null"):
            guess = "missing"
        if name == "inf":
            guess, hint = None, "inf stands only in the bounds of a param; for no prior at all, use Flat()"
        return FFGError(
            f"unknown name '{name}'", span, f"did you mean '{guess}'? If not, {hint}" if guess else hint
        )

    def undefined(self, name: str, index: Index, span: Span) -> FFGError:
        first, last = (indexed(name, pick(self.families[name])) for pick in (min, max))
        there = f"there is only {first}" if first == last else f"they run from {first} to {last}"
        hint = f"so far {there}; a variable comes into being on the left of ~ or ="
        return FFGError(f"{indexed(name, index)} is not defined: its index is out of range", span, hint)

    def wrong_depth(self, name: str, index: Index, span: Span) -> FFGError:
        example = indexed(name, next(iter(self.families[name])))
        message = f"{indexed(name, index)} does not match {example} on line {self.declared[name].line}"
        return FFGError(message, span, "use the same number of indices each time")

    def missing(self, name: str, index: Index, span: Span) -> MissingValueError:
        origin = self.origins.get(name)
        row = f" (row {origin.rows[index[0]]} of {origin.file})" if origin else ""
        if origin and not origin.rows[index[0]]:
            row = f" (a row that {origin.file} lacks)"
        if index and not origin:
            row = f" (row {index[0]} of {name}, counting from 0)"
        return MissingValueError(
            f"{indexed(name, index)} is missing{row}, but is needed here",
            span,
            "a gain, variance or index must be known; fill it in, or skip the row with if not ismissing(…)",
        )
