"""What each `param` helps to set, and the places where none may stand."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from ffgc.errors import FFGError
from ffgc.frontend import distributions, syntax
from ffgc.frontend.syntax import Apply, Chain, Comprehension, Const, Expression, Reference, Statement

_SIZED = ("eye", "zeros", "ones")
_SHAPE_HINT = "the graph must have the same shape for every value of a param; use a const here"


def roles_in_mean(mean: Expression, is_known: Callable[[str], bool]) -> Iterator[tuple[str, str]]:
    """The names in a mean, each with "gain" if it multiplies a variable, or else "offset"."""
    if isinstance(mean, Reference) or not _has_variables(mean, is_known):
        yield from ((reference.name, "offset") for reference in syntax.needed(mean))
    elif isinstance(mean, Comprehension):
        yield from roles_in_mean(mean.element, lambda name: name == mean.name or is_known(name))
    else:
        product = isinstance(mean, Chain) and len(syntax.summands(mean)) == 1
        for part in syntax.parts(mean):
            if product and not _has_variables(part, is_known):
                yield from ((reference.name, "gain") for reference in syntax.needed(part))
            else:
                yield from roles_in_mean(part, is_known)


def _has_variables(expression: Expression, is_known: Callable[[str], bool]) -> bool:
    if isinstance(expression, Reference):
        return not is_known(expression.name)
    if isinstance(expression, Apply) and expression.function == "len":
        return False
    counter = expression.name if isinstance(expression, Comprehension) else None
    known = (lambda name: name == counter or is_known(name)) if counter else is_known
    return any(_has_variables(part, known) for part in syntax.parts(expression))


class Roles:
    """Reads a program in order, and follows each param through the constants that are made from it."""

    def __init__(self, program: tuple[Statement, ...], value_of: Callable[[Const], Expression]) -> None:
        self.found: dict[str, set[str]] = defaultdict(set)
        self._value_of = value_of
        self._sources: dict[str, set[str]] = {
            "pi": set()
        }  # Of each known name, the params that it follows from.
        self._data: set[str] = set()
        self._block(program)

    def _block(self, block: tuple[Statement, ...]) -> None:
        for statement in block:
            written = (
                [self._value_of(statement)] if isinstance(statement, Const) else syntax.expressions(statement)
            )
            for expression in written:
                self._check_within(expression)
            self._statement(statement, written)

    def _statement(self, statement: Statement, written: list[Expression]) -> None:
        match statement:
            case Const():
                self._sources.setdefault(statement.name, set()).update(self._params(*written))
                if self._data & {reference.name for reference in syntax.needed(*written)}:
                    self._data.add(statement.name)
            case syntax.Param():
                self._refuse(written, "the bounds or the start of a param", "use numbers and constants")
                self._sources[statement.name] = {statement.name}
            case syntax.InlineData() | syntax.TableData():
                inline = isinstance(statement, syntax.InlineData)
                self._refuse(written, *(("data", "declare this as a const") if inline else ("a length",)))
                counts = (
                    [] if isinstance(statement, syntax.InlineData) else [statement.length, statement.names]
                )
                for name in [statement.name, *(c.name for c in counts if isinstance(c, Reference))]:
                    self._sources.setdefault(name, set())
                self._data.add(statement.name)
            case syntax.Loop():
                self._refuse(written, "a range")
                outer, data = dict(self._sources), set(self._data)
                self._sources[statement.name] = set()
                self._block(statement.body)
                self._sources, self._data = outer, data
            case syntax.If():
                self._refuse(written, "the condition of an if")
                self._block((*statement.body, *statement.otherwise))
            case syntax.Draw() if statement.distribution.name == "Flat":
                self._refuse(written[1:], "a length")
            case syntax.Draw():
                mean, keyword, spread = distributions.read_gaussian(statement)
                self._relation(statement.left, mean)
                for name in self._params(spread):
                    self.found[name].add("variance" if keyword == "var" else keyword)
            case syntax.Define():
                self._relation(statement.left, statement.right)
            case syntax.Equal():
                for operand in written:
                    self._mean(operand)

    def _relation(self, left: Expression, mean: Expression) -> None:
        """The evidence is the density of the left side, so a param there may only shift the data."""
        terms = [term for _, term in syntax.summands(left)]
        observed = [term for term in terms if self._data & {r.name for r in syntax.needed(term)}]
        if observed and all(self._params(term) for term in observed):
            hint = "the fit would rescale the data to suit itself; move the param to the right side"
            self._refuse(observed, "the scale of an observation", hint)
        self._mean(left)
        self._mean(mean)

    def _mean(self, mean: Expression) -> None:
        for name, role in roles_in_mean(mean, self._sources.__contains__):
            for source in self._sources.get(name, ()):
                self.found[source].add(role)

    def _check_within(self, expression: Expression) -> None:
        match expression:
            case Reference():
                self._refuse(list(expression.indices), "an index")
            case Apply(function=".[]"):
                self._refuse(list(expression.operands[1:]), "an index")
            case Apply() if expression.function in _SIZED:
                self._refuse(list(expression.operands), "a length")
            case Comprehension():
                self._refuse(list(expression.bounds), "a range")
                self._refuse([expression.condition] if expression.condition else [], "the condition of an if")
        for part in syntax.parts(expression):
            self._check_within(part)

    def _params(self, *expressions: Expression) -> set[str]:
        return {name for r in syntax.needed(*expressions) for name in self._sources.get(r.name, ())}

    def _refuse(self, expressions: list[Expression], place: str, hint: str = _SHAPE_HINT) -> None:
        for reference in syntax.needed(*expressions):
            for name in sorted(self._sources.get(reference.name, ())):
                through = "" if name == reference.name else f", as it does through '{reference.name}'"
                raise FFGError(f"{place} cannot depend on the param '{name}'{through}", reference.span, hint)
