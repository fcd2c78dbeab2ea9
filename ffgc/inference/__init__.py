"""Inference in floating point: the Kalman kernel, message passing, and the fitting of params."""
