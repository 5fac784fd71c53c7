"""Starts at which two components are nearly equal, however the program gives them their means.

With a common variance they part only at the fourth order, so EM stalls and the gradient vanishes.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import normal, troubled, two_clusters
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import positive, simplex
from scipy import stats

import genem
from genem import latent, observe, param

X = two_clusters([4], 400)[0].ravel()
FAR = 60 + X[:20]
MEAN, GAP = X.mean(), 1e-4


def mixture(count, means):
    def describe(x):
        z = latent("z", dist.Categorical(param("shares", count, simplex)))
        observe("x", dist.Normal(means()[z], param("sd", (), positive)), x)

    return describe


def by_name():
    return jnp.stack([param("a"), param("b")])


def as_effect():
    return param("a") + jnp.arange(2) * param("b")


def as_effects():
    return param("a") + jnp.append(0, param("b", 2))


def start(count, **means):
    return {"shares": np.full(count, 1 / count), "sd": X.std(), **means}


@pytest.mark.parametrize(
    ("means", "a", "b", "dtype"),
    [
        (by_name, MEAN - GAP, MEAN + GAP, "float64"),
        pytest.param(as_effect, MEAN - 30 * GAP, 60 * GAP, "float32", marks=pytest.mark.more),
    ],
)
def test_means_without_an_axis_of_components(means, a, b, dtype):
    model = genem.program(mixture(2, means))
    result = troubled("saddle", model, X, init=start(2, a=a, b=b), dtype=dtype)
    assert_allclose(result.log_likelihood, stats.norm(MEAN, X.std()).logpdf(X).sum(), 1e-5)


@pytest.mark.more
@pytest.mark.parametrize(
    ("a", "b"),
    [
        (MEAN - 30 * GAP, [60 * GAP, 60]),
        (60 + MEAN, [-60 - 30 * GAP, -60 + 30 * GAP]),
    ],
)
def test_effects_beside_a_reference_component(a, b):
    model = genem.program(mixture(3, as_effects))
    troubled("saddle", model, np.r_[X, FAR], init=start(3, a=a, b=b), dtype="float32")


@pytest.mark.more
def test_a_shared_parameter_with_as_many_entries_as_components():
    @genem.program
    def with_another_column(row):
        mixture(2, lambda: param("means", 2))(row["x"])
        observe("other", dist.Normal(param("centres", 2), 1), row["other"])

    data = {"x": X, "other": normal(len(X), 2) + np.array([0, 9])}
    init = start(2, means=MEAN + 30 * GAP * np.array([-1, 1]))
    troubled("saddle", with_another_column, data, init=init, dtype="float32")


@pytest.mark.more
def test_components_of_members():
    @genem.program
    def members(group):
        kind = latent("kind", dist.Categorical(param("kinds", 3, simplex)))
        observe("level", dist.Normal(10.0 * kind, 1), group["level"])
        with genem.members(group) as member:
            mixture(2, lambda: param("means", 2))(member["x"])

    number = np.arange(len(X)) % 30
    data = genem.group({"group": number, "x": X, "level": 10.0 * (number % 3)}, by="group")
    init = start(2, means=MEAN + 30 * GAP * np.array([-1, 1]))
    troubled("saddle", members, data, init=init, dtype="float32")


@pytest.mark.more
def test_an_effect_that_is_truly_zero_is_no_saddle():
    @genem.program
    def with_covariate(row):
        mixture(2, lambda: by_name() + param("slope") * row["sign"])(row["x"])

    data = {"x": np.tile(X, 2), "sign": np.repeat([-1.0, 1], len(X))}
    result = genem.fit(with_covariate, data)
    assert result.converged
    assert_allclose(result.params["slope"], 0, atol=1e-5)
