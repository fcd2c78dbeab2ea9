import pickle

import numpy as np
import pytest

import ffgc
from ffgc.inference.exact import Part
from ffgc.ir.expressions import Expr
from ffgc.ir.polynomial import Expansion, NotPolynomialError, symbols
from ffgc.ir.unroll import unroll
from tests.frontend.elaborating import elaborate

CHAIN = "data y[T]; x[0] ~ N(0, 1); for t in range(T) {; y[t] ~ N(x[t], 1); x[t+1] ~ N(x[t], 1); }"


def test_a_longer_loop_adds_lanes_and_no_blocks():
    for rows in (10, 10_000):
        assert [len(block) for block in elaborate(CHAIN, {"y": np.ones(rows)}).blocks] == [1, rows, rows]


@pytest.mark.parametrize("reader", [unroll, Part.whole])
def test_a_reader_refuses_a_kind_of_block_that_it_does_not_know(reader):
    model = elaborate(CHAIN, {"y": np.ones(3)})
    model.blocks[1].kind = "sine"
    with pytest.raises(ffgc.FFGError, match="cannot take a statement of the kind 'sine'") as caught:
        reader(model)
    assert caught.value.span.line == 4


def expanded(arguments):
    """The variance of a statement, as a polynomial in the data a and b."""

    def read(node: Expr):
        return symbols([node.name], node.value.shape)

    (block,) = elaborate(f"data a = 2; data b = 3; x ~ N(0, {arguments})").blocks
    return Expansion({"a", "b"}, read).of(block.variance)[0][0]


@pytest.mark.parametrize(
    ("arguments", "terms"),
    [
        ("sd=a", {("a", "a"): 1}),
        ("sd=2 * sqrt(a + b)", {("a",): 4, ("b",): 4}),
        ("precision=1 / a^2", {("a", "a"): 1}),
        ("(a + 1) * (a - 1) + b / 4 + 1", {("a", "a"): 1, ("b",): 0.25}),
        ("sqrt(a) * sqrt(a)", {("a",): 1}),
    ],
)
def test_polynomials_are_found_however_they_are_written(arguments, terms):
    assert expanded(arguments) == pytest.approx(terms)


@pytest.mark.parametrize("arguments", ["sqrt(a^2)", "precision=a", "sqrt(a) + 1", "2^a", "a / b", "exp(a)"])
def test_what_is_no_polynomial_is_refused(arguments):
    with pytest.raises(NotPolynomialError):
        expanded(arguments)


def test_a_model_with_a_long_sum_pickles():
    total = " + ".join(f"y[{k}]" for k in range(600))
    model = ffgc.parse(f"data y[T]\nx ~ N({total}, 1)", {"y": np.arange(600.0)})
    copy = pickle.loads(pickle.dumps(model))
    assert ffgc.compile(copy, backend="exact").run()["x"].mean == 599 * 300
