"""Laying out the plot of a run's beliefs."""

import dataclasses
import math
import textwrap
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from ffgc.driver.answers import Answers
from ffgc.views.plot import panels
from ffgc.views.plot.figures import without_tex
from ffgc.views.plot.fitted import Fitted, find_fitted
from ffgc.views.plot.observations import Observations
from ffgc.views.plot.panels import Marks
from ffgc.views.plot.plane import draw_plane, find_plane
from ffgc.views.plot.regressions import find_regressions
from ffgc.views.plot.series import Panel, arrange, by_name, need_own_scales
from ffgc.views.plot.style import WIDTH, approximation_note, legible, literal, name_axis, new_figure, tidy

_MOST_PANELS, _MOST_DENSITIES, _MOST_STACKED, _MOST_FITTED = 8, 9, 3, 6
# Heights in inches.
_LONE_PANEL, _PANEL, _STRIP, _DENSITY, _PLANE, _MARGINS = 3.4, 2.5, 0.8, 2.1, 5.0, 0.25
_LONGEST_CAPTION = 200


class Captions(NamedTuple):
    """The user's own words for a plot. The axes that they name are those of its first panel."""

    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None


@without_tex
def plot_beliefs(answers: Answers, captions: Captions) -> Figure:
    """Each belief with its band over the data that observe it, and spiking beliefs against exact ones."""
    if not answers.labels:
        figure = new_figure(1.0, WIDTH)
        figure.text(0.5, 0.5, "There is nothing to draw: the model has no answers.", ha="center", va="center")
        return figure
    silent = bool(answers.outcome and answers.outcome.cost.spikes == 0)
    if silent and answers.exact:
        answers = dataclasses.replace(answers, beliefs=answers.exact, exact=None)
    indexed, alone = arrange(answers)
    fits, data = find_regressions(answers), Observations(answers)
    plane = find_plane(answers, data, indexed)
    shown, left_out = indexed[:_MOST_PANELS], indexed[_MOST_PANELS:]
    together = len(alone) > _MOST_DENSITIES and not need_own_scales(answers, alone)
    named = [by_name(answers, alone)] if together else []
    densities = [] if named else alone
    every_fitted = find_fitted(answers, data)
    # A single datum needs no more room than a density.
    lone = [fit for fit in every_fitted[:_MOST_FITTED] if len(fit.y) == 1]
    fitted = [fit for fit in every_fitted[:_MOST_FITTED] if len(fit.y) > 1]
    columns = 1 if max(len(shown), len(fitted)) <= _MOST_STACKED else 2
    small = len(densities) + len(lone)
    across = 2 if small == 4 else min(3, max(1, small))
    tall = _LONE_PANEL if len(shown) + len(fits) + len(named) + len(fitted) == 1 else _PANEL
    stacked = tall + _STRIP * (answers.exact is not None)
    only_densities = not (shown or fits or fitted or named or plane)
    heights = {
        "plane": _PLANE * bool(plane),
        "fits": tall * bool(fits),
        "indexed": stacked * math.ceil(len(shown) / columns) + tall * math.ceil(len(fitted) / columns),
        "named": stacked * len(named),
        "densities": (_PANEL if only_densities and small <= across else _DENSITY) * math.ceil(small / across),
    }
    heights = {part: height for part, height in heights.items() if height}
    narrow = only_densities and across == 1
    figure = new_figure(sum(heights.values()) + _MARGINS, 6 if narrow else WIDTH)
    grid = figure.add_gridspec(len(heights), height_ratios=list(heights.values()))
    places = {part: grid[number] for number, part in enumerate(heights)}
    marks = Marks(
        answers.exact is not None, answers.plan.options.schedule != "tree" or bool(answers.approximation)
    )

    if plane:
        draw_plane(figure.add_subplot(places["plane"]), plane, answers, marks)
    for number, fit in enumerate(fits):
        cell = places["fits"].subgridspec(1, len(fits))[number]
        panels.draw_regression(figure.add_subplot(cell), fit, marks)
    for part, group, below, count in (("indexed", shown, fitted, columns), ("named", named, [], 1)):
        if group or below:
            _draw_panels(figure, places[part], group, below, count, answers, data, marks)
    if small:
        cells = places["densities"].subgridspec(math.ceil(small / across), across)
        for number, row in enumerate(densities):
            panels.draw_density(figure.add_subplot(cells[number]), row, answers, data, marks)
        for number, own in enumerate(lone, len(densities)):
            panels.draw_fitted(figure.add_subplot(cells[number]), own, [], marks)
    for axes in figure.axes:
        tidy(axes)
    _caption(figure, captions)
    unfitted = len(every_fitted) - _MOST_FITTED
    notes = {
        approximation_note(answers.approximation): bool(answers.approximation),
        f"{unfitted:,} more panels of data against their fit are not drawn.": unfitted > 0,
        f"{len(left_out):,} more series are not drawn; choose which to report with infer.": bool(left_out),
        "Where there is a reading, the answers are the data: it has no noise.": data.are_the_answers(),
        "No neuron had to fire: every answer follows without spikes.": silent,
    }
    marks.legend(figure, bool(captions.title), "\n".join(note for note, holds in notes.items() if holds))
    return figure


def _caption(figure: Figure, captions: Captions) -> None:
    first = figure.axes[0]
    if captions.title:
        lines = textwrap.wrap(legible(str(captions.title), _LONGEST_CAPTION), int(9 * figure.get_figwidth()))
        figure.suptitle("\n".join(lines), **literal(*lines))
        figure.set_figheight(figure.get_figheight() + 0.25 * len(lines))
    if captions.ylabel is not None:
        name_axis(first.yaxis, str(captions.ylabel), _LONGEST_CAPTION, 32)
    if captions.xlabel is not None:
        # The name stands under the panel's strip of errors if it has one, and under each panel like it.
        named = max(first.get_shared_x_axes().get_siblings(first), key=figure.axes.index)
        alike = [axes for axes in figure.axes if axes.get_xlabel() == named.get_xlabel() != ""]
        for axes in alike or [named]:
            name_axis(axes.xaxis, str(captions.xlabel), _LONGEST_CAPTION, 80)


def _draw_panels(
    figure: Figure,
    place: SubplotSpec,
    group: list[Panel],
    fitted: list[Fitted],
    columns: int,
    answers: Answers,
    data: Observations,
    marks: Marks,
) -> None:
    """Each panel of spiking beliefs stands on a strip of their errors. The `fitted` ones line up below."""
    errors = answers.errors
    ratios = [1.0] if errors is None else [1.0, 0.3]
    rows = math.ceil(len(group) / columns)
    heights = ratios * rows + [1.0] * math.ceil(len(fitted) / columns)
    cells = place.subgridspec(len(heights), columns, height_ratios=heights, hspace=0)
    for number, panel in enumerate(group):
        row, column = divmod(number, columns)
        lowest = axes = figure.add_subplot(cells[row * len(ratios), column])
        panels.draw_series(axes, panel, answers, data, marks)
        if (start := data.forecast_start(panel, group)) is not None and start < panel.end:
            marks.explain("forecast", axes.axvspan(start, panel.end, color="#F1F1F1", lw=0, zorder=0))
        if errors is not None:
            lowest = figure.add_subplot(cells[2 * row + 1, column], sharex=axes)
            axes.tick_params(labelbottom=False)
            panels.draw_errors(lowest, panel, errors, marks)
            figure.align_ylabels([axes, lowest])
        panels.label_index(lowest, panel)
    for number, fit in enumerate(fitted, rows * len(ratios) * columns):
        panels.draw_fitted(figure.add_subplot(cells[number]), fit, group, marks)
