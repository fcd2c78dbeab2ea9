"""Writing a named link into its likelihood: after `rate = exp(x)`, `Poisson(rate)` becomes `Poisson(exp(x))`.

The model means the same. But a rate or a probability is far less Gaussian than what lies inside its link, so
a likelihood must meet the belief in that. The definition stays if anything else asks for it. Where it can, it
moves behind the likelihood, so that a forward pass fits its line to a belief that has seen the reading.
"""

import collections
import dataclasses

from ffgc.frontend import syntax
from ffgc.frontend.builtins import GAUSSIAN
from ffgc.frontend.parsing.listing import as_text
from ffgc.frontend.syntax import Apply, Chain, Define, Draw, Expression, If, Loop, Reference, Statement
from ffgc.ir.likelihoods import FAMILIES

_DEPTH = 4  # Of names that stand for other names.
_REACH = 50  # Statements, so that a long text without loops takes linear time.

# The loops and branches around a statement. Loops with one heading count as one, unless they hold a const.
_Place = tuple[object, ...]


def with_links_written_out(program: tuple[Statement, ...]) -> tuple[Statement, ...]:
    """Statements that use no named link come back as they are."""
    written = list(syntax.statements(program))
    if not any(isinstance(s, Define) and _has_call(s.right) for s in written):
        return program
    kinds = syntax.Const, syntax.Param, syntax.InlineData, syntax.TableData
    writer = _Writer({s.name for s in written if isinstance(s, kinds)})
    program = writer.block(program, ())
    if any(isinstance(s, syntax.Infer | syntax.Filter) for s in written):  # Or else all is asked for.
        for _ in range(_DEPTH if writer.links else 0):
            uses = collections.Counter(_names(*program))
            program = _without(program, {name for name in writer.links if uses[name] == 1})
    return program


class _Writer:
    def __init__(self, known: set[str]) -> None:
        self.links: set[str] = set()  # The names that were written out.
        self._known = known
        self._defined: dict[tuple[_Place, str], Expression] = {}

    def block(self, block: tuple[Statement, ...], place: _Place) -> tuple[Statement, ...]:
        done: list[Statement] = []
        for statement in block:
            done.append(new := self._statement(statement, place))
            if new != statement and (place or not isinstance(new, Loop)):  # A stream's loop must come last.
                _move_definitions_behind(done, self.links)
        return tuple(done)

    def _statement(self, statement: Statement, place: _Place) -> Statement:
        match statement:
            case Define(left=Reference() as left) if left.name not in self._known:
                self._defined[place, as_text(left)] = statement.right
            case Loop():
                has_const = any(isinstance(s, syntax.Const) for s in syntax.statements(statement.body))
                own = object() if has_const else (statement.name, as_text(statement.bounds))
                return dataclasses.replace(statement, body=self.block(statement.body, (*place, own)))
            case If():
                body, otherwise = (
                    self.block(part, (*place, object())) for part in (statement.body, statement.otherwise)
                )
                return dataclasses.replace(statement, body=body, otherwise=otherwise)
            case Draw():
                return self._draw(statement, place)
        return statement

    def _draw(self, draw: Draw, place: _Place) -> Draw:
        """A mean needs no link, and a spread that shares a name with it must go on sharing it."""
        name = draw.distribution.name
        is_relation = (
            name in GAUSSIAN and isinstance(draw.left, Reference) and draw.left.name not in self._known
        )
        if is_relation or not (family := FAMILIES.get("N" if name in GAUSSIAN else name)):
            return draw
        order = dict(enumerate(family.parameters))
        is_mean = [(key or order.get(k)) == "mean" for k, (key, _) in enumerate(draw.arguments)]
        means = [value for (_, value), own in zip(draw.arguments, is_mean, strict=True) if own]
        kept = {reference.name for reference in syntax.references(*means)}
        arguments = tuple(
            (key, value if own else self._written_out(value, place, kept, _DEPTH))
            for (key, value), own in zip(draw.arguments, is_mean, strict=True)
        )
        return dataclasses.replace(draw, arguments=arguments)

    def _written_out(self, value: Expression, place: _Place, kept: set[str], depth: int) -> Expression:
        """It stops at each call, since that is the link."""
        if isinstance(value, Chain):
            operands = tuple(self._written_out(part, place, kept, depth) for part in value.operands)
            return dataclasses.replace(value, operands=operands)
        if not isinstance(value, Reference) or value.name in kept or not depth:
            return value
        for count in range(len(value.indices), -1, -1):
            text = as_text(dataclasses.replace(value, indices=value.indices[:count]))
            rest = value.indices[count:]
            for outer in (place[:k] for k in range(len(place) + 1)):
                right = self._defined.get((outer, text))
                if right and _has_call(right := self._written_out(right, place, kept, depth - 1)):
                    self.links.add(value.name)
                    return Apply(value.span, ".[]", (right, *rest)) if rest else right
        return value


def _has_call(value: Expression) -> bool:
    """Outside any other call or form."""
    if isinstance(value, Chain):
        return any(map(_has_call, value.operands))
    return isinstance(value, Apply) and value.function not in syntax.FORMS


def _names(*block: Statement) -> list[str]:
    roots = [root for each in syntax.statements(block) for root in syntax.expressions(each)]
    return [reference.name for reference in syntax.references(*roots)]


def _defined_by(statement: Statement) -> str | None:
    if isinstance(statement, Define) and isinstance(statement.left, Reference):
        return statement.left.name
    return None


def _without(block: tuple[Statement, ...], names: set[str]) -> tuple[Statement, ...]:
    """Their definitions."""
    found: list[Statement] = []
    for statement in block:
        if isinstance(statement, Loop | If):
            statement = dataclasses.replace(statement, body=_without(statement.body, names))
        if isinstance(statement, If):
            statement = dataclasses.replace(statement, otherwise=_without(statement.otherwise, names))
        found += [statement] * (_defined_by(statement) not in names)
    return tuple(found)


def _move_definitions_behind(done: list[Statement], links: set[str]) -> None:
    """Behind the last statement, if nothing up to there needs them, or could learn from them."""
    end, needed = len(done), set(_names(done[-1]))
    for k in reversed(range(end - 1)[-_REACH:]):
        if any(isinstance(s, syntax.Filter) for s in syntax.statements((done[k], done[end - 1]))):
            break
        if (name := _defined_by(done[k])) in links and name not in needed:
            end -= 1
            done.insert(end, done.pop(k))
        else:
            needed.update(_names(done[k]))
