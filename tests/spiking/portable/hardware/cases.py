"""Three filters, each with a sample and with rows that the compiler never sees."""

import numpy as np

from tests.spiking.portable.filters import FILTERS, NILE, nile_rows
from tests.streaming_models import columns, rows_of

CART = FILTERS["vector"]


def _with_gaps(data):
    return data | {"y": np.where(np.arange(len(data["y"])) % 5 == 3, np.nan, data["y"])}


CASES = {
    "nile": (NILE, nile_rows(100, 0), _with_gaps(nile_rows(24, 3))),
    "rough": (NILE, nile_rows(100, 0, rough=True), nile_rows(24, 3, rough=True)),
    "cart": (CART, columns(CART, 100), columns(CART, 24, seed=5)),
}


def overflowing(network, data):
    """The rows of `data`, and one whose reading is out of range, but within what the input lines carry."""
    channels = [c for c in network.contract.fields["inputs"] if c["role"] == "value" and c["column"] == "y"]
    highest = min(c["offset"] + c["quantum"] * c["carries"][1] for c in channels)
    assert highest > channels[0]["range"][1]
    return [*(rows := rows_of(data)), rows[0] | {"y": highest}]
