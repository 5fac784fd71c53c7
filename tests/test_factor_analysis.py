"""`FactorAnalysis`, against R's factanal, the closed form of probabilistic PCA, and SciPy."""

import numpy as np
import pytest
from common import ANSWERS, normal
from numpy.testing import assert_allclose
from scipy import stats

import genem
from genem.models import FactorAnalysis

SCORES = genem.datasets.holzinger()


def test_holzinger():
    expected, result = ANSWERS["holzinger"], genem.fit(FactorAnalysis(3), SCORES)
    assert result.converged
    assert_allclose(result.log_likelihood, expected["log_likelihood"], 0, 1e-6)
    assert_allclose(result.params["noise_variance"], expected["noise_variance"], rtol=1e-3)
    assert result.free_parameters == 9 + 27 - 3 + 9
    assert_allclose(np.cov(result.sample(100_000).T).diagonal(), SCORES.var(0), rtol=0.02)


def test_isotropic_noise_gives_the_principal_components():
    result = genem.fit(FactorAnalysis(2, "isotropic"), SCORES)
    variances, axes = np.linalg.eigh(np.cov(SCORES.T, ddof=0))
    loadings, noise = result.params["loadings"], variances[:-2].mean()
    assert_allclose(result.params["noise_variance"], noise, rtol=1e-6)
    expected = axes[:, -2:] * (variances[-2:] - noise) @ axes[:, -2:].T
    assert_allclose(loadings @ loadings.T, expected, atol=1e-5)


def test_missing_cells_and_fixed_loadings():
    data = np.where(np.random.default_rng(0).random(SCORES.shape) < 0.1, np.nan, SCORES)
    pattern = np.where(np.repeat(np.eye(3), 3, 0), np.nan, 0)
    result = genem.fit(FactorAnalysis(3), data, fixed={"loadings": pattern}, restarts=1)
    mean, loadings, noise = (result.params[n] for n in ("mean", "loadings", "noise_variance"))
    assert result.converged
    assert result.free_parameters == 27
    assert (loadings[pattern == 0] == 0).all()
    covariance = loadings @ loadings.T + np.diag(noise)
    for row, score, filled in zip(data, result.score(), result.impute(), strict=True):
        known = ~np.isnan(row)
        inner = covariance[np.ix_(known, known)]
        assert_allclose(score, stats.multivariate_normal(mean[known], inner).logpdf(row[known]))
        expected = mean + covariance[:, known] @ np.linalg.solve(inner, (row - mean)[known])
        assert_allclose(filled, np.where(known, row, expected))


@pytest.mark.parametrize("difference", [0.02, 0])
def test_a_heywood_case_is_named(difference):
    data = SCORES.copy()
    data[:, 8] = data[:, 2] + difference * normal(301)
    with pytest.warns(genem.FitWarning, match="column 2 has almost no noise"):
        result = genem.fit(FactorAnalysis(3), data, restarts=2, max_iter=500)
    assert result.params["noise_variance"].min() > 0


@pytest.mark.parametrize(
    ("data", "pattern"), [(SCORES[:, :3], "more columns"), (SCORES * [1, 0, *[1] * 7], "column 1")]
)
def test_bad_data(data, pattern):
    with pytest.raises(genem.InputError, match=pattern):
        genem.fit(FactorAnalysis(3), data)
