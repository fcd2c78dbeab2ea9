"""A first model for a user's table, and the models that come with ffgc."""
