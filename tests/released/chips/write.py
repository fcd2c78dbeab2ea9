"""Writes the Loihi file, the FPGA project and the chips' stream states beside this file.

To use it, check out release 0.3.0 and run `python -m tests.released.chips.write` there.
"""

import shutil
import tempfile
import warnings
from pathlib import Path

import ffgc
from tests.released.streams.write import CASES, command, model_text

FOLDER = Path(__file__).parent
CASE = CASES["vector"]
SETTINGS = {"fpga": {"chip": "fpga", "gains": "fixed"}, "loihi": {"chip": "loihi"}}

if __name__ == "__main__":
    assert ffgc.__version__ == "0.3.0", "these files must be written by release 0.3.0"
    warnings.simplefilter("ignore", ffgc.FFGWarning)
    model, lines = FOLDER / "model.ffg", [f"{line}\n" for line in CASE.table.split()]
    model.write_text(model_text(CASE))
    (FOLDER / "sample.csv").write_text("".join(lines))
    (FOLDER / "rest.csv").write_text("".join(lines[:1] + lines[1 + CASE.saved_after :]))
    with tempfile.TemporaryDirectory() as scratch:
        for chip, options in SETTINGS.items():
            with ffgc.stream(model, **options) as stream:
                for line in lines[1 : 1 + CASE.saved_after]:
                    stream.update(y=None if "NA" in line else float(line))
                stream.save(FOLDER / f"{chip}.state")
            state = shutil.copy(FOLDER / f"{chip}.state", scratch)
            (FOLDER / f"{chip}.jsonl").write_text(command(model, FOLDER / "rest.csv", state, options))
        ffgc.compile(ffgc.load(model), **SETTINGS["loihi"]).export(FOLDER / "loihi.json")
        ffgc.compile(ffgc.load(model), **SETTINGS["fpga"]).export(Path(scratch, "project"))
        shutil.make_archive(str(FOLDER / "fpga"), "gztar", Path(scratch, "project"))
