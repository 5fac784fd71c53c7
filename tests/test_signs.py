"""Slopes that cannot pass through 0, and latents that EM can hardly move."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import assert_params, assert_rises, mostly_more, normal, troubled
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import positive, positive_definite
from scipy import optimize, special, stats

import genem
from genem import latent, observe, param

ITEMS, ROWS = 6, 600
NODES, MASSES = special.roots_hermitenorm(61)
EASE, X = np.linspace(-1, 1.5, ITEMS), normal(ROWS, seed=1)
SLOPES = {"one_negative": [-0.5, *[1.4] * 5], "alternating": [-1.4, 1.4] * 3}


def answers(slopes, effect=0.0):
    logits = np.outer(effect * X + normal(ROWS, seed=2), slopes) + EASE
    return 1.0 * (np.random.default_rng(3).random(logits.shape) < special.expit(logits))


def maximum(y, slopes, effect=None):
    """Of the two-parameter logistic model, by SciPy from the true values."""

    def loss(free):
        traits = NODES + (0 if effect is None else free[-1]) * X[:, None]
        logits = traits[..., None] * free[:ITEMS] + free[ITEMS : 2 * ITEMS]
        given = special.log_expit((2 * y[:, None] - 1) * logits).sum(-1)
        return -special.logsumexp(given, 1, MASSES / MASSES.sum()).sum()

    return -optimize.minimize(loss, np.r_[slopes, EASE, effect or []]).fun


@genem.program
def with_difficulties(y):
    trait = latent("trait", dist.Normal(0, 1))
    observe("y", dist.Bernoulli(logits=param("a", ITEMS) * (trait - param("b", ITEMS))), y)


@pytest.mark.parametrize("kind", mostly_more(SLOPES, ["alternating"]))
def test_the_starts_give_each_item_its_sign(kind):
    y = answers(SLOPES[kind])
    result = genem.fit(with_difficulties, y)
    assert result.starts_at_best == 2
    assert_allclose(result.log_likelihood, maximum(y, SLOPES[kind]), 0, 1e-3)


@pytest.mark.more
def test_a_search_reverses_a_sign_that_all_its_starts_have_wrong():
    y = answers(SLOPES["one_negative"])
    result = genem.fit(with_difficulties, y, init={"a": np.ones(ITEMS)})
    assert_allclose(result.log_likelihood, maximum(y, SLOPES["one_negative"]), 0, 1e-3)


@genem.program
def decay(row):
    observe("y", dist.Normal(param("a") * (row["x"] - param("b")), 1), row["y"])


FALLING, RISING = {"x": X, "y": 3 - X / 2 + normal(ROWS)}, {"a": 1.0, "b": 0.0}


def test_a_run_that_comes_to_rest_on_its_way_to_infinity_has_not_converged():
    result = troubled("opposite sign", decay, FALLING, init=RISING, dtype="float32")
    assert result.status == genem.Status.NOT_STATIONARY
    assert "gradient for 'b'" in result.message


@pytest.mark.more
def test_a_long_run_reverses_the_signs_itself_unless_it_is_traced():
    slope, intercept = np.polyfit(X, FALLING["y"], 1)
    assert_params(
        genem.fit(decay, FALLING, init=RISING).params, {"a": slope, "b": -intercept / slope}, 1e-6
    )
    traced = jax.jit(lambda data: genem.fit(decay, data, init=RISING).status)(FALLING)
    assert traced == genem.Status.NOT_STATIONARY


@genem.program
def with_covariate(row):
    mean, sd = param("mean") + param("effect") * row["x"], param("sd", (), positive)
    trait = latent("trait", dist.Normal(mean, sd))
    observe("y", dist.Bernoulli(logits=param("a", ITEMS) * trait + param("d", ITEMS)), row["y"])


@pytest.mark.more
def test_a_reverse_coded_marker_that_is_fixed_in_the_call():
    slopes, others = [1, *[-1.4] * 5], [np.nan] * 5
    data = {"x": X, "y": answers(slopes, 0.5)}
    result = genem.fit(with_covariate, data, fixed={"a": [1, *others], "d": [0, *others]})
    assert result.starts_at_best == 2
    assert_allclose(result.log_likelihood, maximum(data["y"], slopes, 0.5), 0, 1e-3)


@pytest.mark.more
def test_a_calendar_year_as_a_covariate_of_the_trait():
    slopes = [1.4] * ITEMS
    data = {"x": 2000 + 5 * X, "y": answers(slopes, 0.5)}
    result = genem.fit(with_covariate, data, fixed={"mean": 0, "sd": 1}, max_iter=400)
    assert_allclose(result.log_likelihood, maximum(data["y"], slopes, 0.5), 0, 1e-3)


@pytest.mark.more
def test_a_falling_growth_curve_with_free_time_scores():
    @genem.program
    def model(y):
        prior = dist.MultivariateNormal(param("mean", 2), param("cov", (2, 2), positive_definite))
        level, slope = latent("curve", prior)
        observe("y", dist.Normal(level + slope * param("scores", 5), param("sd", (), positive)), y)

    curves = [40, -3] + normal(300, 2) * [8, 2]
    y = curves[:, :1] + curves[:, 1:] * [0, 1, 1.8, 2.3, 2.6] + 3 * normal(300, 5, seed=1)

    def loss(free):
        basis, root = np.c_[np.ones(5), [0, 1, *free[:3]]], np.array([[free[5], 0], free[6:8]])
        covariance = basis @ root @ root.T @ basis.T + free[8] ** 2 * np.eye(5)
        return -stats.multivariate_normal.logpdf(y, basis @ free[3:5], covariance).sum()

    result = genem.fit(model, y, fixed={"scores": [0, 1, *[np.nan] * 3]}, max_iter=600)
    expected = -optimize.minimize(loss, [1.8, 2.3, 2.6, 40, -3, 8, 0, 2, 3]).fun
    assert_allclose(result.log_likelihood, expected, 0, 1e-3)
    assert_rises(result.history)


@pytest.mark.more
def test_the_starts_give_the_items_of_two_traits_their_signs():
    owners, slopes = np.repeat([0, 1], 5), 1.5 * np.array([1, 1, 1, -1, 1, -1, -1, 1, 1, -1])

    @genem.program
    def model(y):
        traits = latent("traits", dist.Normal(np.zeros(2), 1))
        observe("y", dist.Bernoulli(logits=param("a", 10) * (traits[owners] - param("b", 10))), y)

    chances = special.expit(slopes * normal(ROWS, 2)[:, owners])
    y = 1.0 * (np.random.default_rng(1).random(chances.shape) < chances)
    for seed in range(6):
        start = genem.fit(model, y, seed=seed, restarts=1, max_iter=0, tol=0).params
        signs = np.sign(start["a"] * slopes).reshape(2, 5)
        assert (signs == signs[:, :1]).all()
