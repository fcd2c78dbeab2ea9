"""A model with params → the same model at their estimates."""

import dataclasses
from collections.abc import Callable

from ffgc.driver.contradictions import contradiction_warnings, placed_in_table
from ffgc.driver.loading import Loaded
from ffgc.driver.residuals import find_misfits, with_likelihoods
from ffgc.errors import FFGError
from ffgc.inference.exact import Part
from ffgc.options import Options


def fit_model(loaded: Loaded, progress: Callable[[str, float | None], None] | None = None) -> Loaded:
    """`loaded` keeps its own numbers, and remembers the result. With nothing to fit, it is the result."""
    if loaded.fit or not loaded.ir.free:
        return loaded
    if loaded.fitted is None:
        from ffgc.inference.estimation.maximise import maximise  # A model with no param starts sooner.

        model = loaded.elaborated(loaded.overrides)
        model.warnings = loaded.ir.warnings
        with placed_in_table(loaded):
            loaded.fitted = dataclasses.replace(loaded, ir=model, fit=maximise(model, progress))
    return loaded.fitted


def nothing_to_fit(loaded: Loaded, setting: str) -> FFGError:
    """`setting` is what the caller calls the way to pin a param."""
    if loaded.ir.parameters:
        return FFGError(f"there is nothing to fit: {setting} pins every param", hint="leave one of them free")
    return FFGError("the model has no param to fit", hint="declare an unknown constant: param noise_var")


def fit_warnings(fitted: Loaded) -> list[str]:
    """What a user who stops after the fit should know."""
    assert fitted.fit is not None
    if fitted.fit.ordinary:
        return fitted.fit.warnings
    if fitted.ir.is_linear:
        misfits = find_misfits({}, Part.whole(fitted.ir).pieces(), True)
        return [*fitted.fit.warnings, *contradiction_warnings(fitted, misfits)]
    from ffgc.inference.approximation.batch import approximate

    found = approximate(fitted.ir, Options().iterations)
    misfits = with_likelihoods(find_misfits({}, Part.whole(found.linear).pieces(), True), found.sites)
    return [*fitted.fit.warnings, *found.warnings, *contradiction_warnings(fitted, misfits)]
