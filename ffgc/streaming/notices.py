"""What a user should know about a stream. Each thing is said once, not for every row."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.backend import Engine
from ffgc.driver.contradictions import GROSS, innovation_warning
from ffgc.errors import Span
from ffgc.ir.rows import Row
from ffgc.options import Options
from ffgc.streaming.answers import RowAnswers, scalars_of
from ffgc.streaming.exact import ExactRow

_MOST_TOPICS = 100
_FRESH = 2.0  # Within a run of gross innovations, one so many times the largest is an outlier of its own.
_EVERY_OUTLIER = 5  # So many each get a warning. After that, only the 10th, 20th, 40th and so on do.


class Notices:
    def __init__(self, warn: Callable[[str], None], options: Options) -> None:
        self.warn = warn
        self._options = options
        self._topics: set[str] = set()
        self._outliers, self._next_outlier = 0, 1
        self._last_gross = -2, 0.0  # The last row with a gross innovation, and the largest in its run.
        self._rejections: dict[Span, int] = {}  # By statement: how many readings in a row were outliers.

    def once(self, topic: str, warning: str) -> bool:
        if topic in self._topics or len(self._topics) >= _MOST_TOPICS:
            return False
        self._topics.add(topic)
        self.warn(warning)
        return True

    def review(self, answers: RowAnswers, solved: ExactRow, engine: Engine | None) -> None:
        found = [(note, note) for note in engine.notes] if engine else []
        if solved.unusual:
            found += _unconstrained(answers)
        if solved.near_tie:
            why = "gains here agree to 12 digits, so answers may be wrong or unconstrained"
            remedy = "centre the covariates, as in x[t] - x[0]"
            found.append(("near tie", f"{solved.near_tie}: at row {answers.row.number}, {why}; {remedy}"))
        if engine and answers.spiked and "poor" not in self._topics:
            found += self._poor(answers, answers.spiked.errors, engine.remedy)
        answers.warnings += [warning for topic, warning in found if self.once(topic, warning)]

    def of_sites(self, row: Row, solved: ExactRow) -> tuple[list[float], list[tuple[str, str]]]:
        """The innovations to watch, without those of heavy tails; and warnings, each with its topic."""
        from ffgc.inference.approximation import doubts  # A linear model starts sooner.

        assert solved.sites is not None
        innovations, found = np.array(solved.innovations), list(solved.doubts)
        for site in (site for site in solved.sites.likelihoods if site.likelihood.family.heavy_tails):
            innovations[row.form.observed_places[site.block]], span = 0, site.block.span
            self._rejections[span] = (self._rejections.get(span, 0) + 1) * bool(site.rejected().any())
            found += [doubts.lost_track(site, 0, "")] * (self._rejections[span] == doubts.LOST_TRACK)
        return innovations.tolist(), [
            (text, text.replace(": ", f": at row {row.number}, ", 1)) for text in found
        ]

    def watch(self, answers: RowAnswers, innovations: list[float], place: str) -> None:
        """Warn of an outlier. It pulls the filter away from the rows after it, which are not blamed too."""
        gross = [(abs(value), k) for k, value in enumerate(innovations) if abs(value) > GROSS]
        if not gross:
            return
        (size, position), row = max(gross), answers.row
        last, largest = self._last_gross
        largest *= last == row.number - 1
        self._last_gross = row.number, max(size, largest)
        if size <= _FRESH * largest:
            return
        self._outliers += 1
        if self._outliers < self._next_outlier:
            return
        where = [answers.label or "", place]
        warning = innovation_warning(row, position, size, where, len(gross) - 1)
        if self._outliers < _EVERY_OUTLIER:
            self._next_outlier += 1
        else:
            self._next_outlier *= 2
            warning += (
                f". That makes {self._outliers:,} outliers; the next warning is at {self._next_outlier:,}"
            )
        answers.warnings.append(warning)
        self.warn(warning)

    def _poor(self, answers: RowAnswers, errors: list[Array], remedy: str) -> Iterator[tuple[str, str]]:
        from ffgc.spiking import error_limits  # Here, so that an exact stream starts sooner.

        limits = error_limits(self._options)
        for label, query, component in scalars_of(answers.row.form):
            mean, variance = errors[query][component].tolist()
            if mean > limits[0] or variance > limits[1]:
                row, size = answers.row.number, f"{mean:.2g} standard deviations in its mean"
                size = size if mean > limits[0] else f"{variance:.1%} in its variance"
                yield "poor", f"at row {row}, {label.at(row)} may be out by {size}; {remedy}"


def _unconstrained(answers: RowAnswers) -> Iterator[tuple[str, str]]:
    form = answers.row.form
    for scalar, label, mean in zip(scalars_of(form), answers.labels, answers.beliefs.means, strict=True):
        if math.isnan(mean):
            span = form.model.variables[form.model.queries[scalar.query].variable].span
            why = f"{label} (line {span.line}) is unconstrained: nothing so far pins it down"
            yield f"free {form.labels[scalar.query].series}", f"{span}: {why}"
