"""Filtering a stream: reading rows as they arrive, answering each, and saving the place reached."""
