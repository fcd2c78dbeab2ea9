"""Gaussian messages and their sum-product rules, shared by floating point and spiking circuits."""
