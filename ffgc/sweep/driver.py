"""A sweep from start to end: find the runs that are missing, hand them out and record each."""

import collections
import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from pathlib import Path

from ffgc.data.table import read_file
from ffgc.data.text import read_bytes
from ffgc.driver.loading import read_source
from ffgc.errors import FFGError
from ffgc.frontend.parsing.parser import declared_data
from ffgc.spiking.stdp import weights
from ffgc.sweep.columns import SHIPPED_WEIGHTS, Row, key_of, make_row, setting_cells
from ffgc.sweep.grid import WHOLE_MODEL, Run, SettingsGrid
from ffgc.sweep.job import ERROR, OK, Job, Reply
from ffgc.sweep.results import open_results
from ffgc.sweep.workers import Workers

_PATIENCE_SECONDS = 1.0  # Between looks at how many workers there are.
_LOADS_TRIED = 50


class Inputs:
    """The model, data and weights of a sweep, read once so that every run sees the same."""

    def __init__(self, model: str, runs: Sequence[Run]) -> None:
        self.model = model
        source = read_source(model)
        self._text = source.text
        self._declared = {data.name: data.file for data in declared_data(source)}
        self._read_table = functools.cache(read_file)
        self._read_weights = functools.cache(_read_weights)
        self._digest = functools.cache(lambda content: hashlib.sha256(content).hexdigest()[:16])
        self._model_digest = self._digest(self._text.encode())
        self.digests: dict[str, str] = {}  # Of all that any run reads.
        for run in runs:
            self.digests |= self.digests_of(run)
        self._try_loading(runs)

    def job(self, run: Run) -> Job:
        tables = {str(path): self._read_table(path) for path in self._tables(run).values()}
        return Job(run, self.model, self._text, tables, self._read_weights(_weights_file(run)))

    def digests_of(self, run: Run) -> dict[str, str]:
        """A digest of each input of a run, under a name that says which it is."""
        found = {"model": self._model_digest}
        found |= {name: self._digest(self._read_table(path)) for name, path in self._tables(run).items()}
        file = _weights_file(run)
        found[f"weights file {file}" if file else SHIPPED_WEIGHTS] = self._digest(self._read_weights(file))
        return found

    def _tables(self, run: Run) -> dict[str, Path]:
        found = {f"data file {file}": Path(file) for file in run.data.values()}
        for name, file in self._declared.items():
            if file is not None and name not in run.data and WHOLE_MODEL not in run.data:
                found[f"model's file {file}"] = Path(self.model).parent / file
        return found

    def _try_loading(self, runs: Sequence[Run]) -> None:
        """A fault that every choice of constants and data shares is reported now, and not once a run."""
        choices = {(*run.constants.values(), *run.data.values()): run for run in runs}
        faults = []
        for run in list(choices.values())[:_LOADS_TRIED]:
            try:
                self.job(run).load()
            except FFGError as error:
                faults.append(error)
            else:
                return
        if len(faults) == len(choices):
            raise faults[0]


@dataclass
class Sweep:
    asked: list[Row]  # The grid's rows.
    rows: list[Row]  # The file's, which has those of earlier grids too.
    reused: int


def run_sweep(
    model: str,
    grid: SettingsGrid,
    output: Path,
    start_workers: Callable[[], Workers],
    progress: Callable[[int, int], None],
    warn: Callable[[str], None],
    retry: bool = False,
) -> Sweep:
    """`progress` is told how many runs are done, of how many. `retry` repeats runs that gave an error."""
    runs = {key_of(setting_cells(run)): run for run in grid.runs()}
    inputs = Inputs(model, list(runs.values()))
    with open_results(output, {column for key in runs for column, _ in key}) as results:
        results.check_inputs(inputs.digests)
        final = (OK,) if retry else (OK, ERROR)
        missing = [run for key, run in runs.items() if results.rows.get(key, {}).get("status") not in final]
        reused = len(runs) - len(missing)
        if missing:
            with contextlib.closing(start_workers()) as workers:
                results.rewrite()  # With any new columns, and without a row that was cut short.
                progress(reused, len(runs))
                for done, (run, reply) in enumerate(_replies(workers, inputs, missing), reused + 1):
                    results.append(make_row(run, reply, model, inputs.digests_of(run)))
                    for note in reply.notes:
                        warn(note)
                    progress(done, len(runs))
        results.rewrite()
        return Sweep([results.rows[key] for key in runs], results.ordered(), reused)


def _replies(workers: Workers, inputs: Inputs, runs: Sequence[Run]) -> Iterator[tuple[Run, Reply]]:
    """Each run with its reply, as it ends."""
    waiting = collections.deque(runs)
    started: dict[Future[Reply], Run] = {}
    while waiting or started:
        for _ in range(min(workers.capacity() - len(started), len(waiting))):
            run = waiting.popleft()
            started[workers.submit(inputs.job(run))] = run
        fault = None
        for future in wait(started, _PATIENCE_SECONDS, FIRST_COMPLETED).done:
            try:
                yield started.pop(future), workers.collect(future)
            except FFGError as error:
                fault = error  # The other replies are saved first.
        if fault:
            raise fault


def _weights_file(run: Run) -> str | None:
    return None if run.options.weights is None else str(run.options.weights)


def _read_weights(file: str | None) -> bytes:
    weights.load_weights(file)
    return read_bytes(Path(file or weights.SHIPPED), weights.MAX_FILE_BYTES, "weights file")
