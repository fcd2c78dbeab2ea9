"""Any text gives a result or an FFGError."""

import contextlib
import math
import re
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

import ffgc
from ffgc.frontend.builtins import FUNCTIONS

PROGRAMS = [
    path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parents[1].glob("golden/*/*.ffg"))
]
TOKEN = re.compile(r"[\w.]+|\s+|.")
TOKENS = sorted(
    {token for program in PROGRAMS for token in TOKEN.findall(program)}
    | {"1e308", "1e-308", "1e-160", "1e160", "-1", "[]", "[[]]", "[1]", "[[1]]", "transpose", "columns", "\0"}
)


def check(text, schedule="tree"):
    with contextlib.suppress(ffgc.FFGError):
        model = ffgc.parse(text)
        result = ffgc.compile(model, backend="exact", schedule=schedule, iterations=30).run()
        for belief in result.values():
            assert belief.mean is None or (math.isfinite(belief.mean) and 0 <= belief.variance < math.inf)
        assert repr(result) and repr(ffgc.compile(model, schedule=schedule, iterations=30))


@given(st.text())
def test_any_text(text):
    check(text)


@settings(max_examples=1500)
@given(st.randoms(use_true_random=True))
def test_programs_with_slips(random):
    tokens = TOKEN.findall(random.choice(PROGRAMS))
    for _ in range(random.randint(1, 3)):
        place = random.randrange(len(tokens))
        alike = [token for token in TOKENS if token[-1].isalnum() == tokens[place][-1].isalnum()]
        tokens[place : place + random.choice([0, 1, 1, 1])] = [random.choice(alike)]
    check("".join(tokens), random.choice(["tree", "tree", "sweep", "loopy"]))


NUMBERS = ["0", "1", "2", "-1", "0.5", "1e300", "1e-300", "1e160", "1e-160", "missing", "c", "d", "d[0]"]
KNOWN = st.sampled_from(
    [*NUMBERS, "[1, 2]", "eye(2)", "[[1, 1], [1, 1]]", "[[0, 1e200], [1e-200, 0]]", "[3]"]
)
NAMES = st.sampled_from(["x", "y", "v", "v[0]", "v[1]", "z", "d", "d[0]", "d[1]", "d[:]"])
EXPRESSIONS = st.recursive(
    KNOWN | NAMES,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from([*"++-**/^@%<", "//", "and"]), inner)
        | st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "-"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["kron", "blockdiag", "max", "ones"]), inner, inner)
        | st.builds("[{}, {}]".format, inner, inner)
        | st.builds("({})[{}]".format, inner, st.sampled_from([":", "1:", ":1", ":, 0", "0"]))
        | st.builds("sum({} for k in range(2))".format, inner)
    ),
    max_leaves=4,
)
STATEMENTS = st.one_of(
    st.builds("{} ~ N({}, {})".format, NAMES, EXPRESSIONS, KNOWN),
    st.builds("{} = {}".format, NAMES, EXPRESSIONS),
    st.builds("equal({}, {})".format, EXPRESSIONS, NAMES),
    st.builds("filter {} as f".format, NAMES),
    st.builds("infer {}".format, NAMES),
    st.builds("for t in range(2) {{ {} ~ N({}, {}) }}".format, EXPRESSIONS, EXPRESSIONS, KNOWN),
    st.builds("if {} {{ w = x }}".format, EXPRESSIONS),
)


@settings(max_examples=600)
@given(st.lists(STATEMENTS, min_size=1, max_size=3))
def test_well_formed_nonsense(statements):
    check(
        "\n".join(
            ["const c = 3", "data d = [1, missing]", "x ~ N(1, 2)", "y ~ Flat()", "v ~ Flat(2)", *statements]
        )
    )
