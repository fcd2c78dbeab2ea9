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
from typing import BinaryIO

from ffgc.sweep.job import Job, perform


def serve() -> None:
    jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(_take_standard_input(), jobs), daemon=True).start()
    # The parent takes the end of the replies for the end of this process, so they are never closed.
    with open(os.dup(1), "wb", closefd=False) as replies:
        os.dup2(2, 1)  # What a library prints must not pass for a reply.
        try:
            while job := jobs.get():
                pickle.dump(perform(job), replies)
                replies.flush()
        except BrokenPipeError:
            _abandon()


def _take_standard_input() -> BinaryIO:
    """Leave nothing in its place for a library or a subprocess to touch.

    On Windows, whatever touches a pipe that another thread is reading waits for that read to end.
    Importing Brian2 starts a subprocess that would.
    """
    private, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return open(private, "rb")


def _listen(pipe: BinaryIO, jobs: queue.SimpleQueue[Job | None]) -> None:
    """None asks for an orderly end. If the input just stops, the parent has died."""
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while job := pickle.load(pipe):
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
