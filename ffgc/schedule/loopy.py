"""Loopy belief propagation: one forward pass over the statements, or passes repeated to convergence."""

from collections.abc import Callable

from ffgc.graph.forney import Graph
from ffgc.graph.junction_tree import find_parts
from ffgc.schedule.ops import FLAT, Op, Phase, Schedule, StepWriter
from ffgc.schedule.tree import UNKNOWN, Walker

# Under `loopy` each filter statement needs an iteration of its own. Past this many factors in all,
# beyond three times the model's, they are answered by one forward pass instead.
_FILTER_FACTORS = 2000

Messages = dict[int, int]  # For each port of a statement, the slot of the message that it sends.
Beliefs = dict[int, int]  # For each variable, the slot of its belief.


class _Passes:
    """Updates one statement at a time, from its variables' beliefs without its own messages (the cavity)."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.writer = StepWriter()
        self.ports: list[list[int]] = [[] for _ in graph.model.factors]
        peers = graph.peers.copy()
        for uses in graph.uses:
            for port in uses:  # Cut the statements apart: each port faces a stub that we fill.
                self.ports[graph.nodes[port // 3].factor].append(port)
                peers[port] = len(peers)
                peers.append(port)
        self.walker = Walker(graph, self.writer, peers)

    def run(
        self,
        order: range,
        messages: Messages,
        start: Beliefs | None = None,
        after: Callable[[int, Beliefs], None] | None = None,
    ) -> Beliefs:
        """One pass, which replaces `messages`. Products before and after a port stand in for a division."""
        graph, product, walker = self.graph, self.writer.product, self.walker
        later: Messages = {}
        running: Beliefs = {}
        for number in reversed(order):
            for port in reversed(self.ports[number]):
                later[port] = running.get(graph.carries[port], FLAT)
                running[graph.carries[port]] = product(later[port], messages.get(port, FLAT), port)
        beliefs = dict(start or {})
        for number in order:
            own = range(3 * graph.starts[number], 3 * graph.starts[number + 1])
            walker.sent[own.start : own.stop] = [UNKNOWN] * len(own)
            earlier: Beliefs = {}  # Differs from `beliefs` only if a statement names a variable twice.
            for port in self.ports[number]:
                variable = graph.carries[port]
                before = earlier.get(variable, beliefs.get(variable, FLAT))
                walker.sent[walker.peers[port]] = product(before, later[port], port)
                earlier[variable] = product(before, messages.get(port, FLAT), port)
            for port in self.ports[number]:
                new, old = walker.message(port), messages.get(port, FLAT)
                damped = new and old and len(self.ports[number]) > 1
                messages[port] = self.writer.write(Op.DAMP, new, old, port) if damped else new
                variable = graph.carries[port]
                beliefs[variable] = product(beliefs.get(variable, FLAT), messages[port], port)
            if after:
                after(number + 1, beliefs)
        return beliefs

    def sweep(self, asked: dict[int, list[int]], answers: list[int]) -> Phase:
        queries = self.graph.model.queries

        def answer(time: int, beliefs: Beliefs) -> None:
            for number in asked.get(time, ()):
                answers[number] = beliefs.get(queries[number].variable, FLAT)

        self.run(range(len(self.ports)), {}, after=answer)
        return Phase(self.writer.take(answers))

    def iterate(self, time: int, looped: set[int]) -> Phase:
        graph, writer, order = self.graph, self.writer, range(time)
        messages: Messages = {}
        beliefs = self.run(order, messages)
        # Flat priors around a loop would pass flat messages for ever, so the first cycle gets guesses.
        guessed = [variable for variable in beliefs if variable in looped]
        guesses = {v: writer.write(Op.GUESS, beliefs[v], FLAT, graph.uses[v][0]) for v in guessed}
        kept = {port: writer.reserve() for port in messages}
        kept_guesses = {variable: writer.reserve() for variable in guessed}

        def keep(latest_guesses: Beliefs) -> list[int]:
            copies = [(kept[port], slot, port) for port, slot in messages.items()]
            copies += [(kept_guesses[v], latest_guesses.get(v, FLAT), graph.uses[v][0]) for v in guessed]
            writer.steps += [(Op.COPY, out, slot, FLAT, port) for out, slot, port in copies]
            return [out for out, _, _ in copies]

        steps = writer.take(keep(guesses))
        messages.update(kept)
        self.run(order[::-1], messages, kept_guesses)
        beliefs = self.run(order, messages)
        return Phase(steps, writer.take([*keep({}), *beliefs.values()]), beliefs)


def _queries_by_time(graph: Graph) -> dict[int, list[int]]:
    asked: dict[int, list[int]] = {}
    for number, query in enumerate(graph.model.queries):
        asked.setdefault(query.time, []).append(number)
    return asked


def schedule_sweep(graph: Graph) -> Schedule:
    passes, answers = _Passes(graph), [FLAT] * len(graph.model.queries)
    phase = passes.sweep(_queries_by_time(graph), answers)
    return Schedule("sweep", graph, [phase], answers, passes.writer.slots)


def schedule_loopy(graph: Graph) -> Schedule:
    model = graph.model
    passes, answers = _Passes(graph), [FLAT] * len(model.queries)
    asked, end = _queries_by_time(graph), len(model.factors)
    phases, warnings = [], []
    if sum(asked) > 3 * end + _FILTER_FACTORS:
        phases.append(passes.sweep({time: asked.pop(time) for time in list(asked) if time < end}, answers))
        why = "too many filter statements to iterate for each"
        warnings.append(f"{why}: their answers come from one forward pass")
    loops = [part for part in find_parts(model) if part.closing is not None]
    looped = {v for part in loops for number in part.factors for v in model.factors[number].variables()}
    for time in sorted(asked):
        phases.append(passes.iterate(time, looped))
        for number in asked[time]:
            answers[number] = phases[-1].watched.get(model.queries[number].variable, FLAT)
    return Schedule("loopy", graph, phases, answers, passes.writer.slots, warnings=warnings)
