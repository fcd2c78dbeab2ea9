"""What a stream asks of a spiking network, and how it chooses one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from ffgc.arrays import Array
from ffgc.frontend.rows.row import Row
from ffgc.frontend.rows.unroller import RowUnroller
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.options import Options

if TYPE_CHECKING:
    from ffgc.spiking import Cost

Progress = Callable[[str, float | None], None]


class Engine(Protocol):
    state: Any  # To start from.
    notes: list[str]
    target: str

    def step(self, state: Any, row: Row) -> "tuple[Any, list[Moments], list[Array], Cost]":
        """The next state, the belief and standard errors for each query, and the row's cost.

        `state` stays good, so that a row can be tried again after an error or an interruption.
        """

    def save(self, state: Any) -> Any:
        """`state` as lists, numbers and strings."""

    def close(self) -> None: ...


def open_engine(rows: RowUnroller, options: Options, saved: Any, progress: Progress | None) -> Engine | None:
    if options.backend == "exact":
        return None
    if options.preset == "portable":
        from ffgc.spiking.portable import PortableEngine

        return PortableEngine(rows, options, saved)
    from ffgc.streaming.spikes import PopulationEngine

    return PopulationEngine(rows, options, saved, progress)
