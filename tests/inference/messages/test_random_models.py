import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.random_models import assert_beliefs, expected_evidence, random_model
from tests.running import by_messages, exact


@pytest.mark.parametrize(
    "vectors", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["scalars", "vectors"]
)
@pytest.mark.parametrize("loops", [False, True], ids=["trees", "loops"])
@settings(max_examples=60)
@given(random=st.randoms(use_true_random=True))
def test_against_a_dense_solve(loops, vectors, random):
    model = random_model(random, loops=loops, vectors=vectors)
    for result in (exact(model.text), by_messages(model.text)):
        assert_beliefs(result, model, 1e-8)
        if not model.has_flat:
            assert result.log_evidence == pytest.approx(expected_evidence(model), abs=1e-7), model.text
