"""Densities at the limits of their parameters and the edges of their supports."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import mostly_more
from families import FAMILIES
from numpy.testing import assert_allclose
from scipy import optimize, stats

import genem
from genem import latent, observe, param
from genem._statistics.densities import log_density
from genem.models import Mixture

C = dist.constraints


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_equals_its_formula_in_sixty_digits(name):
    make, formula, values, arguments = FAMILIES[name]
    cases = list(itertools.product(values, *arguments))
    exact = [[list(map(mp.mpf, a)) if np.ndim(a) else mp.mpf(a) for a in case] for case in cases]
    expected = np.array([float(formula(*case)) for case in exact])

    def density(given, value):
        return log_density(make(*given), value)

    with jax.enable_x64():
        value, *given = (np.array(column, float) for column in zip(*cases, strict=True))
        found, slopes = jax.jit(jax.vmap(jax.value_and_grad(density)))(given, value)
        as_batch = jax.jit(density)(given, value)
    wrong = ~np.isclose([found, as_batch], expected, rtol=1e-9, atol=1e-8).all(0)
    assert not wrong.any(), [(cases[i], found[i], expected[i]) for i in np.flatnonzero(wrong)][:4]
    broken = np.isfinite(expected) & np.isnan(slopes).any(0)
    assert not broken.any(), [cases[i] for i in np.flatnonzero(broken)][:4]


@pytest.mark.parametrize("df", [3.0, 9.99, 20.01, 1e4, 1e9, 1e16])
def test_the_slope_of_a_t_in_its_df_never_sinks_into_rounding(df):
    with jax.enable_x64():
        found = jax.grad(lambda df: log_density(dist.StudentT(df), jnp.array(0.7)))(df)
    formula = FAMILIES["MaskedDistribution"].log_density
    assert_allclose(found, float(mp.diff(lambda v: formula(mp.mpf(0.7), v), df)), rtol=1e-8)


def test_a_kumaraswamy_has_its_slopes_where_it_is_uniform():
    with jax.enable_x64():
        found = jax.grad(lambda v: log_density(dist.Kumaraswamy(*v), jnp.array(0.3)))(np.ones(2))
    assert_allclose(found, 1 + np.log([0.3, 0.7]))


@pytest.mark.more
def test_a_mixture_of_two_ts_reports_its_true_likelihood():
    x = np.random.default_rng(0).standard_t(2, 2000) + np.repeat([0, 10], [1200, 800])
    result = genem.fit(Mixture(2, dist.StudentT), x)
    p = result.params
    right = np.log(stats.t.pdf(x[:, None], p["df"], p["loc"], p["scale"]) @ p["weights"]).sum()
    assert_allclose(result.log_likelihood, right, atol=1e-6)
    truth = np.log(stats.t.pdf(x[:, None], 2, [0, 10]) @ [0.6, 0.4]).sum()
    assert result.converged
    assert 0 < right - truth < 10


def limits():
    rng = np.random.default_rng(1)
    flat, even = rng.uniform(size=300), rng.binomial(10, 0.5, 300)
    few = rng.choice([4, 5, 6], 300)
    return {
        "t": (dist.StudentT, flat, stats.norm(flat.mean(), flat.std()).logpdf(flat)),
        "negative binomial": (
            dist.NegativeBinomial2,
            even,
            stats.poisson(even.mean()).logpmf(even),
        ),
        "beta-binomial": (
            partial(dist.BetaBinomial, total_count=10),
            few,
            stats.binom(10, few.mean() / 10).logpmf(few),
        ),
    }


@pytest.mark.parametrize("name", mostly_more(limits(), ["negative binomial"]))
def test_a_fit_that_heads_for_a_limit_ends_there_and_says_so(name):
    family, data, limit = limits()[name]
    with pytest.warns(genem.FitWarning, match="grows without bound"):
        result = genem.fit(Mixture(1, family), data, restarts=1)
    assert result.converged
    assert_allclose(result.log_likelihood, limit.sum(), atol=1e-5)


@pytest.mark.more
@pytest.mark.filterwarnings("ignore:.*(grows without bound|does not depend on concentration)")
def test_the_limit_is_stationary_however_its_derivatives_round():
    _, counts, _ = limits()["negative binomial"]
    model = Mixture(1, dist.NegativeBinomial2)
    for size in np.logspace(20, 100, 40):
        params = {"weights": [1], "mean": [counts.mean()], "concentration": [size]}
        assert genem.fit(model, counts, init=params).converged


@pytest.mark.more
def test_a_start_near_the_limit_comes_back():
    x = np.random.default_rng(2).standard_t(4, 500)
    model = genem.program(lambda x: observe("x", dist.StudentT(param("df", (), C.positive)), x))
    best = optimize.minimize_scalar(lambda df: -stats.t.logpdf(x, df).sum(), bounds=(1, 50))
    assert_allclose(genem.fit(model, x, init={"df": 1e11}).params["df"], best.x, rtol=1e-4)


def test_a_density_that_is_lost_in_rounding_is_refused():
    params = {"weights": [1], "concentration": [1e16], "rate": [1e16]}
    with pytest.raises(genem.InputError, match=r"concentration of the Gamma .* rounding hides"):
        genem.log_likelihood(Mixture(1, dist.Gamma), params, [1.0, 1.0])


@pytest.mark.parametrize(
    ("make", "pmf"),
    [
        (
            lambda on, m: dist.Geometric(1 / (1 + on * m)),
            lambda y, m: stats.geom.pmf(y + 1, 1 / (1 + m)),
        ),
        (
            lambda on, m: dist.NegativeBinomial2(on * m, param("size", (), C.positive)),
            lambda y, m, size: stats.nbinom.pmf(y, size, size / (size + m)),
        ),
    ],
    ids=["geometric", "negative binomial"],
)
@pytest.mark.more
def test_a_state_may_be_certain_of_zero(make, pmf):
    @genem.program
    def model(y):
        on = latent("on", dist.Bernoulli(param("share", (), C.unit_interval)))
        observe("y", make(on, param("mean", (), C.positive)), y)

    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 0.3, 1000) * (rng.random(1000) < 0.6)
    result = genem.fit(model, y)

    def loss(v):
        return -np.log(v[0] * pmf(y, *v[1:]) + (1 - v[0]) * (y == 0)).sum()

    size = len(result.params)
    best = optimize.minimize(loss, [0.5, 3, 1][:size], method="Nelder-Mead", tol=1e-9)
    assert result.converged
    assert_allclose(result.log_likelihood, -best.fun, atol=1e-6)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_masked_value_may_lie_outside_the_support(gaps):
    @genem.program
    def model(y):
        observe("y", dist.LogNormal(param("mean"), 0.5).mask(y > 0), y)

    y = np.array([0, 1.0, 0, 3, -2, 9, np.nan if gaps else 0])
    assert_allclose(genem.fit(model, y).params["mean"], np.log(3), atol=1e-6)


def test_a_duration_of_zero_is_possible():
    assert_allclose(genem.fit(Mixture(1, dist.Exponential), [0, 1.0, 5]).params["rate"], 0.5)


def test_huge_logits_are_still_normalised():
    model = genem.program(lambda x: observe("x", dist.Categorical(logits=param("logits", 4)), x))
    assert_allclose(genem.log_likelihood(model, {"logits": np.full(4, -1e20)}, [2]), np.log(1 / 4))
