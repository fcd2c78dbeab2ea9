import json
from pathlib import Path

import numpy as np
import pytest

from ffgc.errors import FFGError
from ffgc.spiking.lif import LEAK_PER_SLOT, REST, THRESHOLD
from ffgc.spiking.stdp.weights import MAX_FILE_BYTES, Recipe, Weights, load_weights, save_weights
from tests.running import spiking


def document(**changes):
    good = {"format": "ffgc-weights", "version": 1, "x": [16.0, 17], "y": [16.0, 15]}
    return json.dumps(good | changes).encode()


def fires(wx, wy, slots):
    v, answers = REST, []
    for x, y in slots:
        v = REST + (v - REST) * LEAK_PER_SLOT + wx * x + wy * y
        answers.append(v >= THRESHOLD)
        v = REST if answers[-1] else v
    return answers


@pytest.mark.parametrize(
    ("wx", "wy", "faulty"),
    [
        (15, 15, 0),
        (18.96, 11.1, 0),
        (18.96, 18.96, 0),
        (15, 14.99, 1),
        (18.97, 15, 1),
        (15, 18.97, 1),
        (40, -5, 1),
        (float("nan"), 16, 1),
    ],
)
def test_faulty_agrees_with_the_neuron(wx, wy, faulty):
    slots = [(1, 1)] + [(1, 0)] * 30 + [(1, 1)] + [(0, 1)] * 30 + [(0, 0)]
    assert (fires(wx, wy, slots) != [bool(x and y) for x, y in slots]) == faulty
    assert Weights(np.array([wx, 16.0]), np.array([wy, 16.0])).faulty() == faulty


def test_the_shipped_weights_are_sound():
    weights = load_weights()
    assert weights.x.shape == weights.y.shape == (100,)
    assert weights.faulty() == 0


@pytest.mark.parametrize("recipe", [None, Recipe(seed=3, rate=50.0, examples=7, teacher="product")])
def test_a_saved_file_loads_bit_for_bit(tmp_path, recipe):
    x, y = np.random.default_rng(0).normal(16, 5, size=(2, 9))
    save_weights(Weights(x, y, recipe), tmp_path / "weights.json")
    loaded = load_weights(tmp_path / "weights.json")
    assert (loaded.x.tolist(), loaded.y.tolist(), loaded.recipe) == (x.tolist(), y.tolist(), recipe)


def test_whole_numbers_load_as_floats(tmp_path):
    (tmp_path / "weights.json").write_bytes(document(x=[16, 17]))
    assert load_weights(tmp_path / "weights.json").x.dtype == np.float64


DAMAGED = {
    "empty": (b"", "not valid JSON"),
    "truncated": (document()[:-9], "cut short"),
    "binary": (b"\x89PNG\xff\x00\xfe", "not valid JSON"),
    "nested": (b"[" * 200_000, "not valid JSON"),
    "oversized": (document() + b" " * MAX_FILE_BYTES, "larger than"),
    "a list": (b"[1, 2]", '"format"'),
    "another format": (document(format="ffgc-result"), '"format"'),
    "newer": (document(version=2), "version 2"),
    "version in quotes": (document(version="1"), '"version"'),
    "no x": (document(x=None), '"x" is not a list'),
    "no neurons": (document(x=[], y=[]), '"x" is not a list'),
    "a matrix": (document(y=[[16], [16]]), '"y" is not a list'),
    "text": (document(y=["16", "16"]), '"y" is not a list'),
    "booleans": (document(y=[True, True]), '"y" is not a list'),
    "uneven": (document(y=[16]), '"x" has 2 weights but "y" has 1'),
    "nan": (document(x=[16, float("nan")]), "not finite"),
    "infinite": (document(x=[16, float("-inf")]), "not finite"),
    "huge": (document(x=[16, 10**400]), "not finite"),
    "bad record": (document(training={"seed": 0}), '"training"'),
}


@pytest.mark.parametrize("case", DAMAGED)
def test_a_damaged_file_is_named_with_a_remedy(tmp_path, case):
    content, complaint = DAMAGED[case]
    path = tmp_path / "weights.json"
    path.write_bytes(content)
    with pytest.raises(FFGError, match=complaint) as caught:
        load_weights(path)
    assert str(path) in caught.value.message
    assert "ffgc train" in caught.value.hint


@pytest.mark.parametrize("name", ["missing.json", "."])
def test_an_unreadable_path_is_named_with_a_remedy(tmp_path, name):
    with pytest.raises(FFGError, match="cannot read the weights file") as caught:
        load_weights(tmp_path / name)
    assert str(tmp_path / name) in caught.value.message
    assert "check the path" in caught.value.hint


def test_a_file_of_the_first_release_opens_whole_and_runs(tmp_path):
    path = Path(__file__).parents[2] / "released" / "weights" / "weights.json"
    weights = load_weights(path)
    assert weights.recipe == Recipe(seed=1, rate=100.0, examples=100, teacher="product")
    save_weights(weights, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_bytes()) == json.loads(path.read_bytes())
    belief = spiking("x ~ N(0, 2); x ~ N(1, 2)", weights=path)["x"]
    assert (belief.mean, belief.variance) == pytest.approx((0.5, 1), abs=0.02)
