"""What each param does in a model, found from its effect on the coefficients however it is written."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array, widen
from ffgc.errors import FFGError
from ffgc.ir.expressions import Expr, in_order
from ffgc.ir.model import IR, STRIDE, Block, Term

_STRETCH = 1e3
_MOST_PAST_NYQUIST = 8  # Uneven times can show quicker waves than their mean step does.


class Role(NamedTuple):
    power: (
        float  # If it sets only variances, its power of the data's unit: 2, 1 for an sd, -2 for a precision.
    )
    in_mean: bool  # Whether it sets a gain or an offset.
    linear: bool  # Whether it sets only offsets, and in proportion.
    in_wave: bool  # Whether it sets the angle of a sine or cosine.
    on_flat: bool  # Whether it sets the gain on a flat variable.


def find_roles(model: IR) -> dict[str, Role]:
    blocks, random = model.blocks, np.random.default_rng(0)

    def seeds(parts: list[Expr | None], diagonal: bool = False) -> dict[Expr, Array]:
        """Weights for a sum of these expressions, in which no dependence cancels."""
        found = {p: random.uniform(1, 2, p.value.shape) for p in parts if p and p.depends & model.free}
        return {p: w * np.eye(p.shape[0]) if diagonal and p.shape else w for p, w in found.items()}

    variances = seeds([block.variance for block in blocks], diagonal=True)
    offsets = seeds([part for block in blocks for part in (block.offset, block.observed)])
    gains = seeds([term.gain for block in blocks for term in block.terms])
    angles = seeds(list(_angles(model)))
    on_variance, on_offset, on_gain, on_angle = map(
        model.parameter_slopes, (variances, offsets, gains, angles)
    )
    is_flat = np.append(~model.variables.has_prior, False)  # The last entry is for an absent id.
    on_flat = {
        name
        for b in blocks
        for ids, gain in b.terms
        if gain.depends & model.free and is_flat[ids // STRIDE].any()
        for name in gain.depends
    }
    roles = {}
    for name, parameter in model.parameters.items():
        if parameter.pinned:
            continue
        power, linear, in_mean = 0.0, False, bool(on_offset[name] or on_gain[name])
        if not (in_mean or on_variance[name] or parameter.array):  # Its effect may underflow at this value.
            in_mean = any(name in part.depends for part in (*offsets, *gains))
        if on_variance[name] and not in_mean and parameter.low >= 0 and not parameter.of_covariance:
            power = math.copysign(2 / _degree(model, name, list(variances)), on_variance[name])
        if on_offset[name] and not (on_gain[name] or on_variance[name] or on_angle[name]):
            other = parameter.value + min(parameter.high - parameter.value, 1) / 2
            with contextlib.suppress(FFGError), trying(model, {name: other}):
                linear = math.isclose(model.parameter_slopes(offsets)[name], on_offset[name])
        roles[name] = Role(power, in_mean, linear, bool(on_angle[name]), name in on_flat and in_mean)
    return roles


@contextlib.contextmanager
def trying(model: IR, values: Mapping[str, float]) -> Iterator[None]:
    """The model's expressions have other values of some params meanwhile."""
    before = {name: model.parameters[name].value for name in values}
    try:
        model.set_parameters(values)
        yield
    finally:
        model.set_parameters(before)


def terms_on(model: IR, block: Block, name: str | None) -> list[Term]:
    """Those of a block's terms whose variables have that name."""
    return [term for term in block.terms if model.variables.names[term.ids.max() // STRIDE] == name]


def _degree(model: IR, name: str, variances: list[Expr]) -> int:
    """2 if some variance follows the square of the param, and else 1."""

    def logs() -> Array:
        parts = [v.value.diagonal(axis1=1, axis2=2) if v.shape else v.value for v in variances]
        return np.log(np.concatenate([part.ravel() for part in parts]) + np.finfo(float).tiny)

    before = logs()
    for stretch in (_STRETCH, 1 / _STRETCH):
        with contextlib.suppress(FFGError), trying(model, {name: model.parameters[name].value * stretch}):
            return 2 if np.abs(logs() - before).max() > 1.2 * math.log(_STRETCH) else 1
    return 1


def _angles(model: IR) -> dict[Expr, int]:
    """Each angle that follows a param. With it, the number of steps of a chain that it turns, or else 0."""
    found: dict[Expr, int] = {}
    names = model.variables.names
    for block in model.blocks:
        own = None if block.targets is None else names[block.targets.item(0) // STRIDE]
        chained = [term.gain for term in terms_on(model, block, own)]
        turning = set(in_order(chained, model.free))
        for node in in_order(block.expressions(), model.free):
            if node.operation in ("sin", "cos"):
                angle = node.operands[0]
                runs_on = len(angle.value) > 1 and (np.diff(angle.value, axis=0) > 0).all()  # As w * t does.
                found[angle] = max(found.get(angle, 0), len(block) * (node in turning and not runs_on))
    return found


def frequency_grid(model: IR, name: str, coarse: list[float]) -> list[float]:
    """Values of a param, so close that no wave drifts by more than half a turn over the series between two.

    `coarse` spans the param's range, in order. Where that has too many, the grid stops at the Nyquist limit.
    """
    angles, values, phases = _angles(model), [], []
    for value in coarse:
        with contextlib.suppress(FFGError), trying(model, {name: value}):
            phases.append([_phases(angle, steps) for angle, steps in angles.items()])
            values.append(value)
    if len(values) < 2:
        return []
    drifts, sweeps, rows = np.zeros(len(values) - 1), np.zeros(len(values)), 0
    for own in map(np.array, zip(*phases, strict=True)):  # By value, by row and by entry.
        moved = np.ptp(np.diff(own, axis=0), axis=1).max(axis=1)
        if moved.max() > tolerances.LARGEST_ZERO_OF_WAVE * np.abs(own).max():  # A phase alone drifts nothing.
            moves = np.ptp(own[-1] - own[0], axis=0) > 0
            sweep = np.ptp(own, axis=1)[:, moves].min(axis=1, initial=math.inf)
            drifts, sweeps, rows = (
                np.maximum(drifts, moved),
                np.maximum(sweeps, sweep),
                max(rows, own.shape[1]),
            )
    if not rows:
        return []
    if drifts.sum() > _MOST_PAST_NYQUIST * math.pi * rows:
        drifts *= np.minimum(sweeps[:-1], sweeps[1:]) < math.pi * rows
    totals = np.append(0, np.cumsum(np.minimum(drifts, _MOST_PAST_NYQUIST * math.pi * rows)))
    wanted = np.arange(math.pi / 2, totals[-1], math.pi)
    return list(np.interp(wanted, totals, values).tolist())


def _phases(angle: Expr, steps: int) -> Array:
    """By row and by entry."""
    by_row = np.nan_to_num(angle.by_lane())
    return np.cumsum(by_row if len(by_row) > 1 else widen(by_row, steps), axis=0) if steps else by_row
