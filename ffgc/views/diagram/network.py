"""Diagrams of the compiled network, one for each spiking back end."""

import collections
import functools

import numpy as np

from ffgc.driver.population import PopulationBackend
from ffgc.driver.portable import PortableBackend, neuron_range, node_title, values_of
from ffgc.spiking import KERNEL_GROUP, Circuit, Design, measure_cost
from ffgc.spiking.portable import Network
from ffgc.text import counted
from ffgc.views.diagram.canvas import GREY, NAME_SIZE, SMALL_SIZE, Canvas, Point, text_width

Style = dict[str, str]  # Graphviz attributes.
_NEURONS = {"style": "rounded,filled", "fillcolor": "#cfe3f5"}
_BRIDGE = {"style": "filled", "fillcolor": "#eceef1"}
_OUTLINE = {"style": "rounded", "color": "#b4bac2"}
_SPIKES = {"color": "#0060a8", "penwidth": "1.6"}
_NUMBERS = {"color": GREY}
# The middle and the width of each column.
_REGISTERS, _ENCODER, _INPUT, _OUTPUT, _DECODER = (0, 84), (150, 96), (305, 130), (565, 130), (715, 76)
_FRAME, _RETURN = (435, 700), 805
_ROW, _BOX, _APART = 160, 38, 26
_LIKELIHOODS = (
    "For a likelihood, the first input fires the incoming message and the second fires the likelihood.",
    "The decoder divides the incoming message out of their product.",
)
# The portable network.
_FILLS = {"digit": "#cfe3f5", "coincidence": "#fbe3c4", "clock": "#eceef1"}
_VALUE, _GAP, _PAD, _TITLE, _ACROSS, _LANE = 40, 10, 10, 24, 3, 9
_MOST_NODES = 24


@functools.singledispatch
def paint_network(backend: object, canvas: Canvas) -> list[str]:
    """Draw a spiking back end's network, and return the lines for the foot of the picture."""
    raise NotImplementedError


@paint_network.register
def _paint_populations(backend: PopulationBackend, canvas: Canvas) -> list[str]:
    """One row for each kind of circuit, between its bridges."""
    design = backend.design
    shape, cost = design.shape, measure_cost(design)
    messages = np.bincount(design.program.kinds, minlength=len(Circuit)).tolist()
    relay, matched = 2 * _ROW - 44, len(design.program.tunings)
    held = f"registers\n\n{len(design.program.means):,} means\nand variances"
    canvas.box("registers", (0, relay / 2 - 20), (_REGISTERS[1], relay + 96), held, **_BRIDGE)
    for kind, y, symbol in ((Circuit.EQUALITY, 0, "="), (Circuit.ADDITION, _ROW, "+")):
        name = kind.name.lower()
        about = cost.kinds[name]
        canvas.box(f"{name}_frame", (_FRAME[0], y - 12), (_FRAME[1], 140), **_OUTLINE)
        circuits, work = counted(about.circuits, f"{name} circuit"), counted(about.messages, "message")
        if matched and kind is Circuit.EQUALITY:
            work += f", {matched:,} from likelihoods"
        title = f"{symbol}  {circuits} for {work}"
        canvas.text((_ENCODER[0] - _ENCODER[1] / 2, y - 66), title, NAME_SIZE, start=True)
        neurons, synapses = about.neurons // about.circuits, about.synapses // about.circuits
        sizes = f"each has {neurons:,} neurons, {synapses:,} synapses"
        canvas.text((_right(_DECODER) - text_width(sizes, SMALL_SIZE) / 2, y - 66), sizes, colour=GREY)
        encoder = "encoder bridge\n\nrelabels (×)\nand sets rates"
        _box(canvas, f"{name}_encoder", _ENCODER, y, encoder, _BRIDGE, 90)
        _box(canvas, f"{name}_decoder", _DECODER, y, "decoder\nbridge", _BRIDGE)
        _join(canvas, _REGISTERS, _ENCODER, y, _NUMBERS)
        _join(canvas, _OUTPUT, _DECODER, y, _SPIKES)
        canvas.line([(_right(_DECODER), y), (_RETURN, y)], color=GREY)
    _equality(canvas, design)
    _addition(canvas, design)

    relays = f"{counted(shape.relays, 'relay')} for {counted(messages[Circuit.RELAY], 'message')}; no neurons"
    _box(canvas, "relays", (_FRAME[0], 260), relay, relays, _BRIDGE, 26)
    _join(canvas, _REGISTERS, (_FRAME[0], 260), relay, _NUMBERS)
    canvas.line([(_FRAME[0] + 130, relay), (_RETURN, relay)], color=GREY)
    back: list[Point] = [(_RETURN, 0), (_RETURN, relay + 50), (0, relay + 50), (0, relay + 28)]
    canvas.line(back, color=GREY)
    canvas.text((_FRAME[0], relay + 41), "each result is stored when its window ends", colour=GREY)
    return [
        f"{shape.preset} circuits, {design.options.layout} layout: {cost.neurons:,} neurons, "
        f"{cost.synapses:,} synapses, {counted(cost.windows, 'window')} of {design.options.window:g} s",
        "Blue boxes are spiking neurons and blue arrows carry spikes; grey ones hold and carry numbers.",
        *(_LIKELIHOODS if matched else ()),
    ]


def _equality(canvas: Canvas, design: Design) -> None:
    size = design.shape.population
    for name, y in (("first", -_APART), ("second", _APART)):
        _box(canvas, f"equality_{name}", _INPUT, y, f"{name} input\n{size:,} neurons", _NEURONS)
        _join(canvas, _ENCODER, _INPUT, y, _NUMBERS)
        _join(canvas, _INPUT, _OUTPUT, y, _SPIKES, f"{size:,} learned synapses")
    _box(canvas, "coincidence", _OUTPUT, 0, f"coincidence\n{size:,} LIF neurons", _NEURONS, 90)


def _addition(canvas: Canvas, design: Design) -> None:
    shape, upper, lower = design.shape, _ROW - _APART, _ROW + _APART + 10
    neurons, synapses = (
        {name: size // shape.additions for name, size in sizes.items()}
        for sizes in (shape.populations, shape.synapses)
    )
    _box(canvas, "addition_input", _INPUT, upper, f"one input\n{shape.addition_inputs:,} neurons", _NEURONS)
    _join(canvas, _ENCODER, _INPUT, upper, _NUMBERS)
    _box(canvas, "pooling", _OUTPUT, _ROW, f"pooling\n{neurons['pooling']:,} neurons", _NEURONS, 90)
    middle = (_INPUT[0] + _OUTPUT[0]) / 2
    kernel, sets = (middle, 92), "weights"
    if shape.built_kernel:
        label, sets = f"kernel\n{neurons['kernel']:,} LIF\nin groups of {KERNEL_GROUP}", "thresholds"
        _box(canvas, "kernel", kernel, upper, label, _NEURONS, 46)
    else:
        label = f"kernel\n{synapses['kernel_synapses']:,} synapses"
        _box(canvas, "kernel", kernel, upper, label, {"color": _SPIKES["color"]}, 46)
    _join(canvas, _INPUT, kernel, upper, _SPIKES)
    _join(canvas, kernel, _OUTPUT, upper, _SPIKES)
    start = _right(_ENCODER)
    canvas.line([(start, lower), (middle, lower), (middle, upper + 23)], color=GREY)
    canvas.text(((start + middle) / 2, lower - 9), f"the other input sets the {sets}", colour=GREY)


def _right(column: Point) -> float:
    return column[0] + column[1] / 2


def _box(
    canvas: Canvas, name: str, column: Point, y: float, label: str, style: Style, height: float = _BOX
) -> None:
    canvas.box(name, (column[0], y), (column[1], height), label, **style)


def _join(canvas: Canvas, left: Point, right: Point, y: float, style: Style, label: str = "") -> None:
    start, end = _right(left), right[0] - right[1] / 2
    canvas.line([(start, y), (end, y)], None, True, **style)
    if label:
        canvas.text(((start + end) / 2 - 2, y - 10), label, colour=GREY)


@paint_network.register
def _paint_portable(backend: PortableBackend, canvas: Canvas) -> list[str]:
    """A frame for each node of the model, around the neurons that serve it."""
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
        height = _TITLE + -(-len(values) // _ACROSS) * (_VALUE + _GAP)
        canvas.box(f"node{number}", (frame / 2, top + height / 2), (frame, height), **_OUTLINE)
        canvas.text((_PAD, top + 12), node_title(node), NAME_SIZE, start=True)
        size = f"{counted(len(neurons), 'neuron')}: {neuron_range(neurons)}"
        canvas.text((frame - _PAD - text_width(size, SMALL_SIZE) / 2, top + 12), size, colour=GREY)
        for place, (what, members) in enumerate(values.items()):
            row, column = divmod(place, _ACROSS)
            x = _PAD + column * (width + _GAP) + width / 2
            y = top + _TITLE + row * (_VALUE + _GAP) + _VALUE / 2
            roles = [network.roles[neuron] for neuron in members]
            steps = neuron_range(sorted({role.step for role in roles if role.job != "memory"}))
            label = f"{what}\nneurons {neuron_range(members)}\nstep{'s' * ('–' in steps)} {steps}"
            style = _NEURONS | {"fillcolor": _FILLS.get(roles[0].job, "#f8d7d7")}
            canvas.box(f"value{number}_{place}", (x, y), (width, _VALUE), label, **style)
        extents.append((top, top + height))
        top += height + _GAP
    _arrows(canvas, network, extents, frame)
    cut = f"; {len(drawn)} of {len(nodes)} nodes are drawn" if len(drawn) < len(nodes) else ""
    return [
        f"portable circuits with {backend.options.gains} gains: {network.size:,} neurons, "
        f"{len(network.weights):,} synapses, {network.steps} steps a row{cut}",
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
            canvas.line([(edge, start), (lane, start), (lane, end), (edge, end)], color=_SPIKES["color"])
