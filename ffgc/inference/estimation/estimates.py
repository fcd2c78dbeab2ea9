"""What a fit found, as plain data."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ffgc.inference.approximation import Approximation

Status = Literal["estimated", "on its bound", "not identified", "not converged"]


class Estimate(NamedTuple):
    value: float
    standard_error: float | None  # None unless the status is "estimated".
    status: Status


@dataclass
class Fit:
    parameters: dict[str, Estimate]  # In the order of the model's text, without those that were pinned.
    log_evidence: float  # At the estimates.
    restricted: bool  # Whether flat priors make that the restricted evidence.
    converged: bool
    evaluations: int
    warnings: list[str] = field(default_factory=list)
    ordinary: bool = False  # Whether the innovations are known to leave no room for a gross residual.
    approximation: Approximation | None = None  # If it is set, the log evidence is approximate.
