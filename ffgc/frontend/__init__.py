"""Parsing a model and unrolling it into factors."""
