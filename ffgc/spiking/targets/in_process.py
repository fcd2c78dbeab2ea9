"""Running the network inside this process, on Brian2's NumPy or Cython target."""

from collections.abc import Callable

import numpy as np

from ffgc.spiking.isolation import isolated_brian2
from ffgc.spiking.population.arrays import MOST_WINDOWS, Arrays, result_names
from ffgc.spiking.population.network import BuiltNetwork
from ffgc.spiking.population.shape import Shape

Progress = Callable[[float], None]

# What a run changes. Everything else, a user's own changes too, is left as it is for the next.
_CLEARED = (
    *(f"control.{name}" for name in ("step", "windows", "busy", "failed", "over")),
    *(f"lanes.{name}" for name in ("remaining", "duration", "finished")),
    "coincidence.counted",
    "pooling.counted",
)
_RELOADED = ("registers.mean", "registers.variance", "lanes.filling", "inputs.draw")


class Simulator:
    def __init__(self, shape: Shape, values: Arrays) -> None:
        self._values = values
        self._used = False
        with isolated_brian2() as brian2:
            self.built = BuiltNetwork(brian2, shape)
            for name, array in values.items():
                self._write(name, array)

    def run(self, target: str, shape: Shape, watched: Arrays, progress: Progress | None) -> Arrays:
        built, steps = self.built, self._values["control.steps"][0]
        with isolated_brian2(target) as brian2:
            if self._used:
                self._rewind(shape)
            self._used = True
            for name, array in watched.items():
                self._write(name, array)
            if shape.recording:
                built.add_recorders()
            earlier = {name: len(self._read(name)) for name in result_names(shape) if "_record." in name}
            window = self._values["window_clock.dt"][0]
            start = built.network.t_ = np.ceil(built.network.t_ / window - 1e-6) * window

            def report(*_: object) -> None:
                if progress:
                    progress(min(1.0, self._read("control.step")[0] / (steps + 1)))

            built.network.run(
                (steps * MOST_WINDOWS + 2) * window * brian2.second,
                report=report if progress else None,
                report_period=0.2 * brian2.second,
                namespace={},
            )
            results = {name: self._read(name)[earlier.get(name, 0) :] for name in result_names(shape)}
        return results | {name: results[name] - start for name in earlier if name.endswith(".t")}

    def _rewind(self, shape: Shape) -> None:
        for name in [*_CLEARED, *(name for name in result_names(shape) if "_record." not in name)]:
            self.built.variable(name).get_value()[:] = 0
        self.built.variable("inputs.last").get_value()[:] = -1
        for name in self._values.keys() & _RELOADED:
            self._write(name, self._values[name])

    def _write(self, name: str, array: np.typing.NDArray[np.float64]) -> None:
        self.built.variable(name).get_value()[: len(array)] = array

    def _read(self, name: str) -> np.typing.NDArray[np.float64]:
        return np.array(self.built.variable(name).get_value(), dtype=float)
