"""The text beside nodes and wires: values, and each message as a small arrow with its number or value."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.planning import Plan
from ffgc.errors import Span
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.graph.forney import OPEN, Graph, Kind, Node
from ffgc.inference.messages.floats import FloatMessage, moments
from ffgc.ir.factors import Factor, Known, Unrolled, indexed
from ffgc.ir.formulas import Traced
from ffgc.ir.model import IR
from ffgc.schedule.ops import FLAT, Op, Schedule
from ffgc.views.diagram.canvas import SMALL_SIZE, Canvas, Point, text_height, text_width
from ffgc.views.diagram.sketch import Note

_LISTED = 4  # Components of a vector.
_SENDING = {Op.DATA, Op.ADD_NOISE, Op.SUM, Op.DIFFERENCE, Op.FORWARD, Op.BACKWARD, Op.PROJECT}
_FORWARD, _BACKWARD = "#0060a8", "#c8480a"
_LENGTH, _UPRIGHT_WIDTH, _PADDING = 15.0, 6.0, 4.0
_WORDS = {"*": "product", "@": "product", "/": "quotient", "^": "power"}  # A bare sign would look linear.
_MOST_NAMES, _LONGEST_FORMULA = 3, 28
_INPUT = "·"  # In a likelihood's parameter, what its edge brings.
# For each operator, its sign and how tightly it binds. A name or a call binds tighter than all.
_OPERATORS = {"+": (" + ", 1), "-": (" − ", 1), "*": (" × ", 2), "/": (" / ", 2), "^": ("^", 3)}
_TIGHTEST = 4
_ROUNDING = 1e-5


def number(value: float, digits: int = 5) -> str:
    if math.isnan(value):
        return "flat"
    plain = 10**digits > abs(value) or abs(value) >= 1e6
    mantissa, _, exponent = format(value + 0.0, f".{digits}g" if plain else ".0f").partition("e")
    return (mantissa + (f"e{int(exponent)}" if exponent else "")).replace("-", "−")


def title(factor: Factor, kind: Kind) -> str:
    """What stands in the box of a factor's function or likelihood."""
    if kind is Kind.LIKELIHOOD:
        assert factor.likelihood is not None
        return factor.likelihood.name
    names = list(dict.fromkeys(_WORDS.get(name, name) for name in (factor.function or "f").split(", ")))
    return ", ".join(names if len(names) <= _MOST_NAMES else [*names[: _MOST_NAMES - 1], "…"])


class DataNames:
    """The names of data that stand whole in a statement, as a gain, an offset or a covariance."""

    def __init__(self, model: IR) -> None:
        self._data = {name: np.asarray(value) for name, value in model.data.items() if np.ndim(value)}
        self._used: dict[tuple[Span, Kind], set[str]] = defaultdict(set)
        for block in model.blocks:
            parts = [(Kind.GAIN, term.gain) for term in block.terms]
            for kind, part in [*parts, (Kind.DATA, block.offset), (Kind.GAUSSIAN, block.variance)]:
                self._used[block.span, kind] |= self._data.keys() & part.depends if part else set()

    def of(self, about: Node, factor: Factor) -> str | None:
        """An observation with gaps uses only some rows."""
        for name in () if about.observed else sorted(self._used[factor.span, about.kind]):
            whole = self._data[name]
            if _is_alike(whole, about.value) and (whole.size > 1 or whole.ndim > 1):
                return name
            if factor.kept and len(whole) > max(factor.kept):
                rows = whole[list(factor.kept)]
                is_square = about.kind is Kind.GAUSSIAN and whole.shape == (len(whole),) * 2
                if _is_alike(rows[:, list(factor.kept)] if is_square else rows, about.value):
                    return f"part of {name}"
        return None


def _is_alike(array: Array, value: Known) -> bool:
    """But for the rounding that is mended in a covariance."""
    if np.squeeze(array).shape != np.squeeze(value).shape:
        return False
    return bool(np.abs(np.squeeze(array) - np.squeeze(value)).max() <= _ROUNDING * np.abs(array).max())


def caption(graph: Graph, node: int, names: DataNames) -> str:
    """What stands beside a node: its value, variance, gain or parameters."""
    about, model = graph.nodes[node], graph.model
    if about.value is None or about.kind is Kind.FUNCTION:
        return ""
    if about.kind is Kind.LIKELIHOOD:
        return _parameters(model.factors[about.factor])
    value = names.of(about, model.factors[about.factor]) or _known(about.value, model)
    if about.kind is Kind.GAUSSIAN:
        return f"{'σ²' if about.size == 1 else 'Σ'} = {value}"
    name = model.factors[about.factor].observed_as
    return f"{indexed(*name)}\n{value}" if about.observed and name else value


def belief(moments: Moments) -> str:
    mean, variance = moments
    if np.isnan(mean).all():
        return "flat" if np.ndim(mean) == 0 else "partly flat"
    if np.ndim(mean) == 0:
        return f"N({number(float(mean), 4)}, {number(float(variance), 4)})"
    variances = np.diag(variance)
    # Rounding leaves a zero mean at about 1e-16 of its deviation, and the digits differ between machines.
    means = np.where(np.abs(mean) < 1e-9 * np.sqrt(variances), 0.0, mean)
    return f"m = {_vector(means, 3)}\nσ² = {_vector(variances, 3)}"


def _parameters(factor: Factor) -> str:
    """A line for each parameter of a likelihood, but for a default and for a mean that is just the input."""
    assert factor.likelihood is not None
    unsaid = {name: number(value) for name, value in factor.likelihood.family.defaults.items()}
    unsaid["mean"] = _INPUT
    texts = {name: _formula(traced, factor.lane) for name, traced in factor.likelihood.parameters.items()}
    return "\n".join(f"{name} = {text}" for name, text in texts.items() if text != unsaid.get(name))


def _formula(traced: Traced, lane: int) -> str:
    """A function of one number as it might be written. A long one is cut short."""
    written: list[tuple[str, int]] = []  # Each with how tightly it binds.

    def operand(place: int, least: int) -> str:
        text, binding = written[place]
        return text if binding >= least else f"({text})"

    for operation, operands, settings in traced.formula.instructions:
        binding = _TIGHTEST
        if operation == "argument":
            text = _INPUT
        elif operation == "known":
            values = traced.knowns[settings[0]].value
            value = values[lane if len(values) > 1 else 0]
            text = _vector(value, 4) if value.ndim else number(float(value))
            binding = 2 if text.startswith("−") else binding
        elif operation == "negative":
            text, binding = f"−{operand(operands[0], 2)}", 2
        elif operation in _OPERATORS:
            sign, binding = _OPERATORS[operation]
            left = operand(operands[0], binding + (operation == "^"))
            text = left + sign + operand(operands[1], binding + (operation not in "+*"))
        else:
            text = f"{operation}({', '.join(written[place][0] for place in operands)})"
        written.append((text[: _LONGEST_FORMULA + 1], binding))
    text = written[traced.formula.output][0]
    return text if len(text) <= _LONGEST_FORMULA else f"{text[:-2]}…"


def _known(value: Known, model: Unrolled) -> str:
    if isinstance(value, float):
        return number(value)
    if value.ndim == 1:
        return _vector(value, 4)
    for name, constant in model.constants.items():
        if np.array_equal(constant, value):
            return name
    rows, columns = value.shape
    if rows == columns and np.array_equal(value, value[0, 0] * np.eye(rows)):
        return "I" if value[0, 0] == 1 else f"{number(value[0, 0])} I"
    if rows == columns and np.array_equal(value, np.diag(np.diag(value))):
        return f"diag{_vector(np.diag(value), 4)}"
    return _vector(value[0], 4) if rows == 1 else f"{rows}×{columns} matrix"


def _vector(values: Known, digits: int) -> str:
    parts = [number(value, digits) for value in np.ravel(values)[: _LISTED + 1].tolist()]
    return f"[{', '.join(parts if len(parts) <= _LISTED else [*parts[: _LISTED - 1], '…'])}]"


class Messages:
    """Which of a schedule's messages leave by each port, and what to write beside them."""

    def __init__(self, plan: Plan, numbers: bool, values: bool) -> None:
        self.written = 0
        self._graph = plan.schedule.graph
        self._sent = _sent(plan.schedule)
        self._values = plan.solution.slots if values else None
        self._numbers: dict[int, int] = {}  # As `--emit schedule` counts them.
        for phase in plan.schedule.phases if numbers else ():
            for _, slot, *_ in phase.steps + phase.cycle:
                self._numbers.setdefault(slot, len(self._numbers) + 1)

    def notes(self, ports: tuple[int, int], size: int) -> list[Note]:
        """For an edge of `size` components, whose forward messages leave by the first port."""
        texts = (self._text(port, size) for port in ports)
        notes = [Note(forward, text) for forward, text in zip((True, False), texts, strict=True) if text]
        self.written += len(notes)
        return notes

    def _text(self, port: int, size: int) -> str:
        if not (slots := sorted(self._sent.get(port, ()))):
            return ""
        parts = []
        if self._numbers:
            numbers = [str(number) for number in sorted(self._numbers[slot] for slot in slots)]
            parts.append(", ".join(numbers if len(numbers) < 3 else [numbers[0], "…", numbers[-1]]))
        if self._values is not None and self._graph.nodes[port // 3].kind is not Kind.DATA:
            parts.append(belief(self._moments(port, self._values[self._sent[port][-1]], size)))
        return ": ".join(parts)

    def _moments(self, port: int, message: FloatMessage, size: int) -> Moments:
        node = self._graph.nodes[port // 3]
        if node.kind is not Kind.PROJECTION:
            return moments(message, size)
        # Between clusters, a message has the components of the one that it enters.
        mean, covariance = moments(message, node.value.sizes[port % 3])
        shared = node.value.shared[port % 3]
        mean, covariance = np.atleast_1d(mean)[shared], np.atleast_2d(covariance)[np.ix_(shared, shared)]
        return (mean, covariance) if size > 1 else (mean.item(), covariance.item())


def _sent(schedule: Schedule) -> dict[int, list[int]]:
    """The slots that leave by each port, in order. Of an iteration, those of one cycle."""
    graph, answers, sweeping = schedule.graph, set(schedule.answers), schedule.kind == "sweep"
    sent: dict[int, dict[int, None]] = defaultdict(dict)
    for phase in schedule.phases:
        for op, slot, first, second, port in phase.cycle or phase.steps:
            node, peer = graph.nodes[port // 3], graph.peers[port]
            if op in _SENDING:
                sent[port][slot] = None
                # An equality node with one flat input has no step, so its message is known by its reader.
                others = (other for other in range(port - port % 3, port - port % 3 + 3) if other != port)
                sources = [graph.peers[other] for other in others if graph.peers[other] != OPEN]
                for source, read in zip(sources, (first, second), strict=False):
                    if read != FLAT and op is not Op.PROJECT and graph.nodes[source // 3].inserted:
                        sent[source][read] = None
            elif op is Op.PRODUCT and node.kind is Kind.EQUALITY and (node.inserted or slot not in answers):
                sent[port][slot] = None
            elif op is Op.PRODUCT and sweeping and peer % 3 == 2 and graph.nodes[peer // 3].inserted:
                sent[peer - 2][slot] = None  # The running belief goes on to the next statement.
    return {port: list(slots) for port, slots in sent.items() if port != OPEN}


def notes_size(notes: Sequence[Note], upright: bool) -> Point:
    """The room for notes, one under another."""
    arrow = (_UPRIGHT_WIDTH if upright else _LENGTH) + _PADDING
    widths = [arrow + text_width(note.text, SMALL_SIZE) for note in notes]
    return max(widths, default=0), sum(_height(note, upright) for note in notes)


def draw_notes(canvas: Canvas, notes: Sequence[Note], corner: Point, heading: Point) -> None:
    """`corner` is their top left, and `heading` the unit vector of a forward message."""
    left, top = corner
    upright = not heading[0]
    width = _UPRIGHT_WIDTH if upright else _LENGTH
    for note in notes:
        x, y = left + width / 2, top + _height(note, upright) / 2
        dx, dy = (part * _LENGTH / (2 if note.forward else -2) for part in heading)
        colour, head = (_FORWARD, "normal") if note.forward else (_BACKWARD, "empty")
        canvas.line([(x - dx, y - dy), (x + dx, y + dy)], color=colour, arrowhead=head)
        canvas.text((left + width + _PADDING, y), note.text, colour=colour, start=True)
        top += _height(note, upright)


def _height(note: Note, upright: bool) -> float:
    return max(text_height(note.text, SMALL_SIZE) + 1, (_LENGTH + _PADDING) * upright)
