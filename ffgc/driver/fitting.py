"""A model with params → the same model at their estimates."""

import dataclasses
from collections.abc import Callable

from ffgc.driver.contradictions import contradiction_warnings
from ffgc.driver.loading import Loaded
from ffgc.driver.memory import collector_paused
from ffgc.driver.residuals import find_misfits
from ffgc.frontend.unroll import Unroller


def fit_model(loaded: Loaded, progress: Callable[[str, float | None], None] | None = None) -> Loaded:
    """`loaded` keeps its own numbers, and remembers the result. With nothing to fit, it is the result."""
    if loaded.fit or all(parameter.pinned for parameter in loaded.unrolled.parameters.values()):
        return loaded
    if loaded.fitted is None:
        from ffgc.inference.estimation.maximise import (
            maximise,  # Here, so that a model with no param starts sooner.
        )

        with collector_paused():
            unrolled = Unroller(loaded.bindings, loaded.overrides).run(loaded.syntax, loaded.source.span(0))
        unrolled.warnings = loaded.unrolled.warnings
        loaded.fitted = dataclasses.replace(loaded, unrolled=unrolled, fit=maximise(unrolled, progress))
    return loaded.fitted


def fit_warnings(fitted: Loaded) -> list[str]:
    """What a user who stops after the fit should know."""
    assert fitted.fit is not None
    if fitted.fit.ordinary:
        return fitted.fit.warnings
    return [*fitted.fit.warnings, *contradiction_warnings(fitted, find_misfits(fitted.unrolled, None, True))]
