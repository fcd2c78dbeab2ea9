"""Writing an exported folder. Its manifest lists ffgc's own files, so a later export harms no others."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ffgc.errors import FFGError
from ffgc.spiking import cpp_project

MANIFEST = "manifest.json"


def publish(folder: Path, files: dict[str, bytes], manifest: dict[str, Any], made: Iterable[str]) -> None:
    """Write `files` and a manifest of them. All are staged first, so a failed write changes nothing.

    `made` are the files that make will write there.
    """
    digests = {name: _digest(content) for name, content in sorted(files.items())}
    try:
        earlier = _earlier_files(folder, manifest["format"])
        for name, digest in digests.items():
            if os.path.lexists(folder / name) and not _holds(folder / name, digest, earlier.get(name)):
                raise _in_the_way(folder / name)
        for name in made:
            if not earlier and os.path.lexists(folder / name):
                raise _in_the_way(folder / name)
        # A file that was there already, with the same content, stays its owner's.
        own = {n: digest for n, digest in digests.items() if n in earlier or not (folder / n).exists()}
        text = json.dumps(manifest | {"files": own}, indent=1, ensure_ascii=False, allow_nan=False)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".ffgc-", dir=folder) as staging:
            everything = files | {MANIFEST: (text + "\n").encode()}
            # Unchanged files keep their dates, so that make has less to do.
            changed = [
                name for name, content in everything.items() if not _holds(folder / name, _digest(content))
            ]
            for number, name in enumerate(changed):
                Path(staging, str(number)).write_bytes(everything[name])
                (folder / name).parent.mkdir(exist_ok=True)
            for number, name in enumerate(changed):
                Path(staging, str(number)).replace(folder / name)
        for name in earlier.keys() - digests.keys():
            inside = (folder / name).resolve().is_relative_to(folder.resolve())
            if inside and _holds(folder / name, earlier[name]):
                (folder / name).unlink()
    except OSError as error:
        raise FFGError(
            f"cannot write {folder}: {cpp_project.failure_reason(error)}",
            hint="name a folder that is writable and has room",
        ) from None


def _earlier_files(folder: Path, form: str) -> dict[str, str]:
    if not os.path.lexists(folder / MANIFEST):
        return {}
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] == form:
            return dict(manifest["files"])
        if manifest["format"].startswith("ffgc-"):
            raise FFGError(f"{folder} holds another kind of project by ffgc", hint="choose another folder")
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        pass
    raise _in_the_way(folder / MANIFEST)


def _holds(path: Path, *digests: str | None) -> bool:
    return path.is_file() and _digest(path.read_bytes()) in digests


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _in_the_way(path: Path) -> FFGError:
    message = f"{path} exists and was not written by ffgc, or was edited since, so nothing was written"
    return FFGError(message, hint="choose another folder, or move the file away")
