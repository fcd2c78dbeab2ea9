"""What to know about a finished run, from its errors against the exact answers."""

import numpy as np

from ffgc.arrays import Array
from ffgc.spiking.portable.backend import PortableBackend
from ffgc.spiking.portable.description import Observation
from ffgc.spiking.portable.readout import FIXED_NOTE

_WORST_ROW = 7  # Times the tolerance, which is for the RMS error.


def run_warnings(backend: PortableBackend, labels: list[str], errors: Array) -> list[str]:
    """`errors` has a row for each scalar answer: that of its mean, and that of its variance."""
    if backend.options.gains == "fixed":
        return [f"{FIXED_NOTE}. {fixed_gain_cost(backend, labels, errors)}"]
    row, column = np.unravel_index(np.nan_to_num(np.abs(errors)).argmax(), errors.shape)
    if abs(worst := errors[row, column]) <= _WORST_ROW * backend.design.tolerance:
        return []
    size = (
        f"{abs(worst):.1%} in its variance" if column else f"{abs(worst):.2g} standard deviations in its mean"
    )
    remedy = "lower --lesion, since every neuron is needed" if backend.options.lesion else "lower --tolerance"
    return [f"this run is poor: {labels[row]} is out by {size}; {remedy}"]


def fixed_gain_cost(backend: PortableBackend, labels: list[str], errors: Array) -> str:
    """The largest errors in three kinds of row: before the filter has settled, after gaps, and the rest."""
    rows = {
        report.label.at(row) + ("" if component is None else f"[{component}]"): row
        for report in backend.filter.reports
        for component in report.components
        for row in range(len(backend.sample))
    }
    worst = np.zeros((len(backend.sample), 2))
    np.maximum.at(worst, [rows[label] for label in labels], np.nan_to_num(np.abs(errors)))
    events = [event for event in backend.filter.events if isinstance(event, Observation)]
    gaps = np.isnan(backend.sample[:, sorted({cell.column for event in events for cell in event.cells})])
    phases: dict[str, list[int]] = {"at the start": [], "in and after gaps": [], "elsewhere": []}
    phase = "at the start"
    for row in range(backend.filter.first_answer, len(worst)):
        settled = worst[row].max() <= 3 * backend.design.tolerance
        phase = "in and after gaps" if gaps[row].any() else "elsewhere" if settled else phase
        phases[phase].append(row)
    costs = [
        f"{name} ({len(members):,} row{'s' * (len(members) > 1)}) {mean:.2g} sd and {variance:.1%}"
        for name, members in phases.items()
        if members
        for mean, variance in [worst[members].max(axis=0)]
    ]
    also = ". The variances in the data are not read" * bool(backend.filter.variance_columns())
    return f"The largest errors of a mean and a variance are: {'; '.join(costs)}{also}"
