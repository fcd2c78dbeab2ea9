"""Short ways to run a model's text."""

from unittest import mock

import numpy as np
import pytest

import ffgc
from benchmarks import scores
from ffgc.driver.loading import load_source
from ffgc.driver.planning import Plan
from ffgc.frontend.parsing.source import Source
from ffgc.options import Options
from ffgc.spiking.targets.cpp_cache import find_compiler

# Every target gives the same answers, and a cached build saves seconds in each test.
QUICKEST = "auto" if find_compiler() else "numpy"
needs_compiler = pytest.mark.skipif(not find_compiler(), reason="needs make and a C++ compiler")


def seeds(quick, total):
    """range(total), of which all but the first `quick` are slow."""
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(total)]


def lines(text):
    """A model written on one line, with `;` between its statements."""
    return text.replace(";", "\n")


def exact(text, data=None, **options):
    return ffgc.compile(ffgc.parse(lines(text), data), backend="exact", **options).run()


def spiking(text, data=None, **options):
    return ffgc.compile(ffgc.parse(lines(text), data), **{"target": QUICKEST} | options).run()


def plan(text, data=None, **options):
    return Plan(load_source(Source(lines(text), "<model>"), None, data), Options(**options))


def by_messages(text, data=None, **options):
    """Like `exact`, but by the message algebra, which spikes follow, and never by the Kalman filter."""
    with mock.patch("ffgc.inference.exact.filter_parts", lambda parts, run: ({}, parts)):
        return exact(text, data, **options)


def errors(result):
    """Of each mean, in standard deviations, and of each variance, relatively."""
    return scores.errors([result]).T


def worst(result):
    return scores.worst(scores.errors([result]))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
