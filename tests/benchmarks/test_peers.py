"""The benchmark's peers give the answers that ffgc's exact back end gives."""

import importlib
from types import ModuleType

import numpy as np
import pytest

import ffgc
from benchmarks import workloads

pytestmark = pytest.mark.slow

RULES = ["equality", "addition"]


@pytest.fixture
def smoothers() -> ModuleType:
    for peer in ("pykalman", "gtsam"):
        pytest.importorskip(peer)
    return importlib.import_module("benchmarks.peers.smoothers")


@pytest.fixture
def nengo_rules() -> ModuleType:
    pytest.importorskip("nengo")
    return importlib.import_module("benchmarks.peers.nengo_rules")


def exact(workload: workloads.Workload, name: str) -> tuple[np.ndarray, np.ndarray]:
    belief = ffgc.compile(ffgc.parse(*workload), backend="exact").run()[name]
    return belief.mean, belief.variance


@pytest.mark.parametrize("steps", [2, 300])
@pytest.mark.parametrize("peer", ["pykalman", "GTSAM"])
def test_smoother_agrees_with_the_exact_back_end(smoothers: ModuleType, peer: str, steps: int) -> None:
    text, data = workloads.local_level(steps)
    answer = smoothers.SMOOTHERS[peer](
        data["y"], workloads.DRIFT_VAR, workloads.NOISE_VAR, workloads.PRIOR_VAR
    )
    np.testing.assert_allclose(answer, exact((text, data), "level"), rtol=1e-8)


def test_input_pairs_are_seeded_and_in_range(nengo_rules: ModuleType) -> None:
    pairs = nengo_rules.input_pairs(200, 0)
    assert pairs.shape == (200, 4)
    assert np.all((pairs >= [-1, 0.5, -1, 0.5]) & (pairs <= [1, 2, 1, 2]))
    np.testing.assert_array_equal(pairs, nengo_rules.input_pairs(200, 0))


@pytest.mark.parametrize("rule", RULES)
def test_budgets_run_from_rough_to_accurate(nengo_rules: ModuleType, rule: str) -> None:
    pairs = nengo_rules.input_pairs(30, 0)
    means, variances = exact(workloads.message_pairs(rule, pairs), "z")

    def errors(neurons: int, window: float) -> np.ndarray:
        run = nengo_rules.run_rule(rule, pairs, neurons, window, 0)
        misses = [(run.means - means) / np.sqrt(variances), run.variances / variances - 1]
        return np.sqrt(np.mean(np.square(misses), axis=1))

    rough = errors(*nengo_rules.BUDGETS[rule][0])
    assert np.all((rough > 0.002) & (rough < 0.05))
    assert np.all(errors(*nengo_rules.BUDGETS[rule][-2]) < 0.002)


@pytest.mark.parametrize("rule", RULES)
def test_a_seed_fixes_the_run(nengo_rules: ModuleType, rule: str) -> None:
    pairs = nengo_rules.input_pairs(5, 0)
    first, again, other = (nengo_rules.run_rule(rule, pairs, 100, 0.02, seed) for seed in (1, 1, 2))
    np.testing.assert_equal(first[:3], again[:3])
    assert not np.array_equal(first.means, other.means)


def test_spike_count_matches_a_probe_on_the_timed_run(
    nengo_rules: ModuleType, monkeypatch: pytest.MonkeyPatch
) -> None:
    nengo, watched = nengo_rules.nengo, []

    class ProbedSimulator(nengo.Simulator):
        def __init__(self, network: object, **options: object) -> None:
            with network:
                watched.append((self, nengo.Probe(network.ensembles[0].neurons)))
            super().__init__(network, **options)

    monkeypatch.setattr(nengo, "Simulator", ProbedSimulator)
    run = nengo_rules.run_rule("equality", nengo_rules.input_pairs(5, 0), 100, 0.02, 0)
    [(simulator, probe)] = watched
    assert run.spikes == np.count_nonzero(simulator.data[probe]) > 0
