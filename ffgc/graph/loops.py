"""Finding the connected parts of a model, and its loops."""

from dataclasses import dataclass, field

from ffgc.ir.factors import Unrolled

_SHOWN_VARIABLES = 12


@dataclass
class Part:
    """Factors that are connected through their variables."""

    factors: list[int] = field(default_factory=list)
    closing: int | None = None  # The first factor that closes a loop.


def find_parts(model: Unrolled) -> list[Part]:
    # Union-find on a list: this runs for every model, and NetworkX's takes several times as long.
    leader = list(range(len(model.variables)))

    def find(variable: int) -> int:
        while leader[variable] != variable:
            leader[variable] = leader[leader[variable]]
            variable = leader[variable]
        return variable

    closing, members = set(), []
    for number, factor in enumerate(model.factors):
        roots = [find(variable) for variable in factor.variables()]
        if len(roots) > 1:
            if len(set(roots)) < len(roots):
                closing.add(number)
            first = min(roots)
            for root in roots:
                leader[root] = first
        members.append(roots[0] if roots else -1)

    parts: dict[int, Part] = {}
    for number, member in enumerate(members):
        key = find(member) if member >= 0 else ~number
        part = parts.get(key) or parts.setdefault(key, Part())
        part.factors.append(number)
        if number in closing and part.closing is None:
            part.closing = number
    return list(parts.values())


def describe_loop(model: Unrolled, closing: int) -> str:
    """The loop that the factor `closing` closes, in the user's names."""
    import networkx

    network = networkx.MultiGraph()
    part = next(part for part in find_parts(model) if part.closing == closing)
    for number in part.factors[: part.factors.index(closing) + 1]:
        network.add_edges_from((~number, variable) for variable in model.factors[number].variables())
    names = [
        model.variables[edge[0]].label for edge in networkx.find_cycle(network, ~closing) if edge[0] >= 0
    ]
    if len(names) > _SHOWN_VARIABLES:
        names[_SHOWN_VARIABLES // 2 : -_SHOWN_VARIABLES // 2] = ["…"]
    return " - ".join([*names, names[0]])
