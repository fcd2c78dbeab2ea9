"""Matplotlib's pictures: of a run's beliefs and residuals, of a sweep, and of training."""
