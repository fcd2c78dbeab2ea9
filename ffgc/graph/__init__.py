"""The Forney graph, and the junction trees that remove its loops."""
