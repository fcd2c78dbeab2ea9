"""A cached C++ build at work, in a process that serves one run after another. cpp/piped.cpp is its side."""

import contextlib
import os
import subprocess
import weakref
from collections.abc import Callable

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.spiking.population.arrays import Arrays, result_names
from ffgc.spiking.targets.compiler import BuildError
from ffgc.spiking.targets.cpp_cache import Build
from ffgc.spiking.targets.cpp_project import pack


class StoppedError(FFGError):
    """The simulator's process ended before it answered."""


class CppSimulator:
    """Values stay in the network until a run changes them. The process starts when a run first needs it."""

    def __init__(self, build: Build, values: Arrays) -> None:
        self._build, self._wanted = build, result_names(build.shape)
        self._values = dict(values)  # All that it was given, for a process that starts later.
        self._process: subprocess.Popen[bytes] | None = None
        self._end: Callable[[], object] = lambda: None

    def run(self, values: Arrays, progress: Callable[[float], None] | None = None) -> Arrays:
        self._values |= values
        try:
            if self._process is None:
                return self._exchange(self._start(), self._values, progress)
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
        command = [str(build.program), str(os.getpid()), *self._wanted]
        try:
            self._process = subprocess.Popen(command, cwd=build.folder, stdin=pipe, stdout=pipe, stderr=pipe)
        except OSError as error:
            raise BuildError(f"the C++ build cannot be run: {error.strerror}") from None
        self._end = weakref.finalize(self, _end, self._process)
        return self._process

    def _exchange(
        self, process: subprocess.Popen[bytes], values: Arrays, progress: Callable[[float], None] | None
    ) -> Arrays:
        assert process.stdin and process.stdout and process.stderr
        with contextlib.suppress(OSError):  # If the process has ended, reading finds that out.
            process.stdin.write(pack(values))
            process.stdin.flush()
        while (header := process.stdout.readline()).endswith(b"\n"):
            name, count = header.split()
            if len(data := process.stdout.read(8 * int(count))) < 8 * int(count):
                break
            numbers = np.frombuffer(data, "<f8")
            if name == b"results":
                return self._split(numbers)
            if progress:
                progress(numbers[0] / (self._values["control.steps"][0] + 1))
        reason = process.stderr.read().decode(errors="replace").strip() or f"status {process.wait()}"
        raise StoppedError(
            f"the C++ simulation stopped early: {reason}", hint="run it again, or use --target numpy"
        )

    def _split(self, numbers: Array) -> Arrays:
        results, start = {}, len(self._wanted)
        for name, size in zip(self._wanted, numbers[:start].tolist(), strict=True):
            results[name] = numbers[start : (start := start + int(size))]
        return results


def _end(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError), process:
        process.kill()
