"""From a model's text to its syntax tree."""
