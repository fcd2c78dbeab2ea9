import dataclasses
import html
import json
import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest

import ffgc
from ffgc.driver.loading import load_file
from ffgc.driver.planning import Plan
from ffgc.driver.running import run_plan
from ffgc.options import Options
from ffgc.spiking.lowering.program import Circuit
from ffgc.views.report.page import write_report
from ffgc.views.report.population import score

HOSTILE = '<script>document.title="taken"</script><img src=x onerror=alert(1)> {{ 7 * 7 }} $\\nosuch$'
# The last reading conflicts with the others enough to take extra windows.
CHAIN = f"""# {HOSTILE}
data y = [1, 2, 40]
x[0] ~ N(0, 4)
for t in range(1, 3) {{
    x[t] ~ N(x[t-1], 1)
}}
for t in range(3) {{
    y[t] ~ N(x[t], 2)
}}
free ~ Flat()
"""
SMALL = {"target": "numpy", "window": 0.2}


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "<script>&'.ffg"
    path.write_text(CHAIN, encoding="utf-8")
    plan = Plan(load_file(path), Options(**SMALL))
    return run_plan(plan, plan.backend.worth_recording())


@pytest.fixture(scope="module")
def report(answers, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    write_report(answers, path)
    return path


def section(page, name):
    return re.search(rf'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]


def rows(markup):
    """The cells of every table row, as text."""
    return [
        list(map(html.unescape, re.findall(r"<td[^>]*>(.*?)</td>", row, re.DOTALL)))
        for row in re.findall(r"<tr>(.*?)</tr>", markup, re.DOTALL)
    ]


def block(page, name):
    return html.unescape(re.search(rf'<pre id="{name}">(.*?)</pre>', page, re.DOTALL)[1])


def written(result, folder):
    result.report(folder / "r.html")
    return (folder / "r.html").read_text(encoding="utf-8")


def test_the_page_has_every_part_and_the_figures_of_the_run(answers, report):
    page, cost = report.read_text(encoding="utf-8"), answers.outcome.cost
    assert "<svg" in section(page, "model") and "x[t] ~ N(x[t-1], 1)" in section(page, "model")
    assert "free (line 10) is unconstrained" in section(page, "warnings")
    assert [section(page, name).count("<img") for name in ("beliefs", "messages", "spikes")] == [1, 1, 3]
    _, first, *_, last = rows(section(page, "beliefs"))
    assert float(first[1]) == pytest.approx(answers.beliefs.means[0], abs=1e-4)
    assert float(first[3]) == pytest.approx(answers.exact.means[0], abs=1e-4)
    assert last == ["free", "unconstrained"]
    circuit_total, node_total = (row for row in rows(section(page, "cost")) if row[:1] == ["all"])
    assert circuit_total[3:] == [f"{n:,}" for n in (cost.neurons, cost.synapses, cost.spikes)]
    assert node_total[3:] == [str(kind.messages) for kind in cost.kinds.values()]
    gaussian = next(row for row in rows(section(page, "cost")) if row[:1] == ["gaussian"])
    assert gaussian[3:] == ["0", node_total[4]]
    listed = [row for row in rows(section(page, "messages")) if row and re.fullmatch(r"c\d+", row[0])]
    assert len(listed) == int(circuit_total[1])
    assert ["seed", "0"] in rows(page) and ["numpy", np.__version__] in rows(page)


def test_users_text_is_escaped_and_nothing_is_fetched(report):
    page = report.read_text(encoding="utf-8")
    assert "<script" not in page and "<img src=x" not in page and HOSTILE in html.unescape(page)
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))


def test_the_chosen_circuits_are_an_equality_an_addition_and_the_hardest(answers):
    equality, addition, hardest = answers.outcome.spikes.values()
    assert (equality.kind, addition.kind, hardest.kind) == ("equality", "addition", "equality")
    assert hardest.end - hardest.start > 0.3  # More than one window.


def test_own_and_accumulated_errors_tell_a_bad_circuit_from_those_that_it_feeds(answers):
    design, outcome = answers.plan.backend.design, answers.outcome
    program = design.program
    assert np.abs(score(design, outcome).own).max() < 0.2
    bad = next(c for c in range(len(program)) if program.kinds[c] == Circuit.ADDITION and program.needs[c])
    (feeder,) = program.needs[bad]
    shifted = outcome.means.copy()
    shifted[[feeder + 1, bad + 1]] += 5 * np.sqrt(outcome.variances[feeder + 1])
    scores = score(design, dataclasses.replace(outcome, means=shifted))
    own, accumulated = (
        dict(zip(scores.circuits, e[:, 0], strict=True)) for e in (scores.own, scores.accumulated)
    )
    assert own[feeder] == pytest.approx(5, abs=0.2) and abs(own[bad]) < 0.1 and accumulated[bad] > 3


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"layout": "spatial", "lesion": 0.1}, marks=pytest.mark.slow),
        pytest.param({"preset": "paper", "neurons": 20, "window": 0.5}, marks=pytest.mark.slow),
    ],
    ids=["lanes", "spatial", "paper"],
)
def test_recording_keeps_the_answers_and_holds_the_spikes_that_were_decoded(options, tmp_path):
    model = ffgc.parse(CHAIN.replace("40", "3") if "preset" in options else CHAIN)
    compiled = ffgc.compile(model, **SMALL | options)
    network, plain = compiled.network, compiled.run()
    recorded = compiled.run(record=True)
    assert recorded.to_dict() == plain.to_dict()
    assert len(recorded.spikes) == sum(kind.messages for kind in plain.cost.kinds.values())
    decoded, encoded = network["registers"].variables["spikes"].get_value(), network["inputs"].fired[:]
    for circuit, raster in recorded.spikes.items():
        assert len(raster.populations["output"].times) == decoded[circuit + 1] > 0
        spikes = {
            name: set(zip(train.neurons, np.rint(100 * train.times), strict=True))
            for name, train in raster.populations.items()
        }
        assert all(spikes.values())
        if raster.kind == "equality" and "lesion" not in options:
            assert spikes["output"] == spikes["first input"] & spikes["second input"]
    inputs = [t for r in recorded.spikes.values() for name, t in r.populations.items() if name != "output"]
    assert sum(len(train.times) for train in inputs) == encoded.sum()
    if "preset" in options:
        spikes = section(written(recorded, tmp_path), "spikes")
        assert spikes.count("<img") == 6 and f"6 of {len(recorded.spikes)} recorded circuits" in spikes


def test_with_nothing_recorded_the_page_says_how_to_record(tmp_path):
    compiled = ffgc.compile(ffgc.parse("x ~ N(0, 1)\n1 ~ N(x, 1)"), **SMALL)
    page = written(compiled.run(), tmp_path)
    assert "compiled.run(record=[0])" in section(page, "spikes") and "<img" not in section(page, "spikes")
    assert "Save the source above as <code>model.ffg" in page
    assert list(compiled.run(record=[0]).spikes) == [0]


def test_a_model_with_no_circuit_and_a_run_too_long_to_record(cli, models, tmp_path):
    (tmp_path / "m.ffg").write_text("x ~ N(0, 1)\nz = 2 * x")
    assert cli("run", tmp_path / "m.ffg", "--target", "numpy", "--report", tmp_path / "r.html").status == 0
    assert "needs no spiking circuit" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert Plan(load_file(models / "sensor_fusion.ffg"), Options(window=1000)).backend.worth_recording() == []


@pytest.mark.slow
def test_the_command_on_the_page_writes_the_same_page(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my model.ffg").write_text("data y[T]\nconst q = 1\nx ~ N(0, q)\ny[0] ~ N(x, 1)")
    (tmp_path / "it's.csv").write_text("y\n0.5\nNA\n")
    given = [
        "--data",
        "y=it's.csv",
        "--set",
        "q=2 * 2",
        "--seed",
        7,
        "--tolerance",
        0.05,
        "--target",
        "numpy",
    ]
    first = cli("compile", "my model.ffg", *given, "--report", "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert [row[1:2] + row[3:] for row in rows(page) if row[:1] == ["y"]] == [["it's.csv", "2", "1"]]
    assert ["q", "2 * 2"] in rows(page)
    (tmp_path / "r.html").unlink()
    assert cli(*shlex.split(block(page, "command"))[1:]) == first
    assert (tmp_path / "r.html").read_text(encoding="utf-8") == page


def test_data_from_python_get_a_script_in_place_of_a_command(models, tmp_path):
    data = {"y": [1100.0, 900, np.nan, 1000]}
    model = ffgc.load(models / "nile.ffg", data, set={"drift_var": 1 / 3})
    result = ffgc.compile(model, backend="exact").run()
    page, names = written(result, tmp_path), {"ffgc": ffgc, "data": data}
    exec(block(page, "script"), names)
    assert names["result"].to_dict() == result.to_dict()
    assert 'id="command"' not in page and 'id="spikes"' not in page and "no network" in section(page, "cost")


@pytest.mark.slow
def test_a_long_model_gives_a_small_page(models, tmp_path):
    flows = 1000 + 40 * np.random.default_rng(0).normal(size=2000).cumsum()
    plan = Plan(load_file(models / "nile.ffg", {"y": flows}), Options(backend="exact"))
    assert plan.backend.worth_recording() == []
    write_report(run_plan(plan), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert (
        len(page) < 500_000 and ["… 1,600 more"] in rows(page) and "level[1999]" in section(page, "beliefs")
    )


def test_a_page_that_cannot_be_written_is_an_error(tmp_path):
    with pytest.raises(ffgc.FFGError, match="cannot write"):
        written(ffgc.compile(ffgc.parse("x ~ N(0, 1)"), backend="exact").run(), tmp_path / "absent")


# The report allows no script, so a page beside it looks in through a frame.
PROBE = """<iframe src="report.html" width="1000" height="800"></iframe><pre id="found"></pre><script>
onload = () => {
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  found.textContent = JSON.stringify({
    title: page.title,
    source: page.querySelector(".source").innerText,
    sections: all("section").filter(s => s.offsetHeight > 50).map(s => s.id),
    images: all("img").map(image => image.naturalWidth),
    diagram: page.querySelector("svg").getBoundingClientRect().height,
    scripts: all("script, [onerror]").length,
    links: all("*").flatMap(e => [...e.attributes]).filter(a => /src|href/.test(a.name)).map(a => a.value[0]),
    fetched: frames[0].performance.getEntriesByType("resource").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    style: frames[0].getComputedStyle(page.body).maxWidth,
  });
};
</script>"""


@pytest.mark.slow
def test_chromium_renders_the_page(report, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium")
    shutil.copy(report, tmp_path)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        [browser, *flags, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    found = json.loads(block(done.stdout, "found"))
    assert found["title"] == "<script>&'.ffg: ffgc report" and HOSTILE in found["source"]
    assert found["sections"] == [
        "warnings",
        "model",
        "beliefs",
        "residuals",
        "messages",
        "spikes",
        "cost",
        "repeat",
    ]
    assert len(found["images"]) == 6 and min(found["images"]) > 900 and found["diagram"] > 50
    assert set(found["links"]) == {"d", "#"}  # Data URIs and places in the page.
    assert (found["scripts"], found["fetched"], found["overflow"], found["style"]) == (0, 0, 0, "940px")


def test_a_model_too_wide_to_schedule_still_has_every_output(cli, models, tmp_path, monkeypatch):
    monkeypatch.setattr("ffgc.limits.CLUSTER_WIDTH", 1)
    run = ["run", models / "co2_trend.ffg", "--backend", "exact"]
    done = cli(*run, "--format", "json", "--report", tmp_path / "r.html")
    assert done.status == 0 and '"messages": null' in done.out
    assert "Schedule: none" in (tmp_path / "r.html").read_text() and "is ok" in cli("check", run[1]).out
    assert "cluster wider" in cli("compile", *run[1:], "--backend", "snn").err
