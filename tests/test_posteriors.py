"""`expect` under each kind of posterior, against SciPy's moments."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import normal, troubled
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import genem


class Moments:
    """z follows `family(x)` whatever the parameters, and the M-step reports E[f(z)]."""

    def __init__(self, family, f):
        self.family, self.f = family, f

    def log_joint(self, params, x, z):
        return self.family(x).log_prob(z).sum()

    def posterior(self, params, x):
        return self.family(x)

    def m_step(self, params, expect):
        return {"found": expect(lambda x, z: jnp.array(self.f(z), float))}


def two(z):
    return [z, z**2]


def of(distribution):
    return [distribution.moment(1), distribution.moment(2)]


COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])
# The posterior given x, f, some values of x, E[f] at one of them, and the tolerance.
FAMILIES = {
    "gamma": (
        lambda x: dist.Gamma(x, 1e-6),
        lambda z: [z, jnp.log(z)],
        [0.5, 3.0, 1e4],
        lambda x: [x * 1e6, special.digamma(x) + np.log(1e6)],
        1e-8,
    ),
    "beta": (lambda x: dist.Beta(x, 2.0), two, [0.7, 50.0], lambda x: of(stats.beta(x, 2)), 1e-8),
    "truncated": (
        lambda x: dist.TruncatedNormal(x, 1.0, high=0.0),
        two,
        [-3.0, 0.0, 4.0],
        lambda x: of(stats.truncnorm(-np.inf, -x, x)),
        1e-7,
    ),
    "laplace": (dist.Laplace, two, [1e-3, 1e3], lambda x: [x, x**2 + 2], 1e-9),
    "dirichlet": (
        lambda x: dist.Dirichlet(jnp.array([x, 3.0, 4.0])),
        lambda z: jnp.log(z[:2]),
        [2.0, 9.0],
        lambda x: special.digamma([x, 3]) - special.digamma(x + 7),
        1e-6,
    ),
    "normal": (lambda x: dist.Normal(x, 2.0), two, [1.0], lambda x: [x, x**2 + 4], 1e-12),
    "multivariate normal": (
        lambda x: dist.MultivariateNormal(x * jnp.ones(2), COVARIANCE),
        lambda z: z[0] * z,
        [3.0],
        lambda x: COVARIANCE[0] + x**2,
        1e-12,
    ),
    "binomial": (
        lambda x: dist.Binomial(x, 0.3),
        two,
        [1.0, 125.0, 1e5],
        lambda x: of(stats.binom(x, 0.3)),
        1e-10,
    ),
    "poisson": (dist.Poisson, two, [0.01, 40.0, 130.0, 1e4], lambda x: [x, x**2 + x], 1e-10),
    "geometric": (dist.Geometric, two, [0.5, 0.03], lambda x: of(stats.geom(x, -1)), 1e-10),
    "bernoullis": (
        lambda x: dist.Bernoulli(jnp.array([x, 0.5, 0.9])),
        lambda z: [z[0], z.prod()],
        [0.2],
        lambda x: [x, 0.45 * x],
        1e-12,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_moments(name):
    family, f, xs, expected, rtol = FAMILIES[name]
    for x in xs:
        found = genem.step(Moments(family, f), {"found": [0, 0]}, [x])["found"]
        assert_allclose(found, expected(x), rtol=rtol)


def test_a_step_warns_when_its_points_miss_mass():
    with pytest.warns(genem.FitWarning, match="too much skew"):
        genem.step(Moments(dist.Geometric, two), {"found": [0, 0]}, [1e-3])


def test_a_state_that_a_row_rules_out():
    class ZeroInflated:
        constraints = {"share": dist.constraints.unit_interval, "rate": dist.constraints.positive}

        def log_joint(self, params, x, z):
            emission = jnp.where(z, jnp.log(x == 0), dist.Poisson(params["rate"]).log_prob(x))
            return dist.Bernoulli(params["share"]).log_prob(z) + emission

        def posterior(self, params, x):
            zero = params["share"] + (1 - params["share"]) * jnp.exp(-params["rate"])
            return dist.Bernoulli((x == 0) * params["share"] / zero)

    x = np.r_[np.zeros(30), np.random.default_rng(0).poisson(3, 70)]
    rate = optimize.brentq(lambda r: r / -np.expm1(-r) - x[x > 0].mean(), 1, 9)
    params = genem.fit(ZeroInflated(), x, init={"share": 0.5, "rate": 1}).params
    assert_allclose([params["rate"], params["share"]], [rate, 1 - x.mean() / rate], rtol=1e-6)


def test_the_marginal_needs_no_method():
    x = np.random.default_rng(0).standard_t(4, 100)
    total = genem.log_likelihood(zoo.StudentT(), {"loc": 1.0, "scale": 2.0}, x)
    assert_allclose(total, stats.t(4, 1, 2).logpdf(x).sum(), rtol=1e-12)

    groups, params = normal(60, 4), {"mean": 1.0, "between": 2.0, "within": 3.0}
    marginal = stats.multivariate_normal(np.ones(4), 2 + 3 * np.eye(4))
    total = genem.log_likelihood(zoo.RandomIntercept(), params, groups)
    assert_allclose(total, marginal.logpdf(groups).sum(), rtol=1e-12)


def test_a_continuous_latent_is_predicted_by_its_mean():
    groups = 2 * normal(60, 1) + normal(60, 4, seed=1)
    result = genem.fit(zoo.RandomIntercept(), groups)
    within = groups.var(1, ddof=1).mean()  # the balanced design has a closed form
    shrunk = groups.mean(1) - within / 4 / groups.mean(1).var() * (groups.mean(1) - groups.mean())
    assert_allclose(result.predict(), shrunk, atol=1e-6)
    assert result.posterior().batch_shape == (60,)


def test_a_posterior_that_the_nodes_miss_is_reported():
    def two_peaks(x):
        return dist.MixtureSameFamily(
            dist.Categorical(jnp.ones(2) / 2), dist.Normal(jnp.array([-x, x]))
        )

    result = troubled("several modes", Moments(two_peaks, two), [30.0], init={"found": [0, 0]})
    assert result.status == genem.Status.INEXACT_POSTERIOR


@pytest.mark.parametrize(
    "family", [lambda x: dist.Gamma(x * jnp.ones(4)), lambda x: dist.Bernoulli(jnp.ones(20) / 2)]
)
def test_too_many_points_are_refused(family):
    with pytest.raises(genem.InputError, match="limit"):
        genem.step(Moments(family, two), {"found": [0, 0]}, [1.0])
