import io
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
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
    assert [axes.get_ylabel() for axes in panels] == [f"x[·][{k}]" for k in range(4)]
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


def test_two_covariates_get_no_curve():
    data = dict(zip("xzy", np.random.default_rng(0).normal(size=(3, 6)), strict=True))
    text = (
        "data x[n]\ndata z[n]\ndata y[n]\nw ~ Flat(2)\nfor i in range(n) {\ny[i] ~ N([x[i], z[i]] @ w, 1)\n}"
    )
    assert [axes.get_xlabel() for axes in exact(text, data).plot().axes] == ["w[0]", "w[1]"]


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
