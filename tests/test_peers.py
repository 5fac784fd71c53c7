"""The Gaussian models beside scikit-learn and mclust, and their starts."""

import numpy as np
import pytest
from common import ANSWERS, FAITHFUL, assert_params, assert_same_partition, normal
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import cluster, mixture

import genem
from genem.models import GaussianMixture, KMeans

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

IRIS, SPECIES = genem.datasets.iris()
MCLUST = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
UNIT = {
    "full": [np.eye(4)] * 3,
    "tied": np.eye(4),
    "diag": np.ones((3, 4)),
    "spherical": np.ones(3),
}


@pytest.mark.parametrize("covariance", MCLUST)
@pytest.mark.parametrize("rows", [150, 9000], ids=["one block", "many blocks"])
def test_follows_scikit_learn_update_for_update(covariance, rows):
    data = np.resize(IRIS, (rows, 4)) + normal(rows, 4) / 10
    unit, model = np.array(UNIT[covariance]), GaussianMixture(3, covariance)
    params = {
        "weights": np.array([0.2, 0.3, 0.5]),
        "means": data[[0, 60, 120]],
        "covariances": unit,
    }
    peer = mixture.GaussianMixture(
        3, covariance_type=covariance, reg_covar=0, max_iter=1, warm_start=True
    ).set_params(weights_init=params["weights"], means_init=params["means"], precisions_init=unit)
    for _ in range(25):
        params = genem.step(model, params, data)
        peer.fit(data)
        expected = {name: getattr(peer, f"{name}_") for name in params}
        assert_params(params, expected, rtol=0, atol=1e-8)
    assert_allclose(genem.posterior(model, params, data), peer.predict_proba(data), atol=1e-8)


@pytest.mark.parametrize("covariance", MCLUST)
@pytest.mark.more
def test_iris_matches_mclust_from_the_default_starts(covariance):
    answer = ANSWERS["iris"]["structures"][MCLUST[covariance]]
    result = genem.fit(GaussianMixture(3, covariance), IRIS)
    assert_allclose(result.log_likelihood, answer["log_likelihood"], rtol=0, atol=1e-6)
    assert result.free_parameters == answer["free_parameters"]


def test_kmeans_follows_lloyd():
    start = IRIS[[0, 1, 2]] + normal(3, 4) / 100
    peer = cluster.KMeans(3, init=start, tol=0).fit(IRIS)
    result = genem.fit(KMeans(3), IRIS, init={"means": start})
    assert_allclose(result.params["means"], peer.cluster_centers_, rtol=1e-12)
    assert_allclose(result.log_likelihood, -peer.inertia_ / 2, rtol=1e-12)
    assert_array_equal(result.posterior(), np.eye(3)[peer.labels_])
    for unit in 1e-9, 1e9:
        scaled = genem.fit(KMeans(3), IRIS * unit, init={"means": start * unit})
        assert_array_equal(scaled.predict(), peer.labels_)


def test_kmeans_stops_with_lloyd_though_rounding_moves_its_means():
    centres = 2 * normal(32, 16)
    data = np.tile(centres, (1250, 1)) + normal(40_000, 16)
    peer = cluster.KMeans(32, init=centres, tol=0).fit(data)
    result = genem.fit(KMeans(32), data, init={"means": centres})
    assert_allclose(result.params["means"], peer.cluster_centers_, atol=1e-12)
    assert result.iterations <= peer.n_iter_ + 2


@pytest.mark.parametrize(
    "name", ["kmeans", "partition", "kmeans++", "random", "uniform", "quantiles"]
)
def test_named_starts(name):
    model = GaussianMixture(2)
    best = genem.fit(model, FAITHFUL, init=name).log_likelihood
    assert_allclose(best, ANSWERS["faithful"]["log_likelihood"], rtol=0, atol=1e-6)

    start = genem.fit(model, FAITHFUL, init=name, max_iter=0, tol=0).params
    means = start["means"]
    if name == "kmeans":
        centres = cluster.KMeans(2, init=means).fit(FAITHFUL).cluster_centers_
        assert_allclose(means, centres)
    elif name == "partition":
        assert_allclose(means.mean(0), FAITHFUL.mean(0))
    else:
        assert_allclose(start["weights"], 0.5)
        assert_allclose(start["covariances"], [np.cov(FAITHFUL.T, ddof=0)] * 2)
        assert ((FAITHFUL.min(0) <= means) & (means <= FAITHFUL.max(0))).all()
    if name == "quantiles":
        assert_allclose(means, np.quantile(FAITHFUL, [1 / 3, 2 / 3], axis=0))
    if name in ("random", "kmeans++"):
        assert all((mean == FAITHFUL).all(1).any() for mean in means)


@pytest.mark.more
def test_default_starts_find_many_clusters_in_large_data_through_a_sample():
    truth = np.arange(20_000) % 9
    data = 12.0 * np.c_[truth // 3, truth % 3] + normal(20_000, 2)
    result = genem.fit(GaussianMixture(9, "diag"), data)
    assert_same_partition(result.predict(), truth)
    assert result.starts == 10
    assert result.iterations < 10


def test_default_starts_find_parallel_cigars():
    truth = np.arange(300) % 2
    data = (normal(300, 2) * [8, 0.2] + np.c_[0 * truth, 3 * truth]) @ [[1, 1], [-1, 1]]
    assert_same_partition(genem.fit(GaussianMixture(2), data).predict(), truth)


def test_samples_have_the_moments_of_the_data():
    result = genem.fit(GaussianMixture(2), FAITHFUL)
    draws = result.sample(100_000, seed=1)
    assert_allclose(draws.mean(0), FAITHFUL.mean(0), rtol=5e-3)
    assert_allclose(np.cov(draws.T), np.cov(FAITHFUL.T, ddof=0), rtol=2e-2)
    assert_array_equal(result.sample(100_000, seed=1), draws)
