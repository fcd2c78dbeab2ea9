"""The simulated board, with rows from a CSV file or with a serial port of its own. The Makefile runs this.

It needs nothing but Python, since the project must work without ffgc.
"""

import argparse
import contextlib
import csv
import itertools
import json
import math
import os
import select
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ffgc.spiking.portable.hardware.protocol import Link, LinkError

_BLANK = ("", "na", "n/a", "nan", "null", "none")
_ANSWERS = "answers.csv"


class RowError(Exception):
    pass


class SimulatedPort:
    """The testbench, as a serial port."""

    def __init__(self, program: Path) -> None:
        pipe = subprocess.PIPE
        self._process = subprocess.Popen([program.resolve()], stdin=pipe, stdout=pipe, text=True)
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout

    def write(self, data: bytes) -> None:
        self._input.write("".join(f"{byte:02x}\n" for byte in data))
        self._input.flush()

    def press_button(self) -> None:
        self._input.write("100\n")
        self._input.flush()

    def read(self, size: int) -> bytes:
        return bytes.fromhex("".join(self._output.readline() for _ in range(size)))

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


@contextlib.contextmanager
def pseudo_terminal(port: SimulatedPort) -> Iterator[str]:
    """Gives the name of a device that leads to `port`, and closes `port` at the end."""
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    done = threading.Event()

    def pass_requests() -> None:
        with contextlib.suppress(OSError):
            while not done.is_set():
                if select.select([near], [], [], 0.1)[0]:
                    port.write(os.read(near, 4096))

    def pass_replies() -> None:
        while not done.is_set():
            if byte := port.read(1):
                os.write(near, byte)
            else:
                done.wait(0.01)

    threads = [threading.Thread(target=work, daemon=True) for work in (pass_requests, pass_replies)]
    for thread in threads:
        thread.start()
    try:
        yield os.ttyname(far)
    finally:
        done.set()
        port.close()
        for thread in threads:
            thread.join()
        os.close(near)
        os.close(far)


def read_rows(path: str, manifest: dict[str, Any]) -> list[tuple[int, dict[str, str]]]:
    """Each row with the number of its line. A blank line is a gap only among rows of a single column."""
    with open(path, newline="", encoding="utf-8-sig") as file:
        reader = csv.reader(file)
        header = [name.strip() for name in next(reader, [])]
        lines = [(reader.line_num, cells) for cells in reader]
    for name in dict.fromkeys(channel["column"] for channel in manifest["inputs"] if "column" in channel):
        if header.count(name) != 1:
            raise RowError(f"{path}:1: the header needs one column {name!r}, with commas between columns")
    while lines and not lines[-1][1]:
        lines.pop()
    lines = [(number, cells or [""]) for number, cells in lines if cells or len(header) == 1]
    for number, cells in lines:
        if len(cells) != len(header):
            raise RowError(f"{path}:{number}: this line has {len(cells)} cells, and the header {len(header)}")
    for number in [number for number, cells in lines if cells[1:] and not "".join(cells).strip()][:1]:
        print(f"warning: {path}:{number}: a line of blank cells is a row with a gap", file=sys.stderr)
    for (name, wanted), (number, cells) in itertools.product(manifest["where"], lines):
        for title, cell in zip(header, cells, strict=True):
            if title.casefold() == name.casefold() and not _is(cell.strip(), wanted):
                why = f"the model takes only rows whose {name!r} is {wanted!r}"
                raise RowError(f"{path}:{number}: {why}; give a file with just those")
    return [(number, dict(zip(header, cells, strict=True))) for number, cells in lines]


def _is(cell: str, wanted: str | float) -> bool:
    try:
        return cell.casefold() == wanted.casefold() if isinstance(wanted, str) else float(cell) == wanted
    except ValueError:
        return False


def input_of(channel: dict[str, Any], row: dict[str, str], is_first: bool) -> int:
    if "column" not in channel:
        return int(is_first or channel["role"] == "start")
    name, markers = channel["column"], channel.get("missing", ())
    text = row[name].strip()
    if text.lower() in _BLANK or text in markers:
        return 0
    try:
        cell = float(text if text.isascii() and "_" not in text else "")
    except ValueError:
        raise RowError(f"{text!r} in column {name!r} is not a number") from None
    if cell in markers or math.isnan(cell):
        return 0
    if channel["role"] == "seen":
        return 1
    value, (low, high) = (cell - channel["offset"]) / channel["quantum"], channel["carries"]
    if not (math.isfinite(value) and low <= round(value) <= high):
        raise RowError(f"overflow: {name!r} is {text}, which is beyond what its input lines carry")
    return int(round(value))  # noqa: RUF046  # The manifest has no types.


def answers_of(outputs: list[dict[str, Any]], fired: list[bool]) -> dict[str, float | None]:
    """The means and variances of one row, by the names of their columns. None is unconstrained."""
    found: dict[str, dict[str, float | None]] = {}
    for channel in outputs:
        role, total = channel["role"], sum(weight for slot, weight in channel["weights"] if fired[slot])
        if role == "overflow" and total:
            raise RowError("overflow: a value has left the network's range, or a needed cell is missing")
        if role in ("mean", "variance"):
            name = channel["name"] + ("" if channel["component"] is None else f"[{channel['component']}]")
            value = channel["offset"] + total * channel["quantum"]
            found.setdefault(name, {})[role] = max(value, 0.0) if role == "variance" else value
            if total >= channel.get("unconstrained_from", math.inf):
                found[name] = dict.fromkeys(found[name])
    return {f"{name}_{role}": value for name, belief in found.items() for role, value in belief.items()}


def answer_rows(program: Path, path: str) -> None:
    """An error leaves the answers to the rows before it."""
    manifest = json.loads(Path("manifest.json").read_bytes())
    if os.path.exists(_ANSWERS) and os.path.exists(path) and os.path.samefile(path, _ANSWERS):
        raise RowError(f"the answers go to {_ANSWERS}, so give the rows another name")
    Path(_ANSWERS).unlink(missing_ok=True)
    rows, inputs, outputs = read_rows(path, manifest), manifest["inputs"], manifest["outputs"]
    words = [int(line, 16) for line in Path("network.hex").read_text().split()]
    slots, cycles = len(inputs) + manifest["neurons"], []
    for warning in manifest["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    with contextlib.closing(SimulatedPort(program)) as port, open(_ANSWERS, "w", encoding="utf-8") as file:
        names = ["row", *answers_of(outputs, [False] * slots)]
        writer, link = csv.DictWriter(file, names, lineterminator="\n"), Link(port, words, slots)
        writer.writeheader()
        link.load()
        for number, (line, row) in enumerate(rows):
            try:
                values = [input_of(channel, row, number == 0) for channel in inputs]
                reply = link.run(values, [0] * manifest["neurons"] if number == 0 else [])
                answers = answers_of(outputs, reply.fired)
            except RowError as error:
                raise RowError(f"{path}:{line}: row {number}: {error}") from None
            writer.writerow({"row": number, **(answers if number >= manifest["first_row"] else {})})
            cycles.append(reply.number)
    mean = sum(cycles) / max(len(cycles), 1)
    print(f"Wrote {_ANSWERS}. A row took {mean:,.0f} cycles on average, and at most {max([0, *cycles]):,}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="the compiled testbench")
    parser.add_argument("--rows", help="a CSV file; without one, the board waits on a serial port")
    given = parser.parse_args()
    try:
        if given.rows is not None:
            answer_rows(given.program, given.rows)
            return
        with pseudo_terminal(SimulatedPort(given.program)) as device:
            print(f"The simulated board is at {device} until you press Ctrl+C.", flush=True)
            threading.Event().wait()
    except KeyboardInterrupt:
        sys.exit(130)
    except LinkError as error:
        sys.exit(f"error: {error.args[0]}\nhint: network.hex must belong to this design; export both again")
    except (UnicodeError, csv.Error) as error:
        sys.exit(f"error: {given.rows} is not a CSV file in UTF-8: {error}")
    except (RowError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
