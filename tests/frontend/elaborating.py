"""Elaborating a model's text, and comparing what comes out."""

from pathlib import Path

import numpy as np

from ffgc.data.bindings import Bindings
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.program import Program
from ffgc.ir.unroll import factors_of
from tests.running import lines


def elaborate(text, data=None, **overrides):
    program = Program(Source(lines(text), "<model>"))
    return program.elaborate(Bindings(program.declarations, data, Path()), overrides)


def factors(model):
    return factors_of(model, None)


def assert_same_factors(found, expected):
    """Variables are compared by name, since a loop numbers its missing values after its other variables."""
    assert variables(found) == variables(expected)
    for a, b in zip(factors(found), factors(expected), strict=True):
        (outline, numbers), (wanted, right) = described(a, found), described(b, expected)
        assert outline == wanted
        for first, second in zip(numbers, right, strict=True):
            assert type(first) is type(second)
            if first is not None:
                np.testing.assert_allclose(first, second, rtol=1e-12, atol=1e-14, strict=True)


def variables(model):
    return sorted((variable.label, variable.length, variable.has_prior) for variable in model.variables)


def described(factor, model):
    terms = sorted((model.variables[number].label, gain) for number, gain in factor.terms)
    target = model.variables[factor.target].label if factor.target >= 0 else None
    outline = target, [label for label, _ in terms], factor.component, factor.size, factor.kept
    return outline, [factor.offset, factor.variance, factor.observed, *(gain for _, gain in terms)]
