import tracemalloc

import pytest

import ffgc
from tests.running import exact, spiking, worst

PAST_A_LIMIT = {
    "an empty loop": ("x ~ N(0, 1); for k in range(10^12) {; }", "2,000,000 statements"),
    "an absurd loop": ("x ~ N(0, 1); for k in range(1e300) {; }", "2,000,000 statements"),
    "nested loops": ("for i in range(10^4) {; for j in range(10^4) {; x[i][j] ~ N(0, 1); }; }", "statements"),
    "a triangle": ("for i in range(10^5) {; for j in range(i) {; x[i][j] ~ N(0, 1); }; }", "statements"),
    "nodes": (f"x ~ N(0, 1); for k in range(10^5) {{; y[k] = {' + '.join('x' * 99)}; }}", "10,000,000 nodes"),
    "brackets": (f"x ~ N({'(' * 10_000}1{')' * 10_000}, 1)", "100 levels"),
    "signs": (f"x ~ N({'-' * 10_000}1, 1)", "100 levels"),
    "powers": (f"x ~ N({'1^' * 10_000}1, 1)", "100 levels"),
    "blocks": ("for k in range(1) {;" * 1000 + "};" * 1000, "100 levels"),
    "branches": ("if 0 {} else " * 1000 + "{}", "100 levels"),
    "a vector": ("x ~ Flat(10^9)", "1,000 components"),
    "answers": ("for t in range(2100) {; x[t] ~ Flat(1000); }; infer x", "2,000,000 answers"),
    "a slice of answers": ("x[0] ~ N(0, 1); infer x[0:10^12]", "2,000,000 answers"),
    "a list of matrices": ("const A = eye(1000); const B = [A for k in range(10^6)]", "10,000,000 numbers"),
    "a matrix": ("const A = eye(10^6)", "1,000 components"),
}


@pytest.mark.parametrize(("text", "limit"), PAST_A_LIMIT.values(), ids=PAST_A_LIMIT)
def test_input_past_a_limit_is_refused_before_it_is_built(text, limit):
    tracemalloc.start()
    try:
        with pytest.raises(ffgc.FFGError, match=limit) as refusal:
            exact(text)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert refusal.value.span is not None


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "m.ffg").open("wb") as stream:
        stream.truncate(10**9)
    with pytest.raises(ffgc.FFGError, match="limit"):
        ffgc.load(tmp_path / "m.ffg")


@pytest.mark.slow
def test_a_sum_of_5000_terms_works():
    terms = " + ".join(f"x[{k}]" for k in range(5000))
    text = f"for k in range(5000) {{; x[k] ~ N(k, 2); }}; z = {terms}; infer z"
    result = spiking(text)
    assert (result["z"].exact.mean, result["z"].exact.variance) == (4999 * 2500, 10_000)
    assert max(worst(result)) < 0.01


@pytest.mark.parametrize(("options", "limit"), [({"neurons": 10**9}, "GB"), ({"window": 1e9}, "time steps")])
def test_a_huge_network_or_run_is_refused(options, limit):
    with pytest.raises(ffgc.FFGError, match=limit):
        spiking("x ~ N(0, 1); x ~ N(1, 1)", **options)
