"""A sweep from start to end: find the runs that are missing, hand them out and record each."""

import collections
import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ffgc.data.sources import Sources
from ffgc.data.tables.table import read_file
from ffgc.data.tables.text import read_bytes
from ffgc.driver.loading import read_source
from ffgc.errors import FFGError
from ffgc.frontend.parsing.parser import declared_data
from ffgc.spiking.stdp import weights
from ffgc.sweep.columns import SHIPPED_WEIGHTS, Row, key_of, make_row, setting_cells
from ffgc.sweep.grid import Run, SettingsGrid
from ffgc.sweep.job import ERROR, OK, Job, Reply
from ffgc.sweep.results import open_results
from ffgc.sweep.workers import Workers

_PATIENCE_SECONDS = 1.0  # Between looks at how many workers there are.
_LOADS_TRIED = 50


class _Files(NamedTuple):
    used: dict[str, Path]  # Those that give a run its values, under names that say which they are.
    contents: dict[Path, bytes]  # Of those, and of any others that show which file a statement reads.


class Inputs:
    """The model, data and weights of a sweep, read once so that every run sees the same."""

    def __init__(self, model: str, runs: Sequence[Run]) -> None:
        self.model = model
        source = read_source(model)
        self._text = source.text
        self._declared = declared_data(source)
        self._found: dict[tuple[tuple[str, str], ...], _Files] = {}
        self._read_table = functools.cache(read_file)
        self._read_weights = functools.cache(_read_weights)
        self._digest = functools.cache(lambda content: hashlib.sha256(content).hexdigest()[:16])
        self._model_digest = self._digest(self._text.encode())
        self.digests: dict[str, str] = {}  # Of all that any run reads.
        for run in runs:
            self.digests |= self.digests_of(run)
        self._try_loading(runs)

    def job(self, run: Run) -> Job:
        tables = {str(path): content for path, content in self._files(run).contents.items()}
        return Job(run, self.model, self._text, tables, self._read_weights(_weights_file(run)))

    def digests_of(self, run: Run) -> dict[str, str]:
        """A digest of each input of a run, under a name that says which it is."""
        found, files = {"model": self._model_digest}, self._files(run)
        found |= {name: self._digest(files.contents[path]) for name, path in files.used.items()}
        file = _weights_file(run)
        found[f"weights file {file}" if file else SHIPPED_WEIGHTS] = self._digest(self._read_weights(file))
        return found

    def _files(self, run: Run) -> _Files:
        if (key := tuple(run.data.items())) not in self._found:
            folder, inline = Path(self.model).parent, {data.name for data in self._declared if data.inline}
            tables = [data for data in self._declared if not data.inline]
            used = {f"data file {file}": Path(file) for file in run.data.values()}
            for path in used.values():
                self._read_table(path)
            sources = Sources(tables, inline, run.source, folder, self._read_table)
            for data in tables:
                with contextlib.suppress(FFGError):  # The run will report a file that is damaged.
                    is_given = data.name in run.data or str(sources.path(data)) == _whole(run)
                    if data.file is not None and not is_given:
                        used[f"model's file {data.file}"] = folder / data.file
                    elif data.ranges:
                        sources.as_in_own_file(data)
            contents = sources.contents | {path: self._read_table(path) for path in used.values()}
            self._found[key] = _Files(used, contents)
        return self._found[key]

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


def _whole(run: Run) -> str | None:
    """The one file that a run has in place of the model's recording."""
    return str(Path(run.source)) if isinstance(run.source, str) else None


def _weights_file(run: Run) -> str | None:
    return None if run.options.weights is None else str(run.options.weights)


def _read_weights(file: str | None) -> bytes:
    weights.load_weights(file)
    return read_bytes(Path(file or weights.SHIPPED), weights.MAX_FILE_BYTES, "weights file")
