"""Joint draws from the posterior, in floating point.

The Kalman filter's parts are sampled backward through the smoother. The others are sampled by perturbation
(Papandreou and Yuille 2010): with each factor's noise drawn and added to it, the posterior mean is a draw.
"""

import dataclasses

import numpy as np

from ffgc.arrays import Array, Ints, runs
from ffgc.graph.forney import build_graph
from ffgc.inference.beliefs import Beliefs
from ffgc.inference.exact import Part, filter_parts, unroll_parts
from ffgc.inference.kalman.filter import Filtered
from ffgc.inference.kalman.smoother import draw_backward, read_beliefs
from ffgc.inference.messages.solve import solve
from ffgc.ir.coefficients import covariance_roots
from ffgc.ir.factors import Unrolled, as_matrix
from ffgc.ir.model import IR
from ffgc.schedule.tree import schedule_tree


@np.errstate(all="ignore")
def draw_samples(model: IR, count: int, random: np.random.Generator) -> Array:
    """A column for each draw, and rows as in `Beliefs`. NaN for what `infer` does not report or is flat."""
    beliefs = Beliefs(model)
    draws = np.full((len(beliefs.means), count), np.nan)

    def run(part: Part) -> Filtered:
        filtered = part.kalman().filter(True).check_conditioning()
        read_beliefs(filtered, True, beliefs, part.queries)  # This declines where digits would be lost.
        draw_backward(filtered, beliefs.starts[part.queries], draws, random)
        return filtered

    inferred = dataclasses.replace(Part.whole(model), queries=np.arange(model.queries.inferred))
    if left := [part for part in filter_parts(inferred.pieces(), run)[1] if len(part.queries)]:
        rest, _, queries = unroll_parts(left)
        draws[_rows(beliefs, model, queries)] = _by_perturbation(rest, count, random)
    return draws


def _rows(beliefs: Beliefs, model: IR, queries: Ints) -> Ints:
    owners, within = runs(model.variables.sizes[model.queries.variables[queries]])
    return np.asarray(beliefs.starts[queries][owners] + within)


def _by_perturbation(model: Unrolled, count: int, random: np.random.Generator) -> Array:
    """This passes messages once for each draw, or once for each noise if there are fewer of those."""
    roots = {
        number: covariance_roots(as_matrix(factor.variance, factor.size)[None])[0][0]
        for number, factor in enumerate(model.factors)
        if factor.variance is not None
    }
    ends = np.cumsum([0, *map(len, roots.values())])

    def means(noises: Array) -> Array:
        factors = list(model.factors)
        for (number, root), own in zip(roots.items(), np.split(noises, ends[1:]), strict=False):
            factor = factors[number]
            offset = root @ own + (0.0 if factor.offset is None else factor.offset)
            is_vector = factor.size > 1 or isinstance(factor.offset, np.ndarray)
            factors[number] = dataclasses.replace(factor, offset=offset if is_vector else offset.item())
        solution = solve(schedule_tree(build_graph(dataclasses.replace(model, factors=factors))))
        return np.concatenate([np.ravel(mean) for mean, _ in solution.beliefs])

    noises = random.standard_normal((count, ends[-1]))
    if count <= ends[-1]:
        return np.column_stack([means(own) for own in noises])
    centre = means(np.zeros(ends[-1]))
    loadings = np.reshape([means(unit) - centre for unit in np.eye(ends[-1])], (ends[-1], len(centre)))
    return np.asarray((centre + noises @ loadings).T)
