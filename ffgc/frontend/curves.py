"""From an expression of variables to a curve: a formula, and one vector that holds each argument once."""

import numpy as np

from ffgc.errors import Span
from ffgc.frontend import values
from ffgc.frontend.values import Linear
from ffgc.ir.expressions import ONE, Expr, apply, in_order
from ffgc.ir.formulas import VARIABLES, argument, arguments_of, trace
from ffgc.ir.model import Curve, Term


def as_curve(root: Expr, span: Span) -> Curve:
    (root,) = with_distinct_arguments([root])
    leaves, starts, width = arguments_of(root), dict[Expr, int](), 0
    for leaf in leaves:
        starts[leaf], width = width, width + leaf.settings[0].rows
    joined = values.join([leaf.settings[0] for leaf in leaves], span)
    assert isinstance(joined, Linear)
    return Curve(trace(root, starts.__getitem__), joined.terms, width)


def with_distinct_arguments(roots: list[Expr]) -> list[Expr]:
    """The same functions. Known shifts and factors leave the arguments, and those that then agree are one."""
    distinct: list[Expr] = []

    def replaced(leaf: Expr) -> Expr:
        linear: Linear = leaf.settings[0]
        terms, factor = linear.terms, None
        if len(terms) == 1 and not terms[0].gain.shape:
            terms, factor = [Term(terms[0].ids, ONE)], terms[0].gain
        found = next(
            (o for o in distinct if o.shape == leaf.shape and _alike(o.settings[0].terms, terms)), None
        )
        if found is None:
            distinct.append(found := argument(leaf.shape, Linear(terms, None, linear.length)))
        if factor and factor is not ONE:
            found = apply("*", None, factor, found)
        return apply("+", None, found, linear.offset) if linear.offset else found

    new: dict[Expr, Expr] = {}
    for node in in_order(roots, {VARIABLES}):
        operands = [new.get(operand, operand) for operand in node.operands]
        new[node] = (
            apply(node.operation, node.span, *operands, settings=node.settings)
            if operands
            else replaced(node)
        )
    return [new.get(root, root) for root in roots]


def _alike(ours: list[Term], theirs: list[Term]) -> bool:
    return len(ours) == len(theirs) and all(
        np.array_equal(a.ids, b.ids) and _same_expression(a.gain, b.gain)
        for a, b in zip(ours, theirs, strict=True)
    )


def _same_expression(a: Expr, b: Expr) -> bool:
    """Whether they agree now, and will for any other data and params."""
    if a is b or not np.array_equal(a.value, b.value) or a.depends != b.depends:
        return a is b
    return (
        (a.operation, len(a.operands)) == (b.operation, len(b.operands))
        and repr(a.settings) == repr(b.settings)
        and all(map(_same_expression, a.operands, b.operands))
    )
