"""From DOT to the bytes of a file, with the Graphviz that pygraphviz bundles."""

import html
import importlib.util
import os
import re
import struct
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

from ffgc.errors import FFGError
from ffgc.files import MARK
from ffgc.views.diagram.canvas import Canvas
from ffgc.views.fonts import warn_of_missing_fonts

_BEST_DPI, _WORST_DPI = 192, 60
_LONGEST_SIDE, _MOST_PIXELS = 32_000, 60_000_000  # Cairo stops at 32,767 pixels a side.
_PNG_HEADER = 33  # The signature and the IHDR chunk.

_RENDERER = """
import sys, pygraphviz
graph = pygraphviz.AGraph(string=sys.stdin.buffer.read().decode())
sys.stdout.buffer.write(graph.draw(format=sys.argv[1], prog="nop2", args=sys.argv[2]))
"""


def render(canvas: Canvas, form: str) -> bytes:
    """Every format carries MARK."""
    if form == "dot":
        return canvas.source.encode()
    if form == "svg":
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{inline_svg(canvas)}'.encode()
    warn_of_missing_fonts(canvas.source, "boxes", "write an .svg file, whose viewer supplies the fonts")
    if form == "pdf":
        body, keyword, rest = _run_graphviz(canvas, form).rpartition(b"startxref")
        return body + f"% {MARK}\n".encode() + keyword + rest  # After every object, so no offset moves.
    picture = _run_graphviz(canvas, form, f"-Gdpi={_resolution(canvas)}")
    chunk = b"tEXtSoftware\0" + MARK.encode()
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return picture[:_PNG_HEADER] + chunk + picture[_PNG_HEADER:]


def inline_svg(canvas: Canvas) -> str:
    """One <svg> element with no ids, so that a page can hold several."""
    svg = _run_graphviz(canvas, "svg").decode()
    svg = re.sub(r"<!--.*?-->\n|<title>.*?</title>\n", "", svg[svg.index("<svg") :])
    svg = re.sub(r'<g id="\w+"', "<g", svg)
    return svg.replace(">", f">\n<!-- {MARK} -->", 1)


def _resolution(canvas: Canvas) -> int:
    width, height = (canvas.right - canvas.left) / 72 + 1, (canvas.bottom - canvas.top) / 72 + 1
    dpi = int(min(_BEST_DPI, _LONGEST_SIDE / max(width, height), (_MOST_PIXELS / (width * height)) ** 0.5))
    if dpi < _WORST_DPI:
        raise FFGError(
            f"the diagram is {width:,.0f} by {height:,.0f} inches, too large for a readable PNG",
            hint="write .svg or .pdf, or draw fewer steps",
        )
    return dpi


def _run_graphviz(canvas: Canvas, form: str, arguments: str = "") -> bytes:
    """In a process of its own, since fontconfig reads its settings only once in each."""
    with tempfile.TemporaryDirectory(prefix="ffgc-") as folder:
        settings = Path(folder, "fonts.conf")
        settings.write_text(_font_settings(folder), encoding="utf-8")
        done = subprocess.run(
            [sys.executable, "-P", "-c", _RENDERER, form, arguments],
            input=canvas.source.encode(),
            capture_output=True,
            env=os.environ | {"FONTCONFIG_FILE": str(settings)},
        )
    if done.returncode or not done.stdout:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise FFGError(
            f"Graphviz could not render the diagram: {cause or f'exit status {done.returncode}'}",
            hint=f"check that {tempfile.gettempdir()} has room and that pygraphviz 2 or later is installed, "
            "or write a .dot file",
        )
    return done.stdout


def _font_settings(cache: str) -> str:
    """Matplotlib's DejaVu, which is always there, and the system's fonts for scripts that it lacks."""
    matplotlib = importlib.util.find_spec("matplotlib")
    assert matplotlib is not None and matplotlib.origin is not None
    fonts = Path(matplotlib.origin).parent / "mpl-data" / "fonts" / "ttf"
    system = os.environ.get("FONTCONFIG_FILE", "/etc/fonts/fonts.conf")
    return (
        f"<fontconfig><dir>{html.escape(str(fonts))}</dir>"
        f'<include ignore_missing="yes">{html.escape(system)}</include>'
        f"<cachedir>{html.escape(cache)}</cachedir>"
        '<match target="font"><edit name="rgba"><const>none</const></edit></match></fontconfig>'
    )
