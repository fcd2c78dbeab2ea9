"""A network that its user runs, changes and adds to."""

import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest

import ffgc
from ffgc.spiking.isolation import import_brian2
from tests.running import lines

brian2 = import_brian2()
TEXT = "x ~ N(0, 1); x ~ N(1, 2); y ~ N(x, 3)"
PRESETS = [{}, {"preset": "paper", "kernel": "folded"}]
tau = 20 * brian2.ms  # The network has a variable of this name too.


def compiled(**options):
    return ffgc.compile(ffgc.parse(lines(TEXT)), target="numpy", **options)


@pytest.fixture
def numpy_target(monkeypatch):
    monkeypatch.setitem(brian2.prefs, "codegen.target", "numpy")


@pytest.mark.usefixtures("numpy_target")
@pytest.mark.parametrize("options", PRESETS, ids=["tuned", "paper"])
@pytest.mark.parametrize("seconds", [0.5, 10])
def test_running_the_network_by_hand_first_changes_no_answer(options, seconds):
    by_hand = compiled(**options)
    by_hand.network.run(seconds * brian2.second)
    assert by_hand.run().to_dict() == compiled(**options).run().to_dict()


@pytest.mark.parametrize("synapses", ["equality_synapses", "kernel_synapses"])
def test_with_delays_a_second_run_repeats_the_first(synapses):
    delayed = compiled()
    delayed.network[synapses].delay = 50 * brian2.ms
    first = delayed.run().to_dict()
    assert first == delayed.run().to_dict() != compiled().run().to_dict()


def test_a_users_group_sees_the_scripts_constants(caplog):
    level, shared = 3.0, compiled()
    group = brian2.NeuronGroup(1, "dv/dt = (level - v) / tau : 1", method="exact", dt=10 * brian2.ms)
    shared.network.add(group)
    assert shared.run().to_dict() == compiled().run().to_dict()
    assert group.v[0] == pytest.approx(level)
    assert "also exists" not in caplog.text


def test_a_users_noise_is_new_in_each_run_and_follows_their_seed():
    def counts():
        noisy = compiled()
        group = brian2.PoissonGroup(20, 30 * brian2.Hz, dt=10 * brian2.ms)
        monitor = brian2.SpikeMonitor(group, record=False)
        noisy.network.add(group, monitor)
        brian2.seed(5)
        return np.diff([(noisy.run(), monitor.count[:].copy())[1] for _ in range(2)], axis=0, prepend=0)

    first, second = counts()
    assert not np.array_equal(first, second) and np.array_equal(counts(), [first, second])


def test_a_network_is_freed_with_its_model():
    used = compiled()
    used.run()
    network = weakref.ref(used.network)
    del used
    gc.collect()
    assert network() is None


def test_taking_the_network_prints_nothing_and_leaves_ctrl_c_alone():
    code = f"""
import gc, signal, ffgc
before = signal.getsignal(signal.SIGINT)
ffgc.compile(ffgc.parse({lines(TEXT)!r})).network
gc.collect()
print(signal.getsignal(signal.SIGINT) is before, ffgc.spiking.stdp.train.__name__)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("True train\n", "")
