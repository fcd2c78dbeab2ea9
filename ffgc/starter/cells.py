"""Telling the cells of a recording from its other columns, any of which could give the answer away."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ffgc.arrays import Array
from ffgc.data.tables.cells import fold, suspected_markers
from ffgc.data.tables.grid import listed, quote
from ffgc.errors import FFGError
from ffgc.starter.survey import Survey, is_time, literal

_BEHAVIOUR = re.compile(
    r"([vapd]?[xyz]|pos|vel|acc|(position|velocity|acceleration|speed|angle|heading|direction|target|cursor|"
    r"hand|eye|force|joint|emg|reward|cue|stim|stimulus|condition|choice|block|bin|label)[sxyz]?)\d*"
)
_FAMILY = 3  # So many headers that differ only in their numbers are judged together.
_SMOOTH = 0.9  # A correlation between one row and the next, which counts seldom reach for their noise.
_SHORTEST_RANGE = 3


def choose_cells(survey: Survey, asked: Sequence[str]) -> list[int]:
    """The columns of the cells. Those of the state, and any for --by, must be taken already."""
    if asked:
        columns = list(dict.fromkeys(column for names in asked for column in _named(survey, names)))
        for column in sorted(survey.taken.intersection(columns))[:1]:
            message = f"--cells covers {quote(survey.table.header[column])}, which another option names too"
            raise FFGError(message, hint="leave it out, as in --cells c0..c9 --cells c12..c20")
    else:
        columns = _guessed(survey)
    survey.take(columns)
    return columns


def as_ranges(header: Sequence[str], columns: Sequence[int]) -> str:
    """What to write after `columns`."""
    runs = np.split(np.array(columns), np.flatnonzero(np.diff(columns) != 1) + 1)
    return ", ".join(
        f"{literal(header[run[0]])} to {literal(header[run[-1]])}"
        if len(run) >= _SHORTEST_RANGE
        else ", ".join(literal(header[column]) for column in run)
        for run in runs
    )


def _named(survey: Survey, names: str) -> list[int]:
    """A header, or several headers and ranges with commas between them."""
    table, found = survey.table, list[int]()
    for part in [names] if table.has(names) else map(str.strip, names.split(",")):
        ends = [part] if table.has(part) else part.split("..", 1)
        places = [table.find(end.strip(), "write --cells NAME, or --cells FIRST..LAST") for end in ends]
        found += [column for column in range(min(places), max(places) + 1) if table.header[column]]
    return found


def _guessed(survey: Survey) -> list[int]:
    header, families = survey.table.header, defaultdict[str, list[int]](list)
    for column in survey.numeric():
        families[re.sub(r"\d+[a-z]?$|\d+", "#", fold(header[column]))].append(column)
    groups = [g for own in families.values() for g in ([own] if len(own) >= _FAMILY else [[c] for c in own])]
    doubts = [_doubt(survey, group) for group in groups]
    chosen = [column for group, doubt in zip(groups, doubts, strict=True) if not doubt for column in group]
    largest = max((g for g in groups if not _names_behaviour(header[g[0]])), key=len, default=[])
    if len(chosen) < _FAMILY <= len(largest):
        chosen = largest
        survey.warnings.append(
            f"{as_ranges(header, chosen)} do not look like counts, but are taken for the cells' rates; "
            "if they are not, choose the cells with --cells"
        )
    reasons = defaultdict[str, list[int]](list)
    for group, doubt in zip(groups, doubts, strict=True):
        reasons[doubt or "the cells are named otherwise"] += [c for c in group if c not in chosen]
    if not chosen:
        message = f"no column of {survey.table.file} looks like a cell's spike counts"
        raise FFGError(message, hint=f"choose with --cells, from {listed(survey.table.names)}")
    for why, columns in reasons.items():
        if columns:
            survey.take(columns, f"Not taken for a cell, as {why}: {{}}.")
    return sorted(chosen)


def _doubt(survey: Survey, group: list[int]) -> str | None:
    """Why these columns are no cells, if that holds for most of them."""
    name = survey.table.header[group[0]]
    if _names_behaviour(name):
        return "the name is that of a movement or of the task"
    if len(group) == 1 and is_time(name):
        return "the name is that of a time or a trial"
    found = []
    for column in group:
        try:
            found.append(_doubt_of_values(survey.numbers(column)))
        except FFGError:  # If it is a cell after all, reading it will say where the fault is.
            found.append("some values are not numbers")
    doubts = [doubt for doubt in found if doubt]
    return doubts[0] if 2 * len(doubts) > len(group) else None


def _names_behaviour(name: str) -> bool:
    """A number after a word for behaviour, as in "hand_unit_3", may still be that of a cell."""
    words = re.split(r"[\W_]+", fold(name))
    is_cell = any(re.fullmatch(r"(cell|unit|neuron|chan|channel|ch|spike)s?\d*", word) for word in words)
    is_numbered_letter = bool(re.fullmatch(r"[xyz][\W_]*\d+", fold(name)))  # As R and MATLAB name columns.
    return not (is_cell or is_numbered_letter) and any(map(_BEHAVIOUR.fullmatch, words))


def _doubt_of_values(values: Array) -> str | None:
    values = values[np.isfinite(values) & ~np.isin(values, suspected_markers(values))]
    if (values < 0).any() or (values % 1).any():
        return "the values are not counts"
    centred = (values - values.mean()) / np.ptp(values) if len(values) and np.ptp(values) else values[:0]
    if len(centred) and np.mean(np.diff(centred) ** 2) < 2 * (1 - _SMOOTH) * np.mean(centred**2):
        return "the values change too smoothly for spike counts"
    return None
