"""The program of a worker process: jobs come on standard input, and replies go to standard output.

Each job runs in the main thread of a process of its own, which is what Brian2 needs.
"""

import contextlib
import os
import pickle
import queue
import signal
import sys
import threading

from ffgc.sweep.job import Job, perform


def serve() -> None:
    jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    # The parent takes the end of the replies for the end of this process, so they are never closed.
    with open(os.dup(1), "wb", closefd=False) as replies:
        os.dup2(2, 1)  # What a library prints must not pass for a reply.
        try:
            while job := jobs.get():
                pickle.dump(perform(job), replies)
                replies.flush()
        except BrokenPipeError:
            _abandon()


def _listen(jobs: queue.SimpleQueue[Job | None]) -> None:
    """None asks for an orderly end. If the input just stops, the parent has died."""
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while job := pickle.load(sys.stdin.buffer):
            jobs.put(job)
        jobs.put(None)
        return
    _abandon()


def _abandon() -> None:
    """End at once, along with any compiler or simulation that this process started."""
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


if __name__ == "__main__":
    serve()
