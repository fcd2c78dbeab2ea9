"""Warning that the top which a fit found may not be the only one that matters."""

import contextlib
import math

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.inference.beliefs import Beliefs
from ffgc.inference.estimation.axes import Space
from ffgc.inference.estimation.effects import Covariate
from ffgc.inference.estimation.evidence import Evidence
from ffgc.inference.estimation.objective import Point
from ffgc.inference.estimation.search import Search
from ffgc.inference.exact import Part, infer
from ffgc.ir.factors import indexed
from ffgc.ir.model import IR

_OTHER_MEAN, _OTHER_VARIANCE = 0.25, 1.25  # Beliefs differ by so many standard deviations, or by this factor.
_NAMED = 6
_DIP = 0.02  # A shallower valley does not part two tops.
_OFF_CENTRE = 30  # In standard deviations.


def rival_warnings(
    model: IR, space: Space, evidence: Evidence, best: Search, others: list[Point]
) -> list[str]:
    """About the highest of the other tops that gives other beliefs. This changes the model's params."""
    top = best.point
    # Along a ridge every point is a top, and the estimates say so already.
    others = [other for other in others if not best.unidentified or other.height < top.height - 1e-3]
    others = [other for other in others if len(model.queries) and _is_apart(space, evidence, top, other)]
    with contextlib.suppress(FFGError):  # Running the model will report it.
        chosen, ours = space.values(top.place), None
        for other in others:
            ours, values = ours or _beliefs(model, chosen), space.values(other.place)
            if change := _largest_change(model, ours, _beliefs(model, values)):
                names = [n for n in chosen if not math.isclose(chosen[n], values[n], rel_tol=0.01)] or [
                    *chosen
                ]
                shown = [f"{name} = {values[name]:.4g}" for name in names[:_NAMED]] + ["…"] * (
                    len(names) > _NAMED
                )
                gap = top.height - other.height
                high = f"nearly as high (lower by {gap:.2g})" if gap > 1e-3 else "as high"
                return [
                    f"{model.parameters[names[0]].span}: the evidence has another top that is {high}, near "
                    f"{', '.join(shown)}; there {change}; choose between them with bounds or --set"
                ]
    return []


def _is_apart(space: Space, evidence: Evidence, top: Point, other: Point) -> bool:
    """Whether the evidence dips on the straight way between two points: the hill-valley test."""
    axes, place = space.axes, other.place

    def height(place: Array) -> float:
        return evidence(space.values(place))

    def toward_top(share: float, k: int) -> Array:
        axis, moved = axes[k], place.copy()
        value = (1 - share) * axis.value(place[k]) + share * axis.value(top.place[k])
        moved[k] = axis.place(value) if axis.low < value < axis.high else top.place[k]
        return moved

    for k in range(len(axes)):  # A param that does next to nothing there takes the top's value first.
        if all(abs(height(toward_top(share, k)) - other.height) < _DIP for share in (1, 0.4)):
            place = toward_top(1, k)
    there, here = space.values(place), space.values(top.place)
    floor, shares = min(height(place), other.height) - _DIP, (0.5, 0.2, 0.03, 0.8, 0.003, 0.97)
    ways = ({name: (1 - share) * there[name] + share * here[name] for name in here} for share in shares)
    return any(evidence(values) < floor for values in ways)


def _beliefs(model: IR, values: dict[str, float]) -> Beliefs:
    model.set_parameters(values)
    return infer(Part.whole(model)).beliefs


def _largest_change(model: IR, ours: Beliefs, theirs: Beliefs) -> str | None:
    deviations = np.sqrt(np.maximum(ours.variances, theirs.variances))
    shifts = np.abs(theirs.means - ours.means) / deviations / _OTHER_MEAN
    stretches = np.abs(np.log(theirs.variances / ours.variances)) / math.log(_OTHER_VARIANCE)
    is_real = deviations > tolerances.EXACT_VALUE_SD * np.abs(ours.means)
    sizes = np.nan_to_num(np.where(is_real, np.fmax(shifts, stretches), 0))
    if sizes[row := int(sizes.argmax())] <= 1:
        return None
    number = int(np.searchsorted(ours.starts, row, "right")) - 1
    variable = model.variables[model.queries.variables.item(number)]
    name = indexed(variable.label, (row - ours.starts.item(number),) * bool(variable.length))
    there, here = (f"{own.means[row]:.6g} ± {math.sqrt(own.variances[row]):.3g}" for own in (theirs, ours))
    return f"{name} is {there}, and not {here}"


def centring_warnings(covariates: list[Covariate]) -> list[str]:
    found = {}
    for span, name, centre, spread in (c for c in covariates if abs(c.centre) > _OFF_CENTRE * c.spread):
        shift = round(centre, 1 - math.floor(math.log10(spread)))
        found[name] = (
            f"{span}: {name} lies far from 0 for its spread, so the effects that it multiplies are almost "
            f"perfectly correlated, and the fit may miss the best top; centre {name}, as in "
            f"{name}[i] {'-' if shift > 0 else '+'} {abs(shift):.15g}"
        )
    return list(found.values())
