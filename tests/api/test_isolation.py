"""ffgc as a guest in the caller's process."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import ffgc
from ffgc.spiking.isolation import import_brian2

TEXT = "x ~ N(0, 1)\nx ~ N(1, 2)\ny ~ N(x, 3)"


def script(code):
    """What `code` prints in a new interpreter that has `model`."""
    program = f"import sys, ffgc\nmodel = ffgc.parse({TEXT!r})\n{code}"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def compiled(seed):
    return ffgc.compile(ffgc.parse(TEXT), seed=seed, target="numpy")


def test_the_exact_back_end_does_not_import_brian2():
    assert script("ffgc.compile(model, backend='exact').run(); print('brian2' in sys.modules)") == "False"


def test_hooks_and_the_global_generator_are_left_alone():
    code = """
import gc, warnings, numpy
def state():
    return sys.excepthook, warnings.showwarning, numpy.random.get_state()[1].tolist(), gc.isenabled()
before = state()
ffgc.compile(model, target="numpy").run()
print(state() == before)
"""
    assert script(code) == "True"


@pytest.mark.slow
def test_the_callers_device_and_preferences_are_left_alone(tmp_path):
    code = f"""
import brian2
brian2.set_device("cpp_standalone", build_on_run=False)
brian2.prefs.codegen.target, brian2.prefs.core.default_float_dtype = "cython", brian2.float32
brian2.defaultclock.dt = 3 * brian2.ms
def state():
    device = brian2.get_device()
    return device, dict(brian2.prefs), len(device.main_queue), brian2.defaultclock.dt_
before = state()
compiled = ffgc.compile(model, target="numpy")
compiled.export({str(tmp_path)!r})
print(compiled.run()["y"].mean, state() == before)
"""
    assert script(code) == f"{compiled(0).run()['y'].mean} True"


def test_two_models_do_not_disturb_each_other():
    alone = [compiled(seed).run().to_dict() for seed in (1, 2)]
    first, second = compiled(1), compiled(2)
    assert first.network is not second.network
    assert [second.run().to_dict(), first.run().to_dict()] == alone[::-1]


def test_threads_get_the_right_answers():
    import_brian2()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda seed: compiled(seed).run().to_dict(), range(3)))
    assert together == [compiled(seed).run().to_dict() for seed in range(3)]


def test_a_thread_cannot_be_first_to_import_brian2():
    code = """
from concurrent.futures import ThreadPoolExecutor
print(ThreadPoolExecutor().submit(ffgc.compile(model, target="numpy").run).exception().message)
"""
    assert "main thread" in script(code)


def test_a_callers_monitor_sees_the_run_and_changes_nothing():
    watched = compiled(0)
    monitor = import_brian2().StateMonitor(watched.network["coincidence"], "v", record=[50])
    watched.network.add(monitor)
    assert watched.run().to_dict() == compiled(0).run().to_dict()
    assert monitor.v_.min() == pytest.approx(-0.08) and monitor.v_.max() > -0.078


def test_training_is_reachable_after_a_plain_import():
    assert script("print(ffgc.spiking.stdp.train.__name__, hasattr(ffgc, 'nothing'))") == "train False"


@pytest.mark.parametrize(
    ("backend", "kept"), [("module://matplotlib_inline.backend_inline", False), ("svg", True)]
)
def test_the_callers_matplotlib_settings_do_no_harm_and_stay(backend, kept):
    code = f"""
import io, os
os.environ["MPLBACKEND"] = {backend!r}
result = ffgc.compile(model, backend="exact").run()
result.plot()
import matplotlib
matplotlib.rcParams["text.usetex"] = True
result.plot().savefig(io.BytesIO(), format="png")
print(os.environ["MPLBACKEND"], matplotlib.rcParams["text.usetex"], matplotlib.get_backend() == "svg")
"""
    assert script(code) == f"{backend} True {kept}"
