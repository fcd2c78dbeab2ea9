"""Importing Matplotlib whatever the caller's environment says. Brian2 imports it too."""

import contextlib
import os
import sys


def import_matplotlib() -> None:
    """Matplotlib refuses to load if MPLBACKEND names a back end that is not installed.

    A notebook sets that variable for all that it starts, even in other environments. ffgc only writes
    pictures to files, so it needs no back end. One that is valid is kept for the caller's own plots.
    """
    if "matplotlib" in sys.modules or (backend := os.environ.pop("MPLBACKEND", None)) is None:
        return
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = backend
