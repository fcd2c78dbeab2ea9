"""What a user should know about a stream. Each thing is said once, not for every row."""

import math
from collections.abc import Callable

import numpy as np

from ffgc.errors import Span
from ffgc.options import Options
from ffgc.streaming.answers import RowAnswers, scalars_of

_POOR = (0.025, 0.015)  # Standard errors at which some means will be 0.05 deviations out, or variances 3%.
_MOST_TOPICS = 100


class Notices:
    def __init__(self, warn: Callable[[str], None], options: Options) -> None:
        self.warn = warn
        self._limits = (options.tolerance / 2,) * 2 if options.tolerance else _POOR
        self._topics: set[str] = set()

    def once(self, topic: str, warning: str) -> bool:
        if topic in self._topics or len(self._topics) >= _MOST_TOPICS:
            return False
        self._topics.add(topic)
        self.warn(warning)
        return True

    def review(self, answers: RowAnswers, notes: list[str], near_tie: Span | None) -> None:
        found = [(note, note) for note in notes]
        form, row = answers.row.form, answers.row.number
        for scalar, label, mean in zip(scalars_of(form), answers.labels, answers.beliefs.means, strict=True):
            if math.isnan(mean):
                span = form.model.variables[form.model.queries[scalar.query].variable].span
                why = "is unconstrained: nothing so far pins it down"
                found.append(
                    (f"free {form.labels[scalar.query].series}", f"{span}: {label} (line {span.line}) {why}")
                )
        if near_tie:
            why = "gains here agree to 12 digits, so answers may be wrong or unconstrained"
            found.append(
                ("near tie", f"{near_tie}: at row {row}, {why}; centre the covariates, as in x[t] - x[0]")
            )
        if "poor" not in self._topics and (errors := answers.estimated_errors) is not None and errors.size:
            sizes = errors / self._limits
            if (sizes > 1).any():
                place, moment = divmod(int(np.nanargmax(sizes)), 2)
                worst = float(errors[place, moment])
                size = (
                    f"{worst:.1%} in its variance"
                    if moment
                    else f"{worst:.2g} standard deviations in its mean"
                )
                remedy = "watch the estimated error, and raise --window or --neurons to lower it"
                found.append(
                    ("poor", f"at row {row}, {answers.labels[place]} may be out by {size}; {remedy}")
                )
        answers.warnings += [warning for topic, warning in found if self.once(topic, warning)]
