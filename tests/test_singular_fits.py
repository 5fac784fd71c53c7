"""Random effects whose covariance is singular, or nearly so, against the marginal normal model."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import maximum_of, mostly_more, normal
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import positive, positive_definite
from scipy import stats

import genem
from genem import latent, observe, param

TIMES = np.arange(6) - 2.5
DESIGN = np.c_[np.ones(6), TIMES]
ERRORS = np.linspace(0.5, 2, 20)
EFFECTS = 3 + 0.6 * ERRORS * normal(20)  # closer together than their errors imply
PRECISIONS = ERRORS**-2.0


@genem.program
def growth(row):
    prior = dist.MultivariateNormal(param("beta", 2), param("between", (2, 2), positive_definite))
    line = latent("line", prior)
    observe("y", dist.Normal(line[0] + line[1] * row["x"], param("sd", (), positive)), row["y"])


@genem.program
def meta_analysis(study):
    effect = latent("effect", dist.Normal(param("mean"), param("tau", (), positive)))
    observe("y", dist.Normal(effect, study["error"]), study["y"])


def studies(effects=EFFECTS):
    return {"y": effects, "error": ERRORS}


def curves(y, origin):
    return {"x": np.tile(TIMES + origin, (len(y), 1)), "y": y}


@cache
def lines(slope_sd, shrinkage=0.0):
    """With the maximum of their log-likelihood. `shrinkage` takes variance from the slopes."""
    noise = normal(150, 6, seed=1)
    noise -= shrinkage * np.outer(noise @ TIMES, TIMES) / (TIMES @ TIMES)
    y = ([10, 1] + normal(150, 2) @ [[2, 0.3], [0, slope_sd]]) @ DESIGN.T + noise
    residuals = y - DESIGN @ np.linalg.lstsq(DESIGN, y.mean(0))[0]

    def log_likelihood(a, b, c, sd):
        root = DESIGN @ [[a, 0], [b, c]]
        marginal = stats.multivariate_normal(cov=root @ root.T + sd**2 * np.eye(6))
        return marginal.logpdf(residuals).sum()

    return y, maximum_of(log_likelihood, [2, 0.3, 0.2, 1])


@pytest.mark.parametrize("origin", mostly_more([40, 2010], [2010]))
def test_a_random_slope_on_a_covariate_far_from_zero(origin):
    y, best = lines(0.5)
    result = genem.fit(growth, curves(y, origin))
    assert result.converged
    assert_allclose(result.log_likelihood, best, 0, 1e-5)


@pytest.mark.more
@pytest.mark.parametrize("between", [1e-9 * np.eye(2), np.ones((2, 2)) + 1e-9 * np.eye(2)])
def test_a_run_goes_on_from_a_covariance_that_em_cannot_widen(between):
    y, best = lines(0.5)
    result = genem.fit(growth, curves(y, 0), init={"beta": [10, 1], "between": between, "sd": 2})
    assert result.converged
    assert_allclose(result.log_likelihood, best, 0, 1e-5)


@pytest.mark.more
@pytest.mark.parametrize("origin", [0, 40])
def test_fixed_effects_beside_a_singular_covariance(origin):
    y, best = lines(0, 0.1)
    result = genem.fit(growth, curves(y, origin))
    assert_allclose(result.log_likelihood, best, 0, 1e-3)
    design = np.c_[np.ones(6), TIMES + origin]
    marginal = design @ result.params["between"] @ design.T + result.params["sd"] ** 2 * np.eye(6)
    expected = np.linalg.inv(len(y) * design.T @ np.linalg.solve(marginal, design))
    found = result.uncertainty()
    assert_allclose(found.standard_errors["beta"], np.sqrt(np.diag(expected)), 1e-3)
    assert found.reasons == {f"between[{i}, {j}]": "on the boundary" for i, j in np.ndindex(2, 2)}


@pytest.mark.more
@pytest.mark.parametrize("shrinkage", [0.1, 0.3])
def test_no_run_climbs_the_rounding_error_of_a_singular_covariance(shrinkage):
    y, best = lines(0, shrinkage)
    for seed in range(4):
        result = genem.fit(growth, curves(y, 0), seed=seed)
        assert result.converged
        assert best - 1e-3 < result.log_likelihood < best + 2e-5


def test_a_meta_analysis_without_heterogeneity_has_the_error_of_a_common_effect():
    result = genem.fit(meta_analysis, studies())
    with pytest.warns(genem.FitWarning, match=r"NaN for tau \(on the boundary\)\.$"):
        assert_allclose(result.standard_errors()["mean"], PRECISIONS.sum() ** -0.5)
    assert genem.stationarity(meta_analysis, result.params, studies()).kind == "boundary"


@pytest.mark.more
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_tiny_fixed_variance_and_the_sandwich(dtype):
    mean, tau = np.average(EFFECTS, weights=PRECISIONS), np.finfo(dtype).eps ** 0.4
    result = genem.fit(
        meta_analysis, studies(), init={"mean": mean}, fixed={"tau": tau}, dtype=dtype
    )
    robust = np.linalg.norm(PRECISIONS * (EFFECTS - mean)) / PRECISIONS.sum()
    assert_allclose(result.standard_errors()["mean"], PRECISIONS.sum() ** -0.5, 1e-3)
    assert_allclose(result.standard_errors(sandwich=True)["mean"], robust, 1e-3)


@pytest.mark.more
def test_errors_and_derivatives_at_a_variance_of_zero_under_transformations():
    def error(effects):
        result = genem.fit(meta_analysis, studies(effects))
        return result.standard_errors(studies(effects))["mean"], result.params["tau"]

    def held(effects):
        start = {"mean": np.average(EFFECTS, weights=PRECISIONS)}
        return genem.fit(meta_analysis, studies(effects), init=start, fixed={"tau": 1e-6})

    with jax.enable_x64():
        errors, taus = jax.device_get(jax.vmap(error)(jnp.stack([EFFECTS, 4 * EFFECTS])))
        slopes = jax.grad(lambda y: held(y).params["mean"])(EFFECTS)
    assert taus[0] < 1e-3 < 1 < taus[1]
    assert_allclose(errors[0], PRECISIONS.sum() ** -0.5, 1e-5)
    assert_allclose(errors[1], np.sum(1 / (ERRORS**2 + taus[1] ** 2)) ** -0.5, 1e-2)
    assert_allclose(slopes, PRECISIONS / PRECISIONS.sum(), 1e-5)


@pytest.mark.more
def test_a_ridge_beside_a_variance_of_zero_is_still_found():
    @genem.program
    def twice(study):
        effect = latent("effect", dist.Normal(param("a"), param("tau", (), positive)))
        mean = effect + param("b") + param("slope") * study["error"]
        observe("y", dist.Normal(mean, study["error"]), study["y"])

    found = genem.fit(twice, studies()).uncertainty()
    assert found.reasons == {"a": "not identified", "b": "not identified", "tau": "on the boundary"}
    design = np.c_[np.ones(20), ERRORS]
    expected = np.linalg.inv(design.T * PRECISIONS @ design)[1, 1] ** 0.5
    assert_allclose(found.standard_errors["slope"], expected, 1e-5)
