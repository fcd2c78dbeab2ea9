"""Making and saving Matplotlib figures."""

import io
import os

from matplotlib import rc_context
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

from ffgc.files import MARK, format_of, write_file

# No dates and no random names, so that the same run writes the same file.
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": MARK},
    "svg": {"Creator": MARK, "Date": None},
    "pdf": {"Creator": MARK, "CreationDate": None},
}

# A decorator. The user's style holds, but not `text.usetex`: LaTeX may be absent, and names are not TeX.
without_tex = rc_context({"text.usetex": False})


class NotebookFigure(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def draw(self, renderer: RendererBase) -> None:
        without_tex(super().draw)(renderer)  # Ticks and their labels are made while it is drawn.

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return figure_bytes(self, "png"), {"width": round(100 * self.get_figwidth())}


@without_tex
def figure_bytes(figure: Figure, form: str) -> bytes:
    stream = io.BytesIO()
    with rc_context({"svg.hashsalt": MARK}):
        figure.savefig(stream, format=form, dpi=160, metadata=_METADATA[form])
    return stream.getvalue()


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    write_file(path, figure_bytes(figure, format_of(path, list(_METADATA))))
