"""What is compiled, and when."""

import gc
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import chex
import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
import sklearn.mixture
import zoo
from common import WAITING, WAITING_START, compilations, normal
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import genem
from genem import latent, observe, param
from genem._core.compiled import drop_compiled_code
from genem._core.garbage import without_collection
from genem._core.threads import single_threaded_blas
from genem.models import GaussianMixture, HiddenMarkov, KnownVarianceMixture, Mixture


@pytest.mark.more
def test_an_equal_model_on_the_same_shape_compiles_nothing():
    calls = []

    class Counted(zoo.NormalsPartlyByGradient):
        def __init__(self):
            self.table, self.link = np.arange(3.0), lambda x: x

        def m_step(self, params, expect):
            calls.append(1)
            return super().m_step(params, expect)

    with compilations() as compiled:
        genem.fit(Counted(), WAITING, optimizer=optax.adam(0.1))
    assert compiled
    calls.clear()
    with compilations() as compiled:
        options = {"seed": 5, "tol": 1e-11, "max_iter": 777, "accelerate": False}
        genem.fit(Counted(), WAITING + normal(272), optimizer=optax.adam(0.1), **options)
    assert (compiled, len(calls)) == ([], 1)  # one trace shows that it is the same

    chex.clear_trace_counter()
    once = jax.jit(chex.assert_max_traces(lambda m, x: genem.step(zoo.Normals(), m, x), n=1))
    for shift in 0, 1:
        once(WAITING_START, WAITING + shift)


LARGE = {
    f"jit({name})" for name in ("run_updates", "update_trial", "judge", "_draw_one", "curvature_at")
}
AFTER_A_FIT = {f"jit({name})" for name in ("_shape", "_uncertainty", "predictions", "_rows")}


@genem.program
def two_lines(row):
    z = latent("z", dist.Categorical(param("weights", 2, dist.constraints.simplex)))
    mean = param("intercepts", 2)[z] + param("slopes", 2)[z] * row["x"]
    observe("y", dist.Normal(mean, param("sd", (), dist.constraints.positive)), row["y"])


def lines(count):
    x, noise = normal(2, count)
    return {"x": x, "y": np.where(np.arange(count) % 2, 4 + x, -x) + noise / 2}


@pytest.mark.parametrize(
    ("model", "make"),
    [(two_lines, lines), (GaussianMixture(2), lambda n: np.c_[*lines(n).values()])],
    ids=["program", "included"],
)
def test_only_the_loop_is_compiled_and_once_whatever_the_rows_and_options(model, make):
    def session(count, **options):
        result = genem.fit(model, make(count), **options)
        result.summary(), result.standard_errors(), result.predict(), result.sample(count)
        return result

    drop_compiled_code()  # an earlier test may have fitted this model
    with compilations() as compiled:
        first = session(300)
    assert [name for name in compiled if name in LARGE | AFTER_A_FIT] == ["jit(run_updates)"]
    with compilations() as compiled:
        session(333, seed=1, accelerate=False, max_iter=900, stop="relative", tol=1e-14)
        session(480, weights=np.r_[np.ones(479), 2])
    assert not (LARGE | AFTER_A_FIT) & set(compiled)
    with compilations() as compiled:
        session(300, init=first.params)
        session(300, restarts=3)
    assert not LARGE & set(compiled)


@pytest.mark.more
def test_a_fit_is_the_same_whether_numpy_or_xla_runs_all_but_its_loop(monkeypatch):
    def session():
        drop_compiled_code()
        result = genem.fit(two_lines, lines(300))
        result.summary()
        return result.params, result.standard_errors(), result.predict(), result.sample(300)

    by_numpy = session()
    monkeypatch.setattr(genem._core.uncompiled.cost, "_WORK_PER_EQUATION", 0)
    with compilations() as compiled:
        by_xla = session()
    drop_compiled_code()
    assert sorted(name for name in compiled if name in LARGE) == sorted(
        LARGE - {"jit(update_trial)"}
    )
    assert set(compiled) > AFTER_A_FIT
    jax.tree.map(partial(assert_allclose, rtol=1e-6, atol=1e-6), by_numpy, by_xla)


def test_a_program_is_run_once_in_a_fit():
    runs = []

    @genem.program
    def model(x):
        runs.append(1)
        observe("x", dist.Laplace(0.0, param("scale", (), dist.constraints.positive)), x)

    assert_allclose(genem.fit(model, WAITING).params["scale"], WAITING.mean())
    assert len(runs) == 1


@pytest.mark.more
def test_a_second_process_gets_all_its_code_from_the_persistent_cache(tmp_path):
    script = """
import jax, genem, test_compilation as own
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
genem.fit(own.two_lines, own.lines(300)).summary()
print(events.count("cache_misses"), events.count("cache_hits"))
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def written_and_read():
        command, folder = [sys.executable, "-c", script], Path(__file__).parent
        printed = subprocess.check_output(command, env=os.environ | settings, cwd=folder)
        return tuple(map(int, printed.split()))

    (written, read), again = written_and_read(), written_and_read()
    assert written > 0
    assert again == (0, written + read)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the limit is Linux's")
def test_compiled_code_is_dropped_before_the_memory_maps_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(genem._core.compiled, "_MOST_OF_MAPS", 0)
    for _ in range(3):  # only the first call compiles, and only the next one looks
        genem.log_likelihood(KnownVarianceMixture(1, 1.25), {"weights": [1], "means": [0]}, [0.5])
    assert 1 <= len(cleared) <= 2


@pytest.mark.more
def test_other_groups_of_the_same_sizes_compile_nothing():
    @genem.program
    def model(group):
        observe("y", dist.Normal(latent("u", dist.Normal(param("mean"), 1)), 1), group["y"])

    key = np.repeat(np.arange(9), [2, 3, 5] * 3)
    genem.fit(model, genem.group({"key": key, "y": normal(30)}, by="key"))
    with compilations() as compiled:
        genem.fit(model, genem.group({"key": key, "y": normal(30, seed=1)}, by="key"))
    assert compiled == []


def test_the_sample_and_all_the_rows_share_one_loop():
    x = normal(9000, 2) + np.outer(np.arange(9000) % 3 == 0, [4, 1])
    weights = 1.0 * (np.arange(9000) // 4096 != 1)  # so that a whole block within them is empty
    drop_compiled_code()
    with compilations() as compiled:
        result = genem.fit(GaussianMixture(2), x, weights=weights)
    assert compiled.count("jit(run_updates)") == 1
    peer = sklearn.mixture.GaussianMixture(2, tol=1e-13, reg_covar=0, random_state=0)
    kept = x[weights > 0]
    assert_allclose(result.log_likelihood, peer.fit(kept).score(kept) * len(kept), 1e-10)


def test_one_pass_over_large_data_serves_the_loop_the_verdict_and_the_errors():
    counts = np.random.default_rng(0).poisson(np.repeat([1, 9] * 400, 50))
    start = {"initial": [0.5, 0.5], "transitions": [[0.9, 0.1], [0.1, 0.9]], "rate": [2, 7]}
    drop_compiled_code()
    with compilations() as compiled:
        result = genem.fit(HiddenMarkov(2, dist.Poisson), counts, init=start)
        errors = result.uncertainty().standard_errors
    assert compiled.count("jit(one_part)") == 2  # the pass, and its derivative
    # The states are all but known, so each rate is the mean of 20,000 counts.
    assert_allclose(errors["rate"], np.sqrt(np.array([1, 9]) / 20_000), rtol=0.01)


def test_a_summary_of_large_data_reuses_the_passes_of_the_verdict():
    data, start = lines(40_000), {"weights": [0.5, 0.5], "intercepts": [0, 4], "slopes": [-1, 1]}
    drop_compiled_code()
    result = genem.fit(two_lines, data, init=start | {"sd": 1}, labels=np.arange(40_000) % 2)
    with compilations() as compiled:
        errors = result.standard_errors()
    assert compiled.count("jit(one_part)") == 2  # the likelihood's gradient, and its derivative
    assert_allclose(errors["sd"], result.params["sd"] / np.sqrt(2 * 40_000), rtol=1e-6)


@pytest.mark.more
def test_a_mixed_model_with_groups_of_several_widths_compiles_only_its_update():
    @genem.program
    def model(group):
        sds = [param(name, (), dist.constraints.positive) for name in ("between", "within")]
        level = latent("level", dist.Normal(param("mean"), sds[0]))
        observe("y", dist.Normal(level, sds[1]), group["y"])

    sizes = np.r_[np.full(5000, 10), np.full(100, 80)]
    key = np.repeat(np.arange(len(sizes)), sizes)
    y = normal(len(sizes))[key] + normal(len(key), seed=1)
    with compilations() as compiled:
        result = genem.fit(model, genem.group({"key": key, "y": y}, by="key"))
        errors = result.standard_errors()
    assert [name for name in compiled if name in LARGE | {"jit(advance)"}] == ["jit(update_trial)"]
    variances = result.params["between"] ** 2 + result.params["within"] ** 2 / sizes
    assert_allclose(errors["mean"], np.sum(1 / variances) ** -0.5, rtol=1e-3)


@pytest.mark.more
@pytest.mark.parametrize("is_chain", [False, True], ids=["rows", "sequences"])
def test_the_sample_and_all_the_rows_share_one_verdict(monkeypatch, is_chain):
    rates = np.repeat([1.0, 30.0] * 500, 50)
    counts = np.random.default_rng(0).poisson(rates[:, None], (len(rates), 8))
    model = (HiddenMarkov if is_chain else Mixture)(2, dist.Poisson)
    traces, first_order = [], genem._engine.verdict.first_order
    monkeypatch.setattr(
        genem._engine.verdict, "first_order", lambda *a: traces.append(1) or first_order(*a)
    )
    drop_compiled_code()
    data = np.split(counts, [7, 300, 9000, 30_000]) if is_chain else counts
    result = genem.fit(model, data)
    assert (len(traces), result.converged) == (1, True)
    expected = [counts[rates == rate].mean(0) for rate in (1, 30)]
    assert_allclose(np.sort(result.params["rate"], 0), expected, rtol=1e-8)


def test_the_checks_of_a_traced_covariance_compile_nothing_and_those_of_a_known_one_remain():
    def model(covariance):
        def describe(x):
            observe("x", dist.MultivariateNormal(param("mean", 7), covariance()), x)

        return genem.program(describe)

    free = model(lambda: param("covariance", (7, 7), dist.constraints.positive_definite))
    with compilations() as compiled:
        genem.explain(free, normal(20, 7))
    assert "jit(iota)" not in compiled
    with pytest.raises(ValueError, match="invalid covariance_matrix"):
        genem.explain(model(lambda: -np.eye(7)), normal(20, 7))
    assert dist.distribution.COERCIONS == []


def test_blas_has_one_thread_until_the_last_of_overlapping_fits_has_ended():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    first, second = single_threaded_blas(), single_threaded_blas()
    with threadpool_limits(2):
        before = threads()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before
        with pytest.raises(genem.InputError):
            genem.fit(GaussianMixture(2), WAITING, init="unknown")
        assert threads() == before


def test_the_sample_all_the_rows_and_the_verdict_share_the_traces_of_a_program(monkeypatch):
    traces, read = [], genem._program.exponential.base
    monkeypatch.setattr(genem._program.exponential, "base", lambda s: traces.append(1) or read(s))
    rates = np.repeat([1.0, 40.0], 20_000)
    counts = np.random.default_rng(0).poisson(rates[:, None], (len(rates), 7))
    model = Mixture(2, dist.Poisson)
    genem.explain(model, counts)  # so that the analysis is not counted
    drop_compiled_code(), traces.clear()
    result = genem.fit(model, counts)
    assert len(traces) == 1
    expected = [counts[rates == rate].mean(0) for rate in (1, 40)]
    assert_allclose(np.sort(result.params["rate"], 0), expected, rtol=1e-8)


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_loop_in_python_is_em_however_long(accelerate):
    """With few starts and few rows nothing is compiled, until the run proves long."""

    class FewStarts(KnownVarianceMixture):
        default_restarts = 2

    x, start = normal(300) + np.arange(300) % 2, {"weights": [0.3, 0.7], "means": [-0.5, 2]}
    options = {"init": start, "accelerate": accelerate}
    drop_compiled_code()
    with compilations() as compiled:
        result = genem.fit(FewStarts(2, 1.0), x, **options)
    assert (result.converged, result.iterations > 256) == (True, not accelerate)
    halves = set() if accelerate else {"jit(update_trial)", "jit(advance)"}
    assert (LARGE | {"jit(advance)"}) & set(compiled) == halves

    weights, means, history = np.array(start["weights"]), np.array(start["means"]), []
    for _ in range(20_000):
        joint = weights * np.exp(-((x[:, None] - means) ** 2) / 2) / np.sqrt(2 * np.pi)
        history.append(np.log(joint.sum(1)).sum())
        shares = joint / joint.sum(1, keepdims=True)
        weights, means = shares.mean(0), x @ shares / shares.sum(0)
    assert_allclose(result.params["means"].ravel(), means, atol=1e-5)
    if not accelerate:
        assert_allclose(result.history, history[: len(result.history)], rtol=1e-12)


def test_objects_that_the_user_has_frozen_stay_frozen():
    gc.freeze()
    try:
        frozen = gc.get_freeze_count()
        with without_collection():
            many = [[] for _ in range(50_000)]
        assert abs(gc.get_freeze_count() - frozen) < len(many) / 10
    finally:
        gc.unfreeze()
