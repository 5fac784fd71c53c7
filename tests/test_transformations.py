"""`jit`, `vmap` and `grad`."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import FAITHFUL, FAITHFUL_START, WAITING, WAITING_START, mixture_log_joint, normal
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import genem
from genem import Status, latent, markov, members, observe, param
from genem.models import GaussianMixture, KnownVarianceMixture


@pytest.mark.more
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


@pytest.mark.more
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


@pytest.mark.more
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


@pytest.mark.more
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


@genem.program
def random_walk(y):
    level = markov("level", dist.Normal(param("a"), 1), lambda last: dist.Normal(last, 1))
    observe("y", dist.Normal(level, 1), y)


@genem.program
def two_levels(y):
    kind = latent("kind", dist.Bernoulli(0.4))
    with members(y) as own:
        observe("y", dist.Normal(kind + param("a") * latent("z", dist.Bernoulli(0.5))), own)


@pytest.mark.parametrize(("model", "data"), [(random_walk, normal(9)), (two_levels, normal(4, 3))])
def test_a_step_whose_derivative_would_be_incomplete_refuses_it(model, data):
    with pytest.raises(NotImplementedError, match=r"genem\.step is not differentiable"):
        jax.grad(lambda a: genem.step(model, {"a": a}, data)["a"])(0.8)


@pytest.mark.more
def test_the_posterior_mean_of_a_member_refuses_derivatives():
    def mean(data):
        return genem.fit(two_levels, data, init={"a": 1.0}).latents(data)["z"][0, 0, 1]

    with pytest.raises(NotImplementedError, match="posterior mean is not differentiable"):
        jax.eval_shape(jax.grad(mean), normal(4, 3))


def test_smoothed_states_have_their_derivatives():
    y, times = normal(9), np.arange(9)
    covariance = 1 + np.minimum.outer(times, times)
    smoother = covariance @ np.linalg.inv(covariance + np.eye(9))
    with jax.enable_x64():
        slopes = jax.jacobian(lambda a, y: genem.posterior(random_walk, {"a": a}, y).mean, (0, 1))
        by_mean, by_data = slopes(0.8, y)
    assert_allclose(by_data, smoother)
    assert_allclose(by_mean, 1 - smoother.sum(1))
