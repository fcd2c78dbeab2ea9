"""Where a portable network is to run, as a description of its limits. docs/portable.md has sources."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Chip:
    title: str
    most_current: int
    most_arrivals: int  # Of one sign, at one neuron in one step.
    # The first of each is the default. The compiler falls back on the others if that does not fit.
    tolerances: tuple[float, ...]
    headrooms: tuple[float, ...]
    # If inputs are spikes, one line for each bit: how many more bits the lines have than the ranges need.
    spare_bits: int | None = None
    arrivals_wrap: bool = False  # If so, they must fit for all that the lines can carry, in range or not.

    def carried(self, low: int, high: int) -> tuple[int, int]:
        """The least and the most that the lines of an input with this range can carry."""
        below, above = (max(end, 0).bit_length() + (self.spare_bits or 0) for end in (-low, high))
        return 1 - 2**below, 2**above - 1


EXACT = 2**24  # float32 holds every whole number up to this.
FLOAT32 = Chip("float32", EXACT, EXACT, (0.003,), (4.0, 2.0, 1.5))  # What most simulators compute in.
CHIPS = {
    # Its currents are wider than float32 allows, but it is held to that, so as to run the same network.
    "fpga": replace(FLOAT32, title="the FPGA", spare_bits=1),
    "loihi": Chip("Loihi", 2**17 - 1, 2**15 - 1, (0.01, 0.02, 0.03), (2.0, 1.5), 0, arrivals_wrap=True),
}
