"""Reading users' data, for a batch and for a stream.

`tables/` reads the cells, and `time/` puts their rows in order. `sources` finds the table of each
`declaration` of a model, `ranges` the columns of a range in it, and `bindings` gives it its values.
"""
