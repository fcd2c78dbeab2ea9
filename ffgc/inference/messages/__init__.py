"""Sum-product in floating point."""
