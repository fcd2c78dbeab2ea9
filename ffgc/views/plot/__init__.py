"""The plots of a run's beliefs and residuals."""
