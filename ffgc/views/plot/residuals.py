"""The plot of a run's standardised residuals."""

import numpy as np
from matplotlib.figure import Figure

from ffgc.driver.answers import Answers
from ffgc.views.plot.figures import without_tex
from ffgc.views.plot.series import Ruler, choose_ruler
from ffgc.views.plot.style import (
    BAND,
    COLOURS,
    FAINT,
    INK,
    MANY,
    approximation_note,
    name_axis,
    new_figure,
    tidy,
)

_MOST_PANELS = 4


@without_tex
def plot_residuals(answers: Answers) -> Figure:
    """For each name of data, its residuals in order, and beside them their histogram."""
    residuals, model = answers.residuals, answers.plan.model.unrolled
    groups: dict[str, list[int]] = {}
    for row in np.flatnonzero(np.isfinite(residuals.values)).tolist():
        groups.setdefault(residuals.names[row].partition("[")[0], []).append(row)
    if len(groups) > _MOST_PANELS or all(len(rows) == 1 for rows in groups.values()):
        groups = {"": sorted(row for rows in groups.values() for row in rows)}
    figure = new_figure(0.5 + 2.1 * len(groups))
    grid = figure.subplots(len(groups), 2, sharey="row", width_ratios=(6, 1), squeeze=False)
    for (axes, spread), (name, rows) in zip(grid, groups.items(), strict=True):
        sources = [model.factors[residuals.factors[row]].observed_as for row in rows]
        indices = [source[1][0] if name and source and source[1] else k for k, source in enumerate(sources)]
        labels = [residuals.labels[row] if name else residuals.names[row] for row in rows]
        ruler = choose_ruler(
            list(zip(indices, labels, strict=True)), answers.plan.model.ir.label_columns.get(name), bool(name)
        )
        if len(rows) == 1 and answers.approximation:
            ruler = Ruler("", {indices[0]: residuals.names[rows[0]]})
        values = residuals.values[rows]
        axes.axhspan(-BAND, BAND, color=COLOURS[0], alpha=0.08, lw=0)
        axes.axhline(0, color=FAINT, lw=0.8)
        size = 4.5 if len(rows) <= 200 else 2
        places = ruler.place(np.array(indices, float))
        axes.plot(places, values, "o", color=COLOURS[0], ms=size, mew=0, rasterized=len(rows) > MANY)
        ruler.draw(axes)
        name_axis(axes.yaxis, f"residual{f' of {name}' * bool(name)}, sd")
        reach = max(3.5, 1.08 * np.abs(values).max())
        bins = np.linspace(-reach, reach, 14 if len(rows) < 100 else 28)
        spread.hist(values, bins, density=True, orientation="horizontal", color=COLOURS[0], alpha=0.4)
        z = np.linspace(-3.5, 3.5, 141)
        spread.plot(np.exp(-z * z / 2) / np.sqrt(2 * np.pi), z, color=INK, lw=0.9, ls="--")
        spread.set(ylim=(-reach, reach), xticks=[])
        spread.spines["bottom"].set_visible(False)
        tidy(axes)
        tidy(spread)
    if note := approximation_note(answers.approximation):
        figure.suptitle(note, fontsize=9)
        figure.set_figheight(figure.get_figheight() + 0.2)
    return figure
