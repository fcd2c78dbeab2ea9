"""Models that are not linear-Gaussian: finding the stand-ins on which the exact engines then run."""
