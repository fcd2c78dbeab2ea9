"""Joint draws of a model's answers, as a table."""

from typing import NamedTuple

import numpy as np

from ffgc import limits
from ffgc.arrays import Array
from ffgc.driver.loading import Loaded
from ffgc.driver.memory import collector_paused
from ffgc.driver.rows import Rows
from ffgc.errors import FFGError
from ffgc.inference.sampling import draw_samples


class Draws(NamedTuple):
    labels: list[str]  # Of the scalars that `infer` reports.
    values: Array  # A row for each draw, and a column for each label. NaN marks what is unconstrained.


def check_samples(loaded: Loaded, count: int) -> None:
    model = loaded.ir
    if not model.queries.inferred:
        why = "samples are of what infer reports, and this model has no such answer"
        raise FFGError(why, next(iter(model.queries.spans), None), "add a statement such as infer x")
    if (size := count * int(model.variables.sizes[model.queries.variables].sum())) > limits.SAMPLED_NUMBERS:
        why = f"these samples would be {size:,} numbers, and the limit is {limits.SAMPLED_NUMBERS:,}"
        raise FFGError(why, hint="draw fewer at a time, each time with another seed; or infer less")


def sample(loaded: Loaded, count: int, seed: int) -> Draws:
    check_samples(loaded, count)
    model = loaded.ir
    with collector_paused():
        rows, draws = Rows(model), draw_samples(model, count, np.random.default_rng(seed))
    inferred = int(np.count_nonzero(rows.owners < model.queries.inferred))
    labels, values = rows.labels[:inferred], draws[rows.places[:inferred]].T
    if names := model.queries.exponentiated:
        chosen = np.array([label.partition("[")[0] in names for label in labels], bool)
        with np.errstate(over="ignore"):
            values[:, chosen] = np.exp(values[:, chosen])
    return Draws(labels, values)
