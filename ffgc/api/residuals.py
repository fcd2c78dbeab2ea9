"""A run's residuals, as Python callers see them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ffgc.api.beliefs import unknown_answer
from ffgc.api.indices import find_indexed
from ffgc.driver.answers import Answers
from ffgc.views.records import residual_records


class Residuals(Mapping[str, Any]):
    """How many standard deviations each observation lies from what all the others predict for it.

    `residuals["y[3]"]` is a number, or None where the others predict nothing. `residuals["y"]` is an array
    in the shape of the data, with NaN for that and for gaps.
    """

    def __init__(self, answers: Answers) -> None:
        self._records, self._data = residual_records(answers), answers.plan.model.unrolled.data

    def __getitem__(self, name: str) -> Any:
        if name in self._records:
            return self._records[name]["value"]
        names = [known for known in self._records if known.endswith("]")]
        rows, indices = find_indexed(names, name)
        if name not in self._data or not len(rows):
            raise unknown_answer(name, self._records, "residual", "only observed data have residuals")
        array = np.full(np.shape(self._data[name]), np.nan)
        array[tuple(indices.T)] = np.array([self._records[names[row]]["value"] for row in rows], float)
        return array

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return f"<ffgc residuals of {len(self):,} observations>"

    def to_dataframe(self) -> Any:
        """One row for each observation, with the keys of the JSON as columns."""
        import pandas

        names = pandas.Index(list(self._records), name="observation")
        return pandas.DataFrame(list(self._records.values()), names)
