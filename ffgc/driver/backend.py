"""What the rest of ffgc asks of a back end, and the one place that chooses a back end from the options.

Every back end answers in floating point: `Plan` does that for a batch, and `streaming.exact` for a stream.
The exact back end adds nothing. `population` and `portable` each add a spiking network.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from ffgc.arrays import Array
from ffgc.driver.loading import Loaded
from ffgc.driver.rows import Marginals
from ffgc.errors import FFGError
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.ir.model import IR
from ffgc.options import Options, Progress
from ffgc.schedule.ops import Schedule

if TYPE_CHECKING:
    from ffgc.frontend.rows.model import RowModel
    from ffgc.ir.rows import Row
    from ffgc.spiking import Cost, Outcome


class Engine(Protocol):
    """A spiking network that takes the rows of a stream one at a time."""

    state: Any  # To start from.
    notes: list[str]
    target: str
    about: str  # What the command says of it at the start, if anything.
    remedy: str  # What the user can do about a row whose estimated error is large.

    def step(self, state: Any, row: "Row") -> "tuple[Any, list[Moments], list[Array], Cost]":
        """The next state, the belief and standard errors for each query, and the row's cost.

        `state` stays good, so that a row can be tried again after an error or an interruption.
        """

    def save(self, state: Any) -> Any:
        """`state` as lists, numbers and strings."""

    def close(self) -> None: ...


class Backend(Protocol):
    """An instance is one model, compiled. A stream needs only the class.

    The bodies here are those of a back end with no network.
    """

    spiking: ClassVar[bool] = False
    runs_schedule: ClassVar[bool] = False  # Whether its circuits compute the schedule's messages.
    needs_sample: ClassVar[bool] = False  # Whether a stream's network is sized on the model's own data.
    exports: ClassVar[str | None] = None  # "cpp" or "nir".
    ignored_options: ClassVar[tuple[str, ...]]
    options: Options  # With whatever the compilation chose, such as the window for a tolerance.

    def __init__(
        self,
        model: Loaded,
        options: Options,
        schedule: Callable[[], tuple[Schedule, list[int]]],
        progress: Progress | None,
    ) -> None:
        """`schedule` makes the model's schedule, and says how many times each of its phases iterates."""
        self.options = options

    @staticmethod
    def check_model(model: IR) -> None:
        """Refuse a model that the back end cannot take, before any time is spent on it."""

    @staticmethod
    def open_engine(
        rows: "RowModel", options: Options, saved: Any, progress: Progress | None
    ) -> Engine | None:
        """`saved` is what `Engine.save` gave, or None for a new stream."""
        return None

    def run(self, record: bool | Iterable[int] = False, progress: Progress | None = None) -> "Outcome | None":
        """Simulate the network. `record` keeps all spikes, or those of the listed circuits or rows."""
        return None

    def warnings(self, labels: list[str], beliefs: Marginals, errors: Array, estimates: Array) -> list[str]:
        """Judge a run by its measured and its estimated errors, each (answers, 2): mean and variance."""
        return []

    def network(self) -> Any:
        """The brian2.Network, which later runs then use."""
        raise FFGError("the exact back end has no network", hint='compile with backend="snn"')

    def worth_recording(self) -> list[int]:
        """A few circuits or rows for `run` to record, for a report."""
        return []

    def summary(self) -> list[str]:
        """Lines of text that say what was built."""
        return []

    def run_summary(self, outcome: "Outcome") -> list[str]:
        """Lines of text that say what a run cost."""
        return []

    def listing(self) -> Iterable[str]:
        """The whole network as lines of text, for --emit."""
        raise FFGError("the exact back end has no network", hint="leave out --backend exact")

    def record(self, outcome: "Outcome | None") -> dict[str, Any]:
        """Keys for the JSON output: those of a run, or without one those of the plan."""
        return {}


class ExactBackend(Backend):
    ignored_options = (
        *("preset", "neurons", "rate", "window", "layout", "target", "seed"),
        *("weights", "lesion", "tolerance", "kernel", "gains", "headroom"),
    )


def choose_backend(options: Options) -> type[Backend]:
    """A spiking back end is imported only here, so that an exact run starts sooner."""
    if options.backend == "exact":
        return ExactBackend
    if options.preset == "portable":
        from ffgc.driver.portable import PortableBackend

        return PortableBackend
    from ffgc.driver.population import PopulationBackend

    return PopulationBackend
