"""What a sweep asks of its workers, and the worker processes of this machine.

Any thread may hand a job to a process. Processes are reused, since Brian2 is slow to import.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from ffgc.sweep.job import CRASHED, Job, Reply

_ATTEMPTS = 3
_IDLE_SECONDS = 30.0
# Each process has one core to itself, and sums must not depend on how many the machine has.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ENVIRONMENT = _ONE_THREAD | {"MPLBACKEND": "agg"}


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


class _Child:
    def __init__(self) -> None:
        # In a session of its own, Ctrl+C does not reach it, and it can be ended with all that it started.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "ffgc.sweep.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._jobs, self._replies = self._process.stdin, self._process.stdout
        self._ending = threading.Lock()

    def ask(self, job: Job | None) -> Reply | None:
        """The reply, or None if the process ended instead, as it does when there is no job."""
        try:
            pickle.dump(job, self._jobs)
            self._jobs.flush()
            reply: Reply = pickle.load(self._replies)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.kill()
            self._replies.close()
            with contextlib.suppress(OSError):
                self._jobs.close()
            return None
        return reply

    def kill(self) -> None:
        with self._ending:
            # Until it has been waited for, its number cannot pass to another process.
            if self._process.returncode is None:
                with contextlib.suppress(OSError):
                    if sys.platform == "win32":
                        self._process.kill()
                    else:
                        os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()

    def fate(self) -> str:
        status = self._process.wait()
        return f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"


class Processes:
    """As many processes as there are threads in `run`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._busy: set[_Child] = set()
        self._idle: dict[_Child, threading.Timer] = {}
        self._closed = False

    def run(self, job: Job) -> Reply:
        """If the process dies, the job is given to another."""
        notes: list[str] = []
        for _ in range(_ATTEMPTS):
            try:
                child = self._take()
            except OSError as error:
                return Reply(CRASHED, f"cannot start a worker process: {error.strerror}; use fewer --jobs")
            if child is None:
                return Reply(CRASHED, "the sweep was stopped")
            reply = child.ask(job)
            self._give_back(child, alive=reply is not None)
            if reply:
                reply.notes += notes
                return reply
            fate = child.fate()
            notes.append(f"a worker process {fate}, so its run was started again")
        return Reply(CRASHED, f"its process died {_ATTEMPTS} times, and last {fate}; it may need more memory")

    def close(self) -> None:
        """End every process, in the middle of a job if need be."""
        with self._lock:
            self._closed = True
            busy, idle = list(self._busy), list(self._idle)
        for child in busy:
            child.kill()
        for child in idle:
            self._retire(child)

    def _take(self) -> _Child | None:
        with self._lock:
            if self._closed:
                return None
            if self._idle:
                child, timer = self._idle.popitem()
                timer.cancel()
            else:
                child = _Child()
            self._busy.add(child)
            return child

    def _give_back(self, child: _Child, alive: bool) -> None:
        with self._lock:
            self._busy.remove(child)
            if alive and not self._closed:
                # On a cluster, nobody calls `close` for a sweep that was killed.
                timer = self._idle[child] = threading.Timer(_IDLE_SECONDS, self._retire, [child])
                timer.daemon = True
                timer.start()
                return
        if alive:
            child.ask(None)

    def _retire(self, child: _Child) -> None:
        with self._lock:
            timer = self._idle.pop(child, None)
        if timer:
            timer.cancel()
            child.ask(None)
