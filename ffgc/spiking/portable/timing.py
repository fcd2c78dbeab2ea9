"""The digits of each part, and the step at which it starts: as soon as its operands are there."""

import math
from collections import defaultdict

from ffgc.spiking.portable.program import ONE, Flag, Gain, Input, Part, Product, Program, Register, Signal
from ffgc.spiking.portable.sizing import Sizes
from ffgc.spiking.portable.successive_approximation import Code, choose_code

_NEAR_ZERO = 16  # Quanta. Rounding could take a variance this small below 0.


class Timing:
    def __init__(self, program: Program, sizes: Sizes) -> None:
        self.sizes = sizes
        self.codes: dict[Part, Code] = {}
        self.centres: dict[Part, float] = {}
        self.drains: dict[Gain, tuple[Code, float]] = {}  # For the remainder of a division, with its quantum.
        self.first: dict[Part, int] = {}
        self.products: dict[Part, list[Product]] = defaultdict(list)  # That each part is an operand of.
        for product in (part for part in program.parts if isinstance(part, Product)):
            for operand in dict.fromkeys(product.operands()):
                self.products[operand].append(product)
        self._dividing = any(isinstance(part, Gain) for part in program.parts)
        self._divisors = {term for p in program.parts if isinstance(p, Gain) for term in p.divisor}
        self._done: dict[Part, int] = {}  # The step of a part's last spike.
        ends = [self.done(part) for part in program.parts]
        ends += [
            self.first[g] + 2 * self.codes[g].turns + code.turns - 1 for g, (code, _) in self.drains.items()
        ]
        ends += [self.done(part) + 1 for part in self.products]  # What is held must be let go.
        self.steps = max(*ends, 1) + 1

    def quantum(self, part: Part) -> float:
        quantum = self.sizes.steps[part, "quantum"]
        return max(quantum, self.sizes.steps[part, "unit"]) if isinstance(part, Register) else quantum

    def switch(self, register: Register) -> Flag | None:
        """The flag, if the register's only product is with one. A second bank of digits then gives that."""
        factors = [product.factor for product in self.products.get(register, ())]
        alone = len(factors) == 1 and register not in self._divisors
        return factors[0] if alone and isinstance(factors[0], Flag) else None

    def done(self, part: Part) -> int:
        if part not in self._done:
            self._done[part] = self._place(part)
        return self._done[part]

    def _place(self, part: Part) -> int:
        if isinstance(part, Product):
            return max(map(self.done, part.operands())) + (not self.switch(part.register))
        if not isinstance(part, Flag | Register | Gain):
            return -1
        needed = list(part.signal)
        if isinstance(part, Gain):
            needed += [*part.divisor, *(p.register for p in self.products[part]), *filter(None, [part.gap])]
        elif isinstance(part, Register):
            needed += filter(None, [self.switch(part)])
        first = self.first[part] = max(map(self.done, needed), default=-1) + 1
        if isinstance(part, Flag):
            return first
        found, quantum = self.sizes.ranges[part], self.quantum(part)
        centre = self.centres[part] = round(found.centre / quantum) * quantum
        low, high = (found.low - centre) / quantum, (found.high - centre) / quantum
        if isinstance(part, Gain):
            self.codes[part] = choose_code(low, high - part.share * (found.high == 1))
            self.drains[part] = self._drain(part)
            return first + 2 * self.codes[part].turns - 2
        computed = not all(isinstance(term, Input) or term is ONE for term in part.signal)
        if part.kind == "variance" and computed and found.least < _NEAR_ZERO * quantum:
            low -= _NEAR_ZERO / 2
        plain = part not in self.products and part not in self._divisors
        self.codes[part] = choose_code(low, high, paired=plain and self._dividing)
        return first + self.codes[part].turns - 1

    def reach(self, signal: Signal) -> tuple[float, float]:
        """The least and the most that a sum of registers can be."""
        ends = [
            sorted(weight * (self.centres[part] + end * self.quantum(part)) for end in self.codes[part][1:])
            if part is not ONE
            else [weight, weight]
            for part, weight in signal.items()
        ]
        return sum(low for low, _ in ends), sum(high for _, high in ends)

    def _drain(self, gain: Gain) -> tuple[Code, float]:
        steps, digits = self.sizes.steps, self.codes[gain].turns
        unit, last_digit = steps[gain, "unit"], self.quantum(gain)
        low, high = self.reach(gain.divisor)
        dropped = sum(
            abs(w) * steps.get((p, "quantum"), 0.0) for p, w in gain.remainder.items() if p is not gain
        )
        largest = 1.5 * high * last_digit + digits * (dropped + 2 * unit) + 2 * max(-low, 0)
        wanted = self.sizes.divisors[gain].least * last_digit / 2
        quantum = max(2.0 ** math.floor(math.log2(wanted)) if wanted > 0 else 0, unit)
        return choose_code(-largest / quantum, largest / quantum, paired=True), quantum
