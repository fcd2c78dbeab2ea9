"""The values that `--set` gives to constants and params."""

from collections.abc import Mapping

from ffgc.data.arrays import from_python
from ffgc.errors import FFGError, Span, nearest
from ffgc.frontend import syntax
from ffgc.frontend.parsing.parser import parse_source
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.syntax import Const, Expression, Param, Statement


class Overrides:
    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = given
        self._read: dict[str, Expression] = {}

    def check(self, written: list[Statement]) -> None:
        names = {statement.name for statement in written if isinstance(statement, Const | Param)}
        for name in sorted(self._given.keys() - names):
            guess = nearest(name, names)
            hint = f"did you mean '{guess}'?" if guess else f"declare it: const {name} = …"
            kinds = "const or param" if any(isinstance(s, Param) for s in written) else "const"
            raise FFGError(f"the model has no {kinds} named '{name}' to set", hint=hint)

    def value_of(self, const: Const) -> Expression:
        return self.given(const.name, const.span) or const.value

    def given(self, name: str, span: Span) -> Expression | None:
        if name in self._given and name not in self._read:
            self._read[name] = _expression(name, self._given[name], span)
        return self._read.get(name)


def _expression(name: str, given: object, span: Span) -> Expression:
    if not isinstance(given, str):
        value = from_python(given, name)
        return syntax.Numbers(span, value) if value.ndim else syntax.Number(span, float(value))
    match parse_source(Source(f"{name} = {given}", "--set")):
        case (syntax.Define(right=expression),):
            return expression
    raise FFGError(f"the value set for '{name}' is not one expression", hint="write NAME=1.5")
