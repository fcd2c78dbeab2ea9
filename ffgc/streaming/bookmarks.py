"""How far each input has been read.

A bookmark holds the count and the digest of the lines below the header that were taken. It is saved with the
filter, so that a log that comes again, under any name, is filtered only from there on.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

Place = tuple[int, str]  # A count of lines, and their digest.


class Undo(NamedTuple):
    """What is needed to take back the rows that were read from a last line with no end."""

    lines: int  # The count of those above them.
    marks: dict[str, str]
    state: dict[str, Any]
    unsettled: bool  # Whether a further line could change them too.


class Bookmark(NamedTuple):
    """A saved state holds these fields by name. Release 0.2.0 wrote only the first four, or two."""

    header: list[str]
    marks: dict[str, str]  # The decimal marks that the columns have shown.
    file: str | None = None
    place: Place | None = None
    inode: tuple[int, int] | None = None
    first: tuple[int, ...] = ()
    opening: Place | None = None  # The fewest lines that tell this log from any other.
    next_row: int = 0  # If the filter's is another, rows from elsewhere have come since.
    undo: Undo | None = None


def bookmarks_to_dict(bookmarks: Sequence[Bookmark]) -> dict[str, Any]:
    latest, *earlier = [each._asdict() for each in bookmarks] or [{}]
    return {"input": latest, "earlier_inputs": earlier}


def bookmarks_from_dict(saved: dict[str, Any]) -> list[Bookmark]:
    """The latest comes first."""
    found = []
    for fields in filter(None, [saved.get("input"), *saved.get("earlier_inputs", ())]):
        pairs = {key: tuple(fields[key]) for key in ("place", "inode", "first", "opening") if fields.get(key)}
        bookmark = Bookmark(**{"next_row": saved["next_row"], **fields, "first": (), **pairs})
        found.append(bookmark._replace(undo=bookmark.undo and Undo(*bookmark.undo)))
    return found
