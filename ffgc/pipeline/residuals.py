"""How far each observation lies from what all the others predict for it."""

from dataclasses import dataclass

from ffgc.language.factors import Array


@dataclass(repr=False, eq=False)
class Residuals:
    """One row for each observed scalar, in the order of the model's text."""

    names: list[str]  # Such as y[3], y[3][0], or "line 7" where the left side is no plain datum.
    labels: list[str | None]  # The row's year, date or name.
    factors: list[int]  # Places in Unrolled.factors, which give the line.
    observed: Array
    values: Array  # In standard deviations. NaN where the others predict nothing.
