"""Choosing each `param` to maximise the evidence, in floating point."""
