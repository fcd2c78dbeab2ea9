"""The exact schedule: the messages that the queries need, on the graph made a forest."""

from ffgc.graph.forney import OPEN, Graph
from ffgc.graph.tree import build_forest
from ffgc.schedule.ops import FLAT, Op, Phase, Schedule, StepWriter, needed
from ffgc.schedule.walker import Walker


def schedule_tree(graph: Graph) -> Schedule:
    forest = build_forest(graph)
    graph, queries = forest.graph, graph.model.queries
    writer = StepWriter()
    walker = Walker(graph, writer)
    end = walker.time
    walker.time = min(query.time for query in queries)
    # Queries are answered in time order. A factor that enters makes stale only what lies beyond it.
    waiting = [n for n, node in enumerate(graph.nodes) if node.factor >= walker.time and not node.inserted]
    waiting.sort(key=lambda n: -graph.nodes[n].factor)

    def advance(time: int) -> None:
        while waiting and graph.nodes[waiting[-1]].factor < time:
            walker.forget_beyond(waiting.pop())
        walker.time = time

    answers = [FLAT] * len(queries)
    for number in sorted(range(len(queries)), key=lambda number: queries[number].time):
        advance(queries[number].time)
        port, projection = forest.taps[number]
        belief = FLAT if port == OPEN else walker.belief(port)
        answers[number] = (
            writer.write(Op.PROJECT, belief, FLAT, projection) if belief and projection != OPEN else belief
        )
    steps = needed(writer.steps, answers)
    advance(end)
    evidence = writer.take([slot for root in forest.roots for slot in walker.integrals(root)])
    return Schedule("tree", graph, [Phase(steps)], answers, writer.slots, evidence, forest.clusters)
