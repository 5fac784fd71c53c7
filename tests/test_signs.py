"""Slopes that cannot pass through 0, and latents that EM can hardly move."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import mostly_more, normal, troubled
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import positive
from scipy import optimize, special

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


@pytest.mark.parametrize("dtype", mostly_more(["float32", "float64"], ["float32"]))
def test_a_given_start_that_leads_to_infinity_does_not_converge(dtype):
    data, start = {"x": X, "y": 3 - X / 2 + normal(ROWS)}, {"a": 1.0, "b": 0.0}
    result = troubled("opposite sign", decay, data, init=start, dtype=dtype)
    assert result.status == genem.Status.NOT_STATIONARY
    assert "gradient for 'b'" in result.message
    if dtype == "float64":
        traced = jax.jit(lambda data: genem.fit(decay, data, init=start).status)(data)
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
