import textwrap

import numpy as np
import pytest

import ffgc
from tests.streaming_models import over_rows

START = "data y[T]; x[0] ~ N(0, 1)"
STEP = "x[t+1] ~ N(x[t], 1); filter x[t]"


def refusal(path):
    with pytest.raises(ffgc.FFGError, match="this model cannot stream") as caught:
        ffgc.stream(path, backend="exact")
    return caught.value


@pytest.mark.parametrize(
    ("text", "line", "why"),
    [
        ("x ~ N(0, 1)", 1, "no loop over rows"),
        (over_rows(START, STEP, "9"), 3, "does not run to the length"),
        (over_rows(START, STEP, "T // 2"), 3, "one pass for each row"),
        (over_rows(START, STEP, "0, T, -1"), 3, "count upwards"),
        (over_rows(START, STEP) + "\nend ~ N(x[T], 1)", 7, "wait for the loop on line 3"),
        (over_rows(START, f"y[t+1] ~ N(x[t], 1); {STEP}"), 4, "has not arrived"),
        (over_rows(START, f"y[t] ~ N(x[t], 1 / T); {STEP}"), 4, "number of rows"),
        (over_rows(f"{START}; c ~ N(sum(y), 1)", STEP), 3, "any row of 'y'"),
        (over_rows(START, f"y[t] ~ N(sum(x[k] for k in range(t + 1)), 1); {STEP}"), 4, "any earlier 'x'"),
        (over_rows(START, f"y[t] ~ N(x[t // 2], 1); {STEP}"), 5, "any earlier 'x'"),
        (over_rows(f"{START}; data j[T]", f"y[t] ~ N(x[j[t]], 1); {STEP}"), 5, "any earlier 'x'"),
        (over_rows(START, "x[t+1] ~ N(x[t], 1); filter x as all[t]"), 5, "any earlier 'x'"),
        (over_rows(START, f"for k in range(t) {{; y[k] ~ N(x[t], 1); }}; {STEP}"), 5, "any row of 'y'"),
    ],
)
def test_a_model_that_cannot_stream_is_told_where_and_why(text, line, why, tmp_path):
    (tmp_path / "model.ffg").write_text(text)
    error = refusal(tmp_path / "model.ffg")
    assert error.span.line == line and why in error.message and ":\n    " in error.hint


@pytest.mark.parametrize("name", ["nile", "tracking_2d", "regression"])
def test_the_rewrite_streams_and_ends_at_the_batch_answer(name, models, tmp_path):
    path = models / f"{name}.ffg"
    text, batch = path.read_text(encoding="utf-8"), ffgc.load(path)
    rewritten = text[: text.index("\nfor ") + 1] + textwrap.dedent(refusal(path).hint.partition(":\n")[2])
    (tmp_path / "model.ffg").write_text(rewritten, encoding="utf-8")
    stream = ffgc.stream(tmp_path / "model.ffg", backend="exact")
    for row in zip(*(batch.data[column] for column in stream.columns), strict=True):
        last = stream.update(**dict(zip(stream.columns, row, strict=True)))
    smoothed = [belief.mean for belief in ffgc.compile(batch, backend="exact").run().values()]
    assert [belief.mean for belief in last.values()] == pytest.approx(np.array(smoothed)[-len(last) :])


def test_infer_beside_filter_is_left_out_with_a_warning():
    model = ffgc.parse(over_rows(START, f"y[t] ~ N(x[t], 1); {STEP} as now[t]") + "\ninfer x", {"y": [1]})
    with pytest.warns(ffgc.FFGWarning, match="infer is left out"):
        assert list(ffgc.stream(model, backend="exact").update(y=1)) == ["now[0]"]
