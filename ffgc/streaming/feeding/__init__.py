"""Feeding a filter from a file or a pipe, as `ffgc stream` does.

bytes → `lines` → `records` → the `reader`'s entries → the loop in `feed` → `output`. `resume` finds the first
row that a saved filter has not seen, in an input that `recognition` knows again.
"""
