import numpy as np
import pytest

from benchmarks.workloads import local_level
from ffgc.schedule.ops import Op
from tests.running import exact, plan

CHAIN = "data y = 1; x[0] ~ N(0, 1); for t in range(1, {steps}) {{; x[t] {step}; y ~ N(x[t], 1); {query}; }}"


def steps(text, data=None):
    return plan(text, data, backend="exact").schedule.phases[0].steps


def test_each_message_is_sent_once():
    sent = [(op, port) for op, *_, port in steps(*local_level(50)) if op is not Op.PRODUCT]
    assert len(sent) == len(set(sent)) == 2 * 51 + 2 * 49


def test_only_what_the_queries_need_is_sent():
    assert len(steps("a ~ N(0, 1); b ~ N(a, 1); c ~ N(b, 1); other ~ N(0, 1); infer a")) == 2


def test_all_filter_answers_cost_one_pass():
    short, long = (CHAIN.format(steps=n, step="~ N(x[t-1], 1)", query="filter x[t]") for n in (100, 1000))
    assert len(steps(long)) < 10.2 * len(steps(short))


def test_a_long_chain_needs_no_recursion():
    # The variance of a unit random walk, seen through unit noise, settles at the inverse golden ratio.
    belief = exact(CHAIN.format(steps=5000, step="~ N(x[t-1], 1)", query="filter x[t]"))["x[4999]"]
    assert (belief.mean, belief.variance) == pytest.approx((1, (np.sqrt(5) - 1) / 2))


@pytest.mark.parametrize("step", ["= x[t-1]", "= x[t-1] + 0.5", "= -1.001 * x[t-1]"])
@pytest.mark.parametrize("query", ["infer x[0]", "filter x[t]"])
def test_long_products_are_balanced(step, query):
    program = plan(CHAIN.format(steps=1000, step=step, query=query)).backend.design.program
    assert len(program.levels) < 25
    assert len(program) < 2100
