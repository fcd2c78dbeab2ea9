"""Diagrams of a model and of its network. `compose` makes them, and `render` turns them into files."""
