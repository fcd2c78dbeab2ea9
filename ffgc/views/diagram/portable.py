"""A portable network: a frame for each node of the model, around the neurons that serve it."""

import collections

from ffgc.spiking.portable import Network, PortableBackend
from ffgc.views.diagram.canvas import GREY, NAME_SIZE, SMALL_SIZE, Canvas, text_width
from ffgc.views.portable import neuron_range, node_title, values_of
from ffgc.views.table import counted

_FILLS = {"digit": "#cfe3f5", "coincidence": "#fbe3c4", "clock": "#eceef1"}
_SPIKES = "#0060a8"
_BOX, _GAP, _PAD, _TITLE, _ACROSS, _LANE = 40, 10, 10, 24, 3, 9
_MOST_NODES = 24


def paint_portable(canvas: Canvas, backend: PortableBackend) -> list[str]:
    """Returns the lines for the foot of the picture."""
    network = backend.neurons
    nodes = list(network.nodes().items())
    drawn = nodes[:_MOST_NODES]
    width = max(text_width(role.what, SMALL_SIZE) for role in network.roles) + 2 * _PAD
    width = max(width, text_width("neurons 10,000–10,000", SMALL_SIZE) + 2 * _PAD)
    frame = max(
        _ACROSS * (width + _GAP) - _GAP, *(text_width(node_title(n), NAME_SIZE) + 190 for n, _ in drawn)
    )
    frame, top, extents = frame + 2 * _PAD, 0.0, []
    for number, (node, neurons) in enumerate(drawn):
        values = values_of(network, neurons)
        height = _TITLE + -(-len(values) // _ACROSS) * (_BOX + _GAP)
        canvas.box(
            f"node{number}", (frame / 2, top + height / 2), (frame, height), style="rounded", color="#b4bac2"
        )
        canvas.text((_PAD, top + 12), node_title(node), NAME_SIZE, start=True)
        size = f"{counted(len(neurons), 'neuron')}: {neuron_range(neurons)}"
        canvas.text((frame - _PAD - text_width(size, SMALL_SIZE) / 2, top + 12), size, colour=GREY)
        for place, (what, members) in enumerate(values.items()):
            row, column = divmod(place, _ACROSS)
            at = (_PAD + column * (width + _GAP) + width / 2, top + _TITLE + row * (_BOX + _GAP) + _BOX / 2)
            steps = neuron_range(
                sorted({network.roles[k].step for k in members if network.roles[k].job != "memory"})
            )
            label = f"{what}\nneurons {neuron_range(members)}\nstep{'s' * ('–' in steps)} {steps}"
            fill = _FILLS.get(network.roles[members[0]].job, "#f8d7d7")
            canvas.box(
                f"value{number}_{place}", at, (width, _BOX), label, style="rounded,filled", fillcolor=fill
            )
        extents.append((top, top + height))
        top += height + _GAP
    _arrows(canvas, network, extents, frame)
    return [
        f"portable circuits with {backend.options.gains} gains: {network.size:,} neurons, "
        f"{len(network.weights):,} synapses, {network.steps} steps a row"
        + f"; {len(drawn)} of {len(nodes)} nodes are drawn"
        * (len(drawn) < len(nodes)),
        "Blue boxes give a value's digits, orange ones multiply, and red ones only report a fault.",
        "Arrows on the right carry spikes within a row; those on the left carry them to the next row.",
        "The clock reaches every node. Sums, known gains and added noise are in the synapses.",
    ]


def _arrows(canvas: Canvas, network: Network, extents: list[tuple[float, float]], frame: float) -> None:
    """One trunk for each sending node, with a branch to each node that it reaches."""
    place = {node: number for number, node in enumerate(network.nodes())}
    links: dict[tuple[bool, int], set[int]] = collections.defaultdict(set)
    for source, target in zip(network.sources.tolist(), network.targets.tolist(), strict=True):
        sender, receiver = network.roles[source], network.roles[target]
        ends = place[sender.node], place[receiver.node]
        back = sender.step >= receiver.step
        skipped = sender.node.kind == "clock" or (back and sender.node.kind not in ("belief", "prediction"))
        if ends[0] != ends[1] and max(ends) < len(extents) and not skipped:
            links[back, ends[0]].add(ends[1])
    lanes, ports = collections.Counter[bool](), collections.Counter[tuple[bool, int]]()

    def port(back: bool, node: int) -> float:
        ports[back, node] += 1
        top, bottom = extents[node]
        return top + 10 + (9 * ports[back, node]) % (bottom - top - 20)

    for (back, sender_place), receivers in sorted(links.items()):
        lanes[back] += 1
        edge = 0 if back else frame
        lane, start = edge + (-1 if back else 1) * (12 + _LANE * lanes[back]), port(back, sender_place)
        for end in [port(back, node) for node in sorted(receivers)]:
            canvas.line([(edge, start), (lane, start), (lane, end), (edge, end)], color=_SPIKES)
