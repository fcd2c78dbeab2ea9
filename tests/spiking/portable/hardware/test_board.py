"""ffgc's side of the serial port, against the simulated design."""

import itertools
import json
import os
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import pytest

import ffgc
from ffgc.spiking.portable.hardware import board
from ffgc.spiking.portable.hardware.protocol import Link
from tests.spiking.portable.filters import NILE, compiled
from tests.spiking.portable.hardware.boards import make, simulated_board
from tests.spiking.portable.hardware.cases import CASES, overflowing
from tests.spiking.portable.hardware.emulation import in_brian2
from tests.streaming_models import rows_of

_, SAMPLE, UNSEEN = CASES["nile"]
ROWS = rows_of(UNSEEN)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    compiled(NILE, SAMPLE, chip="fpga").export(folder)
    (folder / "m.ffg").write_text(NILE)
    pd.DataFrame(SAMPLE).to_csv(folder / "sample.csv", index=False)
    return folder


@pytest.fixture
def plugged(project, monkeypatch):
    monkeypatch.setattr(board, "PATIENCE", 2.0)
    with simulated_board(project) as found:
        yield found


@pytest.fixture
def command(cli, project, tmp_path):
    def run(rows, *options):
        pd.DataFrame(rows).to_csv(tmp_path / "rows.csv", index=False)
        model = [project / "m.ffg", tmp_path / "rows.csv", "--data", project / "sample.csv"]
        return cli("stream", *model, "--chip", "fpga", "--format", "json", *options)

    return run


def start(**options):
    return ffgc.stream(ffgc.parse(NILE, SAMPLE), chip="fpga", **options)


def test_a_port_needs_the_fpga_and_a_stream(cli, models):
    done = cli("stream", models / "nile_filter.ffg", models / "nile.csv", "--chip", "loihi", "--port", "x")
    assert done.status == 2 and "add --chip fpga" in done.err
    with pytest.raises(ffgc.FFGError, match="takes its rows from a stream"):
        compiled(NILE, SAMPLE, chip="fpga", port="x")


def test_a_port_that_cannot_be_opened(command, tmp_path):
    assert "cannot open" in (done := command(ROWS, "--port", tmp_path / "absent")).err and done.status == 1
    (tmp_path / "file").write_text("mine")
    assert "not a serial port" in command(ROWS, "--port", tmp_path / "file").err
    assert (tmp_path / "file").read_text() == "mine"


def test_a_port_with_no_board_behind_it(command, monkeypatch):
    monkeypatch.setattr(board, "PATIENCE", 0.1)
    near, far = os.openpty()
    try:
        assert "the board does not answer" in command(ROWS, "--port", os.ttyname(far)).err
    finally:
        os.close(near)
        os.close(far)


def assert_same_spikes(program, rows, folder, simulator):
    """Gives the number of rows that overflowed. From the step of an overflow on, Brian2's neurons may also
    fire out of turn, which the core does not look for."""
    program.export(folder)
    network, image = program._plan.backend.neurons, program._plan.backend.layout
    expected = in_brian2(network, rows).reshape(len(rows), network.steps, network.size)
    turns, current, overflows = np.array([role.step for role in network.roles]), np.zeros(network.size), 0
    with simulated_board(folder, simulator) as (_, device):
        runner = board.Board(image, device)
        for channels, spikes in zip(network.contract.encode(rows)[:: network.steps], expected, strict=True):
            current, counts = runner.step(current, channels.astype(float))
            last = min(np.flatnonzero(spikes @ network.output_weights[-1]), default=network.steps)
            assert np.array_equal(counts * (turns < last), spikes[:last].sum(axis=0))
            assert last == network.steps or np.array_equal(counts[turns == last], spikes[last, turns == last])
            overflows += last < network.steps
        runner.close()
    return overflows


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_same_spikes_as_brian2_with_gaps_and_an_overflow(name, tmp_path):
    text, sample, unseen = CASES[name]
    program = compiled(text, sample, chip="fpga")
    rows = overflowing(program._plan.backend.neurons, unseen)
    assert np.isnan(unseen["y"]).any() and assert_same_spikes(program, rows, tmp_path, "icarus") == 1


@pytest.mark.slow
def test_the_decoder_gives_the_same_spikes(models, tmp_path):
    program = ffgc.compile(ffgc.load(models / "decoder.ffg"), chip="fpga", gains="fixed")
    rows = pd.read_csv(models / "decoder.csv").to_dict("records")[:8]
    rows[3] = dict.fromkeys(rows[3])
    assert assert_same_spikes(program, rows, tmp_path, "verilator") == 0


@pytest.mark.slow
def test_the_command_prints_what_brian2_does_and_resumes(plugged, command, tmp_path):
    port, state = ["--port", plugged[1]], ["--state", tmp_path / "state", "--new-rows"]
    parts = [command(ROWS[:8], *port, *state), command(ROWS[8:16], *state), command(ROWS[16:], *port, *state)]
    assert f"runs on the board at {plugged[1]}" in parts[0].err
    assert "a tolerance of 0.003 and a headroom of 4, and is simulated in Brian2" in parts[1].err
    assert "".join(part.out for part in parts) == command(ROWS).out
    assert json.loads(parts[2].out.splitlines()[-1])["row"] == len(ROWS) - 1


@pytest.mark.slow
def test_an_overflow_is_an_error_or_else_a_gap(plugged, command):
    rows = overflowing(compiled(NILE, SAMPLE, chip="fpga")._plan.backend.neurons, UNSEEN)[-4:] + ROWS[:3]
    done = command(rows, "--port", plugged[1])
    assert done.status == 1 and len(done.out.splitlines()) == 3
    assert "row 3: overflow: 'y' is above the range" in done.err
    done = command(rows, "--port", plugged[1], "--skip-bad-rows")
    assert done.status == 0 and done.out == command(rows, "--skip-bad-rows").out


@pytest.mark.slow
def test_the_wrong_network_and_a_port_in_use(plugged, command):
    done = command(ROWS, "--port", plugged[1], "--tolerance", 0.01)
    assert (done.status, done.out) == (1, "") and "built for another network" in done.err
    with start(port=plugged[1]):
        assert "cannot open" in command(ROWS, "--port", plugged[1]).err


FAULTS = {
    "a bit": lambda byte: [byte ^ 1],
    "the top bit": lambda byte: [byte ^ 128],
    "lost": lambda byte: [],
    "doubled": lambda byte: [byte, byte],
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("direction", ["to_board", "to_host"])
def test_a_bad_byte_is_an_error_and_the_row_can_be_tried_again(plugged, fault, direction):
    cable, device = plugged
    with start(port=device, skip_bad_rows=True) as stream, start() as reference:
        assert stream.update(ROWS[0]).to_dict() == reference.update(ROWS[0]).to_dict()
        for row, place in zip(ROWS[1:], (0, 13, 24), strict=False):
            bad = place + (cable.sent if direction == "to_board" else cable.received)
            setattr(cable, direction, lambda k, byte, bad=bad: FAULTS[fault](byte) if k == bad else [byte])
            with pytest.raises(ffgc.FFGError, match=f"row {stream.row}: .*a byte was damaged or lost"):
                stream.update(row)
            time.sleep(0.3)  # Until the rest of that reply has come.
            assert stream.update(row).to_dict() == reference.update(row).to_dict()


@pytest.mark.slow
def test_a_bad_byte_while_loading(plugged, command):
    cable, device = plugged
    cable.to_board = lambda number, byte: [byte ^ (number == 9000)]
    done = command(ROWS, "--port", device)
    assert (done.status, done.out) == (1, "") and "a byte was damaged or lost" in done.err


@pytest.mark.slow
def test_a_reset_while_loading(plugged, command, monkeypatch):
    cable, device = plugged
    exchange, count = Link._exchange, itertools.count()

    def interrupted(link, request):
        if next(count) == 10:
            cable.press_button()
        return exchange(link, request)

    monkeypatch.setattr(Link, "_exchange", interrupted)
    done = command(ROWS, "--port", device)
    assert (done.status, done.out) == (1, "") and "the board was reset" in done.err


@pytest.mark.slow
def test_a_board_that_falls_silent_or_is_reset(plugged):
    cable, device = plugged
    with start(port=device, skip_bad_rows=True) as stream:
        assert stream.update(ROWS[0]).target == "fpga"
        cable.press_button()
        with pytest.raises(ffgc.FFGError, match=r"row 1: .*the board was reset"):
            stream.update(ROWS[1])
        stream.update(ROWS[1])
        cable.to_host = lambda *_: []
        with pytest.raises(ffgc.DeviceError, match=r"row 2: .*the board does not answer"):
            stream.update(ROWS[2])


@pytest.mark.slow
def test_make_board_serves_a_stream(project, command):
    make(project, "build/verilator")
    arguments = ["make", "-s", "board", "SIMULATOR=verilator"]
    with subprocess.Popen(arguments, cwd=project, stdout=subprocess.PIPE, start_new_session=True) as served:
        try:
            (device,) = (word for word in served.stdout.readline().decode().split() if word.startswith("/"))
            assert command(ROWS, "--port", device).out == command(ROWS).out != ""
        finally:
            os.killpg(served.pid, signal.SIGINT)
