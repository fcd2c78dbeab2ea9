"""The three targets, and the cache of C++ builds."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import ffgc
from ffgc.spiking.targets.choice import repays_building
from ffgc.spiking.targets.cpp_cache import Build
from tests.running import lines, needs_compiler, plan, spiking

HARD = "x ~ N(0, 1); x ~ N(40, 2); v ~ N([x, 1], [[2, 1], [1, 2]]); data y = [3, 4]; y ~ N(v, eye(2))"


def answers(result):
    return {key: result.to_dict()[key] for key in ("marginals", "network")}


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FFGC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "builds"


@pytest.mark.slow
def test_a_first_run_waits_for_no_compiler(own_cache, models):
    assert ffgc.compile(ffgc.load(models / "nile.ffg")).run().target == "numpy"
    assert not list(own_cache.glob("*/main"))


@pytest.mark.parametrize("target", ["auto", "cpp", "cython"])
def test_with_no_compiler_the_run_falls_back_and_says_so(target, own_cache, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    result = spiking(HARD, target=target)
    assert result.target == "numpy" and "no C++ compiler" in str(result.warnings)


@needs_compiler
def test_a_failed_build_falls_back_and_says_so(own_cache, monkeypatch):
    monkeypatch.setenv("CXX", "false")
    result = spiking(HARD, target="cpp")
    assert result.target == "numpy" and "build failed" in str(result.warnings)


@needs_compiler
def test_a_cache_that_cannot_be_written_is_no_obstacle(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FFGC_CACHE", str(tmp_path / "file"))
    assert "cannot be written" in str(spiking(HARD, target="cpp").warnings)


@needs_compiler
def test_auto_builds_for_a_long_run_or_after_many_short_ones(own_cache):
    build = Build(plan(HARD).backend.design.shape)
    assert repays_building(build, 10**7, 10**7)
    assert spiking(HARD, target="auto").target == "numpy" and build.waited() > 0
    build.waited(60)
    assert repays_building(build, 100, 100)


@pytest.mark.slow
@needs_compiler
class TestCompiled:
    @pytest.mark.parametrize(
        ("target", "options"),
        [
            ("cpp", {}),
            ("cython", {}),
            ("cpp", {"neurons": 23}),  # C++ lists spikes in eights, and here some neurons are left over.
            ("cpp", {"preset": "paper", "neurons": 30, "window": 3}),
        ],
        ids=str,
    )
    def test_every_target_gives_the_same_bits(self, target, options):
        text = HARD.replace("40", "1") if options else HARD
        result = spiking(text, target=target, lesion=0.01, **options)
        assert result.target == target
        assert answers(result) == answers(spiking(text, target="numpy", lesion=0.01, **options))

    def test_cpp_records_the_same_spikes(self):
        model = ffgc.parse(lines(HARD))
        cpp, numpy = (ffgc.compile(model, target=target).run(record=True) for target in ("cpp", "numpy"))
        assert cpp.target == "cpp" and cpp.spikes.keys() == numpy.spikes.keys()
        for circuit, raster in cpp.spikes.items():
            ours, theirs = raster.populations["output"], numpy.spikes[circuit].populations["output"]
            assert len(ours.times) and np.array_equal(ours.neurons, theirs.neurons)
            assert ours.times == pytest.approx(theirs.times)

    def test_cpp_reports_silence_as_an_error(self):
        with pytest.raises(ffgc.FFGError, match="no spikes"):
            spiking(HARD, target="cpp", lesion=1)

    def test_one_build_serves_other_models_and_is_remade_when_damaged(self, own_cache, models, monkeypatch):
        def run(name, **options):
            result = ffgc.compile(ffgc.load(models / f"{name}.ffg"), **options).run()
            assert result.target == "cpp"
            return answers(result)

        first = run("nile", target="cpp")
        with monkeypatch.context() as patch:
            patch.setenv("CXX", "no-such-compiler")
            assert run("nile", seed=5, window=0.5, set={"drift_var": 900}) != first
            run("car_tracking")
        (program,) = own_cache.glob("*/main")
        program.write_bytes(program.read_bytes()[:5000])
        assert run("nile", target="cpp") == first

    def test_killed_and_concurrent_builds_leave_one_good_one(self, own_cache, models):
        def start():
            arguments = ["run", models / "sensor_fusion.ffg", "--target", "cpp", "--format", "json"]
            command = [sys.executable, "-m", "ffgc", *arguments]
            return subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True)

        with start() as victim:
            while victim.poll() is None and not list(own_cache.glob("*.part*/project/Makefile")):
                time.sleep(0.02)
            os.killpg(victim.pid, signal.SIGKILL)
        assert not list(own_cache.glob("*/checksum"))
        first, second = (json.loads(run.communicate()[0]) for run in [start(), start()])
        assert first == second and not first["warnings"]
        assert len([path for path in own_cache.iterdir() if path.is_dir()]) == 1
