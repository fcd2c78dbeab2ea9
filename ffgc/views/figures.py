"""Saving Matplotlib figures."""

import io
import os
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from ffgc.errors import FFGError
from ffgc.files import MARK, write_file

# No dates and no random names, so that the same run writes the same file.
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": MARK},
    "svg": {"Creator": MARK, "Date": None},
    "pdf": {"Creator": MARK, "CreationDate": None},
}


def figure_bytes(figure: Figure, form: str) -> bytes:
    stream = io.BytesIO()
    with rc_context({"svg.hashsalt": MARK}):
        figure.savefig(stream, format=form, dpi=160, metadata=_METADATA[form])
    return stream.getvalue()


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    form = Path(path).suffix.lower().removeprefix(".")
    if form not in _METADATA:
        raise FFGError(
            f"cannot tell the format of {os.fspath(path)}", hint="end the name in .png, .svg or .pdf"
        )
    write_file(path, figure_bytes(figure, form))
