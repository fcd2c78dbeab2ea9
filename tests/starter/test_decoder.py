"""ffgc new decoder, on simulated cells whose tuning is known."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

STATE = ("--column", "vx", "--column", "vy")


def tuning(cells):
    angles = 2 * np.pi * np.arange(cells) / cells
    return 0.2 * np.column_stack([np.cos(angles), np.sin(angles)])


def recording(rows=500, cells=8, smoothing=0):
    generator, velocity = np.random.default_rng(0), np.zeros((rows, 2))
    for t in range(1, rows):
        velocity[t] = 0.9 * velocity[t - 1] + generator.normal(0, 3, 2)
    if smoothing:
        velocity = gaussian_filter1d(velocity, smoothing, axis=0)
        velocity *= 7 / velocity.std()
    counts = generator.poisson(np.maximum(5 + velocity @ tuning(cells).T, 0))
    return pd.DataFrame(velocity, columns=["vx", "vy"]).join(pd.DataFrame(counts).add_prefix("c"))


def scores(done, column):
    """R², the correlation, the RMS error, the stated sd, and the verdict on the error bars."""
    assert done.status == 0, done.err
    words = re.search(rf'^  "{column}" (.*)', done.err, re.MULTILINE)[1].split()
    return *map(float, words[:4]), " ".join(words[5:])


def cells_read():
    return re.search(r"^data z.* columns (.*)", Path("m.ffg").read_text(encoding="utf-8"), re.MULTILINE)[1]


def test_the_arrays_are_those_of_the_simulation(new):
    assert new("decoder", recording(4000), *STATE, "--hold-out", 0).status == 0
    arrays = np.load("m.npz")
    assert arrays["H"] == pytest.approx(tuning(8), abs=0.025) and arrays["base"] == pytest.approx(5, abs=0.25)
    assert arrays["A"] == pytest.approx(0.9 * np.eye(2), abs=0.03)
    assert arrays["Q"] == pytest.approx(9 * np.eye(2), abs=0.8)
    assert arrays["R"] == pytest.approx(5 * np.eye(8), abs=0.5)
    assert arrays["spread"] == pytest.approx(9 / 0.19 * np.eye(2), abs=10)


def test_the_score_is_what_the_model_gives_on_a_recording_with_no_state(new, run, cli):
    table = recording()
    done = new("decoder", table, *STATE)
    table[400:].drop(columns=["vx", "vy"]).to_csv("test.csv", index=False)
    found = run("--data", "test.csv")["marginals"]
    for k, column in enumerate(["vx", "vy"]):
        truth, means = table[column][400:].to_numpy(), [found[f"state[{t}][{k}]"]["mean"] for t in range(100)]
        explained, correlation, *_, bars = scores(done, column)
        assert explained == pytest.approx(1 - np.mean((truth - means) ** 2) / truth.var(), abs=1e-3)
        assert correlation == pytest.approx(np.corrcoef(truth, means)[0, 1], abs=1e-3)
        assert explained > 0.3 and bars == "honest"
    last = cli("stream", "m.ffg", "test.csv", "--backend", "exact", "--format", "json").out.splitlines()[-1]
    assert json.loads(last)["marginals"]["state[99][1]"] == pytest.approx(found["state[99][1]"])


def test_the_held_out_rows_have_no_say_in_the_arrays(new):
    table = recording()
    new("decoder", table, *STATE)
    first = Path("m.npz").read_bytes()
    table.loc[400:, "vx"] *= -1
    done = new("decoder", table, *STATE)
    assert Path("m.npz").read_bytes() == first and scores(done, "vx")[-1] == "too narrow"
    assert '"vx" is decoded no better than by its mean' in done.err


def test_no_other_column_gives_the_answer_away(new):
    table = recording()
    plain, rows = new("decoder", table, *STATE), np.arange(len(table))
    others = {"time": rows / 20, "trial": rows // 7, "x": table.vx.cumsum(), "monkey": "J", "tally": rows * 3}
    others |= {"copy": (table.vy + 50).round(), "target": rows * 7 % 8}
    others |= {f"q{k}": table.vx * k + table.vy for k in range(12)}
    done = new("decoder", table.assign(**others).to_csv(), *STATE, "--force")
    assert cells_read() == '"c0" to "c7"' and scores(done, "vy") == scores(plain, "vy")
    assert all(f'"{name}"' in done.err for name in others)


def test_cells_of_no_use_are_named_and_left_out(new, run):
    table = recording(cells=12).assign(c3=0, c7=2, c9=lambda table: table.c8)
    table.loc[450, "c3"], table.loc[5:, "c11"] = 4, np.nan
    err = new("decoder", table, *STATE).err
    assert 'never fired in the training rows is left out: "c3".' in err and '"c9" (as "c8")' in err
    assert cells_read() == '"c0" to "c2", "c4" to "c6", "c8", "c10"' and '"c7"' in err and '"c11"' in err
    assert len(run()["marginals"]) == 1000


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 3), (1e5, 1e11)])
def test_units_and_offsets_do_not_matter(new, scale, offset):
    table = recording()
    plain = scores(new("decoder", table, *STATE), "vx")
    moved = scores(new("decoder", table.assign(vx=table.vx * scale + offset), *STATE, "--force"), "vx")
    assert moved[:2] == plain[:2] and moved[3] == pytest.approx(scale * plain[3], rel=0.01)


def test_gaps_cost_little(new):
    table = recording().astype(float)
    plain = scores(new("decoder", table, *STATE), "vx")
    table.loc[::5, "c1"], table.loc[2::9, "c2"], table.loc[50:59, "vx"], table.loc[470, "vy"] = (
        np.nan,
        -999,
        None,
        None,
    )
    done = new("decoder", table, *STATE, "--force")
    assert scores(done, "vx")[0] > plain[0] - 0.08 and "skips 10 rows" in done.err
    assert cells_read() == '"c0" to "c7" missing -999'


def test_r_is_shrunk_where_the_rows_cannot_settle_it(new):
    done = new("decoder", recording(75, 70), *STATE)
    assert "60 training rows are few for the covariance R of 70 cells" in done.err
    assert scores(done, "vx")[2] < 3 and np.linalg.cond(np.load("m.npz")["R"]) < 100
    done = new("decoder", recording().assign(c8=lambda table: table.c0 + table.c1), *STATE, "--force")
    assert "R is nearly singular" in done.err and scores(done, "vx")[-1] == "honest"


def test_a_smooth_state_is_followed_and_its_errors_are_not_hidden(new):
    done = new("decoder", recording(2000, 20, smoothing=12), *STATE)
    explained, _, error, stated, _ = scores(done, "vx")
    assert "moves smoothly" in done.err and explained > 0.85 and error < 1.6 * stated


def test_a_state_that_is_the_sum_of_another(new):
    table = recording()
    plain = scores(new("decoder", table, *STATE), "vx")
    done = new(
        "decoder",
        table.assign(x=(table.vx - table.vx[1:400].mean()).cumsum()),
        *STATE,
        "--column",
        "x",
        "--force",
    )
    assert "Q is nearly singular" in done.err and scores(done, "vx")[0] > plain[0] - 0.05
    assert np.linalg.eigvalsh(np.load("m.npz")["Q"])[0] > 1e-3


def test_choosing_cells_with_odd_names(new, run):
    names = {"c0": "unit 1, left", "c1": "größe", "c2": "a..b", "c3": "#4", "c4": "for"}
    table = recording().rename(columns=names)
    new("decoder", table, *STATE)
    assert cells_read() == '"unit 1, left" to "c7"'
    chosen = ["--cells", "unit 1, left", "--cells", "a..b", "--cells", "for..c6,größe"]
    assert new("decoder", table, "--column", "vx", *chosen, "--force").status == 0
    assert cells_read() == '"unit 1, left", "a..b", "for" to "c6", "größe"' and len(run()["marginals"]) == 500


def test_rates_are_taken_with_a_warning(new):
    table = recording()
    plain = scores(new("decoder", table, *STATE), "vx")
    table[table.columns[2:]] = table[table.columns[2:]] / 0.07
    done = new("decoder", table.assign(grip=table.vx + 1), *STATE, "--force")
    assert "do not look like counts" in done.err and scores(done, "vx") == plain


def test_rows_are_chosen_and_ordered(new):
    table = recording()
    plain = scores(new("decoder", table, *STATE), "vx")
    table = table.assign(time=np.arange(500), day="Mon").sample(frac=1, random_state=0)
    assert 'not in the order of "time"' in new("decoder", table, *STATE, "--force").err
    both = pd.concat([table, table.assign(day="Tue", vx=-table.vx)])
    done = new("decoder", both, *STATE, "--by", "time", "--where", "day=Mon", "--force")
    assert scores(done, "vx") == plain


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda table: table[:12], (), "only 9 rows with a whole state"),
        (lambda table: table.assign(vy=1), (), '"vy" never changes'),
        (lambda table: table.assign(vy=2 * table.vx + 1), (), '"vy" follows exactly from "vx"'),
        (lambda table: table.assign(vy=table.vy[::2]), (), "only 0 pairs of neighbouring"),
        (lambda table: table[["vx", "vy"]], (), "no column of mine.csv looks like"),
        (lambda table: table.assign(c1=0), ("--cells", "c1"), "no cell is left"),
        (lambda table: table, ("--cells", "vy..c3"), '--cells covers "vy"'),
        (lambda table: table, ("--cells", "c0..c8"), 'no column "c8"'),
        (lambda table: table.assign(c1=["oops", *table.c1[1:]]), (), 'row 2, column "c1"'),
        (lambda table: table, ("-o", "m.npz"), "cannot be written to m.npz"),
        (lambda table: table, ("-o", "."), "cannot be written to ."),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(new, change, options, said):
    done = new("decoder", change(recording(60)), *STATE, *options)
    assert done.status == 1 and said in done.err
    assert [path.name for path in Path().iterdir()] == ["mine.csv"]


@pytest.mark.parametrize("options", ["--robust", "--ahead 3", "--row a", "--hold-out 1", "--hold-out nan"])
def test_a_wrong_call(cli, options):
    assert cli("new", "decoder", "--data", "f", *STATE, *options.split()).status == 2
    assert cli("new", "decoder", "--data", "f").status == 2
    assert cli("new", "level", "--data", "f", "--cells", "c0").status == 2


def test_arrays_that_are_there_are_kept(new, cli):
    Path("m.npz").write_text("mine")
    done = new("decoder", recording(100), *STATE)
    assert done.status == 1 and Path("m.npz").read_text() == "mine" and not Path("m.ffg").exists()
    printed = cli("new", "decoder", "--data", "mine.csv", *STATE)
    Path("saved.ffg").write_text(printed.out, encoding="utf-8")
    assert "Wrote decoder.npz" in printed.err and cli("check", "saved.ffg").status == 0


def test_the_model_may_go_in_another_folder(new, cli):
    Path("out").mkdir()
    assert new("decoder", recording(100), *STATE, "-o", "out/hand.ffg").status == 0
    assert Path("out/hand.npz").exists() and cli("check", "out/hand.ffg").status == 0


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["tuned", "portable"])
def test_it_runs_on_spikes(new, run, preset):
    table = recording(1000, 40)
    new("decoder", table.assign(vx=table.vx + 1000), *STATE)
    table[-30:].drop(columns=["vx", "vy"]).to_csv("test.csv", index=False)
    found = run("--data", "test.csv", "--preset", preset, backend="snn")["marginals"].values()
    assert len(found) == 60
    assert all(abs(own["mean"] - own["exact"]["mean"]) < 0.05 * own["variance"] ** 0.5 for own in found)


@pytest.mark.slow
def test_two_hundred_cells(new):
    explained, *_, bars = scores(new("decoder", recording(2000, 200), *STATE), "vy")
    assert explained > 0.9 and bars == "honest" and cells_read() == '"c0" to "c199"'
