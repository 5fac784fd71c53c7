"""NumPyro's less common constraints, on a model with a known maximum."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import mostly_more, normal
from numpy.testing import assert_allclose
from numpyro.distributions import constraints

import genem

CORRELATIONS = np.array([[1, 0.3], [0.3, 1]])
INSIDE = {
    "ordered_vector": [-2, 0.5, 7],
    "positive_ordered_vector": [0.3, 2, 7],
    "softplus_positive": [0.3, 2],
    "l1_ball": [0.3, -0.2],
    "corr_matrix": CORRELATIONS,
    "corr_cholesky": np.linalg.cholesky(CORRELATIONS),
    "positive_semidefinite": 2 * CORRELATIONS,
    **dict.fromkeys(
        ["lower_cholesky", "softplus_lower_cholesky", "scaled_unit_lower_cholesky"],
        np.array([[2, 0], [-1, 0.5]]),
    ),
}
UNTIED = "ordered_vector", "positive_ordered_vector", "softplus_positive", "l1_ball"


def means_within(name):
    @genem.program
    def model(x):
        means = genem.param("means", x.shape, getattr(constraints, name))
        genem.observe("x", dist.Normal(jnp.ravel(means), 1), x.ravel())

    return model


def around(means, rows=100):
    noise = normal(rows, *np.shape(means))
    return means + noise - noise.mean(0)


@pytest.mark.parametrize("name", mostly_more(list(INSIDE), ["positive_ordered_vector"]))
def test_a_maximum_inside_the_constraint(name):
    result = genem.fit(means_within(name), around(INSIDE[name]))
    assert result.converged
    assert_allclose(result.params["means"], INSIDE[name], atol=1e-6)
    if name in UNTIED:
        assert_allclose(result.standard_errors()["means"], 0.1, rtol=1e-5)


@pytest.mark.more
@pytest.mark.parametrize(
    ("means", "expected"), [([-1, 2, 3], [0, 2, 3]), ([1, 3, 2], [1, 2.5, 2.5])]
)
def test_positive_ordered_means_on_a_bound_are_the_isotonic_regression(means, expected):
    result = genem.fit(means_within("positive_ordered_vector"), around(means))
    assert result.converged
    assert_allclose(result.params["means"], expected, atol=1e-6)
