"""The workers of an existing Dask cluster."""

import contextlib
import importlib.util
import logging
import pickle
import platform
import secrets
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

from ffgc.errors import FFGError
from ffgc.sweep.job import CRASHED, Job, Reply
from ffgc.version import __version__

CONNECT_SECONDS = 10.0
_RECOUNT_SECONDS = 2.0
_JOBS_FOR_A_THREAD = 2  # One running and one waiting, so that no thread waits for the network.

# What a worker evaluates: it names its Python and its ffgc, and calls ffgc.sweep.remote only if both are the
# wanted ones. It is text because Dask sends a function as bytecode, which crashes any other Python.
_GUARDED_CALL = """(
    found := (
        ".".join(load("platform").python_version_tuple()[:2]),
        load("ffgc.version").__version__ if find("ffgc") else None,
    ),
    getattr(load("ffgc.sweep.remote"), name)(*arguments) if name and found == wanted else None,
)"""
_PYTHON = ".".join(platform.python_version_tuple()[:2])


class ClusterWorkers:
    def __init__(self, address: str, jobs: int | None, warn: Callable[[str], None]) -> None:
        self._address, self._jobs, self._warn = address, jobs, warn
        self._sweep = secrets.token_hex(8)
        self._threads, self._counted = 0, -_RECOUNT_SECONDS
        with contextlib.ExitStack() as stack:
            stack.enter_context(_quiet_dask())
            self._client = _connect(address)
            stack.callback(self._client.close)
            self._vet()
            self._leave = stack.pop_all()

    def capacity(self) -> int:
        if time.monotonic() - self._counted >= _RECOUNT_SECONDS:
            self._threads = sum(self._ask(self._client.nthreads).values())
            self._counted = time.monotonic()
            if not self._threads:
                self._warn(f"the cluster at {self._address} has no workers; waiting for one")
        room = max(self._threads, 1) * _JOBS_FOR_A_THREAD
        return min(room, self._jobs or room)

    def submit(self, job: Job) -> Future[Any]:
        submit = self._client.get_executor(pure=False).submit
        future: Future[Any] = self._ask(submit, *_remote_call("run", self._sweep, pickle.dumps(job)))
        return future

    def collect(self, future: Future[Any]) -> Reply:
        try:
            versions, pickled = future.result()
        except CancelledError:
            raise self._lost() from None
        except Exception as error:  # Dask gives up on a job once several workers have died under it.
            return Reply(CRASHED, f"the cluster could not run it ({type(error).__name__}); see its logs")
        _require("a worker that joined the cluster", *versions)
        reply: Reply = pickle.loads(pickled)
        return reply

    def close(self) -> None:
        with self._leave, contextlib.suppress(FFGError):
            self._ask(self._client.run, *_remote_call("stop", self._sweep), on_error="ignore")

    def _vet(self) -> None:
        """A worker that gives no answer is checked with each job instead, like one that joins later."""
        known = self._ask(self._client.get_versions)  # This sends no code.
        peers = {f"the worker {address}": about for address, about in sorted(known["workers"].items())}
        for peer, about in ({"the scheduler": known["scheduler"]} | peers).items():
            _require(peer, ".".join(about["host"]["python"].split(".")[:2]))
        answers = self._ask(self._client.run, *_remote_call(), on_error="ignore")
        for worker, (versions, _) in sorted(answers.items()):
            _require(f"the worker {worker}", *versions)

    def _ask(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        if self._client.status != "running":
            raise self._lost()
        try:
            return method(*arguments, **keywords)
        except Exception:  # Dask has many ways to say that the connection has gone.
            raise self._lost() from None

    def _lost(self) -> FFGError:
        return FFGError(
            f"lost the Dask scheduler at {self._address}",
            hint="the finished runs are saved; repeat the command to resume",
        )


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise FFGError(
            "--scheduler needs Dask, which is not installed", hint="pip install 'dask[distributed]'"
        ) from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False, name="ffgc")
    except Exception as error:
        raise FFGError(
            f"no Dask scheduler answers at {address}: {str(error) or type(error).__name__}",
            hint="give the address that `dask scheduler` prints, such as tcp://HOST:8786",
        ) from None


def _remote_call(name: str | None = None, *arguments: Any) -> tuple[Any, ...]:
    """A function and its arguments, for Dask. All of them travel by name or as plain data."""
    names: dict[str, Any] = {"load": importlib.import_module, "find": importlib.util.find_spec}
    names |= {"wanted": (_PYTHON, __version__), "name": name, "arguments": arguments}
    return eval, _GUARDED_CALL, names


def _require(peer: str, python: str, version: str | None = __version__) -> None:
    if python != _PYTHON:
        raise FFGError(
            f"{peer} runs Python {python}, and this is Python {_PYTHON}",
            hint="use one version of Python everywhere, then repeat the command; finished runs are kept",
        )
    if version != __version__:
        raise FFGError(
            f"{peer} has {f'ffgc {version}' if version else 'no ffgc'}, and this is ffgc {__version__}",
            hint=f"install ffgc {__version__} on every worker and repeat the command; finished runs are kept",
        )


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for faults that are reported here in a line, and frowns on data in a job."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        logging.disable(disabled)
