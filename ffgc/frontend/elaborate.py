"""Elaboration: running a model's statements, which turns its syntax tree into the IR.

A loop does not run pass by pass. Each statement in its body runs once for all passes, in three stages:

1. `_plan` follows the constants, branches and inner loops, and gives each statement its lanes and positions.
2. `_declare` makes the new variables on the left sides. Each is born at the position of its statement.
3. `_emit` reads the right sides. A lane sees only the variables that are born before its own position.

If that fails, the work is undone, and each half of the passes is tried in turn. A few passes run statement by
statement, as the text outside loops does. So an error is always that of the first pass at fault.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ffgc import limits
from ffgc.arrays import Array, Index, Ints, integers, widen
from ffgc.data.bindings import Bindings, blamed_on
from ffgc.errors import FFGError, InvalidValueError, Span, printable
from ffgc.frontend import builtins, syntax, values
from ffgc.frontend.builtins import Drawn, Gaussian
from ffgc.frontend.expressions import Missing, Translator
from ffgc.frontend.labels import attach_labels
from ffgc.frontend.lanes import EntangledError, Lanes
from ffgc.frontend.likelihoods import observe_likelihood
from ffgc.frontend.missing import Pruned, prune
from ffgc.frontend.parameters import ATTEMPTS, Overrides, declare_param
from ffgc.frontend.queries import Questions, as_queries
from ffgc.frontend.relations import Relations, VaryingSpreadError
from ffgc.frontend.scope import UNKNOWN, Family, Scope, as_tuples
from ffgc.frontend.syntax import Const, Define, Draw, If, InlineData, Loop, Reference, Statement, TableData
from ffgc.ir.expressions import COUNTER, Expr, constant, input_of, named
from ffgc.ir.factors import Known, indexed
from ffgc.ir.long_sums import chain_long_sums
from ffgc.ir.model import IR, Parameter, plain, positions_of

_FEW_PASSES = 3  # So few run statement by statement, once they have failed together.


def elaborate(
    program: tuple[Statement, ...],
    start: Span,
    bindings: Bindings,
    overrides: Mapping[str, object],
    given: Mapping[str, Known] | None = None,
) -> IR:
    """`overrides` replace constants and pin params. `given` replaces the values of data.

    If the provisional values of params make the model invalid, others are tried.
    """
    first = None
    for attempt in range(ATTEMPTS):
        elaborator = Elaborator(program, bindings, overrides, given, attempt)
        try:
            return chain_long_sums(elaborator.run(start))
        except InvalidValueError as error:
            if error.depends.isdisjoint(elaborator.scope.free):
                raise
            free = {name: p for name, p in elaborator.parameters.items() if not p.pinned}
            shown = ", ".join(f"{name} = {parameter.value:g}" for name, parameter in free.items())
            hint = "give the params valid bounds or starting values, as in param a in (0, 1) = 0.5"
            hint = (
                f"check the values that are set, or {hint}"
                if len(free) < len(elaborator.parameters)
                else hint
            )
            first = first or FFGError(f"{error.message}, with {shown}", error.span, hint)
            if all(parameter.start is not None for parameter in free.values()):
                break
    assert first is not None
    raise first


@dataclass
class _Planned:
    """A statement that makes variables, blocks or queries, with the lanes that run it."""

    statement: Statement
    lanes: Lanes
    owners: Ints  # Of each lane: the lane of the enclosing block that it belongs to.
    positions: Ints  # Counted from the start of that block.
    left: tuple[Reference, Ints] | None  # The variable on its left, with its indices in each lane.


class Elaborator:
    def __init__(
        self,
        program: tuple[Statement, ...],
        bindings: Bindings,
        overrides: Mapping[str, object],
        given: Mapping[str, Known] | None = None,
        attempt: int = 0,
    ) -> None:
        self.program, self.bindings, self.overrides = program, bindings, Overrides(overrides)
        self._given, self._attempt = given or {}, attempt
        self.scope = Scope()
        self.translate = Translator(self.scope)
        self.parameters: dict[str, Parameter] = {}
        self.named: dict[str, Expr] = {}
        self.data: dict[str, Known] = {}
        self._counts: set[str] = set()
        self._written = list(syntax.statements(program))
        self.overrides.check(self._written)
        self._usable = {r.name for s in self._written for r in syntax.needed(*_uses(s), indices=False)}
        self.restart()

    def restart(self) -> None:
        """Forget every block and query."""
        self.relations = Relations(self.scope, self.translate, self._usable)
        self.questions = Questions(self.scope, self.translate)
        self.position = 0  # Of the next statement.
        self._size = np.zeros(2)  # Statements run, each pass among them, and an upper estimate of the nodes.

    @np.errstate(all="ignore")
    def run(self, start: Span) -> IR:
        self.run_block(self.program, Lanes())
        everything = not any(isinstance(s, syntax.Infer | syntax.Filter) for s in self._written)
        if everything:
            self.questions.everything()
        model, pruned = self.finish(everything)
        is_for_fitting = bool(
            self.parameters and model.blocks
        )  # An autoregression with no gap has no variable.
        if not (model.variables or is_for_fitting or (model.blocks and self.questions.complete)):
            raise FFGError("the model has no variables", start, "start with one, such as x ~ N(0, 1)")
        unanswered = self.questions.unanswered({s.name for s in self._written if isinstance(s, InlineData)})
        if not (model.queries or self.questions.complete or everything):
            raise FFGError("the model reports nothing", start, "its infer and filter statements never run")
        labelled, counts = self.bindings.labelled()
        is_labelled = labelled.rows or labelled.names
        chains = attach_labels(model, self.program, labelled, counts) if is_labelled else []
        model.warnings = list(dict.fromkeys([*self.bindings.warnings, *map(printable, chains)]))
        model.warnings += pruned.warnings + unanswered
        return model

    def finish(self, with_gaps: bool = False, carried: int | None = None) -> tuple[IR, Pruned]:
        """The IR of what has run. `with_gaps` asks for every missing value that is a variable.

        In a stream, `carried` variables come from the row before.
        """
        answers = self.questions.answers()
        pruned = prune(self.scope, self.relations, answers.numbers[:, 0], carried)
        if with_gaps and pruned.gaps:
            self.questions.gaps(pruned.gaps)
            answers = self.questions.answers()
        exponentiated = frozenset(name for name, is_exp in self.questions.exponentiated.items() if is_exp)
        queries = as_queries(answers, positions_of(pruned.blocks), self.scope.lengths, exponentiated)
        queries.variables = pruned.numbers[queries.variables]
        found = pruned.variables, pruned.blocks, queries, list(self.scope.guards), self.relations.checks
        return IR(*found, self.named, self.data, self.parameters), pruned

    # Statement by statement, in a single lane.

    def run_block(self, block: tuple[Statement, ...], lanes: Lanes, inside: str = "") -> Lanes:
        """Gives the lane with any constants that the block has added."""
        for statement in block:
            lanes = lanes.changed(positions=np.array([self.position]))
            match statement:
                case If():
                    holds = self.translate.condition(statement.condition, lanes)[0]
                    branch = statement.body if holds else statement.otherwise
                    lanes = self.run_block(branch, lanes, inside or "an if")
                case Loop():
                    if lanes.steps is None:
                        check_body(statement)
                    self._loop(statement, lanes)
                case Const() if lanes.steps is not None:
                    lanes = self._local_constant(statement, lanes)
                case Const():
                    self._name(statement.name, self._constant(statement, lanes), statement.span)
                case syntax.Param() | InlineData() | TableData() if inside:
                    raise _misplaced(statement, inside)
                case syntax.Param():
                    self._param(statement)
                case InlineData() | TableData():
                    self.declare_data(statement)
                case _:
                    self._run_together((statement,), lanes, alone=True)
        return lanes

    def _name(self, name: str, value: Expr, span: Span) -> None:
        self.scope.declare(name, value, span)
        self.named[name] = value

    def _param(self, param: syntax.Param) -> None:
        value, entries = declare_param(param, self.translate, self.overrides, self._attempt)
        self._name(param.name, value, param.span)
        self.parameters |= entries
        self.scope.free |= value.depends

    def declare_data(self, statement: InlineData | TableData) -> None:
        name = statement.name
        value = np.asarray(self._given.get(name, self.read_data(statement)), float)
        self.scope.declare(name, input_of(name, value[None], name), statement.span)
        self.scope.data.add(name)
        self.data[name] = plain(value)

    def read_data(self, statement: InlineData | TableData) -> Known:
        with blamed_on(statement.span):
            return self._inline(statement) if isinstance(statement, InlineData) else self._column(statement)

    def _inline(self, statement: InlineData) -> Known:
        written = self.translate.known(statement.value, Lanes(), "data", Missing.NAN)
        self.translate.refuse_params(written, statement.value, Lanes(), "data", "declare this as a const")
        given = self.bindings.inline(statement.name)
        if given is not None and np.ndim(given) != len(written.shape):
            hint = "pass data of the kind written here"
            raise values.mismatch("exchange", written, constant(given), statement.span, hint)
        value = plain(self.scope.decide(written, statement.span)[0]) if given is None else given
        if not np.size(value):
            raise FFGError(f"the data '{statement.name}' is empty", hint="give it at least one value")
        return value

    def _column(self, statement: TableData) -> Array:
        scope, length = self.scope, statement.length
        column, origin = self.bindings.column(statement.name)
        if origin:
            scope.origins[statement.name] = origin
        self.declare_count(statement)
        named_length = length.name if isinstance(length, Reference) else None
        is_new = named_length not in scope.declared and named_length not in scope.families
        if isinstance(length, Reference) and not length.indices and is_new:
            scope.declare(length.name, named(constant(len(column)), length.name), length.span)
        expected = self.translate.size(length, Lanes(), "a length")
        if statement.name in self.bindings.unoriented:
            scope.unoriented.add(statement.name)
            if expected == 1 and column.ndim == 1 and len(column) > 1:
                column = column[None]
        if expected != len(column):
            says = f"{expected} are declared"
            if named_length in scope.declared:
                says = f"{named_length} is {expected} (line {scope.declared[named_length].line})"
            hint = "make the lengths agree, or give this one a name of its own"
            raise FFGError(f"'{statement.name}' has {len(column)} rows, but {says}", length.span, hint)
        return column

    def declare_count(self, statement: TableData) -> None:
        """Columns that share a `names J` declare J once."""
        if (count := statement.names) and count.name not in self._counts:
            self._counts.add(count.name)
            self.scope.declare(count.name, constant(self.bindings.name_count(count.name)), count.span)

    def _loop(self, loop: Loop, lanes: Lanes) -> None:
        passes, _ = self._passes(loop, lanes)
        pending = [np.arange(passes.count)] if passes.count else []
        while pending:
            chosen, size, relations, questions = pending.pop(), self._size, self.relations, self.questions
            made = relations.blocks, relations.tentative, relations.checks, relations.defined
            undo = self.scope.checkpoint(*made, questions.filtered, questions.taken, questions.inferred)
            try:
                self._run_together(loop.body, passes if len(chosen) == passes.count else passes.take(chosen))
            except (FFGError, EntangledError) as error:
                if isinstance(error, _PastLimitError):
                    raise
                undo()
                self._size = size
                if len(chosen) > _FEW_PASSES:
                    pending += [chosen[len(chosen) // 2 :], chosen[: len(chosen) // 2]]
                    continue
                for lane in chosen[:, None]:
                    self.run_pass(loop, passes.take(lane))

    def run_pass(self, loop: Loop, lane: Lanes) -> None:
        try:
            self.run_block(loop.body, lane, "a loop")
        except FFGError as error:
            if not isinstance(error, _PastLimitError):
                error.message += f" (at {loop.name} = {lane[loop.name].value.item():.0f})"
                error.args = error.message, error.span, error.hint
            raise

    # All lanes together.

    def _run_together(self, block: tuple[Statement, ...], lanes: Lanes, alone: bool = False) -> None:
        """`alone` says that this is one statement, in one lane."""
        self.scope.growing = set() if alone else _left_names(block)
        try:
            planned, counts = self._plan(block, lanes.changed(positions=np.array([self.position])))
        finally:
            self.scope.growing = set()
        starts = self.position + np.cumsum(counts) - counts
        for each in planned:
            each.lanes = each.lanes.changed(positions=each.positions + starts[each.owners])
        if not alone:
            self._declare(planned, None)
            if {name for each in planned for name in each.lanes.spans} & self.scope.families.keys():
                raise EntangledError
        for each in planned:
            self._emit(each, alone)
        self.position += int(counts.sum())

    def _plan(self, block: tuple[Statement, ...], lanes: Lanes) -> tuple[list[_Planned], Ints]:
        """The statements that `block` runs, and how many each lane runs."""
        planned: list[_Planned] = []
        counts = np.zeros(lanes.count, np.intp)

        def append(inner: tuple[list[_Planned], Ints], owners: Ints) -> None:
            """What some inner lanes run. `owners` are their lanes here, in order."""
            starts = np.cumsum(inner[1]) - inner[1]
            starts += counts[owners] - starts[np.searchsorted(owners, owners)]
            for each in inner[0]:
                each.positions, each.owners = each.positions + starts[each.owners], owners[each.owners]
            planned.extend(inner[0])
            np.add.at(counts, owners, inner[1])

        for place, statement in enumerate(block):
            rest = block[place + 1 :]
            if isinstance(statement, Const):
                found = list(self.scope.split(functools.partial(self._local_constant, statement), lanes))
                if len(found) > 1:
                    for chosen, some in found:
                        append(self._plan(rest, some), chosen)
                    break
                lanes = found[0][1]
            elif isinstance(statement, If):
                taken = self.translate.condition(statement.condition, lanes)
                # A constant that a branch sets is still there after it, so each branch runs on to the end.
                forks = any(isinstance(inner, Const) for inner in syntax.statements((statement,)))
                for branch, mask in ((statement.body, taken), (statement.otherwise, ~taken)):
                    if len(chosen := np.flatnonzero(mask)):
                        append(self._plan(branch + rest * forks, lanes.take(chosen)), chosen)
                if forks:
                    break
            elif isinstance(statement, Loop):
                unfolded = self.scope.split(functools.partial(self._passes, statement), lanes)
                for chosen, (passes, owners) in unfolded:
                    if passes.count:
                        append(self._plan(statement.body, passes), chosen[owners])
            else:
                left = self._left_variable(statement, lanes)
                planned.append(_Planned(statement, lanes, np.arange(lanes.count), counts.copy(), left))
                counts += 1
        return planned, counts

    def _constant(self, const: Const, lanes: Lanes) -> Expr:
        value = self.translate.known(self.overrides.value_of(const), lanes, "a constant", Missing.NAN)
        return named(value, const.name)

    def _local_constant(self, const: Const, lanes: Lanes) -> Lanes:
        value = self._constant(const, lanes)
        self.scope.check_new(const.name, const.span, lanes)
        self.relations.checks += [value] if value.depends else []
        return lanes.bind(const.name, value, const.span)

    def _passes(self, loop: Loop, lanes: Lanes) -> tuple[Lanes, Ints]:
        """A lane for each pass, and the lane that it comes from. The limits are checked first."""
        passes = self.translate.range(loop.bounds, lanes)
        self._size = self._size + passes.lengths.sum() * (_own_size(loop.body) + np.array([1, 0]))
        most = {"statements": limits.STATEMENTS, "nodes": limits.NODES}
        for size, (unit, limit) in zip(self._size, most.items(), strict=True):
            if size > limit:
                hint = "check its range, or split the data into shorter runs"
                message = f"this loop unrolls past the limit of {limit:,} {unit}"
                raise _PastLimitError(message, loop.bounds[0].span, hint)
        self.scope.check_new(loop.name, loop.span, lanes)
        inner, owners, value = passes.unfold(lanes)
        counter = named(value, loop.name) if value.depends else input_of(loop.name, value.value, COUNTER)
        steps = counter.value.astype(np.intp) if inner.steps is None else inner.steps
        return inner.bind(loop.name, counter, loop.span).changed(steps=steps), owners

    def _left_variable(self, statement: Statement, lanes: Lanes) -> tuple[Reference, Ints] | None:
        if not isinstance(statement, Draw | Define):
            return None
        left, right = statement.left, _right_side(statement)
        if not isinstance(left, Reference) or self.scope.is_known(left.name, lanes):
            if right is None:
                raise FFGError("a known value cannot be Flat", left.span, "Flat declares a variable")
            return None
        if isinstance(right, Drawn):
            hint = "declare it with data; a variable takes N or Flat"
            raise FFGError(f"the left side of {right.name} must be data, not a variable", left.span, hint)
        if right and any(map(syntax.is_slice, left.indices)):
            hint = f"name the slice first, as in part = {left.name}[0:2], and put that name on the left"
            raise FFGError("a slice on the left must be of data", left.span, hint)
        return left, widen(self.translate.written_index(left, lanes), lanes.count)

    def _declare(self, planned: list[_Planned], length: int | None) -> None:
        """Make the variables that the left sides name for the first time, in the order of their births.

        With no `length`, each is taken to be as long as the last of its family until its right side is read.
        """
        scope, new = self.scope, list[tuple[str, Index, Span]]()
        births, lengths = list[int](), list[int]()
        by_name: dict[str, list[tuple[Span, Ints, Ints]]] = {}  # Left sides: the span, indices and positions.
        for each in sorted(planned, key=lambda each: int(each.lanes.positions[0])):
            if each.left:
                left, index = each.left
                family = scope.families.setdefault(left.name, Family(index.shape[1], left.span))
                if index.shape[1] == family.depth:
                    by_name.setdefault(left.name, []).append((left.span, index, each.lanes.positions))
        for name, own in by_name.items():
            members, spans = scope.families[name].members, list[Span]()
            for span, index, _ in own:
                for place in as_tuples(index[(index < 0).any(axis=1)][:1]):
                    message = f"the index of {indexed(name, place)} is negative"
                    raise FFGError(message, span, "indices start at 0")
                spans += [span] * len(index)
            indices, positions = (np.concatenate([side[k] for side in own]) for k in (1, 2))
            order = np.argsort(-positions)
            earliest = dict(zip(as_tuples(indices[order]), order.tolist(), strict=True))  # The last one wins.
            for key in earliest.keys() & members.keys():
                del earliest[key]
            guess = int(scope.lengths[next(reversed(members.values()))]) if members else UNKNOWN
            new += zip(itertools.repeat(name), earliest, map(spans.__getitem__, earliest.values()))
            births += positions[list(earliest.values())].tolist()
            lengths += [guess if length is None else length] * len(earliest)
        order = np.argsort(integers(births))
        new = [new[k] for k in order.tolist()]
        first = scope.add_variables(new, integers(lengths)[order], integers(births)[order])
        for number, (name, key, _) in enumerate(new, first):
            scope.families[name].members[key] = number

    def _emit(self, each: _Planned, alone: bool) -> None:
        statement, blocks = each.statement, self.relations.blocks

        def latest_factor() -> int:
            if not alone:
                raise EntangledError
            return max((int(block.positions[-1]) for block in blocks), default=-1)

        def run(lanes: Lanes) -> None:
            if isinstance(statement, syntax.Equal):
                self.relations.equal(statement, lanes)
            elif isinstance(statement, syntax.Infer) and not self.scope.columns:
                self.questions.infer(statement, lanes)
            elif isinstance(statement, syntax.Filter):
                self.questions.filter(statement, lanes, latest_factor)
            elif isinstance(statement, Draw | Define):
                self._relate(statement, each, lanes, alone)

        list(self.scope.split(run, each.lanes))

    def _relate(self, statement: Draw | Define, each: _Planned, lanes: Lanes, alone: bool) -> None:
        relations, right, length = self.relations, _right_side(statement), 0
        if isinstance(right, Drawn):
            observe_likelihood(relations, statement.left, right, lanes)
            return
        if each.left is None:
            assert right is not None
            try:
                relations.observe(statement.left, right, lanes)
            except VaryingSpreadError:
                assert right.spread is not None
                drawn = Drawn("N", right.spread.span, {"mean": right.mean, "sd": right.spread}, right.keyword)
                observe_likelihood(relations, statement.left, drawn, lanes)
            return
        if right:
            mean, variance = relations.right_side(right, lanes)
            length = mean.length
        elif isinstance(statement, Draw) and (written := builtins.read_flat(statement)):
            length = self.translate.size(written, lanes, "the length of Flat")
            values.check_length(length, statement.distribution.span)
        if alone:
            self._declare([each], length)
        left, index = each.left[0], each.left[1][np.searchsorted(each.lanes.positions, lanes.positions)]
        targets = relations.targets(left, index, length, lanes)
        if right:
            relations.relate(left, index, targets, mean, variance, lanes)


def check_body(loop: Loop) -> None:
    """Refuse what is wrong in any pass, so that a branch that no pass takes cannot hide it."""
    for statement in syntax.statements(loop.body):
        if isinstance(statement, syntax.Param | InlineData | TableData):
            raise _misplaced(statement, "a loop")
        if isinstance(statement, Draw) and not _right_side(statement):
            builtins.read_flat(statement)
        for part in syntax.walk(*syntax.expressions(statement)):
            if isinstance(part, syntax.Apply) and part.function not in syntax.FORMS:
                builtins.find_function(part.function, len(part.operands), part.span)


class _PastLimitError(FFGError):
    """Fewer passes at a time would only take longer to reach the limit."""


def _right_side(statement: Draw | Define) -> Gaussian | Drawn | None:
    """None for Flat."""
    if isinstance(statement, Define):
        return Gaussian(statement.right, "var", None)
    if statement.distribution.name == "Flat":
        return None
    return builtins.read_likelihood(statement) or builtins.read_gaussian(statement)


def _left_names(block: tuple[Statement, ...]) -> set[str]:
    lefts = [s.left for s in syntax.statements(block) if isinstance(s, Draw | Define)]
    return {left.name for left in lefts if isinstance(left, Reference)}


def _misplaced(statement: Statement, inside: str) -> FFGError:
    what = "a param" if isinstance(statement, syntax.Param) else "data"
    hint = f"move it above the {inside.split()[1]}"
    return FFGError(f"{what} cannot be declared inside {inside}", statement.span, hint)


def _uses(statement: Statement) -> list[syntax.Expression]:
    """The expressions in which a missing value could become a variable."""
    match statement:
        case Draw() if statement.distribution.name != "Flat":
            arguments = enumerate(statement.arguments)
            return [value for place, (key, value) in arguments if key == "mean" or not (key or place)]
        case Define():
            return [statement.right]
        case syntax.Infer() | syntax.Filter():
            return syntax.expressions(statement)
    return []


def _own_size(block: tuple[Statement, ...]) -> Array:
    """The statements and nodes of one pass, without its inner loops and with the larger branch of each `if`.

    A relation has a Gaussian and a data node, and for each further term an addition, a gain and an equality.
    """
    size = np.array([len(block), 0.0])
    for statement in block:
        if isinstance(statement, If):
            size += np.maximum(_own_size(statement.body), _own_size(statement.otherwise))
        elif isinstance(statement, Draw | Define | syntax.Equal):
            pending, size[1] = syntax.expressions(statement), size[1] + 4
            while pending:
                expression = pending.pop()
                size[1] += 3 * (len(syntax.summands(expression)) - 1)
                pending += () if isinstance(expression, Reference) else syntax.parts(expression)
    return size
