import numpy as np
import pytest

import ffgc
from tests.running import QUICKEST, needs_compiler, rms
from tests.streaming_models import MODELS, columns, over_rows, rows_of, start


def spiking(name, count=24, **options):
    data = columns(MODELS[name], count)
    with start(MODELS[name], data, **{"backend": "snn", "target": QUICKEST} | options) as stream:
        return [stream.update(**row) for row in rows_of(data)]


def errors(results):
    """Measured and estimated, of means in standard deviations and of variances relatively."""
    beliefs = [belief for result in results for belief in result.values() if belief.exact.variance]
    measured = [((b.mean - b.exact.mean) / b.exact.sd, b.variance / b.exact.variance - 1) for b in beliefs]
    return np.array(measured), np.array(
        [(b.estimated_error.mean, b.estimated_error.variance) for b in beliefs]
    )


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in ("level", "vector") else pytest.mark.slow) for n in MODELS]
)
def test_spikes_follow_the_exact_filter(name):
    results = spiking(name)
    measured, _ = errors(results)
    assert 0 < rms(measured) < 0.03 and np.abs(measured).max() < 0.1
    for belief in (belief for result in results for belief in result.values() if not belief.exact.variance):
        assert (belief.mean, belief.variance) == pytest.approx((belief.exact.mean, belief.exact.variance))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["level", "vector", "regression"])
def test_the_error_estimate_matches_the_errors(name):
    runs = [errors(spiking(name, 60, seed=seed)[30:]) for seed in range(12)]
    measured, estimated = (np.concatenate(parts) for parts in zip(*runs, strict=True))
    for moment in (0, 1):
        assert 0.5 < rms(measured[:, moment]) / rms(estimated[:, moment]) < 2


def test_what_is_carried_is_the_decoded_belief_and_its_error():
    text = MODELS["level"].replace("x[t+1] ~ N(x[t], 0.5)", "x[t+1] = x[t]")
    with start(text, {"y": [0]}, backend="snn", target=QUICKEST) as stream:
        seen, gap, again = (stream.update(y=y)["x"] for y in (1.0, None, 2.0))
    assert (gap.mean, gap.variance) == (seen.mean, seen.variance) != (seen.exact.mean, seen.exact.variance)
    assert gap.estimated_error.variance == pytest.approx(seen.estimated_error.variance)
    assert seen.estimated_error.variance > 0 and again.mean == pytest.approx(again.exact.mean, abs=0.05)


def test_silent_neurons_end_in_an_error():
    with pytest.raises(ffgc.FFGError, match=r"row 0: .*too few spikes"):
        spiking("level", lesion=1)


@pytest.mark.parametrize("name", ["level", "partly missing"])
def test_a_stream_resumes_to_the_same_spikes(name, tmp_path):
    data, options = (
        columns(MODELS[name], 6),
        {"backend": "snn", "target": QUICKEST, "state": tmp_path / "state"},
    )
    rows, found = rows_of(data), []
    for part in (rows[:1], rows[1:4], rows[4:]):
        with start(MODELS[name], data, **options) as stream:
            found += [stream.update(**row).to_dict() for row in part]
    assert found == [result.to_dict() for result in spiking(name, 6)]
    with pytest.raises(ffgc.FFGError, match="saved with seed 0, not 1"):
        start(MODELS[name], data, **options, seed=1)


@needs_compiler
@pytest.mark.slow
def test_numpy_and_cpp_give_the_same_bits():
    numpy, cpp = (spiking("vector", 8, target=target) for target in ("numpy", "cpp"))
    assert (numpy[0].target, cpp[0].target) == ("numpy", "cpp")
    assert [result.to_dict() for result in numpy] == [result.to_dict() for result in cpp]


@pytest.mark.slow
def test_a_symmetric_tracker_settles_on_one_set_of_circuits():
    """Its two halves are alike, so the axes of its belief could turn for ever."""
    text = over_rows(
        'data v[T] columns "y", "z"; const A = kron([[1, 1], [0, 1]], eye(2)); x[0] ~ N(zeros(4), eye(4))',
        "v[t] ~ N(x[t][0:2], eye(2)); filter x[t]; "
        "x[t+1] ~ N(A @ x[t], kron([[2, 3], [3, 6]], eye(2)) / 120)",
    )
    with ffgc.stream(text=text, target=QUICKEST) as stream:
        axes = []
        for t in range(90):
            belief = stream.update(v=[t, -t])[f"x[{t}]"]
            axes.append(stream._filter.state.spikes.axes)
    assert axes[-1] == axes[-2] != axes[10]
    assert belief.mean == pytest.approx([89, -89, 1, -1], abs=0.01)
