"""A schedule as scalar circuits on lanes."""
