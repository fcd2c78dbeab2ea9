"""Random filters give one answer by every route, which is that of a dense solve in 150 digits.

They have large offsets, mixed units, exact observations, gaps, flat starts and lagged answers.
"""

import random
from typing import NamedTuple

import mpmath
import numpy as np
import pytest

import ffgc
from tests.running import QUICKEST, by_messages, exact, lines, seeds
from tests.streaming_models import rows_of

ROWS = 12
FLAT = 1e50  # The standard deviation, in a chain's own unit, that stands for no prior.


class Filter(NamedTuple):
    text: str
    data: dict
    answers: dict  # By label: the mean, the sd (None if unconstrained), and the size of the numbers.


@mpmath.workdps(150)
def random_filter(seed, awkward=True):
    """Unless `awkward`, it has no flat start, exact observation or large offset, as fixed point needs."""
    rng = random.Random(seed)
    chains = range(rng.randint(1, 3))
    units = [10.0 ** rng.choice([0, 0, -6, -3, 3, 6]) for _ in chains]
    level = rng.choice([0, 1e3, 1e6, 1e9]) * awkward
    flat = [awkward and rng.random() < 0.3 for _ in chains]
    is_exact = [awkward and rng.random() < 0.4 for _ in chains]
    drifts = [10.0 ** rng.choice([0, -1, -3 * awkward]) for _ in chains]
    keeps = [rng.choice([1, 1, 0.75, -0.5] if awkward else [0.75, -0.5]) for _ in chains]
    pulls = [rng.choice([0, 0.25]) * (k > 0) * units[k] / units[k - 1] for k in chains]
    echoes = [rng.choice([[], [0.5], [0.5, 0.25]] if awkward else [[]]) for _ in chains]
    lags = [rng.choice([0, 0, 1, 4]) * awkward for _ in chains]
    means = [level * unit for unit in units]
    pushes = [(1 - keeps[k]) * means[k] - pulls[k] * means[k - 1] for k in chains]

    head, body = ["data dt[T]"], []
    for k in chains:
        head += [f"data y{k}[T]", *[f"data e{k}[T]"] * is_exact[k]]
        head += [f"x{k}[0] ~ " + ("Flat()" if flat[k] else f"N({means[k]!r}, sd={3 * units[k]!r})")]
        seen = f"y{k}[t] ~ N(x{k}[t]" + "".join(f" + {w} * x{k}[t-{j + 1}]" for j, w in enumerate(echoes[k]))
        seen += f", sd={units[k]!r})"
        body += [f"if t >= {len(echoes[k])} {{; {seen}; }}" if echoes[k] else seen]
        body += [f"e{k}[t] = x{k}[t]"] * is_exact[k]
    for k in chains:
        asked = f"filter x{k}[t-{lags[k]}] as f{k}[t]"
        body += [f"if t >= {lags[k]} {{; {asked}; }}" if lags[k] else asked]
    for k in chains:
        mean = f"{keeps[k]} * x{k}[t] + {pushes[k]!r}" + f" + {pulls[k]!r} * x{k - 1}[t]" * bool(pulls[k])
        body += [f"x{k}[t+1] ~ N({mean}, {(drifts[k] * units[k]) ** 2!r} * dt[t])"]
    text = lines(f"{'; '.join(head)}; for t in range(T) {{; {'; '.join(body)}; }}")

    # Every quantity is a vector of weights on the number 1 and on independent standard noises.
    count = len(chains) * (2 * ROWS + 1)
    axes = iter(np.array(mpmath.eye(count + 1).tolist(), object))
    one, truth = next(axes), np.array([1, *(rng.gauss(0, 1) for _ in range(count))])
    paths = [[means[k] * one + 3 * units[k] * next(axes)] for k in chains]
    truth[1 : len(chains) + 1] /= np.where(flat, FLAT, 1)
    for k in chains:
        paths[k][0][1:] *= FLAT if flat[k] else 1
    data, answers = {"dt": [rng.uniform(0.1, 2) for _ in range(ROWS)]}, {}
    mean, directions = np.array([1, *[0] * count], object), []

    def unexplained(quantity):
        left = quantity - quantity[0] * one
        return left - sum(direction * left.dot(direction) for direction in directions)

    def observe(name, quantity, chance):
        nonlocal mean
        value = float(quantity.dot(truth)) if rng.random() < chance else np.nan
        data.setdefault(name, []).append(value)
        if not np.isnan(value):
            left = unexplained(quantity)
            mean = mean + left * (value - quantity.dot(mean)) / left.dot(left)
            directions.append(left / mpmath.sqrt(left.dot(left)))

    for t in range(ROWS):
        for k, path in enumerate(paths):
            echo = sum(w * path[t - j - 1] for j, w in enumerate(echoes[k]) if j < t)
            observe(f"y{k}", path[t] + echo + units[k] * next(axes), 0.7 * (t >= len(echoes[k])))
            if is_exact[k]:
                observe(f"e{k}", path[t], 0.25)
        for k, path in enumerate(paths):
            if t >= lags[k]:
                left = unexplained(asked := path[t - lags[k]])
                sd = float(mpmath.sqrt(left.dot(left)))
                sd = None if sd > 1e20 * units[k] else sd * (sd > 1e-30 * units[k])
                answers[f"f{k}[{t}]"] = float(asked.dot(mean)), sd, (level + 1) * units[k]
        for k, path in enumerate(paths):
            noise = mpmath.sqrt((drifts[k] * units[k]) ** 2 * data["dt"][t]) * next(axes)
            path.append(keeps[k] * path[t] + pushes[k] * one + pulls[k] * paths[k - 1][t] + noise)
    return Filter(text, {name: np.array(values) for name, values in data.items()}, answers)


def streamed(model, **options):
    with ffgc.stream(ffgc.parse(model.text, model.data), **options) as stream:
        return {
            label: belief for row in rows_of(model.data) for label, belief in stream.update(**row).items()
        }


def resumed(model, state):
    found, parsed = {}, ffgc.parse(model.text, model.data)
    for rows in (rows_of(model.data)[:5], rows_of(model.data)[5:]):
        with ffgc.stream(parsed, backend="exact", state=state) as stream:
            found |= {label: belief for row in rows for label, belief in stream.update(**row).items()}
    return found


def assert_right(found, model, route, mean_error=1e-6, sd_error=1e-6):
    """A mean may also be out by some hundreds of roundings of numbers as large as the data."""
    assert set(found) == model.answers.keys(), route
    for label, (mean, sd, size) in model.answers.items():
        belief, where = found[label], f"{label} by {route} in\n{model.text}"
        if sd is None:
            assert belief.mean is None, where
        else:
            assert abs(belief.mean - mean) <= mean_error * sd + 1e-13 * size, where
            assert belief.sd == pytest.approx(sd, rel=sd_error, abs=0), where


@pytest.mark.parametrize("seed", seeds(10, 200))
def test_the_exact_routes_agree_with_a_dense_solve(seed, tmp_path):
    model = random_filter(seed)
    assert_right(exact(model.text, model.data), model, "the filter")
    assert_right(by_messages(model.text, model.data), model, "messages")
    assert_right(streamed(model, backend="exact"), model, "a stream")
    assert_right(resumed(model, tmp_path / "state"), model, "a resumed stream")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_populations_agree_with_a_dense_solve(seed):
    model = random_filter(seed)
    batch = ffgc.compile(ffgc.parse(model.text, model.data), target=QUICKEST).run()
    assert_right(batch, model, "populations", 0.1, 0.05)
    assert_right(streamed(model, target=QUICKEST), model, "a stream on populations", 0.1, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_portable_preset_agrees_with_a_dense_solve(seed):
    model = random_filter(seed, awkward=False)
    batch = ffgc.compile(ffgc.parse(model.text, model.data), preset="portable").run()
    assert_right(batch, model, "the portable preset", 0.1, 0.05)
    assert_right(streamed(model, preset="portable"), model, "a portable stream", 0.1, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_exact_routes_agree_on_a_long_series(seed, tmp_path):
    """A dense solve would take too long here, so the batch's answers stand in for it."""
    short = random_filter(seed)
    data = {name: np.tile(column, 50) for name, column in short.data.items()}
    sizes = {label.partition("[")[0]: size for label, (_, _, size) in short.answers.items()}
    answers = {
        label: (belief.mean, belief.sd, sizes[label.partition("[")[0]])
        for label, belief in exact(short.text, data).items()
    }
    model = Filter(short.text, data, answers)
    assert len(answers) > 590
    assert_right(by_messages(model.text, data), model, "messages")
    assert_right(streamed(model, backend="exact"), model, "a stream")
    assert_right(resumed(model, tmp_path / "state"), model, "a resumed stream")
