"""Elaborating a model's text, and comparing what comes out."""

from pathlib import Path

import numpy as np

from ffgc.data.bindings import Bindings
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.program import Program
from ffgc.ir.unroll import factors_of
from tests.running import lines


def elaborate(text, data=None, values=None, **overrides):
    program = Program(Source(lines(text), "<model>"))
    return program.elaborate(Bindings(program.declarations, data, Path()), overrides, values)


def factors(model):
    return factors_of(model, None)


def assert_same_factors(found, expected):
    for v, w in zip(found.variables, expected.variables, strict=True):
        assert (v.label, v.length, v.has_prior) == (w.label, w.length, w.has_prior)
    for a, b in zip(factors(found), factors(expected), strict=True):
        assert (a.variables(), a.component, a.size, a.kept) == (b.variables(), b.component, b.size, b.kept)
        for first, second in zip(numbers(a), numbers(b), strict=True):
            assert type(first) is type(second)
            if first is not None:
                np.testing.assert_allclose(first, second, rtol=1e-12, atol=1e-14, strict=True)


def numbers(factor):
    return [factor.offset, factor.variance, factor.observed, *(gain for _, gain in factor.terms)]
