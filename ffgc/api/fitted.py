"""Fitting a model's params, as `ffgc fit` does."""

import os
from typing import Any

from ffgc.api.compiled import read_progress, warn_caller
from ffgc.api.model import Model, load, rebound
from ffgc.data.sources import DataSource
from ffgc.driver.fitting import fit_model, fit_warnings, nothing_to_fit
from ffgc.driver.loading import Constants, Loaded
from ffgc.errors import FFGError
from ffgc.inference.estimation.estimates import Estimate
from ffgc.options import Progress
from ffgc.views import records, table


class Fitted(Model):
    """A model whose params stand at their estimates. They stay there if it is compiled with other data."""

    def __init__(self, loaded: Loaded) -> None:
        assert loaded.fit is not None
        self._loaded, self._fit = loaded, loaded.fit
        self.parameters: dict[str, Estimate] = dict(self._fit.parameters)
        self.converged, self.evaluations = self._fit.converged, self._fit.evaluations
        self.approximation, evidence = self._fit.approximation, self._fit.log_evidence
        self.approximate_log_evidence = evidence if self.approximation else None
        exact = None if self.approximation else evidence
        self.log_evidence = None if self._fit.restricted else exact
        self.restricted_log_evidence = exact if self._fit.restricted else None
        self.warnings = [*loaded.ir.warnings, *fit_warnings(loaded)]

    def to_dict(self) -> dict[str, Any]:
        """What `ffgc fit --format json` prints."""
        return records.fit_dict(self._fit) | {"warnings": self.warnings}

    def to_dataframe(self) -> Any:
        """What `ffgc fit --format csv` prints, indexed by parameter."""
        import pandas

        names = pandas.Index(list(self.parameters), name="parameter")
        return pandas.DataFrame(list(self.parameters.values()), names).astype({"standard_error": float})

    def __repr__(self) -> str:
        return table.fit_table(self._fit)

    def _repr_svg_(self) -> None:
        """A notebook shows the estimates, not the diagram."""


def fit(
    model: Model | str | os.PathLike[str],
    data: DataSource = None,
    *,
    set: Constants | None = None,
    progress: Progress | None = None,
) -> Fitted:
    """Set each param of a model, or of a .ffg file, to the value that maximises the evidence.

    `data` is as for `load`. `set` overrides constants, and holds any param that it names.
    """
    if isinstance(model, Model):
        loaded = rebound(model._loaded, data, set, model._loaded.overrides)
    elif isinstance(model, str | os.PathLike) and "\n" not in str(model):
        loaded = load(model, data, set=set)._loaded
    else:
        raise FFGError(
            "fit takes a model or the path of one", hint="for a model's text, use ffgc.parse first"
        )
    loaded = fit_model(loaded, read_progress(progress))
    if loaded.fit is None:
        raise nothing_to_fit(loaded, "set")
    fitted = Fitted(loaded)
    warn_caller(*fitted.warnings[len(loaded.ir.warnings) :])  # Loading gave the others.
    return fitted
