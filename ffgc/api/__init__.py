"""The objects that Python callers hold."""
