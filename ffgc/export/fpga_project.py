"""The Verilog project for a network on the FPGA. Of the model, only whole numbers reach its code."""

from collections.abc import Iterable
from pathlib import Path

from ffgc.data.declaration import Declaration
from ffgc.export.folder import publish
from ffgc.spiking.portable.hardware import Image, protocol
from ffgc.version import __version__

FORMAT, VERSION = "ffgc-fpga", 1
_SOURCES = Path(__file__).with_name("fpga")
_MADE = ("ffgc.bin", "answers.csv", "build")


def write_fpga_project(image: Image, data: Iterable[Declaration], warnings: list[str], folder: Path) -> None:
    """`make simulate` repeats the `warnings`."""
    texts = {path.name: path.read_text("utf-8") for path in _SOURCES.iterdir() if path.is_file()}
    texts["simulate.py"] = texts["simulate.py"].replace(protocol.__name__, "protocol")
    texts["protocol.py"] = Path(protocol.__file__).read_text("utf-8")
    texts["network.hex"] = "".join(f"{word:012x}\n" for word in image.words)
    texts["ffgc_sizes.vh"] = (
        "// Written by ffgc for one network. ffgc_top.v includes it.\n"
        + "".join(f"localparam {name} = {size};\n" for name, size in image.sizes.items())
        + f"localparam [31:0] FINGERPRINT = 32'h{protocol.fingerprint(image.words):08x};\n"
    )
    series = [declared for declared in data if declared.is_series]
    unread = [
        f"make simulate does not read the column '{by}', so give an absent row as a line of blank cells"
        for by in dict.fromkeys(declared.by for declared in series if declared.by)
    ]
    manifest = {"format": FORMAT, "version": VERSION, "ffgc": __version__, "neurons": image.network.size}
    manifest |= image.network.host_fields(image.slots) | {"warnings": warnings + unread}
    manifest |= {"where": list(dict.fromkeys(pair for declared in series for pair in declared.where))}
    publish(folder, {name: text.encode() for name, text in texts.items()}, manifest, _MADE)
