"""The network that a stream keeps running."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

import numpy as np
import psutil
import pytest

import ffgc
from ffgc.spiking import RunningNetwork
from tests.running import exact, needs_compiler, plan

ROW = "old ~ N({}, 2); x ~ N(old, 1); x ~ N(3, 4); infer x"
GAP = "old ~ N(1, 2); x ~ N(old, 1); infer x"
NO_CIRCUIT = "x ~ N(1, 2)"
WIDE = "for k in range(60) {; x[k] ~ N(k, 1); x[k] ~ N(k + 1, 2); }"
VECTOR = "a ~ N([1, 2, 3, 4], eye(4) + 1); b ~ N(a, diag([1, 2, 3, 4])); b ~ N([0, 1, 0, 1], eye(4)); infer b"
TARGETS = ["numpy", pytest.param("cpp", marks=[pytest.mark.slow, needs_compiler])]


def lowered(text):
    design = plan(text).backend.design
    return design.program, design.graph


def running(target, **options):
    network = RunningNetwork(ffgc.Options(target=target, **options), [lowered(ROW.format(0))[0]])
    assert network.target == target
    return network


def bits(outcome):
    return outcome.means.tolist(), outcome.variances.tolist(), outcome.cost, np.array(outcome.errors).tolist()


@pytest.mark.parametrize("target", TARGETS)
def test_rows_of_any_pattern_get_their_beliefs(target):
    with closing(running(target)) as network:
        lanes = network.shape.lane_counts
        for row, text in enumerate([ROW.format(1), GAP, WIDE, NO_CIRCUIT, ROW.format(60), VECTOR, GAP]):
            outcome, truth = network.run(*lowered(text), row), exact(text).values()
            means = np.concatenate([np.ravel(mean) for mean, _ in outcome.beliefs])
            variances = np.concatenate(
                [np.atleast_2d(variance).diagonal() for _, variance in outcome.beliefs]
            )
            assert means == pytest.approx([belief.mean for belief in truth], abs=0.05)
            assert variances == pytest.approx([belief.variance for belief in truth], rel=0.02)
        assert network.shape.lane_counts == lanes


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("options", [{"lesion": 0.02}, {"preset": "paper", "kernel": "folded"}], ids=str)
def test_a_row_depends_only_on_its_values_the_seed_and_its_number(target, options):
    row, number = lowered(ROW.format(1)), 10**12
    with closing(running(target, **options)) as used, closing(running("numpy", **options)) as fresh:
        first = used.run(*row, 0)
        with suppress(ffgc.FFGError):  # The paper's code fails on such a conflict.
            used.run(*lowered(ROW.format(90)), 1)
        assert bits(used.run(*row, number)) == bits(fresh.run(*row, number)) != bits(first)
        assert bits(used.run(*row, 0)) == bits(first)


@pytest.mark.parametrize("target", TARGETS)
def test_an_overflow_names_its_line_and_leaves_no_trace(target):
    program, graph = lowered(ROW.format(1))
    with closing(running(target)) as network:
        before, means = network.run(program, graph, 0), program.means.copy()
        program.means[len(program) + 1 :] = 1e308
        with pytest.raises(ffgc.FFGError, match=r"<model>:\d"):
            network.run(program, graph, 1)
        program.means[:] = means
        assert bits(network.run(program, graph, 0)) == bits(before)


def test_a_stream_spends_what_a_batch_does():
    batch = plan(ROW.format(1), target="numpy").backend.run().cost
    cost = running("numpy").run(*lowered(ROW.format(1)), 0).cost
    assert (cost.neurons, cost.windows) == (batch.neurons, batch.windows)
    assert cost.spikes == pytest.approx(batch.spikes, rel=0.01)


def test_silent_neurons_give_no_answer():
    with pytest.raises(ffgc.FFGError, match="no spikes"):
        running("numpy", lesion=1).run(*lowered(GAP), 0)


def test_a_tolerance_sets_the_window():
    assert (
        running("numpy", tolerance=0.001).options.window > 2 * running("numpy", tolerance=0.01).options.window
    )


def test_with_no_compiler_it_runs_on_numpy_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("FFGC_CACHE", str(tmp_path))
    monkeypatch.setenv("CXX", "no-such-compiler")
    network = RunningNetwork(ffgc.Options(), [lowered(GAP)[0]])
    assert network.target == "numpy" and "no C++ compiler" in network.notes[0]


def simulators(process):
    return [child for child in process.children() if child.name() == "main"]


@pytest.mark.slow
@needs_compiler
class TestProcess:
    def test_one_process_serves_every_row_and_is_replaced_if_it_dies(self):
        row, others = lowered(GAP), simulators(psutil.Process())
        with closing(running("cpp")) as network:
            first = network.run(*row, 0)
            (simulator,) = set(simulators(psutil.Process())) - set(others)
            network.run(*row, 1)
            assert set(simulators(psutil.Process())) - set(others) == {simulator}
            simulator.kill()
            assert bits(network.run(*row, 0)) == bits(first)
        assert set(simulators(psutil.Process())) <= set(others)

    def test_it_ends_when_ffgc_is_killed_in_a_long_window(self, models):
        arguments = ["run", models / "sensor_fusion.ffg", "--target", "cpp", "--window", "1e6"]
        with subprocess.Popen([sys.executable, "-m", "ffgc", *arguments], stderr=subprocess.DEVNULL) as run:
            while not (found := simulators(psutil.Process(run.pid))) or sum(found[0].cpu_times()[:2]) < 0.2:
                assert run.poll() is None
                time.sleep(0.05)
            os.kill(run.pid, signal.SIGKILL)
        with suppress(psutil.NoSuchProcess):
            for _ in range(200):
                if found[0].status() == psutil.STATUS_ZOMBIE:
                    return
                time.sleep(0.05)
            found[0].kill()
            pytest.fail("the simulator outlived ffgc")
