"""Parameters and residuals in each output. A sample's variance about its mean has closed forms."""

import csv
import json

import numpy as np
import pytest

import ffgc

Y = np.array([3.0, 5, np.nan, 4, 8, 7, 1])
SEEN = Y[~np.isnan(Y)]
TEXT = "data y[n]\nparam r\nmu ~ Flat()\nfor i in range(n) {\ny[i] ~ N(mu, r)\n}\n"
VARIANCE = SEEN.var(ddof=1)
ESTIMATE = (
    pytest.approx(VARIANCE, rel=1e-4),
    pytest.approx(VARIANCE * np.sqrt(2 / 5), rel=1e-2),
    "estimated",
)
EVIDENCE = -(5 * np.log(2 * np.pi * VARIANCE) + np.log(6) + 5) / 2
RESIDUALS = (Y - (SEEN.sum() - Y) / 5) / np.sqrt(VARIANCE * 6 / 5)


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "y.csv").write_text("year,y\n" + "".join(f"{2000 + k},{y}\n" for k, y in enumerate(Y)))
    (tmp_path / "m.ffg").write_text(TEXT.replace("y[n]", 'y[n] from "y.csv" by "year"'))
    return ffgc.load("m.ffg")


def test_fit_mirrors_the_command(model, cli):
    fitted = ffgc.fit("m.ffg")
    assert fitted.parameters == {"r": ESTIMATE} and fitted.converged and fitted.log_evidence is None
    assert fitted.restricted_log_evidence == pytest.approx(EVIDENCE)
    assert (
        fitted.to_dict()
        == ffgc.fit(model).to_dict()
        == json.loads(cli("fit", "m.ffg", "--format", "json").out)
    )
    assert f"{fitted}\n" == cli("fit", "m.ffg").out
    assert tuple(fitted.to_dataframe().loc["r"]) == ESTIMATE


def test_a_fitted_model_keeps_its_estimates_on_other_data_until_it_is_fitted_again():
    fitted, other = ffgc.fit(ffgc.parse(TEXT, {"y": Y})), {"y": [10, 30]}
    assert ffgc.compile(fitted, backend="exact", data=other).run()["mu"].variance == pytest.approx(
        VARIANCE / 2, rel=1e-4
    )
    assert ffgc.fit(fitted, other).parameters["r"].value == pytest.approx(200, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: ffgc.fit(ffgc.parse("x ~ N(0, 1)")), "no param"),
        (lambda: ffgc.fit(ffgc.parse(TEXT, {"y": Y}), set={"r": 1}), "nothing to fit"),
        (lambda: ffgc.fit(TEXT), "ffgc.parse"),
        (lambda: ffgc.fit(ffgc.parse(TEXT, {"y": Y}), progress=True), "must be a function"),
    ],
)
def test_wrong_calls(call, complaint):
    with pytest.raises(ffgc.FFGError, match=complaint):
        call()


def test_a_result_has_parameters_and_residuals(model):
    result = ffgc.compile(model, backend="exact").run()
    assert result.parameters == {"r": ESTIMATE} and result.restricted_log_evidence == pytest.approx(EVIDENCE)
    assert result.residuals["y"] == pytest.approx(RESIDUALS, rel=1e-4, nan_ok=True)
    assert result.residuals["y[6]"] == result.residuals.to_dataframe().loc["y[6]", "value"]
    assert "y[2]" not in result.residuals and len(result.residuals) == 6
    record = result.to_dict()
    assert tuple(record["parameters"]["r"].values()) == ESTIMATE and record["log_evidence"] is None
    assert record["residuals"]["y[6]"] == {
        "value": result.residuals["y[6]"],
        "observed": 1,
        "line": 5,
        "label": "2006",
    }
    assert f"Largest residual: {RESIDUALS[6]:+.2f} sd, at y[6] (2006)" in repr(result)
    assert "Restricted log evidence" in repr(result) and "standard error" in result._repr_html_()


def test_an_observation_made_twice_has_two_residuals():
    result = ffgc.compile(
        ffgc.parse("data y = 1\nx ~ N(0, 1)\ny ~ N(x, 1)\ny ~ N(x, 4)"), backend="exact"
    ).run()
    assert dict(result.residuals) == pytest.approx({"y": 0.8 / 1.8**0.5, "y (2)": 0.5 / 4.5**0.5})


def test_the_report_has_parameters_and_residuals(model, tmp_path):
    ffgc.compile(model, backend="exact").run().report("r.html", title="Six <years>")
    page = (tmp_path / "r.html").read_text()
    assert "<h1>Six &lt;years&gt;</h1>" in page and "6.66" in page.partition('id="parameters"')[2][:700]
    assert f"{RESIDUALS[6]:+.2f} sd" in page.partition('id="residuals"')[2] and ">2006<" in page


def test_diagrams_and_stages_show_the_estimates(model, cli):
    assert "σ² = 6.666" in model.to_dot() and "σ² = 6.666" in cli("draw", "m.ffg").out
    assert "6.666" in cli("compile", "m.ffg", "--emit", "graph").out
    assert "Fitted: r = 6.666" in cli("check", "m.ffg").out


def test_a_sweep_fits_each_run(model, cli, tmp_path):
    (tmp_path / "z.csv").write_text("year,y\n2000,10\n2001,30\n")
    for files, new in (("y.csv", 1), ("y.csv,z.csv", 1)):
        assert (
            f"({new} new" in cli("sweep", "m.ffg", "-o", "r.csv", "--backend", "exact", "--data", files).out
        )
    first, second = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert (float(first["fitted_r"]), float(first["se_r"])) == ESTIMATE[:2]
    assert float(first["restricted_log_evidence"]) == pytest.approx(EVIDENCE)
    assert float(second["fitted_r"]) == pytest.approx(200, rel=1e-4)
