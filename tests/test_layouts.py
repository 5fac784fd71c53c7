"""Rows that are merged, summarised, sorted into widths or sparse give the same fit."""

import tracemalloc

import numpy as np
import numpyro.distributions as dist
import pytest
from common import assert_params, normal
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import optimize, sparse, special, stats

import genem
from genem import latent, observe, param
from genem.models import FactorAnalysis, Mixture


def bernoulli_terms(params, x):
    chances = params["probs"][:, None]
    cells = special.xlogy(x, chances) + special.xlog1py(1 - x, -chances)
    return np.log(params["weights"]) + cells.sum(-1).T


def test_equal_rows_are_merged_without_a_trace():
    rng = np.random.default_rng(0)
    x = 1 * (rng.random((6000, 5)) < np.where(rng.random((6000, 1)) < 0.3, 0.9, 0.2))
    weights, labels = rng.integers(3, size=6000), np.r_[x[:40, 0], np.full(5960, -1)]
    result = genem.fit(Mixture(2, dist.Bernoulli), x, weights=weights, labels=labels)
    terms = bernoulli_terms(result.params, x)
    terms[np.arange(40), 1 - labels[:40]] = -np.inf
    assert result.converged
    assert result.observations == weights.sum()
    assert_allclose(result.log_likelihood, weights @ special.logsumexp(terms, 1), rtol=1e-12)
    assert result.predict().shape == (6000,)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_a_factor_model_is_fitted_to_the_moments(offset):
    x = offset + normal(3000, 2) @ normal(2, 7, seed=1) + normal(3000, 7, seed=2)
    weights = np.random.default_rng(0).uniform(0, 2, 3000)
    result = genem.fit(FactorAnalysis(2), x, weights=weights)
    p = result.params
    covariance = p["loadings"] @ p["loadings"].T + np.diag(p["noise_variance"])
    expected = weights @ stats.multivariate_normal(p["mean"], covariance).logpdf(x)
    assert result.converged
    assert_allclose(result.log_likelihood, expected, rtol=1e-10)
    assert_allclose(np.diag(covariance), np.diag(np.cov(x.T, aweights=weights, ddof=0)), rtol=1e-5)


@pytest.mark.more
def test_probabilities_that_go_to_0_and_1_converge():
    rng = np.random.default_rng(0)
    chances = np.clip(rng.normal(0.4, 0.7, (6, 40)), 0, 1)
    x = 1.0 * (rng.random((900, 40)) < chances[rng.integers(6, size=900)])
    result = genem.fit(Mixture(8, dist.Bernoulli), x)
    assert result.converged
    assert result.iterations < 1000
    assert (result.params["probs"] < 1e-8).any()
    total = special.logsumexp(bernoulli_terms(result.params, x), 1).sum()
    assert_allclose(result.log_likelihood, total, rtol=1e-11)


@pytest.mark.more
def test_a_level_that_the_sample_misses_is_still_possible():
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=(20_000, 12)) * (rng.random((20_000, 1)) < 0.5)
    x[[7, 9001], [0, 5]] = 3
    result = genem.fit(Mixture(2, dist.Categorical), x)
    assert result.converged
    assert_allclose(result.params["weights"] @ result.params["probs"][:, 0, 3], 1 / 20_000, 1e-4)


@genem.program
def intercepts(group):
    u = latent("u", dist.Normal(param("mean"), param("between", (), constraints.positive)))
    observe("y", dist.Normal(u, param("within", (), constraints.positive)), group["y"])


def one_large_group(rows):
    """A third of the rows in one group, in the middle, and the rest in pairs."""
    pairs = rows // 3
    key = np.r_[np.repeat(np.arange(pairs), 2), np.full(rows - 2 * pairs, pairs // 2 + 0.5)]
    codes = np.unique(key, return_inverse=True)[1]
    return {"key": key, "y": 5 + 2 * normal(pairs + 1)[codes] + normal(rows, seed=1)}, codes


@pytest.mark.more
def test_groups_of_very_unequal_size():
    frame, codes = one_large_group(30_000)
    sizes = np.bincount(codes)
    means = np.bincount(codes, frame["y"]) / sizes
    squares = np.bincount(codes, (frame["y"] - means[codes]) ** 2)

    def scores(mean, between, within):
        of_mean = stats.norm.logpdf(means, mean, np.sqrt(between**2 + within**2 / sizes))
        rest = (sizes - 1) * np.log(2 * np.pi * within**2) + np.log(sizes) + squares / within**2
        return of_mean - rest / 2

    best = optimize.minimize(lambda p: -scores(*p).sum(), [5, 2, 1], method="Nelder-Mead", tol=1e-9)
    tracemalloc.start()
    result = genem.fit(intercepts, genem.group(frame, by="key"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6  # one padded column would take 800 MB
    assert result.converged
    assert_allclose(result.log_likelihood, -best.fun, rtol=0, atol=1e-6)
    p = result.params
    assert_allclose(result.score(), scores(**p), rtol=1e-9)
    shrinkage = p["between"] ** 2 / (p["between"] ** 2 + p["within"] ** 2 / sizes)
    for found in result.latents()["u"], result.predict(), result.posterior().loc:
        assert_allclose(found, p["mean"] + shrinkage * (means - p["mean"]), rtol=0, atol=1e-8)
    spread = np.sqrt(1 / (shrinkage / p["between"] ** 2).sum())
    assert_allclose(result.standard_errors()["mean"], spread, rtol=1e-3)


def test_a_bad_cell_among_sorted_groups_is_named():
    frame, codes = one_large_group(3000)
    frame["y"][1801] = np.inf
    with pytest.raises(genem.InputError, match=f"row {codes[1801]}, column 1: inf"):
        genem.fit(intercepts, genem.group(frame, by="key"))


@pytest.mark.more
def test_a_sparse_matrix_is_data():
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.05, 1, (3, 500))
    x = rng.poisson(rates[rng.integers(3, size=2500)])
    model, weights = Mixture(3, dist.Poisson), rng.integers(3, size=2500)
    result = genem.fit(model, sparse.coo_matrix(x), weights=weights, max_iter=20)
    p = result.params
    terms = np.log(p["weights"]) + stats.poisson.logpmf(x[:, None], p["rate"]).sum(-1)
    counted = weights > 0
    assert result.converged
    expected = weights[counted] @ special.logsumexp(terms[counted], 1)
    assert_allclose(result.log_likelihood, expected, rtol=1e-11)
    shares = special.softmax(terms[counted], 1).T * weights[counted]
    means = shares @ x[counted] / shares.sum(1, keepdims=True)
    assert_params(p, {"weights": shares.sum(1) / weights.sum(), "rate": means}, atol=1e-7)
    found = result.predict(sparse.csr_array(x[counted]))
    assert np.array_equal(found, terms[counted].argmax(1))


def test_a_sparse_matrix_is_never_dense_whole():
    matrix = sparse.random_array((20_000, 4000), density=1e-3, rng=np.random.default_rng(0)) > 0
    params = {"weights": [1.0], "probs": np.full((1, 4000), 1e-3)}
    tracemalloc.start()
    total = genem.log_likelihood(Mixture(1, dist.Bernoulli), params, matrix * 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 320e6  # half of the dense matrix
    assert_allclose(total, matrix.nnz * np.log(1e-3) + (8e7 - matrix.nnz) * np.log1p(-1e-3), 1e-11)
