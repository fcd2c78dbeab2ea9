"""The user's cache of C++ builds, one for each shape of network.

A build is made in a folder of its own, under a lock, and renamed into place with its checksum. So a
killed or concurrent run never leaves half of one, and a damaged one is made again. A warm run needs
neither the compiler nor Brian2's import.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

from ffgc.files import cache_folder
from ffgc.spiking.population.shape import Shape
from ffgc.spiking.targets.compiler import NO_COMPILER, BuildError, find_compiler, remember_failure
from ffgc.spiking.targets.cpp_project import SOURCES, failure_reason, program_name, write_project

_BUILDS_KEPT = 40
_MOST_JOBS = 8


class Build:
    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        digest = hashlib.sha256(f"{shape} {_generator()}".encode()).hexdigest()
        self.folder = cache_folder() / "builds" / digest[:24]
        self.program = self.folder / program_name()

    def is_ready(self) -> bool:
        try:
            intact = (self.folder / "checksum").read_bytes() == _checksum(self.folder)
        except OSError:
            return False
        return intact and os.access(self.program, os.X_OK)

    def waited(self, more: float = 0.0) -> float:
        """The seconds that runs of this shape have spent on NumPy, after adding `more` to them.

        The tally is the size of a file, a byte for each tenth of a second, so that appending needs no lock.
        """
        with contextlib.suppress(OSError):
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            with self.folder.with_suffix(".waited").open("ab") as tally:
                tally.write(b"." * min(round(10 * more), 1000))
                return tally.tell() / 10
        return 0.0

    def make(self) -> None:
        import filelock

        compiler = find_compiler()
        if compiler is None:
            raise BuildError(NO_COMPILER)
        try:
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(self.folder.with_suffix(".lock")):
                if not self.is_ready():
                    self._make(compiler)
        except OSError as error:
            raise BuildError(
                f"the build cache {self.folder.parent} cannot be written: {failure_reason(error)}"
            ) from None

    def _make(self, compiler: str) -> None:
        builds, prefix = self.folder.parent, f"{self.folder.name}.part"
        for abandoned in builds.glob(f"{prefix}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=builds, ignore_cleanup_errors=True) as scratch:
            project, kept = Path(scratch, "project"), Path(scratch, "kept")
            write_project(project, self.shape, SOURCES / "piped.cpp")
            command = ["make", f"-j{min(os.cpu_count() or 1, _MOST_JOBS)}", f"CXX={compiler}"]
            environment = {name: value for name, value in os.environ.items() if name != "MAKEFLAGS"}
            done = subprocess.run(
                command, cwd=project, env=environment, stdin=subprocess.DEVNULL, capture_output=True
            )
            if done.returncode or not (project / self.program.name).exists():
                reason = f"the C++ build failed: {_first_complaint(done.stderr)}"
                if done.returncode >= 0:  # Otherwise someone stopped it.
                    remember_failure("cpp", reason)
                raise BuildError(reason)
            kept.mkdir()
            for name in (self.program.name, "static_arrays"):
                (project / name).rename(kept / name)
            (kept / "checksum").write_bytes(_checksum(kept))
            if self.folder.exists():
                self.folder.rename(Path(scratch, "damaged"))
            kept.rename(self.folder)
        with contextlib.suppress(OSError):
            by_use = sorted(builds.glob("*/checksum"), key=lambda path: path.stat().st_mtime)
            for checksum in by_use[:-_BUILDS_KEPT]:
                shutil.rmtree(checksum.parent)

    def mark_used(self) -> None:
        with contextlib.suppress(OSError):
            os.utime(self.folder / "checksum")


def _first_complaint(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines() or ["the compiler made no program"]
    return next((line for line in lines if "error:" in line), lines[0])[-300:]


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in [folder / program_name(), *sorted((folder / "static_arrays").iterdir())]:
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest().encode()


@functools.cache
def _generator() -> str:
    """What a build depends on besides the shape: its generator, Brian2's release and the machine."""
    here, brian2 = Path(__file__).parents[1], importlib.util.find_spec("brian2")
    release = Path(brian2.origin).parent.glob("_version.py") if brian2 and brian2.origin else ()
    digest = hashlib.sha256(f"{platform.system()} {platform.machine()}".encode())
    patterns = (
        "lif.py",
        "isolation.py",
        "lowering/program.py",
        "population/*.py",
        "targets/*.py",
        "targets/cpp/*",
    )
    for path in [*(path for pattern in patterns for path in sorted(here.glob(pattern))), *release]:
        digest.update(path.read_bytes())
    return digest.hexdigest()
