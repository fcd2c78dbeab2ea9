"""A sweep from start to end: find the runs that are missing, hand them out and record each."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from pathlib import Path

from ffgc.errors import FFGError
from ffgc.sweep.columns import Row, key_of, make_row, setting_cells
from ffgc.sweep.grid import Grid, Run
from ffgc.sweep.inputs import Inputs
from ffgc.sweep.job import ERROR, OK, Reply
from ffgc.sweep.results import open_results
from ffgc.sweep.workers import Workers

_PATIENCE_SECONDS = 1.0  # Between looks at how many workers there are.


@dataclass
class Sweep:
    asked: list[Row]  # The grid's rows.
    rows: list[Row]  # The file's, which has those of earlier grids too.
    reused: int


def run_sweep(
    model: str,
    grid: Grid,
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
