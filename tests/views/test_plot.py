import io
import itertools
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import dates
from matplotlib.text import Text

import ffgc
from ffgc.views.plot.style import legible, literal, rounded

MODELS = sorted((Path(__file__).parents[2] / "models").glob("*.ffg"))
WALK = """
data y[T]
x[0] ~ N(0, 1e7)
for t in range(1, T) {
    x[t] ~ N(x[t-1], 1)
}
for t in range(T) {
    y[t] ~ N(%s, 4)
}
"""
Y = np.array([3.0, 5, np.nan, 4, 8, 7])


def exact(text, data=None, **options):
    return ffgc.compile(ffgc.parse(text, data), backend="exact", **options).run()


def drawn(result):
    """The figure, after it has been rendered with no complaint from Matplotlib or NumPy."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.filterwarnings("ignore", "no installed font")
        figure = result.plot()
        figure.savefig(io.BytesIO(), format="raw", dpi=40)
    return figure


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible()]


def data_points(axes):
    lines = [line for line in axes.lines if line.get_color() == "#5A5A5A"]
    return np.concatenate([np.empty((0, 2)), *(line.get_xydata() for line in lines)])


def band_at(axes, x):
    corners = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return heights.min(), heights.max()


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_every_model_plots_each_name_that_it_reports(path):
    short = {"y": ffgc.load(path).data["y"][:20]} if path.stem == "co2_trend" else None
    result = ffgc.compile(ffgc.load(path, short), backend="exact").run()
    shown = {text.partition("[")[0] for text in texts(drawn(result))}
    assert {label.partition("[")[0] for label in result} <= shown


def test_a_chain_is_a_band_of_two_deviations_over_the_data_that_are_there():
    result = exact(WALK % "x[t]", {"y": Y})
    (axes,) = result.plot().axes
    mean, sd = result["x[2]"].mean, result["x[2]"].sd
    assert axes.lines[0].get_ydata() == pytest.approx(result["x"].mean)
    assert band_at(axes, 2) == pytest.approx((mean - 2 * sd, mean + 2 * sd))
    assert data_points(axes).tolist() == [[0, 3], [1, 5], [3, 4], [4, 8], [5, 7]]


def test_data_are_put_in_the_units_and_at_the_index_of_what_they_observe():
    figure = exact(WALK % "1 - 2 * x[T - 1 - t]", {"y": Y}).plot()
    assert data_points(figure.axes[0]).tolist() == [[0, -3], [1, -3.5], [2, -1.5], [4, -2], [5, -1]]
    assert "data: y, rescaled" in texts(figure)


def test_data_that_observe_a_sum_are_laid_over_neither_part():
    figure = exact("bias ~ N(0, 1)" + WALK % "x[t] + bias", {"y": Y}).plot()
    assert [len(data_points(axes)) for axes in figure.axes] == [0, 0]


def test_a_vector_has_a_panel_for_each_component_with_its_own_data(models):
    model = ffgc.load(models / "tracking_2d.ffg")
    _, *panels = ffgc.compile(model, backend="exact").run().plot().axes
    assert [axes.get_ylabel() for axes in panels] == [
        "x[·][0] (east)",
        "x[·][1] (north)",
        "x[·][2]",
        "x[·][3]",
    ]
    for axes, column in zip(panels, model.data["seen"].T, strict=False):
        assert data_points(axes).tolist() == [[t, y] for t, y in enumerate(column) if y == y]
    assert not len(data_points(panels[2]))


def test_a_running_estimate_shows_each_datum_at_the_first_answer_to_use_it():
    text = "data y[T]\nmu ~ Flat()\nfor t in range(T) {\nfilter mu as before[t]\ny[t] ~ N(mu, 1)\n}"
    figure = drawn(exact(text, {"y": Y}))
    assert data_points(figure.axes[0]).tolist() == [[1, 3], [2, 5], [4, 4], [5, 8]]
    assert "unconstrained" in texts(figure)


def test_a_diffuse_prediction_does_not_set_the_scale_but_a_forecast_does():
    text = (WALK % "x[t]").replace("    y[t]", "    filter x[t] as predicted[t]\n    y[t]")
    low, high = exact(text, {"y": Y}).plot().axes[0].get_ylim()
    assert -10 < low < 3 and 8 < high < 20
    result = exact("x[0] ~ N(0, 1)\nfor t in range(1, 20) {\nx[t] ~ N(3 * x[t-1], 1)\n}")
    assert result.plot().axes[0].get_ylim()[1] > 2 * result["x[19]"].sd


def test_a_forecast_from_nearly_exact_readings_is_not_cut_off():
    text = "x[0] ~ Flat()\nfor t in range(24) {\nx[t+1] ~ N(x[t], 4)\n}\n"
    result = exact(text + "for t in range(22) {\nt ~ N(x[t], 1e-4)\n}")
    assert result.plot().axes[0].get_ylim()[1] > 21 + 2 * result["x[24]"].sd


def test_exchangeable_groups_are_not_joined_by_a_line(models):
    theta, mu = ffgc.compile(ffgc.load(models / "eight_schools.ffg"), backend="exact").run().plot().axes
    assert {line.get_linestyle() for line in theta.lines} == {"None"}
    assert len(data_points(theta)) == 8 and mu.get_xlabel() == "mu"


@pytest.mark.parametrize(
    "weights, mean",
    [
        ("a ~ Flat()\nb ~ Flat()\nc ~ Flat()", "a + b * x[i] + c * x[i]^2 + 3"),
        ("w ~ Flat(3)", "[1, x[i], x[i]^2] @ w + 3"),
    ],
)
def test_a_regression_has_the_least_squares_curve_and_its_band(weights, mean):
    x, y = np.array([-2.0, 0, 1, 2, 4, 5]), np.array([5.0, 1, 2, 4, 18, 24])
    text = f"data x[n]\ndata y[n]\n{weights}\nfor i in range(n) {{\ny[i] ~ N({mean}, 4)\n}}"
    axes = exact(text, {"x": x, "y": y}).plot().axes[0]
    grid, curve = axes.lines[0].get_xydata().T
    assert curve == pytest.approx(np.polyval(np.polyfit(x, y, 2), grid))
    design = np.vander(x, 3)
    sd = np.sqrt(4 * design[-1] @ np.linalg.solve(design.T @ design, design[-1]))
    assert band_at(axes, 5) == pytest.approx((curve[-1] - 2 * sd, curve[-1] + 2 * sd))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")


def test_two_covariates_get_their_data_against_the_fitted_values():
    data = dict(zip("xzy", np.random.default_rng(0).normal(size=(3, 6)), strict=True))
    text = (
        "data x[n]\ndata z[n]\ndata y[n]\nw ~ Flat(2)\nfor i in range(n) {\ny[i] ~ N([x[i], z[i]] @ w, 1)\n}"
    )
    panels = exact(text, data).plot().axes
    assert [axes.get_xlabel() for axes in panels] == ["fitted y", "w[0]", "w[1]"]
    design = np.column_stack([data["x"], data["z"]])
    fitted = design @ np.linalg.lstsq(design, data["y"])[0]
    assert data_points(panels[0]) == pytest.approx(np.column_stack([fitted, data["y"]]))


def test_spiking_beliefs_are_drawn_against_exact_ones_with_their_errors():
    result = ffgc.compile(ffgc.parse(WALK % "x[t]", {"y": Y}), target="numpy", window=0.2).run()
    beliefs, errors = drawn(result).axes
    x = result["x"]
    assert not np.array_equal(x.mean, x.exact.mean)
    assert np.array_equal(beliefs.lines[0].get_ydata(), x.mean)
    assert np.array_equal(beliefs.lines[1].get_ydata(), x.exact.mean)
    assert errors.lines[1].get_ydata() == pytest.approx(100 * (x.mean - x.exact.mean) / x.exact.sd)
    assert errors.lines[2].get_ydata() == pytest.approx(100 * (x.variance / x.exact.variance - 1))


def test_an_approximate_schedule_is_not_called_exact(models):
    result = ffgc.compile(ffgc.load(models / "regression.ffg"), backend="exact", schedule="sweep").run()
    figure = result.plot()
    assert not any("exact" in text for text in texts(figure))
    assert not figure.axes[0].collections  # Independent marginals give no band for the line.


def test_unconstrained_certain_and_extreme_beliefs():
    shown = texts(drawn(exact("a ~ Flat()\nb = 3\nc ~ N(1e9, 1e-12)\nd ~ N(0, 1e-200)\ne ~ N(1e150, 1e290)")))
    assert {"unconstrained", "exact 3, with no uncertainty", "exact 0, sd 1.00e−100"} <= set(shown)
    assert "unconstrained" in texts(drawn(exact("for t in range(5) {\nx[t] ~ Flat()\n}")))


@pytest.mark.parametrize("variance, panels", [(1, 1), (1e-8, 5)])
def test_beliefs_too_sharp_for_one_scale_get_a_scale_each(variance, panels):
    assert len(exact(f"for k in range(5) {{\nh[k] ~ N(k, {variance})\n}}").plot().axes) == panels


def test_a_density_says_when_data_lie_outside_it():
    (axes,) = exact("x ~ N(0, 1)\n0.5 ~ N(x, 1)\n500 ~ N(x, 1e6)").plot().axes
    assert data_points(axes)[:, 0].tolist() == [0.5]
    assert "beyond this range: 1 of 2" in axes.get_title()


def test_names_stay_as_they_are_written():
    text = "_x[0] ~ N(0, 1)\nfor t in range(1, 6) {\n_x[t] ~ N(_x[t-1], 1)\nfilter _x[t] as größe[t]\n}"
    figure = drawn(exact(f"data _σ = 1\n{text}\n_σ ~ N(_x[1], 1)\n水位 ~ N(0, 1)\ninfer _x, 水位"))
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["_x", "größe"]
    assert "data: _σ" in texts(figure)
    assert figure.axes[1].get_xlabel() in ("水位", r"\u6c34\u4f4d")  # As the installed fonts allow.
    label = figure.text(0, 0, legible(r"$\nosuch$"), **literal())
    assert label.get_window_extent().width > 0  # As mathtext, this would raise.


@pytest.mark.slow
def test_large_models_give_small_figures(tmp_path):
    y = np.random.default_rng(0).normal(size=3000).cumsum()
    exact(WALK % "x[t]", {"y": y}).plot(tmp_path / "long.svg")
    assert (tmp_path / "long.svg").stat().st_size < 400_000
    (axes,) = exact("\n".join(f"name_{k} ~ N({k}, 1)" for k in range(300))).plot().axes
    assert len(axes.lines[0].get_xdata()) == 300 and len(axes.get_xticks()) <= 30
    figure = exact("for i in range(11) {\nfor t in range(20) {\nx[i][t] ~ N(i, 1)\n}\n}").plot()
    assert len(figure.axes) == 8 and any(text.startswith("3 more series") for text in texts(figure))


@pytest.mark.parametrize(
    "value, deviation, text",
    [
        (1111.2203, 63.5, "1111.2"),
        (0.99999, 1, "1.00"),
        (1e-9, 1, "0"),
        (-1234, 500, "-1234"),
        (0.1, 0, "0.1"),
    ],
)
def test_numbers_are_rounded_to_their_uncertainty(value, deviation, text):
    assert rounded(value, deviation) == text


def test_the_figure_shows_in_a_notebook_and_changes_no_settings():
    before = dict.copy(matplotlib.rcParams)
    picture, _ = exact("x ~ N(0, 1)").plot()._repr_png_()
    assert picture.startswith(b"\x89PNG") and dict.copy(matplotlib.rcParams) == before


@pytest.mark.slow
def test_plotting_exact_beliefs_imports_neither_pyplot_nor_brian2():
    script = (
        "import sys, ffgc; ffgc.compile(ffgc.parse('x ~ N(0, 1)'), backend='exact').run().plot();"
        "print({'matplotlib.pyplot', 'brian2'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def labelled(tmp_path, labels, clause='by "when"', ahead=0):
    """A chain over a file whose rows have these labels."""
    rows = "".join(f"{label},{k % 3}\n" for k, label in enumerate(labels))
    (tmp_path / "d.csv").write_text(f"when,y\n{rows}")
    text = WALK.replace("y[T]", f'y[T] from "{tmp_path / "d.csv"}" {clause}')
    return drawn(exact(text.replace("(1, T)", f"(1, T + {ahead})") % "x[t]"))


def test_years_are_the_axis_and_a_forecast_is_shaded(tmp_path):
    (axes,) = labelled(tmp_path, range(1990, 1996), ahead=2).axes
    assert axes.get_xlabel() == "when" and axes.lines[0].get_xdata().tolist() == list(range(1990, 1998))
    assert data_points(axes)[:, 0].tolist() == list(range(1990, 1996))
    assert (axes.patches[0].get_x(), axes.patches[0].get_width()) == (1995, 2)


@pytest.mark.parametrize(
    ("labels", "last"),
    [
        (["2024-01-01", "2024-01-03", "2024-02-11", "2024-02-29", "2024-07-04"], "2024-07-04"),
        (["2023-11", "2023-12", "2024-01", "2024-02"], "2024-02-01"),
        (["2023-Q3", "2023-Q4", "2024-Q1", "2024-Q2"], "2024-04-01"),
        ([f"2024-03-01T0{hour}:00:00+01:00" for hour in range(4)], "2024-03-01T03:00"),
    ],
)
def test_dates_are_drawn_to_scale(tmp_path, labels, last):
    (axes,) = labelled(tmp_path, labels).axes
    assert axes.lines[0].get_xdata()[-1] == pytest.approx(dates.date2num(np.datetime64(last)), abs=1e-6)
    assert isinstance(axes.xaxis.get_major_formatter(), dates.ConciseDateFormatter)


def test_dates_that_run_backwards_are_not_drawn_as_time(tmp_path):
    labels = [f"2024-01-0{day}" for day in (5, 4, 3, 2)]
    (axes,) = labelled(tmp_path, labels, clause="").axes
    assert axes.lines[0].get_xdata().tolist() == [0, 1, 2, 3]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == labels


@pytest.mark.parametrize("names", [["Owls", "$Foxes$", "Bears", "Eels"], ["treated", "control"]])
def test_groups_stand_over_their_names(names):
    text = "data team[n] names J\ndata y[n]\nfor j in range(J) {\na[j] ~ N(0, 9)\n}\n"
    text += "for i in range(n) {\ny[i] ~ N(a[team[i]], 1)\n}"
    (axes,) = drawn(exact(text, {"team": names, "y": list(range(len(names)))})).axes
    assert [tick.get_text() for tick in axes.get_xticklabels()] == names and axes.get_xlabel() == "team"


def test_a_title_and_axis_names(cli, models, tmp_path):
    result = ffgc.compile(ffgc.parse(WALK % "x[t]", {"y": Y}), target="numpy", window=0.2).run()
    figure = result.plot(title="Costs in $ and $", xlabel="day", ylabel="price")
    beliefs, errors = figure.axes
    assert (figure.get_suptitle(), beliefs.get_ylabel(), errors.get_xlabel()) == (
        "Costs in $ and $",
        "price",
        "day",
    )
    run = ["run", models / "nile.ffg", "--backend", "exact", "--title", "Aswan"]
    assert cli(*run, "--plot", tmp_path / "p.svg").status == 0 and "Aswan" in (tmp_path / "p.svg").read_text()
    assert cli(*run).status == 2


@pytest.mark.parametrize("title", [None, "A title of many words " * 8])
def test_a_legend_of_long_names_fits(title):
    names = [f"{place}_thermometer_reading" for place in ("wall", "ceiling", "window", "handheld")]
    figure = exact("t ~ N(19, 9)\n" + "".join(f"data {n} = 21\n{n} ~ N(t, 1)\n" for n in names)).plot(
        title=title
    )
    figure.draw_without_rendering()
    boxes = [part.get_window_extent() for part in (*figure.legends, *figure.axes, *figure.texts)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_positions_are_drawn_in_the_plane_with_their_ellipses():
    text = "p[0] ~ N([0, 0], [[2, 1], [1, 1]])\nfor t in range(1, 5) {\np[t] ~ N(p[t-1] + [3, t], eye(2))\n}"
    result = exact(text)
    plane = drawn(result).axes[0]
    assert plane.get_aspect() == 1 and plane.lines[0].get_xydata() == pytest.approx(result["p"].mean)
    for t, path in enumerate(plane.collections[0].get_paths()):
        away = path.vertices - result["p"].mean[t]
        distances = np.einsum("ij,jk,ik->i", away, np.linalg.inv(result["p"].covariance[t]), away)
        assert distances == pytest.approx(4)
    assert t == 4


def test_a_track_lies_over_the_fixes_that_have_both_coordinates(models):
    model = ffgc.load(models / "tracking_2d.ffg")
    plane = ffgc.compile(model, backend="exact").run().plot().axes[0]
    seen = model.data["seen"]
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("east", "north")
    assert data_points(plane).tolist() == seen[~np.isnan(seen).any(axis=1)].tolist()


def test_a_level_and_its_slope_are_not_a_position():
    text = "x[0] ~ N([0, 0], eye(2))\nfor t in range(1, 6) {\nx[t] ~ N([[1, 1], [0, 1]] @ x[t-1], eye(2))\n"
    assert [axes.get_xlabel() for axes in exact(text + "t ~ N(x[t][0], 1)\n}").plot().axes] == ["index"] * 2


def test_a_script_with_no_font_gets_a_warning_that_names_one(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("ffgc.views.fonts.font_with", lambda character: character < "\u0900")
    (tmp_path / "m.ffg").write_text("水位 ~ N(0, 1)\nθ ~ N(水位, 1)", encoding="utf-8")
    for command in (["run", "--backend", "exact", "--plot"], ["draw", "-o"]):
        done = cli(*command, tmp_path / f"{command[0]}.png", tmp_path / "m.ffg")
        assert done.status == 0 and done.err.count("warning:") == done.err.count("Noto Sans CJK") == 1
    assert "warning" not in cli("draw", tmp_path / "m.ffg", "-o", tmp_path / "m.svg").err


def test_each_group_of_a_panel_study_has_its_own_years():
    text = "data site[n] names J\ndata year[n] names T\ndata y[n]\nfor j in range(J) {\nx[j][0] ~ Flat()\n"
    text += "for t in range(1, T) {\nx[j][t] ~ N(x[j][t-1], 1)\n}\n}\n"
    text += "for i in range(n) {\ny[i] ~ N(x[site[i]][year[i]], 1)\n}"
    years = [str(year) for year in range(2001, 2006)]
    data = {"site": ["Chad"] * 5 + ["Korea, Rep."] * 5, "year": years * 2, "y": list(range(10))}
    panels = drawn(exact(text, data)).axes
    assert [axes.get_ylabel() for axes in panels] == ["x[0][·] (Chad)", "x[1][·] (Korea, Rep.)"]
    assert all(axes.lines[0].get_xdata().tolist() == list(range(2001, 2006)) for axes in panels)


TRACK = """
data y[T] columns %s
p[0] ~ Flat(2)
for t in range(1, T) { p[t] ~ N(p[t-1], 1e-6 * eye(2)) }
for t in range(T) { y[t] ~ N(p[t], 1e-10 * eye(2)) }
"""


def on_page(axes, points):
    return axes.transData.transform(points)


@pytest.mark.parametrize(
    ("columns", "latitude"),
    [('"longitude", "latitude"', 60), ('"gps_lat", "gps_lng"', -75), ('"Lon (deg)", "Lat (deg)"', 0)],
)
def test_a_circle_on_the_ground_is_drawn_as_a_circle(columns, latitude):
    angles = np.linspace(0, 2 * np.pi, 41)
    east, north = (
        10.5 + 1e-3 * np.cos(angles) / np.cos(np.radians(latitude)),
        latitude + 1e-3 * np.sin(angles),
    )
    data = {name: north if "lat" in name.lower() else east for name in columns[1:-1].split('", "')}
    figure = exact(TRACK % columns, data).plot()
    figure.draw_without_rendering()
    plane = figure.axes[0]
    width, height = np.ptp(on_page(plane, data_points(plane)), axis=0)
    assert width == pytest.approx(height, rel=0.01) and "lat" in plane.get_ylabel().lower()
    assert not any("answers are the data" in text for text in texts(figure))


@pytest.mark.parametrize(("names", "aspect"), [(("x_m", "y_m"), 1), (("x_m", "y_km"), "auto")])
def test_a_long_thin_track_keeps_one_scale_if_it_has_one_unit(names, aspect):
    data = dict(zip(names, (np.arange(5.0), np.arange(5) % 2 / 100), strict=True))
    assert exact(TRACK % '"{}", "{}"'.format(*names), data).plot().axes[0].get_aspect() == aspect


def test_no_datum_lies_under_the_name_of_an_end_of_a_track(models):
    figure = ffgc.compile(ffgc.load(models / "tracking_2d.ffg"), backend="exact").run().plot()
    figure.draw_without_rendering()
    plane = figure.axes[0]
    boxes = [name.get_window_extent().padded(2) for name in plane.texts]
    assert [box.count_contains(on_page(plane, data_points(plane))) for box in boxes] == [0, 0]


@pytest.mark.parametrize("backend", ["snn", "exact"])
def test_readings_with_no_noise_are_said_to_be_the_answers(backend):
    text = (WALK % "x[t]").replace(", 4)", ", 0)").replace("(1, T)", "(1, T + 1)")
    result = ffgc.compile(ffgc.parse(text, {"y": [3.0, 5, 4, 8]}), backend=backend, target="numpy").run()
    figure = drawn(result)
    shown = " ".join(texts(figure))
    assert "the answers are the data" in shown and "spiking" not in shown and len(figure.axes) == 1
    assert ("No neuron had to fire" in shown) == (backend == "snn")


def test_the_legend_of_a_regression_promises_no_band_that_is_not_drawn(models):
    figure = ffgc.compile(ffgc.load(models / "regression.ffg"), target="numpy", window=0.1).run().plot()
    assert not figure.axes[0].collections
    entries = [text.get_text() for text in figure.legends[0].get_texts()]
    assert entries[:2] == ["spiking fit, with no band", "spiking, ± 2 sd (lower panels)"]


def test_a_series_on_logs_is_drawn_in_the_units_of_its_data():
    text = (WALK % "x[t]").replace("    y[t] ~", "    log(y[t]) ~") + "infer exp(x) as signal, x"
    result = exact(text, {"y": Y})
    figure = drawn(result)
    signal, logs = figure.axes
    mean, sd = result["x[2]"].mean, result["x[2]"].sd
    assert (signal.get_ylabel(), logs.get_ylabel()) == ("signal", "x")
    assert signal.lines[0].get_ydata() == pytest.approx(result["signal"].mean)
    assert band_at(signal, 2) == pytest.approx(np.exp([mean - 2 * sd, mean + 2 * sd]))
    assert data_points(signal)[:, 1] == pytest.approx(Y[Y == Y])
    assert data_points(logs)[:, 1] == pytest.approx(np.log(Y[Y == Y]))
    assert {"data: y", "data: log(y)"} <= set(texts(figure))


def test_a_lone_lognormal_has_its_own_density():
    (axes,) = drawn(exact("g ~ N(0.3, 0.25)\ninfer exp(g) as growth")).axes
    x, height = axes.lines[0].get_xydata().T
    assert x.min() > 0 and x[height.argmax()] == pytest.approx(np.exp(0.3 - 0.25), rel=0.02)


@pytest.mark.parametrize("count", [7, 25, 200])
def test_business_days_are_evenly_spaced(tmp_path, count):
    days = np.busday_offset("2024-05-27", np.arange(count))
    (axes,) = labelled(tmp_path, days, 'by "when" calendar "business days"', ahead=3).axes
    steps = np.diff(on_page(axes, axes.lines[0].get_xydata())[:, 0])
    assert steps == pytest.approx(steps[0], rel=0.01) and len(steps) == count + 2
    ticks = on_page(axes, [(tick, 0) for tick in axes.get_xticks()])[:, 0]
    assert len(ticks) > 2 and np.diff(ticks).min() > 0.9 * steps[0]


@pytest.mark.parametrize("clock", ["01:00 02:00 02:00 03:00", "01:30 02:00 02:30 02:00 02:30 03:00"])
def test_dates_are_still_the_axis_when_clocks_go_back(tmp_path, clock):
    (axes,) = labelled(tmp_path, [f"2024-10-27 {time}" for time in clock.split()]).axes
    assert isinstance(axes.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    assert (np.diff(axes.lines[0].get_xdata()) >= 0).all()
