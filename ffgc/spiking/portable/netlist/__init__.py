"""A program in fixed point as neurons and whole-number weights: circuits → assembly → network → NIR."""
