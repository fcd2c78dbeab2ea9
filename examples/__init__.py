"""Short scripts that show the Python API, and the paper's experiments."""
