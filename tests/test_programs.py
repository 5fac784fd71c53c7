"""Programs with each kind of latent, against likelihoods computed with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import FAITHFUL, FAITHFUL_START, GAPS, assert_params, assert_rises, normal
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import integrate, optimize, stats

import genem
from genem.models import GaussianMixture

POSITIVE = constraints.positive


@pytest.mark.more
def test_a_gaussian_mixture_follows_the_included_one_update_for_update():
    many = np.resize(FAITHFUL, (5000, 2))  # several blocks, and the fastest form
    ours, theirs = (
        genem.fit(model, many, init=FAITHFUL_START, accelerate=False, tol=0, max_iter=6)
        for model in (zoo.gaussians, GaussianMixture(2))
    )
    assert_allclose(ours.history, theirs.history, rtol=1e-12)
    assert_params(ours.params, theirs.params, rtol=1e-10)


@pytest.mark.more
def test_missing_cells_are_marginalised_and_imputed():
    data = GAPS
    result = genem.fit(zoo.gaussians, data)
    assert result.converged
    assert_rises(result.history)
    weights, means, covariances = (result.params[n] for n in FAITHFUL_START)
    scores, filled = [], data.copy()
    for row, known in zip(filled, ~np.isnan(data), strict=True):
        joint, guesses = weights.copy(), means.copy()
        for k, (mean, c) in enumerate(zip(means, covariances, strict=True) if known.any() else ()):
            inner = c[np.ix_(known, known)]
            joint[k] *= stats.multivariate_normal(mean[known], inner).pdf(row[known])
            guesses[k] += c[:, known] @ np.linalg.solve(inner, (row - mean)[known])
        scores.append(np.log(joint.sum()))
        row[:] = joint @ guesses / joint.sum()
    assert_allclose(result.score(), scores, atol=1e-10)
    assert_allclose(result.impute(), filled, rtol=1e-10)


def test_several_discrete_latents():
    @genem.program
    def switches(x):
        on = genem.latent("on", dist.Bernoulli(genem.param("p", (2,), constraints.unit_interval)))
        level = genem.latent("level", dist.DiscreteUniform(1, 3))
        genem.observe("x", dist.Normal(on @ genem.param("effects", (2,)) + level, 1), x)

    x, params = 2 + normal(20), {"p": np.array([0.2, 0.7]), "effects": np.array([1.0, -2.0])}
    a, b, level = np.mgrid[:2, :2, 1:4]
    prior = stats.bernoulli(0.2).pmf(a) * stats.bernoulli(0.7).pmf(b) / 3
    joint = prior * stats.norm(a - 2 * b + level).pdf(x[:, None, None, None])
    posterior = joint / joint.sum((1, 2, 3), keepdims=True)
    result = genem.fit(switches, x, init=params, max_iter=0, tol=0)
    assert_allclose(result.log_likelihood, np.log(joint.sum((1, 2, 3))).sum())
    assert_allclose(result.posterior(), posterior.reshape(20, -1))
    assert_allclose(result.latents()["level"], posterior.sum((1, 2)))
    assert_allclose(result.latents()["on"][:, 1], posterior.sum((1, 3)))


@pytest.mark.more
def test_a_mixture_of_factor_analysers():
    @genem.program
    def analysers(x):
        z = genem.latent("z", dist.Categorical(genem.param("weights", (2,), constraints.simplex)))
        factor = genem.latent("factor", dist.Normal(0, 1))
        mean = genem.param("means", (2, 4))[z] + genem.param("loadings", (2, 4))[z] * factor
        genem.observe("x", dist.Normal(mean, genem.param("noise", (4,), POSITIVE)), x)

    half = np.arange(200) % 2
    data = 8 * half[:, None] + normal(200, 1) * [2, 1, -1, 2] + normal(200, 4, seed=1)
    explanation = genem.explain(analysers, data)
    assert explanation.e_step == {"z": "enumeration", "factor": "gaussian"}
    assert set(explanation.m_step.values()) == {"closed form"}
    result = genem.fit(analysers, data, labels=np.where(np.arange(200) < 4, half, -1))
    p = result.params
    joint = np.transpose(
        [
            w * stats.multivariate_normal(m, np.outer(a, a) + np.diag(p["noise"] ** 2)).pdf(data)
            for w, m, a in zip(p["weights"], p["means"], p["loadings"], strict=True)
        ]
    )
    assert result.converged
    assert_allclose(result.log_likelihood, np.log(joint.sum(1)).sum(), rtol=1e-10)
    assert (result.predict() == half).all()
    assert_allclose(genem.elbo(analysers, p, data, result.posterior(data)), result.log_likelihood)


def test_a_constrained_latent_by_quadrature_and_too_few_nodes():
    counts, params = np.array([0, 1, 4, 9, 300]), {"shape": 2.5, "mean": 4.0}
    expected = stats.nbinom(2.5, 2.5 / 6.5).logpmf(counts).sum()
    assert_allclose(genem.log_likelihood(zoo.overdispersed, params, counts), expected, atol=1e-5)
    posterior = genem.posterior(zoo.overdispersed, params, counts)
    assert_allclose(posterior.mean, (2.5 + counts) / 6.5, rtol=1e-5)
    with pytest.warns(genem.FitWarning, match="too few nodes"):
        genem.log_likelihood(genem.program(zoo.overdispersed, nodes=3), params, counts)


@pytest.mark.more
def test_quadrature_in_three_dimensions_beside_a_discrete_latent():
    @genem.program(nodes=20)
    def nested(row):
        z = genem.latent("z", dist.Bernoulli(genem.param("p", (), constraints.unit_interval)))
        parts = genem.latent("parts", dist.Dirichlet(jnp.array([6.0, 7.0, 8.0]) + 5 * z))
        level = genem.latent("level", dist.Normal(1e4 * z, 1e3))
        genem.observe("counts", dist.Multinomial(9, parts), row["counts"])
        genem.observe("y", dist.Logistic(level, 2e3), row["y"])

    def given(z):
        counts = stats.dirichlet_multinomial(np.array([6, 7, 8]) + 5 * z, 9).pmf([1, 3, 5])
        joint = lambda u: stats.norm(10 * z).pdf(u) * stats.logistic(u, 2).pdf(4) / 1e3  # noqa: E731
        return counts * integrate.quad(joint, -20, 30)[0]

    total = genem.log_likelihood(nested, {"p": 0.3}, {"counts": [[1, 3, 5]], "y": [4e3]})
    assert_allclose(total, np.log(0.7 * given(0) + 0.3 * given(1)), atol=1e-6)


def test_a_second_mode_is_noticed():
    @genem.program
    def squared(x):
        u = genem.latent("u", dist.Normal(genem.param("mean"), 1))
        genem.observe("x", dist.Normal(u**2, 0.1), x)

    with pytest.warns(genem.FitWarning, match="several modes"):
        genem.log_likelihood(squared, {"mean": 0.3}, [4.0])


def test_groups_of_unequal_size_in_any_units():
    @genem.program
    def slopes(g):
        covariance = genem.param("covariance", (2, 2), constraints.positive_definite)
        effects = genem.latent("effects", dist.MultivariateNormal(jnp.zeros(2), covariance))
        line = jnp.stack([jnp.ones_like(g["days"]), g["days"]], 1) @ (genem.param("b", 2) + effects)
        genem.observe("y", dist.Normal(line, genem.param("sd", (), POSITIVE)), g["y"])

    kept = np.random.default_rng(0).permutation(180)[:140]
    y, days, subjects = (column[kept] for column in genem.datasets.sleepstudy().values())

    def minus_total(v):
        total, factor = 0, np.array([[v[3], 0], [v[4], v[5]]])
        for own in subjects == np.unique(subjects)[:, None]:
            design = np.vander(days[own], 2, increasing=True)
            covariance = design @ factor @ factor.T @ design.T + v[2] ** 2 * np.eye(own.sum())
            total -= stats.multivariate_normal(design @ v[:2], covariance).logpdf(y[own])
        return total

    best = optimize.minimize(minus_total, [250, 10, 25, 25, 0, 6], method="BFGS")
    for scale, shift in (1, 0), (1e-6, 0), (1e5, 1e9):
        frame = {"y": y * scale + shift, "days": days.astype(int), "who": subjects.astype(str)}
        result = genem.fit(slopes, genem.group(frame, by="who"))
        assert result.converged
        assert_allclose(result.log_likelihood + 140 * np.log(scale), -best.fun, rtol=0, atol=1e-6)


@genem.program
def chain(row):
    z = genem.latent("z", dist.Bernoulli(genem.param("p", (), constraints.unit_interval)))
    genem.observe(
        "code",
        dist.Categorical(jnp.array([[0.8, 0.2, 0], [0, 0.3, 0.7]])[z]),
        row["code"].astype(int),
    )
    genem.observe("y", dist.Normal(genem.param("slope") * row["x"] + 3 * z, 0.5), row["y"])


def test_a_program_samples_and_imputes_its_own_cells():
    rows = {
        "x": np.arange(6.0),
        "y": [0, 5, np.nan, 6, 11, 10],
        "code": [0, 2, 2, np.nan, np.nan, 0],
    }
    result = genem.fit(chain, rows, fixed={"p": 0.25, "slope": 2.0})
    filled = result.impute()
    assert_allclose(filled["y"], [0, 5, 7, 6, 11, 10])
    assert filled["code"].tolist() == [0, 2, 2, 0, 2, 0]
    new = result.sample(20_000)
    assert_allclose(np.bincount(new["code"].astype(int)) / 20_000, [0.6, 0.225, 0.175], atol=0.01)
    assert_allclose(np.mean((new["y"] - 2 * new["x"])[new["code"] == 2]), 3, atol=0.03)
    assert result.sample(seed=1)["x"].tolist() == rows["x"].tolist()


def test_a_registered_family_gets_its_closed_form():
    class Rayleigh(dist.Distribution):
        arg_constraints, support = {"scale": POSITIVE}, POSITIVE

        def __init__(self, scale):
            self.scale = scale
            super().__init__(jnp.shape(scale))

        def log_prob(self, x):
            return jnp.log(x / self.scale**2) - (x / self.scale) ** 2 / 2

    @genem.program
    def speeds(x):
        genem.observe("x", Rayleigh(genem.param("scale", (), POSITIVE)), x)

    x = abs(normal(50))
    assert genem.explain(speeds, x).m_step == {"scale": "gradient"}
    genem.register_family(Rayleigh, "scale", lambda d, x: (x**2, 2), lambda a, n: jnp.sqrt(a / n))
    assert genem.explain(speeds, x).m_step == {"scale": "closed form"}
    expected = stats.rayleigh.fit(x, floc=0)[1]
    assert_allclose(genem.step(speeds, {"scale": 9}, x)["scale"], expected, rtol=1e-12)


def test_a_number_in_a_closure_can_be_mapped_and_changed():
    def total(sd):
        @genem.program
        def model(x):
            genem.observe("x", dist.Normal(genem.param("mean"), sd), x)

        return genem.log_likelihood(model, {"mean": 0.5}, normal(8))

    expected = stats.norm(0.5, [[1], [2]]).logpdf(normal(8)).sum(1)
    assert_allclose([total(1.0), total(2.0)], expected)
    assert_allclose(jax.vmap(total)(jnp.array([1.0, 2.0])), expected, rtol=1e-5)


@pytest.mark.more
def test_heavy_tails_far_from_the_origin_need_no_start():
    @genem.program
    def students(x):
        z = genem.latent("z", dist.Categorical(genem.param("weights", (2,), constraints.simplex)))
        loc, scale = (
            genem.param("loc", 2, constraints.ordered_vector),
            genem.param("scale", 2, POSITIVE),
        )
        genem.observe("x", dist.StudentT(3, loc[z], scale[z]), x)

    x = np.random.default_rng(0).standard_t(3, 200) + np.tile([0, 12], 100)
    result = genem.fit(students, 1e6 + x / 1e3)
    assert result.converged
    assert_allclose((result.params["loc"] - 1e6) * 1e3, [0, 12], atol=0.3)


@pytest.mark.more
def test_absence_as_data_and_a_missing_lognormal_value():
    @genem.program
    def model(y):
        level = genem.latent("level", dist.Normal(genem.param("mean"), 3))
        genem.observe("y", dist.LogNormal(level, 0.5), y)

    result = genem.fit(model, [1.0, np.nan], init={"mean": 0.2}, max_iter=0, tol=0)
    assert_allclose(result.impute()[1], stats.lognorm(9.25**0.5, scale=np.exp(0.2)).mean())

    @genem.program
    def seen(y):
        share = genem.param("share", (), constraints.unit_interval)
        genem.observe("seen", dist.Bernoulli(share), jnp.isfinite(y))

    assert_allclose(genem.step(seen, {"share": 0.5}, [1, np.nan, 2, 3])["share"], 0.75)


def test_a_parameter_in_a_partly_missing_value():
    @genem.program
    def shifted(row):
        genem.observe(
            "y", dist.MultivariateNormal(0.0, jnp.eye(2)), row["y"] - genem.param("b") * row["x"]
        )

    data = {"x": normal(*GAPS.shape), "y": GAPS}
    known = ~np.isnan(GAPS)
    expected = data["x"][known] @ GAPS[known] / (data["x"][known] ** 2).sum()
    assert_allclose(genem.step(shifted, {"b": 0}, data)["b"], expected, rtol=1e-9)
