"""Gathering scalars that are named like x[3][0] into one array."""

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array

Ints = NDArray[np.intp]
_UNBRACKETED = str.maketrans("[]", "  ")


def find_indexed(names: list[str], stem: str) -> tuple[Ints, Ints]:
    """The rows whose name is `stem` and more indices, and those indices. Short ones are padded with 0."""
    start, prefix = len(stem), f"{stem}["
    rows = [row for row, name in enumerate(names) if name.startswith(prefix)]
    if not rows:
        return np.empty(0, np.intp), np.empty((0, 1), np.intp)
    # One pass over all of their text is many times quicker than parsing each name.
    text = "".join([names[row][start:] + " " for row in rows])
    letters = np.frombuffer(text.encode(), np.uint8)
    depths = np.diff(np.cumsum(letters == ord("["))[letters == ord(" ")], prepend=0)
    indices = np.zeros((len(rows), depths.max()), np.intp)
    indices[np.arange(depths.max()) < depths[:, None]] = np.fromstring(
        text.translate(_UNBRACKETED), np.intp, sep=" "
    )
    return np.array(rows), indices


class Layout:
    """Where each of some rows goes in an array whose axes list the indices in use, in order."""

    def __init__(self, rows: Ints, indices: Ints) -> None:
        self.rows = rows
        self.axes, self.places = zip(*(np.unique(c, return_inverse=True) for c in indices.T), strict=True)
        self.shape = tuple(map(len, self.axes))
        self.vectors: list[str] = []  # Their names, if the rows are known to be whole vectors of one length.

    @classmethod
    def of_vectors(cls, names: list[str], lengths: list[int], stem: str) -> "Layout | None":
        """A short cut for a series of vectors, which reads the name of each and not of its components."""
        if not any(lengths) or stem in names:
            return None
        found, indices = find_indexed(names, stem)
        sizes = np.array(lengths)
        length = int(sizes[found].max(initial=0))
        if not length or (sizes[found] != length).any():
            return None
        counts, components = np.maximum(sizes, 1), np.arange(length)
        layout = cls(((np.cumsum(counts) - counts)[found, None] + components).ravel(), indices)
        layout.axes, layout.shape = (*layout.axes, components), (*layout.shape, length)
        layout.places = (*(place.repeat(length) for place in layout.places), np.tile(components, len(found)))
        layout.vectors = [names[number] for number in found.tolist()]
        return layout

    def arrange(self, column: Array) -> Array:
        array = np.full(self.shape, np.nan)
        array[self.places] = column[self.rows]
        return array
