"""A cached C++ build at work, in a process that serves one run after another. cpp/piped.cpp is its side."""

import contextlib
import os
import subprocess
import weakref
from collections.abc import Callable
from typing import IO, cast

from ffgc.errors import FFGError
from ffgc.spiking.population.arrays import Arrays, result_names
from ffgc.spiking.targets.compiler import BuildError
from ffgc.spiking.targets.cpp_cache import Build
from ffgc.spiking.targets.cpp_project import pack, read_arrays


class StoppedError(FFGError):
    """The simulator's process ended before it answered."""


class CppSimulator:
    """`values` stay in the network for all its runs. The process starts when a run first needs it."""

    def __init__(self, build: Build, values: Arrays) -> None:
        self._build, self._values = build, values
        self._process: subprocess.Popen[bytes] | None = None
        self._end: Callable[[], object] = lambda: None

    def run(self, values: Arrays, progress: Callable[[float], None] | None = None) -> Arrays:
        try:
            if self._process is None:
                return self._exchange(self._start(), self._values | values, progress)
            return self._exchange(self._process, values, progress)
        except BaseException:
            self.close()  # Or the next run would read the rest of this one's answer.
            raise

    def close(self) -> None:
        self._process = None
        self._end()

    def _start(self) -> subprocess.Popen[bytes]:
        build, pipe = self._build, subprocess.PIPE
        build.mark_used()
        command = [str(build.program), str(os.getpid()), *result_names(build.shape)]
        try:
            self._process = subprocess.Popen(command, cwd=build.folder, stdin=pipe, stdout=pipe, stderr=pipe)
        except OSError as error:
            raise BuildError(f"the C++ build cannot be run: {error.strerror}") from None
        self._end = weakref.finalize(self, _end, self._process)
        return self._process

    @staticmethod
    def _exchange(
        process: subprocess.Popen[bytes], values: Arrays, progress: Callable[[float], None] | None
    ) -> Arrays:
        requests, replies, complaints = (
            cast(IO[bytes], pipe) for pipe in (process.stdin, process.stdout, process.stderr)
        )
        with contextlib.suppress(OSError):  # If the process has ended, reading finds that out.
            requests.write(pack(values))
            requests.flush()
        results = {}
        with contextlib.suppress(EOFError):
            for name, array in read_arrays(replies):
                if name != "step":
                    results[name] = array
                elif progress:
                    progress(array[0] / (values["control.steps"][0] + 1))
            return results
        reason = complaints.read().decode(errors="replace").strip() or f"status {process.wait()}"
        raise StoppedError(
            f"the C++ simulation stopped early: {reason}", hint="run it again, or use --target numpy"
        )


def _end(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError), process:
        process.kill()
