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
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs

from ffgc.errors import FFGError
from ffgc.spiking.population.arrays import Arrays, result_names
from ffgc.spiking.population.shape import Shape
from ffgc.spiking.targets.cpp_project import SOURCES, pack, unpack, write_project

_BUILDS_KEPT = 40
_MOST_JOBS = 8


class BuildError(FFGError):
    """C++ cannot be used here."""


def find_compiler() -> str | None:
    candidates = [os.environ["CXX"]] if os.environ.get("CXX", "").strip() else ["c++", "g++", "clang++"]
    found = [command for command in candidates if shutil.which(shlex.split(command)[0])]
    return found[0] if found and shutil.which("make") else None


class Build:
    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        root = Path(os.environ.get("FFGC_CACHE") or platformdirs.user_cache_dir("ffgc")).absolute()
        self.folder = root / "builds" / hashlib.sha256(f"{shape} {_generator()}".encode()).hexdigest()[:24]

    def is_ready(self) -> bool:
        try:
            intact = (self.folder / "checksum").read_bytes() == _checksum(self.folder)
        except OSError:
            return False
        return intact and os.access(self.folder / "main", os.X_OK)

    def waited(self, more: float = 0.0) -> float:
        """The seconds that runs of this shape have spent on NumPy, with `more` added. One byte a tenth."""
        with contextlib.suppress(OSError):
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            with self.folder.with_suffix(".waited").open("ab") as tally:
                tally.write(b"." * min(round(10 * more), 1000))
                return tally.tell() / 10
        return 0.0

    def make(self, inputs: list[str]) -> None:
        import filelock

        compiler = find_compiler()
        if compiler is None:
            raise BuildError("no C++ compiler and make were found")
        try:
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(self.folder.with_suffix(".lock")):
                if not self.is_ready():
                    self._make(compiler, inputs)
        except OSError as error:
            raise BuildError(
                f"the build cache {self.folder.parent} cannot be written: {error.strerror}"
            ) from None

    def _make(self, compiler: str, inputs: list[str]) -> None:
        builds, prefix = self.folder.parent, f"{self.folder.name}.part"
        for abandoned in builds.glob(f"{prefix}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=builds, ignore_cleanup_errors=True) as scratch:
            project, kept = Path(scratch, "project"), Path(scratch, "kept")
            write_project(project, self.shape, inputs, SOURCES / "piped.cpp")
            command = ["make", f"-j{min(os.cpu_count() or 1, _MOST_JOBS)}", f"CXX={compiler}"]
            environment = {name: value for name, value in os.environ.items() if name != "MAKEFLAGS"}
            done = subprocess.run(command, cwd=project, env=environment, capture_output=True, check=False)
            if done.returncode or not (project / "main").exists():
                raise BuildError(
                    f"the C++ build failed: {done.stderr.decode(errors='replace').strip()[-300:]}"
                )
            kept.mkdir()
            for name in ("main", "static_arrays"):
                (project / name).rename(kept / name)
            (kept / "checksum").write_bytes(_checksum(kept))
            if self.folder.exists():
                self.folder.rename(Path(scratch, "damaged"))
            kept.rename(self.folder)
        with contextlib.suppress(OSError):
            by_use = sorted(builds.glob("*/checksum"), key=lambda path: path.stat().st_mtime)
            for checksum in by_use[:-_BUILDS_KEPT]:
                shutil.rmtree(checksum.parent)

    def run(self, values: Arrays, progress: Callable[[float], None] | None) -> Arrays:
        command, complaint = [str(self.folder / "main"), *result_names(self.shape)], b""
        with contextlib.suppress(OSError):
            os.utime(self.folder / "checksum")
        try:
            with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as taken:
                given.write(pack(values))
                given.seek(0)
                with subprocess.Popen(
                    command, cwd=self.folder, stdin=given, stdout=taken, stderr=subprocess.PIPE
                ) as child:
                    try:
                        for line in child.stderr or ():
                            if not line.strip().isdigit():
                                complaint += line
                            elif progress:
                                progress(int(line) / (values["control.steps"][0] + 1))
                        child.wait()
                    finally:
                        child.kill()
                taken.seek(0)
                if not child.returncode:
                    return unpack(taken.read())
        except OSError as error:
            raise BuildError(f"the C++ build cannot be run: {error.strerror}") from None
        reason = complaint.decode(errors="replace").strip() or f"status {child.returncode}"
        raise FFGError(
            f"the C++ simulation stopped early: {reason}", hint="run it again, or use --target numpy"
        )


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in [folder / "main", *sorted((folder / "static_arrays").iterdir())]:
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest().encode()


@functools.cache
def _generator() -> str:
    """What a build depends on besides the shape: this package, Brian2's release and the machine."""
    here, brian2 = Path(__file__).parents[1], importlib.util.find_spec("brian2")
    release = Path(brian2.origin).parent.glob("_version.py") if brian2 and brian2.origin else ()
    digest = hashlib.sha256(f"{platform.system()} {platform.machine()}".encode())
    for path in [*sorted(here.rglob("*.py")), *sorted(SOURCES.iterdir()), *release]:
        digest.update(path.read_bytes())
    return digest.hexdigest()
