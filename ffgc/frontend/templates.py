"""The commonest passes of a loop, made by copying an earlier factor.

A relation such as `x[t] ~ N(A @ x[t-1], Q)` names one variable on its right, and its numbers are the same
in every pass. Whatever is new or unusual about a pass is left to the general way, which words the errors.
"""

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ffgc.errors import FFGError
from ffgc.frontend.expressions import prepare_index
from ffgc.frontend.refresh import Fitted
from ffgc.frontend.shortcuts import HAS_VARIABLES, variables_in, variation
from ffgc.frontend.sides import RightSide
from ffgc.frontend.syntax import Reference
from ffgc.ir.factors import Factor, Index, Known, Variable

if TYPE_CHECKING:
    from ffgc.frontend.relations import Relations


class _Template(NamedTuple):
    size: int
    length: int  # Of a variable on the left.
    gain: Known
    offset: Known | None
    variance: Known | None
    alike: list[Factor] | None  # The factors that a refresh gives the same numbers.


def with_templates(
    general: Callable[[], None],
    left: Reference,
    right: RightSide,
    fitted: Fitted | None,
    relations: "Relations",
) -> Callable[[], None]:
    """`general`, or a quicker way to do the same."""
    scope, model, name, span = relations.scope, relations.model, left.name, left.span
    if not scope.repeating or (fitted and not fitted.alike) or variation(right.mean, scope) != HAS_VARIABLES:
        return general
    source, *others = variables_in(right.mean, scope)
    if others or not left.indices or (right.noise and variation(right.noise.spread, scope)):
        return general
    left_index, right_index = prepare_index(left.indices, scope), prepare_index(source.indices, scope)
    templates: dict[Hashable, _Template] = {}

    def run() -> None:
        where, family = left_index(), scope.families.get(source.name)
        if not family:
            return general()
        try:
            at = right_index()
        except FFGError:  # A row with no observation may lack its index too.
            return general()
        number = family.get(at)
        if number is not None:
            key: Hashable = model.variables[number].length
        elif (number := family.get(at[:-1])) is not None:
            key = model.variables[number].length, at[-1]
        else:
            return general()
        template = templates.get(key)
        if template is None:
            return learn(key, where)
        size, length, gain, offset, variance, alike = template
        factor = Factor(span, relations.step, size, [(number, gain)], offset, variance)
        column = scope.values.get(name)
        if column is None:
            members = scope.families.get(name)
            if members is None or where in members or len(where) != scope.depths[name] or min(where) < 0:
                return general()
            factor.target = members[where] = len(model.variables)
            model.variables.append(Variable(name, where, length, span, True))
            if variance is None:
                relations.define_once(factor, name, where)
        else:
            factor.observed, factor.observed_as = _row(column, where, size), (name, where)
            if factor.observed is None:
                return general()
        if alike:
            alike.append(factor)
        return model.factors.append(factor)

    def learn(key: Hashable, where: Index) -> None:
        count, variables = len(model.factors), len(model.variables)
        general()
        if len(model.factors) != count + 1 or right.uses_gaps:
            return
        factor = model.factors[-1]
        new = factor.component is None and factor.target == variables
        plain = factor.observed_as == (name, where) if name in scope.values else new
        if plain and len(factor.terms) == 1 and factor.kept is None:
            length = 0 if factor.target < 0 else model.variables[factor.target].length
            alike = relations.refresher.latest if fitted else None
            templates[key] = _Template(
                factor.size, length, factor.terms[0][1], factor.offset, factor.variance, alike
            )

    return run


def _row(column: Known, where: Index, size: int) -> Known | None:
    """An observation of `size` components, if it is there and none of them is missing."""
    if type(column) is not np.ndarray or len(where) != 1 or not 0 <= where[0] < len(column):
        return None
    if column.ndim == 1:
        cell: float = column.item(where[0])
        return cell if size == 1 and cell == cell else None
    row = column[where[0]]
    if row.shape != (size,) or math.isnan(sum(row.tolist())):
        return None
    return row if size > 1 else float(row.item())
