"""Using Brian2 without changing anything that the calling program can see."""

import contextlib
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ffgc.errors import FFGError
from ffgc.surroundings import import_matplotlib

# Brian2's device, preferences and stop flag are process-wide, so threads take turns.
_TURN = threading.RLock()
# C++ projects have their own Makefile, and Brian2 would run the compiler to try each flag.
_CYTHON_FLAGS = ["-w", "-O2", "-ffp-contract=off"]


def import_brian2() -> Any:
    """Import Brian2 and undo its takeover of the exception hook, of warnings and of Ctrl+C."""
    first = "brian2" not in sys.modules
    if first and threading.current_thread() is not threading.main_thread():
        raise FFGError(
            "Brian2 can only be imported by the main thread",
            hint="import brian2 before starting threads, or use processes",
        )
    hook, show, interrupt = sys.excepthook, warnings.showwarning, signal.getsignal(signal.SIGINT)
    try:
        if first:
            import_matplotlib()  # Brian2 would import it with no care for the user's settings.
        import brian2
    finally:
        sys.excepthook = hook
        if first and interrupt is not None:
            signal.signal(signal.SIGINT, interrupt)
        if warnings.showwarning is not show:
            logging.captureWarnings(False)
    return brian2


@contextlib.contextmanager
def isolated_brian2(target: str = "numpy") -> Iterator[Any]:
    """Yield Brian2 set up for `target` (numpy, cython or cpp), then put everything back."""
    with _TURN:
        brian2 = import_brian2()
        from brian2.devices.cpp_standalone.device import CPPStandaloneDevice

        devices: Any = sys.modules["brian2.devices.device"]  # The package exports another `device`.
        wanted = {
            "codegen.target": "cython" if target == "cython" else "numpy",
            "codegen.string_expression_target": "numpy",
            # No fused or reordered arithmetic: every target must give the same bits.
            "codegen.loop_invariant_optimisations": False,
            "codegen.cpp.extra_compile_args": _CYTHON_FLAGS if target == "cython" else [],
            "core.default_float_dtype": np.float64,
            "core.default_integer_dtype": np.int32,
            "core.stop_on_keyboard_interrupt": False,
            "devices.cpp_standalone.openmp_threads": 0,
        }
        earlier = {name: brian2.prefs[name] for name in wanted}
        device, running = devices.active_device, brian2.Network._globally_running
        try:
            for name, value in wanted.items():
                brian2.prefs[name] = value
            if target == "cpp":
                devices.active_device = CPPStandaloneDevice()
                devices.active_device.activate(build_on_run=False)
            else:
                devices.active_device = devices.runtime_device
            yield brian2
        finally:
            devices.active_device = device
            brian2.Network._globally_running = running  # An interrupted run leaves it set.
            for name, value in earlier.items():
                brian2.prefs[name] = value
