"""The order in which messages are computed."""
