"""A model as a filter: what one row of data adds to it, and what that row hands to the next."""
