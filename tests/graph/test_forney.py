import collections

import networkx
import pytest

import ffgc
from tests.running import lines, plan


def kinds(graph):
    return collections.Counter(kind for _, kind in graph.nodes(data="kind"))


def test_variables_are_edges_and_equality_nodes_are_inserted():
    graph = ffgc.parse(
        lines("data y = [1, 2, 3]; x ~ N(0, 1); for k in range(3) {; y[k] ~ N(2 * x + 1, 1); }")
    ).graph
    assert kinds(graph) == {"gaussian": 4, "data": 7, "gain": 3, "addition": 3, "equality": 2}
    assert networkx.is_tree(graph.to_undirected())
    degrees = {"gaussian": 2, "data": 1, "gain": 2, "addition": 3, "equality": 3}
    assert all(graph.degree(node) == degrees[kind] for node, kind in graph.nodes(data="kind"))
    assert [variable for *_, variable in graph.edges(data="variable")].count("x") == 5
    assert {span.line for _, span in graph.nodes(data="span")} == {2, 4}


def test_an_unobserved_end_is_a_half_edge():
    assert kinds(ffgc.parse("x ~ N(0, 1)").graph) == {"data": 1, "gaussian": 1, "open": 1}


def test_a_tree_is_not_clustered(models):
    assert "Clusters" not in repr(ffgc.compile(ffgc.load(models / "nile.ffg"), backend="exact"))


def test_a_chain_with_loops_has_narrow_clusters_and_a_linear_schedule():
    def schedule(steps):
        return plan(
            f"data y = 1; a[0] ~ N(0, 1); b[0] ~ N(0, 1); for t in range(1, {steps}) {{;"
            "a[t] ~ N(a[t-1] + b[t-1], 1); b[t] ~ N(b[t-1], 1); y ~ N(a[t], 1);"
            "filter a[t] as now[t]; }; infer b",
            backend="exact",
        ).schedule

    short, long = schedule(60), schedule(600)
    assert max(cluster.width for cluster in long.clusters) == 3
    assert len(long.phases[0].steps) < 11 * len(short.phases[0].steps)


def test_a_model_that_is_too_wide_is_pointed_to_loopy():
    text = "data d = 1; for i in range(140) {; x[i] ~ N(0, 0.001);"
    text += "for j in range(i) {; d ~ N(x[i] - x[j], 9); }; }"
    with pytest.raises(ffgc.FFGError, match=r"(?s)limit of 128 scalars.*x\[0\].*--schedule loopy"):
        plan(text)


def test_edges_run_from_a_flat_variable_to_its_observations():
    graph = ffgc.parse(lines("data y = [1, 2, 3]; x ~ Flat(); for k in range(3) {; y[k] ~ N(x, 1); }")).graph
    kind = graph.nodes(data="kind")
    arrows = collections.Counter((kind[tail], kind[head]) for tail, head in graph.edges())
    assert arrows == {("equality", "gaussian"): 3, ("gaussian", "data"): 3}
