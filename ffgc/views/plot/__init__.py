"""The plot of a run's beliefs."""

from ffgc.views.plot.beliefs import plot_beliefs

__all__ = ["plot_beliefs"]
