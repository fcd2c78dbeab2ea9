"""The junction tree of a graph with loops, drawn under the graph."""

import itertools
from collections import defaultdict

import networkx

from ffgc.graph.forney import Kind
from ffgc.graph.junction_tree import Cluster
from ffgc.ir.factors import Unrolled
from ffgc.schedule.ops import Schedule
from ffgc.views.diagram.annotations import Messages, draw_notes, notes_size
from ffgc.views.diagram.canvas import GREY, SMALL_SIZE, Canvas, text_height, text_width
from ffgc.views.diagram.sketch import Note
from ffgc.views.diagram.spacing import Room, Spacing

_FILLS = ("#cfe3f5", "#fbe0bd", "#cdebd3", "#f3d3e3", "#f7f1b5", "#ddd6f3", "#c8ecea", "#e6d8c8")
_NAMED, _GAP_WIDTH, _DISTANCE = 6, 26.0, 40.0


class ClusterTree:
    """The clusters that hold a drawn factor. Each connected group of the others is one gap."""

    def __init__(self, schedule: Schedule, factors: set[int]) -> None:
        self._schedule, self._model = schedule, schedule.graph.model
        groups = networkx.utils.UnionFind()  # One cluster of each gap stands for the rest.
        shown = [cluster for cluster in schedule.clusters if not factors.isdisjoint(cluster.factors)]
        if len(factors) == len(self._model.factors):
            shown = list(schedule.clusters)
        shown.sort(key=lambda cluster: cluster.variables)
        self._colours = dict(zip(shown, itertools.cycle(_FILLS), strict=False))
        # Once colours repeat, numbers tell the clusters apart.
        self.numbers = {cluster: k for k, cluster in enumerate(shown, 1)} if len(shown) > len(_FILLS) else {}
        # The colour of each factor, and the words that name its cluster where a colour is not enough.
        self.fills = {factor: fill for cluster, fill in self._colours.items() for factor in cluster.factors}
        self.tags = {factor: f"cluster {k}" for each, k in self.numbers.items() for factor in each.factors}
        for cluster in schedule.clusters:
            if cluster.parent and cluster not in self._colours and cluster.parent not in self._colours:
                groups.union(cluster, cluster.parent)
        self._tree = networkx.Graph()
        self._tree.add_nodes_from(shown)
        for cluster in schedule.clusters:
            if cluster.parent and groups[cluster] is not groups[cluster.parent]:
                self._tree.add_edge(groups[cluster.parent], groups[cluster], child=cluster)
        for cluster in shown:  # One gap stands for all the branches that are left out whole.
            gaps = [end for end in self._tree[cluster] if end not in self._colours]
            self._tree.remove_nodes_from([gap for gap in gaps if self._tree.degree[gap] == 1][1:])

    def paint(self, canvas: Canvas, messages: Messages | None) -> None:
        if not self._colours:
            return
        cells, branches = self._arrange()
        spacing, ports = Spacing(), _link_ports(self._schedule)
        labels = {cluster: self._label(cluster) for cluster in cells}
        sizes = {cluster: self._size(cluster, label) for cluster, label in labels.items()}
        for cluster, (column, row) in cells.items():
            width, height = sizes[cluster]
            spacing.reserve(column, 2 * row, Room(width / 2, width / 2, height / 2, height / 2))
        texts: dict[Cluster, tuple[str, list[Note]]] = {}
        for left, right in branches:
            child = self._tree.edges[left, right]["child"]
            shared = [variable for variable in child.variables if variable in child.parent.variables]
            downwards = right is child or left is child.parent
            size = sum(self._model.variables[variable].size for variable in shared)
            ends = ports[child] if downwards else ports[child][::-1]
            name, notes = _names(self._model, shared), messages.notes(ends, size) if messages else []
            texts[right] = name, notes
            width, height = notes_size(notes, upright=False)
            column, line = cells[left][0], 2 * cells[right][1]
            spacing.reserve(column, line, Room(0, 0, text_height(name, SMALL_SIZE) + 3, height + 4))
            spacing.reserve_after(column, line, max(width, text_width(name, SMALL_SIZE)) + 20)
        spacing.settle()

        start = canvas.left + sizes[next(iter(cells))][0] / 2
        top = canvas.bottom + _DISTANCE
        names = {cluster: f"cluster{number}" for number, cluster in enumerate(cells)}
        places = {
            c: (start + spacing.x[column], top + spacing.y[2 * row]) for c, (column, row) in cells.items()
        }
        for cluster, at in places.items():
            style = {"shape": "none", "fontsize": "14"}
            if cluster in self._colours:
                style = {"style": "rounded,filled", "fillcolor": self._colours[cluster]}
            canvas.box(names[cluster], at, sizes[cluster], labels[cluster], **style)
        for left, right in branches:
            (x, y), (end, level) = places[left], places[right]
            width, height = sizes[left]
            points = [(x + width / 2, y)] if y == level else [(x, y + height / 2), (x, level)]
            points.append((end - sizes[right][0] / 2, level))
            canvas.line(points, (names[left], names[right]), arrow=False)
            name, notes = texts[right]
            middle = start + spacing.middle_after(cells[left][0], 2 * cells[right][1])
            canvas.text((middle, level - 3 - text_height(name, SMALL_SIZE) / 2), name, colour=GREY)
            draw_notes(canvas, notes, (middle - notes_size(notes, upright=False)[0] / 2, level + 4), (1, 0))

    def _arrange(self) -> tuple[dict[Cluster, tuple[int, int]], list[tuple[Cluster, Cluster]]]:
        """Each tree grows to the right from its earliest leaf, and each further branch takes a new row."""
        cells: dict[Cluster, tuple[int, int]] = {}
        branches, row = [], -1
        for root in sorted(self._colours, key=lambda cluster: self._tree.degree[cluster] > 1):
            if root not in cells:
                row += 1
                cells[root], latest = (0, row), root
                for left, right in networkx.dfs_edges(self._tree, root):
                    row += left is not latest
                    cells[right], latest = (cells[left][0] + 1, row), right
                    branches.append((left, right))
        return cells, branches

    def _label(self, cluster: Cluster) -> str:
        if cluster not in self._colours:
            return "···"
        heading = f"cluster {self.numbers[cluster]}\n" if self.numbers else ""
        return heading + _names(self._model, cluster.variables)

    def _size(self, cluster: Cluster, label: str) -> tuple[float, float]:
        if cluster not in self._colours:
            return _GAP_WIDTH, _GAP_WIDTH
        return text_width(label, SMALL_SIZE) + 20, text_height(label, SMALL_SIZE) + 14


def _names(model: Unrolled, variables: list[int]) -> str:
    names = [model.variables[variable].label for variable in variables[:_NAMED]]
    if len(variables) > _NAMED:
        names[-1] = f"and {len(variables) - _NAMED + 1} more"
    return "\n".join(names)


def _link_ports(schedule: Schedule) -> dict[Cluster, tuple[int, int]]:
    """The ports by which messages leave each cluster's link: towards the cluster, and towards its parent."""
    graph = schedule.graph
    trees = defaultdict(list)
    root = None
    for cluster in schedule.clusters:
        if cluster.parent is None:
            root = cluster
        else:
            trees[root].append(cluster)
    # The forest adds the links of each tree from its last cluster to its first, before any query's.
    children = [cluster for tree in trees.values() for cluster in reversed(tree)]
    links = (3 * number for number, node in enumerate(graph.nodes) if node.kind is Kind.PROJECTION)
    return {cluster: (link + 1, link) for cluster, link in zip(children, links, strict=False)}
