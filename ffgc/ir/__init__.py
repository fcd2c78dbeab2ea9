"""The intermediate representation: what the front end makes of a model, and all that later stages read."""
