"""Random models, and their answers by a dense solve that shares no code with ffgc.

The solve inverts the joint precision in 150-digit arithmetic, where a variance of 1e-40 can stand for
an exact relation and one of 1e40 for a flat prior.
"""

import math
from dataclasses import dataclass, field

import mpmath
import numpy as np

TINY = mpmath.mpf(10) ** -40
GAINS = [1, 1, 1, -1, 2, -2, 0.5, -0.25, 3, 0]
VARIANCES = [0.01, 0.25, 1, 1, 2, 9, 100]


@dataclass
class RandomModel:
    lines: list = field(default_factory=list)
    places: list = field(default_factory=list)  # Of each variable, in the joint vector.
    truth: list = field(default_factory=list)  # A state that satisfies every exact relation.
    factors: list = field(default_factory=list)  # (rows as {place: gain}, values, covariance)
    queries: list = field(default_factory=list)  # (label, variable, factors so far)
    has_flat: bool = False

    @property
    def text(self):
        return "\n".join(self.lines)


def written(value):
    value = np.asarray(value, dtype=float)
    return repr(value.item() if value.size == 1 else value.tolist()).replace("nan", "missing")


def random_model(random, *, loops, vectors, size=7):
    model = RandomModel()
    group = []  # The connected part of each variable.

    def matrix(rows, columns):
        return np.array([[random.choice(GAINS) for _ in range(columns)] for _ in range(rows)], dtype=float)

    def covariance(rows):
        if random.random() < 0.2:
            return np.zeros((rows, rows))
        root = matrix(rows, rows) if rows > 1 and random.random() < 0.5 else np.eye(rows)
        return root @ np.diag([round(random.choice(VARIANCES) * 256) / 256 for _ in range(rows)]) @ root.T

    def parents(most):
        chosen = [random.randrange(len(group)) for _ in range(random.randint(0, most))] if group else []
        chosen = list(dict.fromkeys(chosen) if loops else {group[v]: v for v in chosen}.values())
        joined = {group[v] for v in chosen}
        group[:] = [min(joined) if part in joined else part for part in group]
        return chosen

    def mean(chosen, rows):
        offset = np.array([random.randint(-4, 4) for _ in range(rows)], dtype=float)
        terms, gains = [written(offset)], [{} for _ in range(rows)]
        for variable in chosen:
            gain = matrix(rows, len(model.places[variable]))
            if gain.shape[1] == 1:
                terms.append(f"{written(gain[:, 0])} * v{variable}")
            else:
                terms.append(f"{written(gain[0] if rows == 1 else gain)} @ v{variable}")
            for row, weights in zip(gains, gain, strict=True):
                row.update(zip(model.places[variable], weights, strict=True))
        value = offset + [sum(g * model.truth[p] for p, g in row.items()) for row in gains]
        return " + ".join(terms), gains, offset, value

    def relation(left, right, noise):
        exact = not noise.any() and random.random() < 0.7
        model.lines.append(f"{left} = {right}" if exact else f"{left} ~ N({right}, {written(noise)})")

    def scatter(noise):
        return noise @ [random.randint(-2, 2) for _ in noise] / 2 ** math.ceil(math.log2(noise.max() + 1) / 2)

    def add_variable():
        rows, number = random.choice([1, 1, 2, 3]) if vectors else 1, len(group)
        places = range(len(model.truth), len(model.truth) + rows)
        if random.random() < 0.15:
            model.lines.append(f"v{number} ~ Flat({rows if rows > 1 else ''})")
            model.has_flat, chosen, value = True, [], [random.randint(-3, 3) for _ in places]
        else:
            chosen, noise = parents(3), covariance(rows)
            right, gains, offset, value = mean(chosen, rows)
            relation(f"v{number}", right, noise)
            model.factors.append(([g | {p: -1} for g, p in zip(gains, places, strict=True)], -offset, noise))
            value = value + scatter(noise)
        group.append(group[chosen[0]] if chosen else number)
        model.places.append(places)
        model.truth += list(value)

    def observe():
        rows, name = random.choice([1, 2, 3]) if vectors else 1, f"y{len(model.lines)}"
        right, gains, offset, value = mean(parents(2), rows)
        noise = covariance(rows)
        value = np.where([random.random() < 0.15 for _ in value], np.nan, value + scatter(noise))
        model.lines.append(f"data {name} = {written(value)}")
        relation(name, right, noise)
        if len(kept := np.flatnonzero(~np.isnan(value))):
            model.factors.append(
                ([gains[k] for k in kept], (value - offset)[kept], noise[np.ix_(kept, kept)])
            )

    def ask():
        variable, label = random.randrange(len(group)), f"f{len(model.lines)}"
        model.lines.append(f"filter v{variable} as {label}")
        model.queries.append((label, variable, len(model.factors)))

    add_variable()
    for _ in range(random.randint(0, 2 * size)):
        random.choice(
            [add_variable, add_variable, observe, observe, ask] if len(group) < size else [observe, ask]
        )()
    model.lines.append("infer " + ", ".join(f"v{v}" for v in range(len(group))))
    model.queries += [(f"v{v}", v, len(model.factors)) for v in range(len(group))]
    return model


def dense_solve(model, count, tiny=TINY):
    """The joint mean, covariance and log evidence, given the first `count` factors."""
    with mpmath.workdps(150):
        size = len(model.truth)
        precision, shift, constant = mpmath.eye(size) * tiny, mpmath.zeros(size, 1), 0
        for rows, values, noise in model.factors[:count]:
            gains = mpmath.matrix([[float(row.get(place, 0)) for place in range(size)] for row in rows])
            values = mpmath.matrix(values.tolist())
            noise = mpmath.matrix(noise.tolist()) + mpmath.eye(len(rows)) * tiny
            weighted = gains.T * noise**-1
            precision, shift = precision + weighted * gains, shift + weighted * values
            constant -= (
                (values.T * noise**-1 * values)[0] + mpmath.log(mpmath.det(2 * mpmath.pi * noise))
            ) / 2
        covariance = precision**-1
        mean = covariance * shift
        evidence = constant + ((shift.T * mean)[0] - mpmath.log(mpmath.det(precision / (2 * mpmath.pi)))) / 2
        return (
            np.array(mean.tolist(), dtype=float).ravel(),
            np.array(covariance.tolist(), dtype=float),
            float(evidence),
        )


def expected_beliefs(model):
    """For each label: the means and the covariance, with NaN where a component is unconstrained."""
    solved = {count: dense_solve(model, count) for count in {query[2] for query in model.queries}}
    for label, variable, count in model.queries:
        places = model.places[variable]
        mean, covariance = solved[count][0][places], solved[count][1][np.ix_(places, places)]
        mask = np.where(np.diag(covariance) > 1e20, np.nan, 1)
        yield label, mean * mask, covariance * np.outer(mask, mask)


def expected_evidence(model):
    """None where it depends on the stand-ins for flat and exact."""
    first, second = (dense_solve(model, len(model.factors), tiny)[2] for tiny in (TINY, TINY * 1000))
    return first if abs(first - second) < 1e-6 else None


def assert_beliefs(result, model, tolerance):
    for label, mean, covariance in expected_beliefs(model):
        belief, context = result[label], f"{label} in\n{model.text}"
        got_mean = np.array(belief.mean, dtype=float).ravel()
        got = np.array(
            belief.variance if belief.covariance is None else belief.covariance, dtype=float, ndmin=2
        )
        assert (np.isnan(got_mean) == np.isnan(mean)).all(), context
        deviation = np.sqrt(np.diag(covariance))
        assert not (np.abs(got_mean - mean) > tolerance * deviation + 1e-9 * (1 + np.abs(mean))).any(), (
            context
        )
        assert not (np.abs(got - covariance) > tolerance * np.outer(deviation, deviation) + 1e-14).any(), (
            context
        )
