"""Error against spikes."""

from matplotlib.figure import Figure

from benchmarks.circuits import Point
from ffgc.views.plot.style import COLOURS, new_figure, tidy

_STYLES = {
    "paper window": (COLOURS[1], "o-", "paper, longer window"),
    "paper population": (COLOURS[1], "s--", "paper, more neurons"),
    "tuned window": (COLOURS[0], "o-", "tuned, longer window"),
    "tuned population": (COLOURS[0], "s--", "tuned, more neurons"),
    "Nengo": (COLOURS[2], "^-", "Nengo, both growing"),
}


def plot(rules: dict[str, dict[str, list[Point]]]) -> Figure:
    figure = new_figure(6.2)
    grid = figure.subplots(2, len(rules), sharex=True, sharey="row")
    for (top, bottom), (rule, curves) in zip(grid.T, rules.items(), strict=True):
        for name, (colour, line, label) in _STYLES.items():
            spikes, style = [point.spikes for point in curves[name]], {"color": colour, "markersize": 4}
            top.loglog(spikes, [point.error.mean for point in curves[name]], line, label=label, **style)
            bottom.loglog(spikes, [point.error.variance for point in curves[name]], line, **style)
        top.set_title(rule)
        bottom.set_xlabel("spikes for each message")
    for axes in grid.flat:
        tidy(axes)
        axes.grid(alpha=0.25)
    grid[0, 0].set_ylabel("RMS error of the mean (sd)")
    grid[1, 0].set_ylabel("RMS relative error of the variance")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
