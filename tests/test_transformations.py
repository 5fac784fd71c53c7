"""`jit`, `vmap` and `grad`; what compiles, and when."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType, SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
import zoo
from common import FAITHFUL, FAITHFUL_START, WAITING, WAITING_START, mixture_log_joint, normal
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import genem
from genem import Status
from genem.models import GaussianMixture, KnownVarianceMixture


def test_vmap_over_data_seeds_starts_and_sigma_with_failing_lanes():
    def fit(data, seed, weights, sigma):
        return genem.fit(KnownVarianceMixture(2, sigma), data, seed=seed, init={"weights": weights})

    data = WAITING + normal(6, 272)
    seeds, sigmas = np.arange(6), np.array([4.0, 6, 8, 6, 6, -1])
    weights = np.array([[0.5, 0.5], [0.2, 0.8], [0.9, 0.1], [0.5, 0.5], [2, 3], [0.5, 0.5]])
    data[3, 7] = np.inf
    with jax.enable_x64():
        lanes = jax.device_get(jax.vmap(fit)(data, seeds, weights, sigmas))
    assert_array_equal(lanes.status, [0, 0, 0, *[Status.INVALID_INPUT] * 2, Status.NON_FINITE])
    for i in range(3):
        lane = jax.tree.map(lambda leaf, i=i: leaf[i], lanes)
        eager = fit(data[i], seeds[i], weights[i], jnp.asarray(sigmas[i]))
        chex.assert_trees_all_close(lane.params, eager.params, rtol=1e-7)
        assert_allclose(lane.history[:3], eager.history[:3], rtol=1e-12)
        assert lane.history[-1] == lane.log_likelihood
        assert_array_equal(lane.predict(data[i]), eager.predict())


def test_jit_follows_the_callers_precision_and_keeps_no_data():
    @jax.jit
    def fit(data, weights, labels, mean):
        options = {"weights": weights, "labels": labels, "fixed": {"means": [mean, jnp.nan]}}
        result = genem.fit(zoo.Normals(), data, max_iter=100, **options)
        return (
            result,
            result.score(data),
            genem.stationarity(zoo.Normals(), result.params, data, **options),
        )

    arguments = WAITING, np.arange(272) % 3, np.where(np.arange(272) < 9, WAITING > 67, -1), 55.0
    result, scores, verdict = fit(*arguments)
    eager, eager_scores, _ = fit.__wrapped__(*arguments)
    assert (result.converged, verdict.kind, scores.dtype) == (True, "maximum", np.float32)
    assert_allclose(result.log_likelihood, eager.log_likelihood, rtol=1e-6)
    assert_allclose(scores, eager_scores, rtol=1e-4)
    assert max(np.size(leaf) for leaf in jax.tree.leaves(result)) == len(result.history) == 101
    with pytest.raises(genem.InputError, match="keeps no data"):
        result.predict()
    assert fit(arguments[0], -arguments[1], *arguments[2:])[0].status == Status.INVALID_INPUT


def test_a_saddle_is_reported_under_vmap():
    def status(means):
        return genem.fit(zoo.Normals(), WAITING, init=WAITING_START | {"means": means}).status

    assert_array_equal(jax.vmap(status)(np.array([[60.0, 60], [50, 70]])), [Status.SADDLE, 0])


@pytest.mark.parametrize("copies", [1, 20], ids=["one block", "many blocks"])
def test_the_log_likelihood_is_differentiable(copies):
    data = np.tile(FAITHFUL, (copies, 1))
    with jax.enable_x64():
        gradient = jax.grad(lambda p: genem.log_likelihood(GaussianMixture(2), p, data))(
            FAITHFUL_START
        )
    members = special.softmax(mixture_log_joint(FAITHFUL_START, data), axis=1)[:, 0]
    scaled = (data - FAITHFUL_START["means"][0]) / [1, 100]
    assert_allclose(np.array(gradient["means"])[0], members @ scaled, rtol=1e-9)
    expected = ((members * scaled.T) @ scaled - members.sum() * np.diag([1, 0.01])) / 2
    assert_allclose(np.array(gradient["covariances"])[0], expected, rtol=1e-9)


def test_what_cannot_be_traced_is_refused():
    def estimate(x, **options):
        return genem.fit(zoo.Normals(), x, init=WAITING_START, **options).params["means"][0]

    with pytest.raises(genem.InputError, match="enable_x64"):
        jax.eval_shape(lambda x: estimate(x, dtype="float64"), WAITING)


@contextmanager
def no_compilation():
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
    assert events == []


def test_an_equal_model_on_the_same_shape_compiles_nothing():
    calls = []

    class Counted(zoo.NormalsPartlyByGradient):
        def __init__(self):
            self.table, self.link = np.arange(3.0), lambda x: x

        @chex.assert_max_traces(n=100)
        def m_step(self, params, expect):
            calls.append(1)
            return super().m_step(params, expect)

    with pytest.raises(AssertionError), no_compilation():
        genem.fit(Counted(), WAITING, optimizer=optax.adam(0.1))
    traces = len(calls)
    with no_compilation():
        options = {"seed": 5, "tol": 1e-11, "max_iter": 777, "accelerate": False}
        genem.fit(Counted(), WAITING + normal(272), optimizer=optax.adam(0.1), **options)
    assert len(calls) == traces > 0

    chex.clear_trace_counter()
    once = jax.jit(chex.assert_max_traces(lambda m, x: genem.step(zoo.Normals(), m, x), n=1))
    for shift in 0, 1:
        once(WAITING_START, WAITING + shift)


SCALE, PROJECT = 1.0, ModuleType("project")
PROJECT.settings = ModuleType("project.settings")
PROJECT.settings.scale = 1.0


def test_a_changed_model_is_never_stale(monkeypatch):
    enclosed = {"scale": 1.0}

    class Scaled:
        shared = 1.0

        def __init__(self):
            self.number, self.array, self.nested = 1.0, np.ones(1), SimpleNamespace(scales=[1.0])
            self.on_device = jnp.ones(())

        def scale(self):
            own = self.number * self.array[0] * self.nested.scales[0] * self.on_device
            return own * self.shared * enclosed["scale"] * SCALE * PROJECT.settings.scale

        def log_joint(self, params, x, z):
            return dist.Normal(params["mean"], self.scale()).log_prob(x)

        def posterior(self, params, x):
            return dist.Categorical(jnp.ones(1))

        def m_step(self, params, expect):
            return {"mean": expect(lambda x, z: x) / expect(lambda x, z: 1.0)}

    model = Scaled()
    first = genem.fit(model, [0.0, 2.0], init={"mean": 0})
    changes = [
        lambda: setattr(model, "number", 2.0),
        lambda: model.array.fill(2),
        lambda: model.nested.scales.insert(0, 2.0),
        lambda: setattr(model, "on_device", jnp.full((), 2.0)),
        lambda: setattr(Scaled, "shared", 2.0),
        lambda: enclosed.update(scale=2.0),
        lambda: monkeypatch.setitem(globals(), "SCALE", 2.0),
        lambda: monkeypatch.setattr(PROJECT.settings, "scale", 2.0),
    ]
    for count, change in enumerate(changes, 1):
        change()
        expected = stats.norm(1, 2**count).logpdf([0, 2]).sum()
        assert_allclose(genem.log_likelihood(model, {"mean": 1}, [0.0, 2.0]), expected, rtol=1e-6)
        if count == 1:
            assert_allclose(genem.fit(model, [0.0, 2.0], init={"mean": 0}).log_likelihood, expected)
            assert_allclose(first.score(), stats.norm(1).logpdf([0, 2]))
    with pytest.warns(genem.FitWarning, match="changed since the fit"):
        first.score()


def test_no_global_setting_changes_and_many_factorisations_do_not_hang():
    script = """
import jax, numpy as np
before = dict(jax.config.values)
import genem
model, data = genem.models.GaussianMixture(16), np.random.default_rng(0).normal(size=(2000, 64))
params = {"weights": np.ones(16) / 16, "means": data[:16], "covariances": [9 * np.eye(64)] * 16}
assert type(genem.step(model, params, data)["means"]) is np.ndarray
lanes = jax.jit(jax.vmap(lambda x: genem.step(model, params, x)))
for _ in range(10):
    jax.block_until_ready(lanes(data.reshape(2, -1, 64)))
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the limit is Linux's")
def test_compiled_code_is_dropped_before_the_memory_maps_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(genem._core.compiled, "_MOST_OF_MAPS", 0)
    for _ in range(3):  # only the first call compiles, and only the next one looks
        genem.log_likelihood(KnownVarianceMixture(1, 1.25), {"weights": [1], "means": [0]}, [0.5])
    assert 1 <= len(cleared) <= 2
