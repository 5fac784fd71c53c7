"""Textbook examples, to the digits that SciPy gives, and published fits."""

import numpy as np
import pytest
import zoo
from common import ANSWERS, DAYS, DEATHS, DEATHS_START, FAITHFUL, WAITING, assert_params, in_order
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import genem
from genem.models import FourCandidates, GaussianMixture, KMeans, KnownVarianceMixture

PAIR = GaussianMixture(2)
TEN = np.array([-3.3, -4.4, -1.9, 3.3, 2.5, 3.2, 0.3, 0.1, -0.1, -0.5])
TEN_PARTITION = [0, 0, 0, 1, 1, 1, 1, 1, 0, 0]


def after(updates, model, data, init, **options):
    return genem.fit(model, data, init=init, accelerate=False, tol=0, max_iter=updates, **options)


def assert_digits(found, printed, decimals):
    assert_allclose(np.ravel(found), printed, rtol=0, atol=0.51 * 10.0**-decimals)


def test_four_candidates():
    counts, limit = [125, 18, 20, 34], (15 + 53809**0.5) / 394
    table = [0.608247423, 0.624321051, 0.626488879, 0.626777323]
    table += [0.626815632, 0.626820719, 0.626821395, 0.626821484]
    thetas = [
        after(t, FourCandidates(), counts, {"theta": 0.5}).params["theta"] for t in range(1, 9)
    ]
    assert_allclose(thetas, table, rtol=0, atol=2e-9)
    assert_digits((limit - thetas[6]) / (limit - thetas[5]), 0.1328, 4)

    result = genem.fit(FourCandidates(), counts)
    assert_allclose(result.params["theta"], limit, rtol=0, atol=1e-8)
    cells = np.array([2 + limit, 1 - limit, 1 - limit, limit]) / 4
    assert_allclose(result.log_likelihood, stats.multinomial(197, cells).logpmf(counts), rtol=1e-12)

    near = [
        genem.log_likelihood(FourCandidates(), {"theta": limit + h}, counts)
        for h in (-1e-4, 0, 1e-4)
    ]
    assert_digits((-np.diff(near, 2) / 1e-8) ** -0.5, 0.0514673, 7)


@pytest.mark.parametrize(
    ("updates", "weights", "means", "variances", "log_likelihood"),
    [
        (0, [0.5, 0.5], [-2.04, 1.88], [2.6624, 1.9616], -23.15126),
        (1, [0.5052703, 0.4947297], [-1.917902, 1.797060], [3.094669, 2.304496], -23.03423),
        (20, [0.5216861, 0.4783139], [-1.757172, 1.749253], [3.634190, 2.487324], -23.00924),
    ],
)
def test_ten_points(updates, weights, means, variances, log_likelihood):
    result = after(updates, PAIR, TEN, TEN_PARTITION)
    assert_digits(result.params["weights"], weights, 7)
    assert_digits(result.params["means"], means, 6)
    assert_digits(result.params["covariances"], variances, 6)
    assert_digits([result.log_likelihood, result.history[updates]], log_likelihood, 5)
    assert result.iterations == updates
    assert not result.converged


def test_ten_points_posteriors():
    first = [0.9983221, 0.9998572, 0.9702756, 0.0067328, 0.0193481]
    first += [0.0076516, 0.3670864, 0.4488845, 0.5348799, 0.6996643]
    assert_digits(after(0, PAIR, TEN, TEN_PARTITION).posterior()[:, 0], first, 7)
    assert_array_equal(after(20, PAIR, TEN, TEN_PARTITION).predict(), TEN_PARTITION)


def test_ten_points_bound_falls_short_by_the_divergence():
    q = np.random.default_rng(0).dirichlet([1, 1], 10)
    for updates in range(21):
        result = after(updates, PAIR, TEN, TEN_PARTITION)
        p, total = result.posterior(), result.log_likelihood
        assert_allclose(genem.elbo(PAIR, result.params, TEN, p), total, rtol=1e-12)
        divergence = special.rel_entr(q, p).sum()
        assert_allclose(genem.elbo(PAIR, result.params, TEN, q), total - divergence, rtol=1e-12)


def test_five_heights():
    heights = [179, 165, 175, 185, 158]
    start = {"weights": [0.6, 0.4], "means": [175, 165], "covariances": [100, 100]}
    first = [0.7868, 0.4764, 0.7121, 0.8705, 0.3112]
    assert_digits(genem.posterior(PAIR, start, heights)[:, 0], first, 4)
    for updates, weight, means, sds in [
        (1, 0.63138, [175.5695, 166.9711], [8.6496, 8.9905]),
        (15, 0.60062, [179.6485, 161.4991], [4.1415, 3.5111]),
    ]:
        result = after(updates, PAIR, heights, start)
        assert_digits(result.params["weights"][0], weight, 5)
        assert_digits(result.params["means"], means, 4)
        assert_digits(result.params["covariances"] ** 0.5, sds, 4)
    assert_digits(result.posterior()[1, 0], 0.004009, 6)


@pytest.mark.parametrize(("sigma", "fixed"), [(1.0, None), (2.5, {"weights": [0.5, 0.5]})])
def test_known_variance(sigma, fixed):
    weights, means = np.array([0.5, 0.5]), np.array([-1.0, 0.5])
    model, start = KnownVarianceMixture(2, sigma), {"weights": weights, "means": means}
    for updates in range(1, 6):
        joint = weights * stats.norm(means, sigma).pdf(TEN[:, None])
        responsibilities = joint / joint.sum(1, keepdims=True)
        means = TEN @ responsibilities / responsibilities.sum(0)
        weights = weights if fixed else responsibilities.mean(0)
        found = after(updates, model, TEN, start, fixed=fixed).params
        assert_params(found, {"weights": weights, "means": means[:, None]}, rtol=1e-12)


def test_kmeans_is_the_limit_of_known_variance():
    start = {"means": [-4.0, -1.0]}
    for updates in 1, 2, 3:
        soft = after(updates, KnownVarianceMixture(2, 1e-3), TEN, start)
        assert_allclose(after(updates, KMeans(2), TEN, start).params["means"], soft.params["means"])


def test_faithful():
    answer, result = ANSWERS["faithful"], genem.fit(PAIR, FAITHFUL)
    assert_allclose(result.log_likelihood, answer["log_likelihood"], rtol=0, atol=1e-6)
    assert_params(in_order(result.params), {name: answer[name] for name in result.params}, 1e-5)
    assert result.free_parameters == 11
    assert_allclose(result.aic, 22 - 2 * answer["log_likelihood"])
    assert_allclose(result.bic, 11 * np.log(272) - 2 * answer["log_likelihood"])


def test_faithful_waiting():
    answer, result = ANSWERS["faithful_waiting"], genem.fit(zoo.Normals(), WAITING)
    params = in_order(result.params)
    assert_allclose(result.log_likelihood, answer["log_likelihood"], rtol=0, atol=1e-6)
    assert_allclose(
        [params["weights"][0], *params["means"], *params["sds"]], answer["estimate"], 1e-6
    )


@pytest.mark.parametrize("options", [{}, {"init": DEATHS_START, "accelerate": False}])
def test_deaths(options):
    answer, result = ANSWERS["deaths"], genem.fit(zoo.Poissons(), DEATHS, weights=DAYS, **options)
    params = in_order(result.params, "rates")
    assert_allclose(result.log_likelihood, answer["log_likelihood"], rtol=0, atol=1e-6)
    assert_allclose([params["weights"][0], *params["rates"]], answer["estimate"], rtol=1e-5)


def test_acceleration_saves_most_of_the_updates_on_deaths():
    plain = ANSWERS["deaths"]["em_updates_until_step_below_1e_8"]["plain"]
    assert (
        genem.fit(zoo.Poissons(), DEATHS, weights=DAYS, init=DEATHS_START).iterations < plain / 10
    )
