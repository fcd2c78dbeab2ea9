"""From grid cells to points: columns and rows move apart until the text in them fits."""

import bisect
import itertools
from collections import defaultdict
from dataclasses import dataclass

_CLEARANCE = 14.0  # Between neighbours in a row.
_SHORTEST_WIRE = 24.0


@dataclass
class Room:
    """How far something reaches from the middle of its cell."""

    left: float = 0
    right: float = 0
    up: float = 0
    down: float = 0


class Spacing:
    """Row r is line 2r. The odd lines between the rows hold the text of vertical wires."""

    def __init__(self) -> None:
        self.x: dict[int, float] = {}
        self.y: dict[int, float] = {}
        self._lines: dict[int, dict[int, Room]] = defaultdict(dict)
        self._spans: dict[tuple[int, int], float] = {}
        self._columns: dict[int, list[int]] = {}

    def reserve(self, column: int, line: int, room: Room) -> None:
        held = self._lines[line].setdefault(column, Room())
        held.left, held.right = max(held.left, room.left), max(held.right, room.right)
        held.up, held.down = max(held.up, room.up), max(held.down, room.down)

    def reserve_after(self, column: int, line: int, width: float) -> None:
        """Keep `width` free between a cell and the next one in use to its right."""
        self._spans[column, line] = max(width, _SHORTEST_WIRE)

    def middle_after(self, column: int, line: int) -> float:
        rooms, columns = self._lines[line], self._columns[line]
        following = columns[bisect.bisect(columns, column)]
        return (self.x[column] + rooms[column].right + self.x[following] - rooms[following].left) / 2

    def settle(self) -> None:
        self._columns = {line: sorted(rooms) for line, rooms in self._lines.items()}
        distances = defaultdict(list)
        for line, rooms in self._lines.items():
            for first, second in itertools.pairwise(self._columns[line]):
                between = self._spans.get((first, line), _CLEARANCE)
                distances[second].append((first, rooms[first].right + between + rooms[second].left))
        x = -_CLEARANCE
        for column in sorted({column for rooms in self._lines.values() for column in rooms}):
            x = max([x + _CLEARANCE, *(self.x[first] + distance for first, distance in distances[column])])
            self.x[column] = x
        y = 0.0
        for line in range(max(self._lines) + 1):
            held = self._lines[line].values()
            least = _SHORTEST_WIRE / 2 if line % 2 else 0
            self.y[line] = y + max([least, *(room.up for room in held)])
            y = self.y[line] + max([least, *(room.down for room in held)])
