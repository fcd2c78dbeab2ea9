"""What a sweep asks of its workers, and the workers of this machine."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from ffgc.sweep.job import Job, Reply
from ffgc.sweep.processes import Processes


class Workers(Protocol):
    def capacity(self) -> int:
        """How many jobs to have under way now: at least one."""

    def submit(self, job: Job) -> Future[Reply]: ...

    def collect(self, future: Future[Reply]) -> Reply:
        """The reply to a job that has ended. An FFGError ends the sweep."""

    def close(self) -> None:
        """Stop whatever is under way."""


class LocalWorkers:
    def __init__(self, jobs: int | None = None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._jobs = jobs or cores or 1
        self._threads, self._processes = ThreadPoolExecutor(self._jobs), Processes()

    def capacity(self) -> int:
        return self._jobs

    def submit(self, job: Job) -> Future[Reply]:
        return self._threads.submit(self._processes.run, job)

    def collect(self, future: Future[Reply]) -> Reply:
        return future.result()

    def close(self) -> None:
        self._processes.close()
        self._threads.shutdown(cancel_futures=True)
