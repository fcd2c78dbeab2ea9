"""Factors, the Forney graph and its clusters."""
