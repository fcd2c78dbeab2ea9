"""What each name means while a model is unrolled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ffgc.errors import FFGError, Span, nearest
from ffgc.language.factors import Index, Known, Variable, indexed
from ffgc.language.linear import Linear, Value, describe, shape, stack, to_scalar, transform


class MissingValueError(FFGError):
    """A missing value was used where a known one is needed."""


@dataclass(frozen=True)
class Origin:
    """Where in a file each value of a data column was read."""

    file: str
    rows: Sequence[int]


class Scope:
    def __init__(self, variables: list[Variable]) -> None:
        self.variables = variables
        self.values: dict[str, Known] = {}  # Constants, data and loop counters.
        self.origins: dict[str, Origin] = {}
        self.declared: dict[str, Span] = {}
        self.families: dict[str, dict[Index, int]] = {}
        self.depths: dict[str, int] = {}  # How many indices the variables of a name take.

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
        if not gaps and (found != found if isinstance(found, float) else np.isnan(found).any()):  # type: ignore[arg-type]
            raise self._missing(name, index or tuple(np.argwhere(np.isnan(value))[0][:1]), span)
        return found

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
        family, members = self.families[name], list[Value]()
        while (variable := family.get((*index, len(members)))) is not None:
            members.append(Linear({variable: 1.0}, None, self.variables[variable].length))
        gapped = not members or (not index and len(members) < len(family))
        if gapped and len(index) + 1 == self.depths[name] and not self.variables[family[min(family)]].length:
            raise self.undefined(name, (*index, len(members)), span)
        if gapped or shape(members[0]):
            raise self.wrong_depth(name, index, span)
        return stack(members, span)

    def members(self, name: str, index: Index, span: Span) -> list[tuple[Index, int, int | None]]:
        """What a query of `name[index]` covers: the further indices, the variable and the component."""
        if name in self.values:
            hint = "for the belief in a missing value, give it a variable of its own: guess ~ N(…)"
            raise FFGError(f"'{name}' is known, so there is nothing to infer", span, hint)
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

    def _missing(self, name: str, index: Index, span: Span) -> MissingValueError:
        origin = self.origins.get(name)
        row = f" (row {origin.rows[index[0]]} of {origin.file})" if origin else ""
        if origin and not origin.rows[index[0]]:
            row = f" (a row that {origin.file} lacks)"
        if index and not origin:
            row = f" (row {index[0]} of {name}, counting from 0)"
        return MissingValueError(
            f"{indexed(name, index)} is missing{row}, but is needed here",
            span,
            "only an observation, on the left of ~ or =, may be missing; fill in the value or drop the row",
        )


def select(value: Value, index: Index, name: str, span: Span) -> Value:
    """value[index], with no wrapping of negative indices."""
    for position in index:
        dimensions = shape(value)
        if not dimensions:
            raise FFGError(f"{name} has too many indices: a scalar takes none", span, "remove the last index")
        if not 0 <= position < dimensions[0]:
            message = f"index {position} is out of range for {name}, which is {describe(dimensions)}"
            raise FFGError(message, span, "indices start at 0, and ranges exclude their end")
        if isinstance(value, Linear):
            value = to_scalar(transform(np.eye(1, value.length, position), value, span))
        elif not isinstance(value, float):
            value = value[position] if len(dimensions) > 1 else float(value[position])
    return value
