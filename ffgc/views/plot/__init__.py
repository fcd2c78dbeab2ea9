"""The plot of a run's beliefs."""

from ffgc.views.plot.beliefs import Captions, plot_beliefs

__all__ = ["Captions", "plot_beliefs"]
