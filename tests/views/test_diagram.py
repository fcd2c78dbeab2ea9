import itertools
import random
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pygraphviz
import pytest
from PIL import Image, ImageChops

import ffgc
from ffgc.files import MARK
from ffgc.graph.forney import OPEN
from ffgc.views.diagram.annotations import number
from ffgc.views.diagram.canvas import text_height, text_width
from ffgc.views.diagram.lattice import untangled
from tests.decoders import Decoder
from tests.random_models import random_model

ROOT = Path(__file__).parents[2]
GOLDEN = ROOT / "tests" / "golden" / "diagrams"
MODELS = sorted(path.stem for path in (ROOT / "models").glob("*.ffg"))
FORWARD, BACKWARD = "#0060a8", "#c8480a"

OVERLAYS = {
    "nile-schedule": "nile --show schedule",
    "car_tracking-messages": "car_tracking --show messages --steps 1",
    "regression-sweep": "regression --show schedule --show messages --schedule sweep",
    "regression-loopy": "regression --show schedule --schedule loopy --steps 1",
    "pose_graph-clusters": "pose_graph --show clusters --show messages",
    "co2_trend-clusters": "co2_trend --show schedule",
    "nile-network": "nile --show network",
    "nile-paper-network": "nile --show network --preset paper",
}


def hierarchy(prior, districts, schools, pupils, mean="a[i]"):
    seen = np.arange(districts * schools * pupils).reshape(districts, schools, pupils).tolist()
    return (
        f"data y = {seen}\nmu ~ {prior}\nfor i in range({districts}) {{\n a[i] ~ N(mu, 4)\n"
        f" for j in range({schools}) {{\n b[i][j] ~ N({mean}, 2)\n"
        f" for k in range({pupils}) {{\n y[i][j][k] ~ N(b[i][j], 1)\n}}\n}}\n}}"
    )


def grid(side):
    return (
        f"for i in range({side}) {{\n for j in range({side}) {{\n"
        " x[i][j] ~ N(0, 100)\n 1 ~ N(x[i][j], 1)\n}\n}\n"
        f"for i in range({side}) {{\n for j in range({side - 1}) {{\n"
        " x[i][j+1] ~ N(x[i][j], 0.5)\n x[j+1][i] ~ N(x[j][i], 0.5)\n}\n}"
    )


DATA = "data y = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]\n"
SHAPES = {
    "nested loops": DATA + "mu ~ N(0, 9)\nfor j in range(8) {\n a[j] ~ N(mu, 4)\n"
    " for i in range(12) {\n y[i] ~ N(a[j], 1)\n }\n}",
    "second order": DATA + "x[0] ~ N(0, 1)\nx[1] ~ N(0, 1)\nfor t in range(2, 12) {\n"
    " x[t] ~ N(0.5 * x[t-1] - 0.2 * x[t-2], 1)\n y[t] ~ N(x[t], 1)\n}",
    "separate steps": DATA + "unused ~ Flat()\nfor t in range(12) {\n x[t] ~ N(0, 1)\n y[t] ~ N(x[t], 1)\n}",
    "priors only": "for t in range(50) {\n x[t] ~ N(t, 1)\n}",
    "no factors": "x ~ Flat()",
    "no loop": "v0 ~ N(0, 1)\n" + "".join(f"v{k + 1} ~ N(v{k}, 1)\n" for k in range(100)),
    "long sum": DATA + "for k in range(30) {\n w[k] ~ N(0, 1)\n}\nfor i in range(3) {\n y[i] ~ N("
    + " + ".join(f"{k + 2} * w[{k}]" for k in range(30))
    + ", 1)\n}",
    "lattice": "for j in range(7) {\n x[0][j] ~ N(0, 1)\n}\nfor i in range(1, 7) {\n x[i][0] ~ Flat()\n"
    " for j in range(1, 7) {\n x[i][j] ~ N(x[i-1][j] + x[i][j-1], 1)\n }\n}",
    "flat hierarchy": hierarchy("Flat()", 2, 2, 3),
    "wide flat hierarchy": hierarchy("Flat()", 7, 2, 1, "2 * a[i] + 1"),
    "long hierarchy": hierarchy("N(0, 1)", 9, 7, 7),
    "long grid": grid(7),
    "cycle": "a ~ Flat()\nb ~ N(a, 1)\na ~ N(b, 1)",
    "self loop": "a ~ Flat()\na ~ N(0.5 * a, 1)",
}  # fmt: skip


def chain(steps):
    return ffgc.parse(
        f"x[0] ~ N(0, 1)\nfor t in range(1, {steps}) {{\n x[t] ~ N(x[t-1], 1)\n 3 ~ N(x[t], 2)\n}}"
    )


def point(text):
    return tuple(map(float, text.split(",")[-2:]))


class Picture:
    """A diagram as Graphviz reads it."""

    def __init__(self, dot):
        self.graph = pygraphviz.AGraph(string=dot)
        self.nodes = {str(node): dict(node.attr.items()) for node in self.graph.nodes()}
        self.boxes = {name: about for name, about in self.nodes.items() if not re.fullmatch(r"t\d+", name)}
        self.labels = [a for name, a in self.nodes.items() if name not in self.boxes and a.get("label")]
        self.wires = [edge for edge in self.graph.edges() if edge[0] != edge[1]]

    def texts(self, colour=None):
        chosen = (about for about in self.labels if colour in (None, about["fontcolor"]))
        return [about["label"].removesuffix(r"\l") for about in chosen]

    def places(self, label):
        return sorted(point(about["pos"]) for about in self.nodes.values() if about.get("label") == label)

    def rectangles(self):
        for name, about in self.boxes.items():
            if float(about["width"]):
                yield (
                    name,
                    around(point(about["pos"]), 72 * float(about["width"]), 72 * float(about["height"])),
                )
        for about in self.labels:
            text, size = re.sub(r"\\[nl]", "\n", about["label"]).strip(), float(about.get("fontsize") or 9)
            yield text, around(point(about["pos"]), text_width(text, size), text_height(text, size))

    def segments(self):
        for wire in self.wires:
            if wire[0].startswith("cluster"):  # A cluster's branches share one trunk.
                continue
            points = list(map(point, wire.attr["pos"].split()))
            points = points[1:] + points[:1] if wire.attr["pos"].startswith("e") else points
            for (x, y), (other_x, other_y) in itertools.pairwise(points):
                assert x == other_x or y == other_y
                if (x, y) != (other_x, other_y):
                    yield (min(x, other_x), max(x, other_x), min(y, other_y), max(y, other_y))


def around(middle, width, height):
    x, y = middle
    return (x - width / 2 + 0.2, x + width / 2 - 0.2, y - height / 2 + 0.2, y + height / 2 - 0.2)


def overlap(a, b):
    return a[0] < b[1] and b[0] < a[1] and a[2] < b[3] and b[2] < a[3]


def assert_legible(dot):
    """Nothing is drawn over anything else, except that wires may cross."""
    picture = Picture(dot)
    rectangles, segments = list(picture.rectangles()), list(picture.segments())
    for (first, a), (second, b) in itertools.combinations(rectangles, 2):
        assert not overlap(a, b), f"{first} covers {second}"
    for (name, rectangle), segment in itertools.product(rectangles, segments):
        assert not overlap(rectangle, segment), f"a wire runs through {name}"
    for a, b in itertools.combinations(segments, 2):
        level = a[2] == a[3] == b[2] == b[3] and a[0] < b[1] and b[0] < a[1]
        upright = a[0] == a[1] == b[0] == b[1] and a[2] < b[3] and b[2] < a[3]
        assert not level and not upright, "two wires run together"


def drawn_edges(dot):
    """The pairs of nodes that wires join, followed round their corners."""
    pairs = [[str(end) for end in wire] for wire in Picture(dot).wires]
    for corner in {end for pair in pairs for end in pair if end.startswith("bend")}:
        first, second = (pair for pair in pairs if corner in pair)
        first[first.index(corner)] = second[1 - second.index(corner)]
        pairs.remove(second)
    return sorted(
        sorted(int(end[1:]) for end in pair) for pair in pairs if all(end[0] == "n" for end in pair)
    )


def graph_edges(model):
    peers = untangled(model._loaded.forney).peers
    return sorted([port // 3, peer // 3] for port, peer in enumerate(peers) if peer != OPEN and port < peer)


@pytest.mark.parametrize("name", MODELS)
def test_golden_dot(name, cli, models, golden):
    done = cli("draw", models / f"{name}.ffg")
    assert (done.status, done.err) == (0, "")
    golden(GOLDEN / f"{name}.dot", done.out)
    assert_legible(done.out)


@pytest.mark.parametrize("name", OVERLAYS)
def test_golden_overlay(name, cli, models, golden):
    model, *arguments = OVERLAYS[name].split()
    done = cli("draw", models / f"{model}.ffg", *arguments)
    golden(GOLDEN / f"{name}.dot", done.out)
    if "network" not in name:
        assert_legible(done.out)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("form", ["svg", "png", "pdf", "dot"])
def test_every_model_draws_in_every_format(name, form, cli, models, tmp_path):
    path = tmp_path / f"graph.{form}"
    assert cli("draw", models / f"{name}.ffg", "-o", path).status == 0
    content = path.read_bytes()
    assert MARK.encode() in content
    if form == "png":
        Image.open(path).verify()
        assert Image.open(path).convert("L").getextrema() == (0, 255)
    elif form == "pdf":
        table = int(content.rpartition(b"startxref")[2].split()[0])
        assert content.startswith(b"%PDF") and re.match(rb"xref|\d+ 0 obj", content[table:])
    elif form == "svg":
        assert "N" in [text.text for text in ElementTree.fromstring(content).findall(".//{*}text")]
    else:
        assert Picture(content.decode()).places("N")


def test_the_nile_is_one_line_with_observations_below(models):
    picture = Picture(ffgc.load(models / "nile.ffg").to_dot())
    spine = {y for label in ("=", "···") for _, y in picture.places(label)}
    assert len(spine) == 1
    seen = [
        picture.places(label)[0] for label in (r"y[0]\n1120", r"y[1]\n1160", r"y[98]\n714", r"y[99]\n740")
    ]
    assert seen == sorted(seen) and len({y for _, y in seen}) == 1 and seen[0][1] < min(spine)
    assert seen[1][0] < picture.places("···")[0][0] < seen[2][0]
    assert {"level[0]", "level[99]", "σ² = 1469.1"} <= set(picture.texts())


@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes_are_legible(shape):
    model = ffgc.parse(SHAPES[shape])
    dot = model.to_dot()
    assert_legible(dot)
    assert 0 < len(Picture(dot).boxes) < 200
    assert drawn_edges(model.to_dot(full=True)) == graph_edges(model)


@pytest.mark.parametrize("seed", range(16))
def test_random_graphs_are_drawn_whole_and_legibly(seed):
    model = ffgc.parse(random_model(random.Random(seed), loops=True, vectors=seed % 2).text)
    dot = model.to_dot(full=True, show=["schedule", "messages"], schedule="sweep")
    assert_legible(dot)
    assert drawn_edges(dot) == graph_edges(model)


def test_steps_and_full():
    model = chain(30)
    shown = [len(Picture(model.to_dot(**how)).places("3")) for how in ({}, {"steps": 5}, {"full": True})]
    assert shown == [4, 10, 29]
    assert "···" not in model.to_dot(steps=14)


def test_a_long_model_draws_its_ends_but_not_in_full():
    model = chain(10_000)
    assert "x[9999]" in Picture(model.to_dot()).texts()
    with pytest.raises(ffgc.FFGError, match=r"39,997 nodes; the limit is 3,000\nhint: .*--steps"):
        model.to_dot(full=True)


def test_a_png_too_wide_to_read_is_refused(tmp_path):
    with pytest.raises(ffgc.FFGError, match="too large for a readable PNG"):
        chain(450).draw(tmp_path / "wide.png", full=True)


def test_an_open_half_edge_has_a_free_end():
    picture = Picture(ffgc.parse("x ~ N(0, 1)").to_dot())
    assert [tuple(wire) for wire in picture.wires] == [("n0", "n1"), ("n1", "open1")]


def test_messages_have_their_numbers_values_and_directions(models):
    model = ffgc.load(models / "sensor_fusion.ffg")
    picture = Picture(model.to_dot(show=["schedule", "messages"]))
    assert sorted(picture.texts(FORWARD)) == ["1", "2: N(19, 9)", "forward"]
    # 21.3 with variance 1 and 20.4 with variance 1/4 fuse to 20.58 with variance 1/5.
    assert {"4: N(21.3, 1)", "6: N(20.4, 0.25)", "7: N(20.58, 0.2)"} <= set(picture.texts(BACKWARD))
    assert "m7 = product(m4, m6)" in ffgc.compile(model, backend="exact").emit("schedule")


def test_a_filter_shows_the_papers_variances(models):
    texts = Picture(ffgc.load(models / "car_tracking.ffg").to_dot(show="messages")).texts(FORWARD)
    assert {"N(5, 1.01)", "N(4.698, 0.6711)"} <= set(texts)


def test_messages_between_clusters_are_over_the_shared_variables():
    model = ffgc.parse("a ~ N(1, 1)\nb ~ N(a, 1)\nc ~ N(a + b, 1)\nd ~ N(c, 4)\n7 ~ N(d, 1)\n")
    picture = Picture(model.to_dot(show="messages"))
    assert picture.places(r"a\nb\nc") and picture.places(r"c\nd")
    assert "N(2, 6)" in picture.texts(FORWARD) and "N(7, 5)" in picture.texts(BACKWARD)


def test_factors_take_their_clusters_colours(models):
    picture = Picture(ffgc.load(models / "pose_graph.ffg").to_dot(show="clusters"))
    clusters = {about["fillcolor"] for name, about in picture.boxes.items() if name.startswith("cluster")}
    assert len(clusters) == 4
    assert {about["fillcolor"] for about in picture.boxes.values() if about.get("label") == "N"} == clusters
    assert "no loops" in ffgc.load(models / "nile.ffg").to_dot(show="clusters")


def test_the_many_clusters_round_a_hub_are_one_gap():
    text = "a ~ N(0, 1)\nb ~ N(a, 1)\nfor j in range(200) {\n c[j] ~ N(a, 1)\n 2 ~ N(c[j] + b, 1)\n}"
    dot = ffgc.parse(text).to_dot(show="clusters")
    assert "200 clusters" in dot and sum(name.startswith("cluster") for name in Picture(dot).boxes) <= 8


def test_the_network_has_the_compiled_sizes(models):
    model, settings = ffgc.load(models / "car_tracking.ffg"), {"neurons": 60, "layout": "spatial"}
    sizes = re.search(r"Network: (.* synapses)", repr(ffgc.compile(model, **settings)))[1]
    dot = model.to_dot(show="network", **settings)
    assert sizes in dot and r"coincidence\n60 LIF neurons" in dot


def test_users_text_stays_text():
    name = r'<b>"a" &amp; \N \l.ffg>'
    model = ffgc.parse(
        "größe[0] ~ N(0, 1)\nfor t in range(1, 50) {\n größe[t] ~ N(größe[t-1], 1)\n}", name=name
    )
    svg = model._repr_svg_()
    texts = [text.text for text in ElementTree.fromstring(svg).findall(".//{*}text")]
    assert svg.startswith("<svg") and " id=" not in svg
    assert "größe[49]" in texts and any(text.startswith(f"{name}: ") for text in texts)


def test_a_notebook_is_told_when_the_graph_is_too_large(monkeypatch):
    monkeypatch.setattr("ffgc.views.diagram.sketch.MOST_NODES", 5)
    assert "Not drawn: the diagram would have" in chain(30)._repr_svg_()


def test_png_text_needs_no_system_fonts(tmp_path, monkeypatch):
    (tmp_path / "empty.conf").write_text("<fontconfig/>")
    monkeypatch.setenv("FONTCONFIG_FILE", str(tmp_path / "empty.conf"))
    # Without a font, both names would be the same row of empty boxes.
    for name in ("σabc", "σxyz"):
        ffgc.parse(f"{name} ~ N(0, 1)").draw(tmp_path / f"{name}.png")
    first, second = (Image.open(path).convert("L") for path in tmp_path.glob("*.png"))
    assert first.size == second.size and ImageChops.difference(first, second).getbbox()


@pytest.mark.parametrize("form", ["png", "pdf", "svg", "dot"])
def test_only_its_own_files_are_replaced(form, cli, models, tmp_path):
    path = tmp_path / f"graph.{form}"
    path.write_text("my own work")
    done = cli("draw", models / "nile.ffg", "-o", path)
    assert done.status == 1 and "was not written by ffgc" in done.err and path.read_text() == "my own work"
    path.write_text(f"an earlier diagram. {MARK}")
    assert cli("draw", models / "nile.ffg", "-o", path).status == 0 and path.stat().st_size > 1000


def test_data_and_constants_reach_the_diagram(cli, models, tmp_path):
    (tmp_path / "flow.csv").write_text("y\n7\n8\n")
    done = cli("draw", models / "nile.ffg", "--data", tmp_path / "flow.csv", "--set", "drift_var=42")
    assert {"σ² = 42", r"y[1]\n8"} <= set(Picture(done.out).texts())


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("-o graph.jpg", "must end in .svg"),
        ("--steps 0", "--steps"),
        ("--steps 3 --full", "not both"),
        ("--show network --show schedule", "a picture of its own"),
    ],
)
def test_wrong_calls(arguments, said, cli, models):
    done = cli("draw", models / "nile.ffg", *arguments.split())
    assert done.status == 2 and said in done.err


@pytest.mark.parametrize(
    ("path", "keywords", "said"),
    [
        ("graph.jpg", {}, "cannot tell the format"),
        ("graph.svg", {"show": "values"}, "cannot show 'values'"),
        ("graph.svg", {"show": None}, "cannot show None"),
        ("graph.svg", {"steps": 1.5}, "steps cannot be 1.5"),
        ("graph.svg", {"steps": 2, "full": True}, "not both"),
        ("graph.svg", {"shedule": "sweep"}, "did you mean 'schedule'"),
        ("missing/graph.dot", {}, "cannot write"),
    ],
)
def test_wrong_keywords(path, keywords, said, tmp_path):
    with pytest.raises(ffgc.FFGError, match=said):
        chain(3).draw(tmp_path / path, **keywords)


def test_numbers_are_short():
    values = (1e7, 15099.0, 123456.0, -0.0, -2.5e-7, 1 / 3)
    assert list(map(number, values)) == ["1e7", "15099", "123456", "0", "−2.5e−7", "0.33333"]


def test_importing_ffgc_loads_no_drawing_library():
    heavy = {"brian2", "graphviz", "pygraphviz", "matplotlib"}
    code = f"import sys, ffgc.cli.main; print(*{heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def starts(picture):
    """Where the name of each variable and datum stands."""
    return {re.split(r"\\", about["label"])[0]: point(about["pos"]) for about in picture.labels}


@pytest.mark.parametrize("prior", ["N(0, 1)", "Flat()"])
@pytest.mark.parametrize("districts", [2, 3])
def test_a_hierarchy_is_a_tree_from_the_top_in_order(prior, districts):
    places = starts(Picture(ffgc.parse(hierarchy(prior, districts, 2, 2)).to_dot(full=True)))
    levels = [
        [places[name] for name in sorted(places) if name.startswith(s)] for s in ("mu", "a[", "b[", "y[")
    ]
    assert list(map(len, levels)) == [1, districts, 2 * districts, 4 * districts]
    assert all(level == sorted(level) and len({y for _, y in level}) == 1 for level in levels)
    assert all(upper[0][1] > lower[0][1] for upper, lower in itertools.pairwise(levels))


def test_a_lattice_is_a_grid_with_no_crossing():
    picture = Picture(ffgc.parse(grid(4)).to_dot(full=True))
    places = np.array([[starts(picture)[f"x[{i}][{j}]"] for j in range(4)] for i in range(4)])
    assert (places[:, :-1, 0].max(axis=0) < places[:, 1:, 0].min(axis=0)).all()
    assert (places[:-1, :, 1].min(axis=1) > places[1:, :, 1].max(axis=1)).all()
    assert not any(itertools.starmap(overlap, itertools.combinations(picture.segments(), 2)))


def test_untangling_changes_only_the_order_of_equality_nodes():
    graph = ffgc.parse(grid(3))._loaded.forney
    neat, own = untangled(graph), range(3 * graph.starts[-1])
    assert neat.uses != graph.uses and list(map(sorted, neat.uses)) == list(map(sorted, graph.uses))
    assert neat.carries == graph.carries
    assert all(neat.peers[port] == graph.peers[port] for port in own if graph.carries[port] < 0)


def test_clusters_are_numbered_once_their_colours_repeat():
    model = ffgc.parse(grid(4))
    dot = model.to_dot(show="clusters", full=True)
    picture = Picture(dot)
    key = {a["label"].split("\\n")[0] for name, a in picture.boxes.items() if name.startswith("cluster")}
    tags = [text.split("\\n")[1] for text in picture.texts() if "\\ncluster" in text]
    assert len(key) > 8 and set(tags) <= key and len(tags) == len(model._loaded.unrolled.factors)
    assert_legible(dot)


@pytest.mark.parametrize("seed", range(12))
def test_ragged_hierarchies_are_drawn_whole_and_legibly(seed):
    pick, lines, depths = random.Random(seed), [], []
    for k in range(pick.randint(6, 30)):
        parent = pick.choice([j for j in range(k) if depths[j] < 4]) if k and pick.random() < 0.95 else None
        depths.append(0 if parent is None else depths[parent] + 1)
        mean = pick.choice(["{}", "2 * {}", "{} + 1"]).format(f"v{parent}")
        lines.append(f"v{k} ~ " + (pick.choice(["Flat()", "N(0, 1)"]) if parent is None else f"N({mean}, 1)"))
        lines += pick.choices(
            [f"3 ~ N(v{k}, 1)", f"v{k} ~ N(0, 9)", f"1 ~ N(1 - v{k}, 2)"], k=pick.randint(0, 3)
        )
    model = ffgc.parse("\n".join(lines))
    assert_legible(model.to_dot(steps=1))
    assert_legible(dot := model.to_dot(full=True, show="messages"))
    assert drawn_edges(dot) == graph_edges(model)


def observed_chain(observation, step="x[t-1]"):
    return f"{DATA}x[0] ~ N(1, 1)\nfor t in range(1, 12) {{\n x[t] ~ N({step}, 1)\n y[t] ~ {observation}\n}}"


MANY_ARGUMENTS = "for k in range(30) {\n w[k] ~ N(0, 1)\n}\n1 ~ N(exp(%s), 1)"
# The model, and some of what must stand in its boxes or beside them.
NONLINEAR = {
    "counts": (observed_chain("Poisson(t * exp(x[t]))"), ["Poisson", "rate = 11 × exp(·)"]),
    "shares": (observed_chain("Binomial(20, logistic(x[t]))"), ["Binomial", r"n = 20\np = logistic(·)"]),
    "tails": (observed_chain("StudentT(4, x[t], scale=2)"), ["StudentT", r"df = 4\nscale = 2"]),
    "volatility": (observed_chain("N(0, sd=exp(x[t] / 2))"), [r"mean = 0\nsd = exp(·)"]),
    "bearing": (
        observed_chain("WrappedNormal(atan2(x[t], x[t-1]), sd=1)"),
        ["atan2", "WrappedNormal", "sd = 1"],
    ),
    "term and argument": (observed_chain("N(x[t] ^ 2, 1)", "x[t-1] + sin(x[t-1])"), ["sin", "power"]),
    "three arguments": ("a ~ N(1, 1)\nb ~ N(1, 1)\nc ~ N(1, 1)\nd = sin(a * b * c)", ["sin, product", ","]),
    "many arguments": (MANY_ARGUMENTS % " + ".join(f"w[{k}]" for k in range(30)), ["exp", "···"]),
    "vector": (
        "data c = [[1, 0, 2], [3, 1, 0]]\nconst H = [[1, 0], [0, 1], [1, 1]]\nv[0] ~ N([0, 0], eye(2))\n"
        "for t in range(2) {\n c[t] ~ Poisson(exp(H @ v[t]))\n v[t+1] ~ N(v[t], eye(2))\n}",
        ["Poisson", r"c[1][2]\n0", "[1, 1]"],
    ),
    "hierarchy": (hierarchy("N(0, 1)", 2, 2, 2, "tanh(a[i])"), ["tanh"]),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_functions_and_likelihoods_are_named_and_legible(name):
    text, expected = NONLINEAR[name]
    model = ffgc.parse(text)
    assert_legible(dot := model.to_dot())
    assert set(expected) <= {about.get("label") for about in Picture(dot).nodes.values()}
    assert drawn_edges(model.to_dot(full=True)) == graph_edges(model)


def test_a_chain_through_a_function_is_one_line():
    picture = Picture(ffgc.parse(observed_chain("Poisson(exp(x[t]))", "sin(x[t-1])")).to_dot())
    (spine,) = {y for label in ("sin", "N", "=", "···") for _, y in picture.places(label)}
    assert len(picture.places("sin")) == 4 and all(y < spine for _, y in picture.places("Poisson"))


def test_messages_are_drawn_on_the_stand_ins_that_they_pass_through():
    model = ffgc.parse("data y = 3\nx ~ N(0, 1)\ny ~ Poisson(exp(x))")
    assert_legible(dot := model.to_dot(show="messages"))
    # The posterior on a grid, divided by the prior.
    x = np.linspace(-8, 8, 4001)
    mass = np.exp(3 * x - np.exp(x) - x * x / 2)
    mean, variance = np.average(x, weights=mass), np.cov(x, aweights=mass, bias=True)
    own = 1 / (1 / variance - 1)
    assert f"N({own * mean / variance:.4g}, {own:.4g})" in Picture(dot).texts(BACKWARD)
    assert r"stand-in for\nPoisson" in dot and "The messages are approximate" in dot
    assert not any(text.startswith("y") for text in Picture(dot).texts())


def test_matrices_from_files_keep_their_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    decoder = Decoder(cells=60, rows=2)
    decoder.matrices |= {"A": np.eye(2), "Q": np.eye(2), "base": np.zeros(60)}  # Equal values, other names.
    decoder.z[1, 5] = np.nan
    decoder.write()
    dot = pygraphviz.AGraph(string=ffgc.load("model.ffg").to_dot())
    labels = {node.attr["label"] for node in dot.nodes()}
    assert labels >= {
        "A",
        "Σ = Q",
        "H",
        "base",
        "Σ = R",
        "part of H",
        "part of base",
        "Σ = part of R",
        "[0, 0]",
    }
    assert not any("matrix" in label for label in labels)
