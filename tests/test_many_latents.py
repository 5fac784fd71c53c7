"""Networks, latents that are partly observed, and many continuous dimensions."""

import itertools
import runpy

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import ANSWERS, ROOT, assert_params, assert_rises, mostly_more, normal
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions.constraints import positive, simplex
from scipy import integrate, optimize, special, stats

import genem
from genem import latent, observe, param


def network(levels, parents):
    """Each node has a noisy reading."""

    @genem.program
    def model(x):
        z = []
        for i, (count, own) in enumerate(zip(levels, parents, strict=True)):
            table = param(f"table{i}", (*(levels[j] for j in own), count), simplex)
            z.append(latent(f"z{i}", dist.Categorical(table[tuple(z[j] for j in own)])))
        means = param("means", (len(z), max(levels)))
        for i, state in enumerate(z):
            observe(f"x{i}", dist.Normal(means[i, state], 1), x[i])

    return model


@pytest.mark.parametrize("seed", mostly_more(range(3), []))
def test_elimination_equals_plain_enumeration(seed):
    rng = np.random.default_rng(seed)
    levels = [int(n) for n in rng.permutation([3, 4, 4, 5, 5, 6])]
    parents = [
        sorted(rng.choice(i, min(i, rng.integers(1, 3)), replace=False)) if i else []
        for i in range(6)
    ]
    tables = [
        rng.dirichlet(np.ones(n), [levels[j] for j in own])
        for n, own in zip(levels, parents, strict=True)
    ]
    params = {f"table{i}": table for i, table in enumerate(tables)} | {
        "means": rng.normal(size=(6, 6))
    }
    x = np.where(rng.random((9, 6)) < 0.2, np.nan, rng.normal(size=(9, 6)))

    z = np.array(list(itertools.product(*map(range, levels))))
    means = params["means"][np.arange(6), z]
    prior = sum(
        np.log(t[(*z[:, own].T, z[:, i])])
        for i, (t, own) in enumerate(zip(tables, parents, strict=True))
    )
    joint = prior + np.nansum(stats.norm.logpdf(x[:, None], means), 2)
    shares, model = special.softmax(joint, 1), network(levels, parents)
    assert set(genem.explain(model, x).e_step.values()) == {"elimination"}
    result = genem.fit(model, x, init=params, max_iter=0, tol=0)
    assert_allclose(result.score(), special.logsumexp(joint, 1))
    assert_allclose(result.impute(), np.where(np.isnan(x), shares @ means, x))
    marginals, best, new = result.latents(), result.predict(), genem.step(model, params, x)
    for i, own in enumerate(parents):
        assert_allclose(marginals[f"z{i}"], shares @ np.eye(levels[i])[z[:, i]])
        assert_array_equal(best[f"z{i}"], z[joint.argmax(1), i])
        counts = np.zeros_like(tables[i])
        np.add.at(counts, (*z[:, own].T, z[:, i]), shares.sum(0))
        assert_allclose(new[f"table{i}"], counts / counts.sum(-1, keepdims=True))
    with pytest.raises(genem.InputError, match="latents"):
        result.posterior()


@pytest.mark.more
def test_a_tree_of_thirty_hidden_nodes():
    @genem.program
    def model(x):
        moves, means = param("moves", (29, 3, 3), simplex), param("means", (30, 3))
        z = [latent("z0", dist.Categorical(param("root", 3, simplex)))]
        for i in range(1, 30):
            z.append(latent(f"z{i}", dist.Categorical(moves[i - 1, z[(i - 1) // 2]])))
        for i in range(30):
            observe(f"x{i}", dist.Normal(means[i, z[i]], 1), x[i])

    rng = np.random.default_rng(0)
    z = rng.integers(3, size=(30, 10_000))
    for i in range(1, 30):
        z[i] = np.where(rng.random(10_000) < 0.7, z[(i - 1) // 2], z[i])
    result = genem.fit(model, rng.normal(3 * z).T, restarts=1)
    assert result.converged
    assert_allclose(np.sort(result.params["means"]), np.tile([0, 3, 6], (30, 1)), atol=0.2)
    assert_allclose(result.params["moves"].max(2), 0.8, atol=0.08)


def test_a_network_that_is_too_dense_is_refused_by_name():
    @genem.program
    def model(y):
        total = sum(latent(f"z{i}", dist.Bernoulli(0.5)) for i in range(20))
        observe("y", dist.Normal(param("slope") * total), y)

    with pytest.raises(genem.InputError, match=r"'z0'.*depend on each other too much.*10\^6"):
        genem.fit(model, normal(5))


@pytest.mark.more
def test_a_network_with_gaps_in_every_node():
    example = runpy.run_path(str(ROOT / "models/network.py"))
    result, data = example["main"](), example["simulate"]()
    p, total = result.params, 0
    for smokes, old, ill in np.ndindex(2, 2, 2):
        prior = stats.bernoulli.pmf(
            [smokes, old, ill], [p["smokes"], p["old"], p["risk"][smokes, old]]
        )
        allowed = (data["smokes"] != 1 - smokes) & (data["old"] != 1 - old)
        cells = np.nan_to_num(stats.bernoulli.pmf(data["symptoms"], p["symptoms"][ill]), nan=1)
        total += prior.prod() * allowed * cells.prod(1)
    assert result.converged
    assert_allclose(result.log_likelihood, np.log(total).sum())
    assert_params(p, example["TRUTH"], 0, 0.05)
    assert not np.isnan(result.impute()["smokes"]).any()
    assert_allclose(result.sample(5000)["smokes"].mean(), 0.3, atol=0.03)


@pytest.mark.more
def test_a_missing_covariate_equals_the_joint_normal():
    result = runpy.run_path(str(ROOT / "models/ozone.py"))["main"]()
    ozone, sun, wind, _ = genem.datasets.airquality().T

    def log_likelihood(p):
        a, b, sun_sd, ozone_sd = p[:2], p[2:5], p[5], p[6]
        usual = a[0] + a[1] * wind
        mean = b[0] + b[1] * wind + b[2] * np.where(np.isnan(sun), usual, sun)
        sd = np.hypot(ozone_sd, np.isnan(sun) * b[2] * sun_sd)
        return np.nansum(
            [stats.norm.logpdf(sun, usual, sun_sd), stats.norm.logpdf(ozone, mean, sd)]
        )

    found = np.hstack([result.params[n] for n in ("sun_line", "ozone_line", "sun_sd", "ozone_sd")])
    assert result.converged
    assert_allclose(result.log_likelihood, log_likelihood(found))
    assert (
        -optimize.minimize(lambda p: -log_likelihood(p), found).fun < result.log_likelihood + 1e-6
    )
    assert_allclose(result.latents()["sun"][~np.isnan(sun)], sun[~np.isnan(sun)])
    assert_allclose(result.impute()[:, 1], result.latents()["sun"])


def test_a_missing_positive_covariate_of_a_count():
    @genem.program
    def model(row):
        x = latent("x", dist.Gamma(3.0, param("rate", (), positive)), value=row["x"])
        observe("y", dist.Poisson(param("slope", (), positive) * x), row["y"])

    data = {"x": np.array([0.01, np.nan, 30, np.nan, 2]), "y": np.array([0, 1, 20, 7, 3])}
    known = stats.gamma(3, scale=2).logpdf(data["x"]) + stats.poisson.logpmf(
        data["y"], 0.8 * data["x"]
    )
    expected = np.where(np.isnan(known), stats.nbinom.logpmf(data["y"], 3, 0.5 / 1.3), known)
    assert_allclose(
        genem.log_likelihood(model, {"rate": 0.5, "slope": 0.8}, data), expected.sum(), 1e-7
    )


def species(y):
    shared, own = param("shared_sd", (), positive), param("own_sd", (), positive)
    u = latent("u", dist.MultivariateNormal(param("mean", 8), shared**2 + own**2 * jnp.eye(8)))
    observe("y", dist.Poisson(jnp.exp(u)), y)


@pytest.mark.more
def test_eight_dimensions_by_importance_sampling(tmp_path):
    answer, model = ANSWERS["abundance"], genem.program(species)
    result = genem.fit(model, genem.datasets.abundance(), restarts=1)
    assert result.converged
    assert_rises(result.history)
    assert abs(result.log_likelihood - answer["log_likelihood"]) < 3 * result.log_likelihood_error
    assert_allclose(result.log_likelihood, answer["log_likelihood"], 0, 0.2)
    assert_params(result.params, {name: answer[name] for name in result.params}, 0, 1e-3)
    genem.save(result, tmp_path / "fit.npz")
    assert "simulation error of 0.0" in genem.load(tmp_path / "fit.npz", model).message


@pytest.mark.more
def test_too_few_points_get_a_warning_with_an_honest_error():
    answer = ANSWERS["abundance"]
    params = {name: answer[name] for name in ("mean", "shared_sd", "own_sd")}
    with pytest.warns(genem.FitWarning, match="simulation error above"):
        result = genem.fit(
            genem.program(species, points=16),
            genem.datasets.abundance(),
            init=params,
            max_iter=0,
            tol=0,
        )
    assert abs(result.log_likelihood - answer["log_likelihood"]) < 3 * result.log_likelihood_error


@pytest.mark.more
def test_independent_latents_are_integrated_apart():
    @genem.program
    def model(y):
        kind = latent("kind", dist.Bernoulli(0.4))
        for j in range(4):
            u = latent(f"u{j}", dist.Normal(param(f"mean{j}") + kind, 0.5))
            observe(f"y{j}", dist.Poisson(jnp.exp(u)), y[j])

    y, means = np.random.default_rng(0).poisson(3, (6, 4)), np.array([0.0, 0.5, 1, 1.5])
    params, kinds = {f"mean{j}": mean for j, mean in enumerate(means)}, np.arange(2)[:, None, None]

    def moments(e):
        return np.multiply.outer(
            [1, e], stats.norm.pdf(e, 0, 0.5) * stats.poisson.pmf(y, np.exp(means + kinds + e))
        )

    mass, first = integrate.quad_vec(moments, -5, 5, epsabs=1e-13)[0]
    joint = np.array([[0.6], [0.4]]) * mass.prod(2)
    assert genem.explain(model, y).e_step["u0"] == "quadrature"
    assert_allclose(genem.log_likelihood(model, params, y), np.log(joint.sum(0)).sum())
    expected = means + np.einsum("kn,knj->j", joint / joint.sum(0), first / mass) / 6
    assert_allclose(list(genem.step(model, params, y).values()), expected, 1e-7)


@pytest.mark.more
def test_a_log_normal_is_imputed_by_its_mean_among_latents_integrated_separately():
    @genem.program
    def model(x):
        for j, mean in enumerate(param("m", 3)):
            rate = jnp.exp(latent(f"u{j}", dist.Normal(mean, 1)))
            observe(f"n{j}", dist.Poisson(rate), x[j])
        observe("y", dist.LogNormal(latent("z", dist.Normal(0, 2)), 0.5), x[3])

    x = np.array([[1, 0, 2, np.nan], [0, 3, 1, 2.0]])
    result = genem.fit(model, x, init={"m": np.zeros(3)}, max_iter=0, tol=0)
    assert_allclose(result.impute()[0, 3], np.exp((2**2 + 0.5**2) / 2))
