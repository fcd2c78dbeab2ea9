import numpy as np
import pytest

import ffgc
from tests.frontend.elaborating import elaborate, factors
from tests.running import exact


def draw(matrix):
    return f"x ~ N(zeros({len(matrix)}), {np.asarray(matrix, dtype=float).tolist()})"


@pytest.mark.parametrize(
    ("matrix", "variances"),
    [
        ([[2, 0.3], [0.30000001, 1]], [2, 1]),
        (np.float32([[2.5e-5, 5e-4], [5e-4, 1e-2]]), [2.5e-5, 0.01]),
    ],
)
def test_float32_rounding_is_accepted(matrix, variances):
    assert exact(draw(matrix))["x"].variance == pytest.approx(variances, rel=1e-7)


@pytest.mark.parametrize("size", [2, 5, 40])
def test_a_rounded_singular_covariance_is_repaired_in_any_units(size):
    random = np.random.default_rng(size)
    for _ in range(10):
        root = np.float32(random.normal(size=(size, size // 2)) * 10 ** random.uniform(-8, 8, (size, 1)))
        root[0] *= size == 2
        written = root @ root.T
        repaired = factors(elaborate(draw(written)))[0].variance
        scale = np.sqrt(np.where(np.diag(repaired) > 0, np.diag(repaired), 1))
        bound = np.outer(scale, scale)
        assert (repaired == repaired.T).all() and np.abs((repaired - written) / bound).max() < 1e-6
        assert np.linalg.eigvalsh(repaired / bound)[0] > -1e-15 * size


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[2, 0.3], [0.30001, 1]], r"\[0\]\[1\] is 0.3, \[1\]\[0\] is 0.30001$"),
        ([[1, 1.000002], [1.000002, 1]], "has size 1.000002, but its diagonal allows at most 1$"),
        ([[0, 1e-9], [1e-9, 1]], "allows at most 0$"),
        ([[1, 0], [0, -1e-9]], r"\[1\]\[1\] is -1e-09$"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "eigenvalue -0.8$"),
    ],
)
def test_a_refusal_shows_the_fault(matrix, message):
    with pytest.raises(ffgc.FFGError, match="(?m)" + message):
        elaborate(draw(matrix))
