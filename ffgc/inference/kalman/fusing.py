"""Taking a run of like stages several at a time, which is quicker when only the evidence is wanted."""

import numpy as np

from ffgc.arrays import Ints, integers, runs
from ffgc.inference.kalman.matrices import Builder, Matrices
from ffgc.inference.kalman.pattern import Pattern
from ffgc.inference.kalman.stages import Stages

_ROWS = 12  # Of constraints in a fused stage.
_WIDEST = 24


class Fused:
    """A plan for a model that asks nothing, with fewer and larger stages."""

    def __init__(self, plan: Stages) -> None:
        self._original = plan.patterns
        sequence = integers(plan.sequence)
        lengths = np.diff(np.flatnonzero(np.diff(sequence, prepend=-1, append=-1)))
        owners, ranks = runs(lengths)
        most = integers([_group_size(pattern) for pattern in plan.patterns])[sequence]
        sizes = np.where(ranks < lengths[owners] // most * most, most, 1)  # Of the group that each is in.
        heads = ranks % sizes == 0
        numbers, kinds = np.cumsum(heads) - 1, np.zeros(heads.sum(), dtype=np.intp)
        self._sources: list[tuple[int, Ints, int]] = []  # The pattern, its members, and how many make one.
        patterns: list[Pattern] = []
        for kind, pattern in enumerate(plan.patterns):
            for size in np.unique(sizes[pattern.stages]).tolist():
                members = np.flatnonzero(sizes[pattern.stages] == size)
                stages = numbers[pattern.stages[members[::size]]]
                kinds[stages] = len(patterns)
                patterns.append(pattern.repeated(size, stages))
                self._sources.append((kind, members, size))
        self.plan = Stages(patterns, kinds.tolist())

    def build(self, builder: Builder) -> list[Matrices]:
        built, found = [builder.build(pattern) for pattern in self._original], []
        for kind, members, size in self._sources:
            matrices = built[kind]
            if len(members) < len(matrices.offset):
                gain, flat, noise, offset, floor = (p if len(p) == 1 else p[members] for p in matrices[:5])
                matrices = Matrices(gain, flat, noise, offset, floor, matrices.exact, matrices.sources)
            for _ in range(size.bit_length() - 1):
                matrices = _in_pairs(matrices)
            found.append(matrices)
        return found


def _group_size(pattern: Pattern) -> int:
    if pattern.flats or pattern.outline.pooled or not pattern.before == pattern.after <= _WIDEST:
        return 1
    return 1 << max((_ROWS // max(pattern.constraints, 1)).bit_length() - 1, 0)


def _in_pairs(matrices: Matrices) -> Matrices:
    """Each even stage and the next as one, by putting the first's new state into the second's rows."""
    gain, _, noise, offset, floor = matrices[:5]
    constraints, (_, rows, noises) = floor.shape[1], noise.shape
    (early, late), (early_noise, late_noise) = (
        (part, part) if len(part) == 1 else (part[::2], part[1::2]) for part in (gain, noise)
    )
    gain = np.concatenate([early[:, :constraints], late @ early[:, constraints:]], axis=1)
    noise = np.zeros((max(len(late), len(late_noise)), constraints + rows, 2 * noises))
    noise[:, :constraints, :noises] = early_noise[:, :constraints]
    noise[:, constraints:, :noises] = late @ early_noise[:, constraints:]
    noise[:, constraints:, noises:] = late_noise
    onward = offset[1::2] + (late @ offset[::2, constraints:, None])[:, :, 0]
    offset = np.concatenate([offset[::2, :constraints], onward], axis=1)
    flat, floor = np.zeros((1, constraints + rows, 0)), floor.reshape(len(offset), 2 * constraints)
    return Matrices(gain, flat, noise, offset, floor, False, [])
