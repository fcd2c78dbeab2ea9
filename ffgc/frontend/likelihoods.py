"""The statements whose distribution is not Gaussian. Each observed scalar is one lane of a block."""

from typing import NoReturn

import numpy as np

from ffgc.arrays import Ints, pick, widen
from ffgc.errors import FFGError, InvalidValueError, Span
from ffgc.frontend import syntax, values
from ffgc.frontend.builtins import Drawn
from ffgc.frontend.curves import as_curve, with_distinct_arguments
from ffgc.frontend.expressions import Missing
from ffgc.frontend.lanes import Lanes, same
from ffgc.frontend.relations import Relations, Tentative
from ffgc.frontend.syntax import Expression, Reference
from ffgc.frontend.values import Linear, Value
from ffgc.ir.expressions import ZERO, Expr, apply, constant
from ffgc.ir.factors import indexed
from ffgc.ir.formulas import argument, arguments_of, trace, varies
from ffgc.ir.likelihoods import FAMILIES, Domain, Likelihood, Symbol, call
from ffgc.ir.model import Block
from ffgc.ir.operations import describe

_LINKS = ("exp", "logistic", "Phi")
_WIDTH_OF_A_LINK = constant(2.0)


def observe_likelihood(relations: Relations, left: Expression, drawn: Drawn, lanes: Lanes) -> None:
    translate, span = relations.translate, left.span
    seen = translate.value(left, lanes, Missing.NAN)
    if isinstance(seen, Linear) or len(seen.shape) > 1:
        raise FFGError(f"the left side of {drawn.name} must be a scalar or a vector of data", span)
    translate.refuse_params(seen, left, lanes, f"the left side of {drawn.name}", "move it to the right side")
    shape, gaps = seen.shape, translate.gaps_in(seen, span)
    is_gap = not shape and same(gaps)
    if gaps.any() and relations.may_be_used(left):

        def refuse(_: int) -> NoReturn:
            why = f"a missing value that {drawn.name} would observe cannot be used as a variable"
            raise FFGError(
                why, span, "ask for what lies behind it instead; skip any use with if not ismissing(…)"
            )

        relations.tentative.append(Tentative(relations.gaps_under(left, lanes), None, refuse))
    if is_gap:
        return
    owners, places = np.nonzero(~widen(gaps.reshape(len(gaps), -1), lanes.count))
    if not len(owners):
        return
    inner, place = lanes.take(owners) if shape else lanes, Expr(places.astype(float))

    def of_entries(some: Lanes) -> Block:
        """The lanes of one statement stay together, which keeps its entries in order."""

        def entry(value: Value, where: Span) -> Value:
            if value.shape not in ((), shape, (1,)):
                why = f"the left side is {describe(shape)}, but this is {describe(value.shape)}"
                raise FFGError(why, where, "give a scalar, or a vector as long as the left side")
            if value.shape != shape or not shape:
                return values.to_scalar(value)
            index = some["#place"]
            if isinstance(value, Linear):
                return values.component(value, index)
            return apply("take", None, value, index, settings=("",))

        given = {}
        for name, written in drawn.arguments.items():
            value = translate.value(written, some, Missing.NAN if shape else Missing.ERROR)
            if drawn.name == "N" and len(value.shape) > 1:
                raise FFGError("a covariance matrix must be known", written.span)
            given[name] = value = entry(value, written.span)
            parts = [value] if isinstance(value, Expr) else _known_parts(value)
            if shape and any(translate.gaps_in(part, written.span).any() for part in parts):
                translate.value(written, some)  # It names the missing value.
        observed = entry(translate.value(left, some, Missing.NAN), span)
        assert isinstance(observed, Expr)
        cells = None
        if isinstance(left, Reference) and not any(map(syntax.is_slice, left.indices)):
            index = widen(translate.written_index(left, some), some.count)
            entries = [widen(some["#place"].value, some.count).astype(np.intp)] if shape else []
            cells = left.name, np.column_stack([index, *entries])
        try:
            block = _block(drawn, observed, given, some, span)
        except InvalidValueError as error:
            if cells and error.span == span:
                error.message += _at_row(relations, cells, observed, error.message)
            raise
        block.observed_as = cells
        if not cells and (datum := relations.only_datum(left)):
            block.worked_from = datum.name, translate.written_index(datum, some)
        return block

    if shape:
        inner = inner.bind("#place", place, span)
        relations.blocks += [block for _, block in relations.scope.split(of_entries, inner)]
    else:
        relations.blocks.append(of_entries(lanes))


def _known_parts(value: Linear) -> list[Expr]:
    linears = [value, *(leaf.settings[0] for leaf in (arguments_of(value.offset) if value.offset else ()))]
    parts = [part for each in linears for part in (each.offset, *(gain for _, gain in each.terms)) if part]
    return [known for part in parts for known in trace(part, lambda _: 0).knowns]


def _at_row(relations: Relations, cells: tuple[str, Ints], observed: Expr, message: str) -> str:
    """Names the first cell that holds the value with which `message` ends."""
    lane = next((k for k, value in enumerate(observed.value) if message.endswith(f" {value:.15g}")), 0)
    name, index = cells[0], tuple(pick(cells[1], np.array([lane]))[0].tolist())
    return f", in {indexed(name, index)}{relations.scope.row_of(name, index)}"


def _required(value: Expr, holds: Symbol, rule: str, span: Span) -> Expr:
    return apply("require", span, value, holds.node, settings=(rule, "check the data and constants here"))


def _block(drawn: Drawn, observed: Expr, given: dict[str, Value], lanes: Lanes, span: Span) -> Block:
    family, title = FAMILIES[drawn.name], drawn.name
    parameters: dict[str, Expr] = {}
    for name, domain in family.parameters.items():
        where = drawn.arguments[name].span if name in given else drawn.span
        value = values.as_expression(given[name]) if name in given else constant(family.defaults[name])
        if not varies(value):
            shown = drawn.keyword if name == "sd" else name
            value = _required(
                value, domain.holds(Symbol(value)), f"{title}'s {shown} must be {domain.rule}", where
            )
        elif domain.link is None:
            raise FFGError(f"{title}'s {name} cannot depend on a variable", where, "use a const or a param")
        if name == "sd" and drawn.keyword != "sd":
            value = call("sqrt", value if drawn.keyword == "var" else call("/", 1.0, value)).node
        parameters[name] = value
    rule = f"what {title} observes must be"
    observed = _required(
        observed, family.observed.holds(Symbol(observed)), f"{rule} {family.observed.rule}", span
    )
    if family.most:
        holds = call("<=", observed, parameters[family.most])
        observed = _required(observed, holds, f"{rule} at most its {family.most}", span)
    inner, parameters, natural = _of_one_number(drawn, parameters)
    leaves = arguments_of(*parameters.values())
    is_mean = "mean" in parameters and parameters["mean"] in leaves
    about = [argument(()), argument(())]  # The mean and the sd of the incoming message.
    extra = [] if not family.periodic else about if is_mean else [parameters["mean"], ZERO]
    density = family.log_density(*map(Symbol, (observed, *parameters.values(), *extra))).node

    def place(leaf: Expr) -> int:
        return about.index(leaf) + 1 if leaf in about else 0

    spread = parameters.get("scale") or parameters.get("sd")
    centre = observed if is_mean else ZERO
    width = spread if is_mean and spread and not varies(spread) else _WIDTH_OF_A_LINK
    traced = {name: trace(value, place) for name, value in parameters.items()}
    positions = widen(lanes.positions, lanes.count)
    block = Block("likelihood", span, positions, lanes.steps, 1, inner.terms, inner.offset, None)
    if inner.offset and varies(inner.offset):
        block.offset, block.curve = None, as_curve(inner.offset, span)
    block.observed = observed
    block.likelihood = Likelihood(title, trace(density, place), traced, centre, width, natural)
    return block


def _of_one_number(drawn: Drawn, parameters: dict[str, Expr]) -> tuple[Linear, dict[str, Expr], bool]:
    """A number u, the parameters as functions of u alone, and whether u is a parameter or its usual link.

    Where a parameter follows several combinations of variables, u is its link, and is itself a curve.
    """
    family = FAMILIES[drawn.name]
    unknown = [name for name, value in parameters.items() if varies(value)]
    if not unknown:
        return Linear([], ZERO), parameters, False
    if len(arguments_of(*parameters.values())) > 1:
        parameters = dict(zip(parameters, with_distinct_arguments(list(parameters.values())), strict=True))
    leaves, value = arguments_of(*parameters.values()), parameters[unknown[0]]
    inside = value.operands[0] if value.operation in _LINKS else value
    is_angle = family.periodic and "mean" in unknown
    if len(leaves) == 1 and not leaves[0].shape and (not is_angle or parameters["mean"] is leaves[0]):
        domain = family.parameters[unknown[0]]
        is_link = value is not inside if domain.inverse != "same" else value is leaves[0]
        return leaves[0].settings[0], parameters, len(unknown) == 1 and is_link and inside is leaves[0]
    if len(unknown) > 1:
        why = f"{drawn.name}'s {' and '.join(unknown)} cannot follow different variables"
        raise FFGError(why, drawn.span, "a likelihood takes one unknown number; make one of the two a param")
    number, outer = _linked(value, family.parameters[unknown[0]])
    return Linear([], number), parameters | {unknown[0]: outer}, True


def _linked(value: Expr, domain: Domain) -> tuple[Expr, Expr]:
    """u, and the value as a function of u."""
    assert domain.link is not None
    if domain.inverse == "same":
        return value, argument(())
    if value.operation in _LINKS:
        return value.operands[0], apply(value.operation, None, argument(()))
    return domain.link(Symbol(value)).node, apply(domain.inverse, None, argument(()))
