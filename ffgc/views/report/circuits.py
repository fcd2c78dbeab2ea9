"""Choosing the circuits that a report shows, and scoring every circuit of a run."""

from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.planning import Plan
from ffgc.spiking import Circuit, Design, Ints, Outcome, Program, ideal_outputs, ideal_registers

MOST_RECORDED = 2_000_000  # Neurons in a population times slots in a window; recording takes memory.


@dataclass
class Scores:
    """The spiking circuits in the order they ran. Errors are in two columns, as in `Answers.errors`."""

    circuits: Ints
    kinds: Ints
    steps: Ints
    own: Array  # Against the circuit's rule, applied to the inputs that it was given.
    accumulated: Array  # Against a run in which every circuit is ideal.


def chosen_circuits(plan: Plan) -> list[int]:
    """A few circuits worth recording."""
    if plan.portable:
        return plan.portable.chosen_rows()
    if plan.spiking is None or too_long_to_record(plan.spiking.design):
        return []
    return list(roles(plan.spiking.design.program))


def too_long_to_record(design: Design) -> bool:
    return design.shape.population * design.options.slots > MOST_RECORDED


def roles(program: Program) -> dict[int, str]:
    """The median equality by conflict, the median addition by ratio of variances, and the most conflict."""
    if not len(program):
        return {}
    means, variances = program.inputs(*ideal_registers(program))
    equalities, additions = (np.flatnonzero(program.kinds == k) for k in (Circuit.EQUALITY, Circuit.ADDITION))
    conflicts = np.abs(np.diff(means[equalities]).ravel()) / np.sqrt(variances[equalities].sum(axis=1))
    ratios = variances[additions].min(axis=1) / variances[additions].max(axis=1)
    equalities, additions = (
        equalities[conflicts.argsort(kind="stable")],
        additions[ratios.argsort(kind="stable")],
    )
    found = {}
    for ranked, role in ((equalities, "A typical equality"), (additions, "A typical addition")):
        if len(ranked):
            found[int(ranked[(len(ranked) - 1) // 2])] = role
    if len(equalities) > 1:
        found[int(equalities[-1])] = "The equality whose inputs conflict most"
    return found


def score(design: Design, outcome: Outcome) -> Scores:
    program, steps = design.program, design.placement.steps
    circuits = np.flatnonzero(program.kinds != Circuit.RELAY)
    circuits = circuits[steps[circuits].argsort(kind="stable")]

    def errors(means: Array, variances: Array) -> Array:
        mean_errors = (outcome.means[circuits + 1] - means[circuits]) / np.sqrt(variances[circuits])
        return np.column_stack([mean_errors, outcome.variances[circuits + 1] / variances[circuits] - 1])

    own = errors(*ideal_outputs(program.kinds, *program.inputs(outcome.means, outcome.variances)))
    means, variances = ideal_registers(program)
    return Scores(circuits, program.kinds[circuits], steps[circuits], own, errors(means[1:], variances[1:]))
