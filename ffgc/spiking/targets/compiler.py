"""Finding a C++ compiler, and remembering one that failed."""

import contextlib
import hashlib
import os
import shlex
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from ffgc.errors import FFGError
from ffgc.files import cache_folder

NO_COMPILER = "no C++ compiler and make were found"
_RETRY_SECONDS = 24 * 3600


class BuildError(FFGError):
    """Compiled code cannot be used here."""


def find_compiler() -> str | None:
    candidates = [os.environ["CXX"]] if os.environ.get("CXX", "").strip() else ["c++", "g++", "clang++"]
    found = [command for command in candidates if _program(command)]
    return found[0] if found and shutil.which("make") else None


def recall_failure(target: str) -> str | None:
    """Why this compiler failed for `target` within the last day, if it did."""
    with contextlib.suppress(OSError):
        path = _failure_file(target)
        if abs(time.time() - path.stat().st_mtime) < _RETRY_SECONDS:
            reason = path.read_text(encoding="utf-8", errors="replace")
            return f"{reason} (in an earlier run; delete {path} to try again now)"
    return None


def remember_failure(target: str, reason: str) -> None:
    with contextlib.suppress(OSError):
        path = _failure_file(target)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(reason, encoding="utf-8")


@contextlib.contextmanager
def cython_failures() -> Iterator[None]:
    """Turn Brian2's failure to compile into a BuildError, and remember it."""
    try:
        yield
    except Exception as error:
        # By name, since these classes move between releases of setuptools.
        if type(error.__cause__).__name__ not in ("CompileError", "LinkError"):
            raise
        reason = f"the Cython build failed: {error.__cause__}"
        remember_failure("cython", reason)
        raise BuildError(reason) from None


def _failure_file(target: str) -> Path:
    """Its name changes with the compiler, so another or an upgraded one is tried at once."""
    command = find_compiler() or ""
    programs = [Path(found).resolve() for found in (_program(command), shutil.which("make")) if found]
    identity = [command, *((program, program.stat().st_mtime_ns) for program in programs)]
    return cache_folder() / f"failed-{target}-{hashlib.sha256(repr(identity).encode()).hexdigest()[:12]}.txt"


def _program(command: str) -> str | None:
    try:
        return shutil.which(shlex.split(command, posix=os.name != "nt")[0].strip('"'))
    except (ValueError, IndexError):
        return None
