"""What runs inside a Dask worker. Its threads only pass jobs on to processes of their own.

Brian2 cannot run two simulations in one process. Dask's memory limit does not count these children.
"""

import pickle
import threading

from ffgc.sweep.workers import Processes

_LOCK = threading.Lock()
_BY_SWEEP: dict[str, Processes] = {}


def run(sweep: str, job: bytes) -> bytes:
    return pickle.dumps(_processes(sweep).run(pickle.loads(job)))


def stop(sweep: str) -> None:
    """End the sweep's processes without holding up the worker. Jobs that come later are turned away."""
    threading.Thread(target=_processes(sweep).close, daemon=True).start()


def _processes(sweep: str) -> Processes:
    with _LOCK:
        return _BY_SWEEP.setdefault(sweep, Processes())
