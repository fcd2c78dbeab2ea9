"""True posteriors, from SciPy's densities on a grid, and the series that the tests share."""

from pathlib import Path

import numpy as np
from scipy import special, stats

CASES = Path(__file__).parents[3] / "benchmarks" / "cases"
NAN = np.nan


def wrapped(y, mean, sd, period=2 * np.pi):
    return special.logsumexp([stats.norm.logpdf(y + k * period, mean, sd) for k in range(-20, 21)], axis=0)


# A statement about x, its log likelihood, and the mean and variance of a prior.
ONE_READING = {
    "0 ~ Poisson(exp(x))": (lambda x: stats.poisson.logpmf(0, np.exp(x)), 0, 1),
    "3 ~ Poisson(2 * exp(x / 2 - 1))": (lambda x: stats.poisson.logpmf(3, 2 * np.exp(x / 2 - 1)), 1, 2),
    "1e6 ~ Poisson(exp(x))": (lambda x: stats.poisson.logpmf(1e6, np.exp(x)), 13, 1),
    "12 ~ Poisson(x)": (lambda x: stats.poisson.logpmf(12, np.abs(x)), 10, 2),
    "3 ~ Poisson(exp(x) + exp(2 * x))": (lambda x: stats.poisson.logpmf(3, np.exp(x) + np.exp(2 * x)), 0, 1),
    "2 ~ Binomial(9, logistic(x))": (lambda x: stats.binom.logpmf(2, 9, special.expit(x)), 0.5, 2),
    "0 ~ Bernoulli(Phi(x))": (lambda x: stats.norm.logsf(x), 1, 3),
    "1 ~ Bernoulli(0.25 + 0.7 * logistic(x))": (lambda x: np.log(0.25 + 0.7 * special.expit(x)), 1, 1),
    "1 ~ StudentT(4, x, scale=0.7)": (lambda x: stats.t.logpdf(1, 4, x, 0.7), 0, 1),
    "2 ~ StudentT(5, 0, exp(x))": (lambda x: stats.t.logpdf(2, 5, 0, np.exp(x)), 0, 0.5),
    "-3 ~ WrappedNormal(x, sd=0.3)": (lambda x: wrapped(-3, x, 0.3), 3, 0.25),
    "1 ~ WrappedNormal(x, sd=1.5)": (lambda x: wrapped(1, x, 1.5), 0, 0.8),
    "355 ~ WrappedNormal(x, 25, period=360)": (lambda x: wrapped(355, x, 5, 360), 5, 100),
    "2 ~ N(0, sd=exp(x / 2))": (lambda x: stats.norm.logpdf(2, 0, np.exp(x / 2)), 0, 1),
    "2 ~ N(1, precision=exp(x))": (lambda x: stats.norm.logpdf(2, 1, np.exp(-x / 2)), 0, 1),
    "12 ~ N(x, sd=x / 10)": (lambda x: stats.norm.logpdf(12, x, np.abs(x) / 10), 10, 1),
}


def on_a_grid(log_likelihood, mean, variance):
    """The posterior's mean and variance, and the log evidence."""
    x = mean + np.sqrt(variance) * np.linspace(-7, 7, 100_000)
    logs = log_likelihood(x) + stats.norm.logpdf(x, mean, np.sqrt(variance))
    weights = special.softmax(logs)
    centre = weights @ x
    return centre, weights @ (x - centre) ** 2, special.logsumexp(logs) + np.log(x[1] - x[0])


def chain(prior, reading, drift=0.02, ask="infer x"):
    """A random walk that streams, with `f` filtered."""
    return (
        f"data y[T]; x[0] ~ {prior}; for t in range(T) {{; y[t] ~ {reading}; filter x[t] as f[t]; "
        f"x[t+1] ~ N(x[t], {drift}); }}; {ask}"
    )


def series(length):
    """Models that stream, with their data: flat and wide starts, gaps, vectors, offsets and other units."""
    random = np.random.default_rng(5)
    walk = np.cumsum(random.normal(0, 0.15, length))
    pair = np.cumsum(random.normal(0, 0.15, (length, 2)), axis=0)
    noise, tuning = random.standard_t(4, length), random.normal(0, 0.7, (4, 2))
    heading = np.cumsum(random.normal(30, 8, length))

    def with_gaps(values):
        found = np.array(values, float)
        found[2:][random.random(found[2:].shape) < 0.15] = NAN
        return found

    def two(reading, move):
        return (
            f"data y[T]; const H = {tuning.tolist()}; x[0] ~ N([0, 0], 0.1 * eye(2)); for t in range(T) {{; "
            f"y[t] ~ {reading}; filter x[t] as f[t]; x[t+1] ~ N({move}, 0.02 * eye(2)); }}; infer x"
        )

    counts, wild = with_gaps(random.poisson(2 * np.exp(walk))), walk + 0.3 * noise
    wild[length // 2] = 1e9
    found = {
        "counts": (chain("N(0, 4)", "Poisson(exp(x[t]))"), counts),
        "flat counts": (chain("Flat()", "Poisson(exp(x[t]))"), np.append([NAN, 30], 15 * counts[2:])),
        "millions": (chain("N(0, 1e12)", "Poisson(exp(x[t]))"), random.poisson(1e6 * np.exp(walk))),
        "outlier": (chain("N(0, 1)", "StudentT(4, x[t], scale=0.3)"), wild),
        "offset": (chain("N(1e9, 1e4)", "StudentT(4, x[t], scale=30)", 200), 1e9 + 100 * walk + 30 * noise),
        "heading": (
            chain("Flat()", "WrappedNormal(x[t], sd=10, period=360)", 1000),
            with_gaps(heading % 360),
        ),
        "cells": (
            two("Poisson(2 * exp(H @ x[t]))", "x[t]"),
            with_gaps(random.poisson(2 * np.exp(pair @ tuning.T))),
        ),
        "curves": (
            two("N(tanh(x[t]), 0.04 * eye(2))", "x[t] - 0.05 * sin(x[t])"),
            with_gaps(np.tanh(pair) + random.normal(0, 0.2, pair.shape)),
        ),
        "two sources": (two("Poisson(exp(x[t][0]) + exp(x[t][1]))", "x[t]"), counts),
    }
    return {name: (text, {"y": np.asarray(y, float)}) for name, (text, y) in found.items()}
