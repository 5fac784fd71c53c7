"""Variances of continuous latents near 0, against a plain Kalman filter and closed forms."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import maximum_of, normal, troubled
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import interval, positive
from scipy import stats

import genem
from genem import latent, markov, observe, param

TRAPPED = {"sds": [2.0, 0.3], "noise": 1e-5}


@genem.program
def trend(y):
    def move(last):
        return dist.Normal(jnp.array([last.sum(), last[1]]), param("sds", 2, positive))

    state = markov("state", dist.Normal(jnp.zeros(2), 1e4), move)
    observe("y", dist.Normal(state[0], param("noise", (), positive)), y)


@genem.program
def drifting_line(row):
    line = markov(
        "line", dist.Normal(jnp.zeros(2), 1e4), lambda b: dist.Normal(b, param("sds", 2, positive))
    )
    observe("y", dist.Normal(line[0] + line[1] * row["x"], param("noise", (), positive)), row["y"])


def filtered_maximum(y, matrix, loadings, start):
    def log_likelihood(first, second, noise):
        mean, covariance, total = np.zeros(2), 1e8 * np.eye(2), 0
        for value, z in zip(y, loadings, strict=True):
            if not np.isnan(value):
                variance, error = z @ covariance @ z + noise**2, value - z @ mean
                total -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
                gain = covariance @ z / variance
                mean, covariance = mean + gain * error, covariance - variance * np.outer(gain, gain)
            mean = matrix @ mean
            covariance = matrix @ covariance @ matrix.T + np.diag([first, second]) ** 2
        return total

    return maximum_of(log_likelihood, start, 1e-7)


@cache
def trending(seed, steps=400, missing=0.0):
    rng = np.random.default_rng(seed)
    slopes = np.cumsum(rng.normal(0, 0.3, steps)) + 2
    y = 500 + np.cumsum(slopes + rng.normal(0, 2, steps)) + rng.normal(0, 5, steps)
    y[rng.random(steps) < missing] = np.nan
    return y, filtered_maximum(y, np.triu(np.ones((2, 2))), np.eye(2)[[0] * steps], [2, 0.3, 5])


@pytest.mark.more
@pytest.mark.parametrize("case", [(1,), (4, 400, 0.1), (7, 160), (0, 160, 0.05)])
def test_a_local_linear_trend(case):
    y, best = trending(*case)
    result = genem.fit(trend, y)
    assert result.converged
    assert_allclose(result.log_likelihood, best, 0, 1e-4)


@pytest.mark.more
@pytest.mark.parametrize("seed", range(4))
def test_a_drifting_line_with_a_covariate_far_from_zero(seed):
    x, (first, second, noise) = 100 + 15 * normal(300), normal(3, 300, seed=1 + seed)
    y = 50 + first.cumsum() + (0.02 * second.cumsum() - 2) * x + 3 * noise
    best = filtered_maximum(y, np.eye(2), np.c_[np.ones(300), x], [1, 0.02, 3])
    assert_allclose(genem.fit(drifting_line, {"x": x, "y": y}).log_likelihood, best, 0, 1e-4)


def test_a_run_goes_on_from_a_variance_that_em_cannot_raise(tmp_path):
    y, best = trending(1)
    result = genem.fit(trend, y, init=TRAPPED, checkpoint=tmp_path / "fit")
    assert result.converged
    assert_allclose(result.log_likelihood, best, 0, 1e-4)
    assert len(result.history) == len(result.histories[0]) == result.iterations + 1
    assert_allclose(result.history[0], genem.log_likelihood(trend, TRAPPED, y), 0, 1e-2)
    assert np.diff(result.history).min() > -1e-6  # the rounding error at such a start
    resumed = genem.fit(trend, y, init=TRAPPED, checkpoint=tmp_path / "fit")
    assert_allclose(resumed.history[: result.iterations], result.history[:-1])


@pytest.mark.more
def test_a_trap_is_reported_where_the_run_cannot_go_on():
    y, _ = trending(1)
    troubled("higher farther from the bound", trend, y, init=TRAPPED, tol=1e-9)
    status = jax.vmap(lambda noise: genem.fit(trend, y, init=TRAPPED | {"noise": noise}).status)
    with jax.enable_x64():
        statuses = status(jnp.array([1e-4, 5.0]))
    assert statuses.tolist() == [genem.Status.NOT_STATIONARY, genem.Status.CONVERGED]


def one_way(constraint):
    @genem.program
    def model(y):
        level = latent("level", dist.Normal(param("mean"), param("between", (), constraint) ** 0.5))
        observe("y", dist.Normal(level, param("within", (), positive) ** 0.5), y)

    return model


def one_way_maximum(y):
    size, within = y.shape[1], y.var(1, ddof=1).mean()
    between = max(y.mean(1).var() - within / size, 0)
    covariance = between + (within if between else y.var()) * np.eye(size)
    return stats.multivariate_normal(np.full(size, y.mean()), covariance).logpdf(y).sum()


@pytest.mark.more
@pytest.mark.parametrize("constraint", [positive, interval(0, 1e12)])
@pytest.mark.parametrize("between", [1, 1e-12])
def test_a_start_whose_variance_is_in_the_wrong_units(constraint, between):
    y = 3e4 * (5 + normal(200, 1) + normal(200, 4, seed=1))
    result = genem.fit(one_way(constraint), y, init={"mean": 0, "between": between, "within": 1e9})
    assert result.converged
    assert_allclose(result.log_likelihood, one_way_maximum(y), 0, 1e-5)


@pytest.mark.more
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_variance_of_zero_is_no_cause_for_a_warning(dtype):
    y = normal(200, 4)
    y -= 0.3 * y.mean(1, keepdims=True)
    result = genem.fit(one_way(positive), y, dtype=dtype)
    assert result.converged
    assert_allclose(result.log_likelihood, one_way_maximum(y), 0, 1e5 * np.finfo(dtype).eps + 1e-5)


@pytest.mark.more
def test_a_variance_without_effect_is_named():
    @genem.program
    def model(y):
        level = latent("level", dist.Normal(0, param("spread", (), positive)))
        observe("y", dist.Normal(param("mean") + param("loading") * level, 1), y)

    with pytest.warns(genem.FitWarning, match="does not depend on spread"):
        genem.fit(model, normal(50), fixed={"loading": 0})
