"""Derived M-steps on seeded random programs, against autodiff of a Q that genem has no part in."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import assert_params, mostly_more
from numpyro.distributions import biject_to, constraints
from scipy import stats

import genem

POSITIVE, UNIT = constraints.positive, constraints.unit_interval
SIMPLEX, DEFINITE = constraints.simplex, constraints.positive_definite
PARAMETERS = {  # shape, constraint, and a prior that some programs give it
    "weights": ((3,), SIMPLEX, dist.Dirichlet(np.full(3, 2.5))),
    "mean": ((3,), constraints.real, dist.Normal(1.0, 0.3)),
    "shift": ((), constraints.real, dist.Normal(0.0, 0.1)),
    "slopes": ((3, 2), constraints.real, dist.MultivariateNormal(np.zeros(2), np.eye(2) + 0.5)),
    "centres": ((3, 2), constraints.real, None),
    "sd": ((3,), POSITIVE, None),
    "variance": ((2,), POSITIVE, dist.InverseGamma(3.0, 2.0)),
    "precision": ((), POSITIVE, dist.Gamma(3.0, 2.0)),
    "covariance": ((3, 2, 2), DEFINITE, dist.InverseWishart(5.0, np.eye(2) + 0.2)),
    "inverse": ((2, 2), DEFINITE, dist.Wishart(5.0, np.eye(2) + 0.2)),
    "factor": ((2, 2, 2), constraints.lower_cholesky, None),
    "chance": ((3,), UNIT, dist.Beta(2.0, 4.0)),
    "table": ((2, 3, 3), SIMPLEX, dist.Dirichlet(np.full(3, 1.5))),
    "rate": ((3,), POSITIVE, dist.Gamma(2.0, 1.5)),
    "scale": ((3,), POSITIVE, None),
    "a": ((3,), POSITIVE, None),
    "b": ((2,), POSITIVE, None),
    "alphas": ((3, 3), POSITIVE, None),
    "odd": ((3,), POSITIVE, dist.LogNormal(0.0, 1.0)),
    "free": ((3, 2), constraints.real, dist.Laplace(0.0, 3.0)),
    "matrix": ((2, 2), DEFINITE, None),
    "share": ((), UNIT, None),
    "parts": ((3,), SIMPLEX, None),
}

rng = np.random.default_rng(0)
N = 120
DATA = {
    "x": rng.normal(size=(N, 2)),
    "g": rng.integers(2, size=N),
    "w": rng.uniform(0.5, 2, N),
    "real": rng.normal(1, 2, N),
    "pair": rng.normal(size=(N, 2)) @ [[1, 0.5], [0, 2]],
    "pairs": rng.normal(size=(N, 3, 2)),
    "positive": rng.gamma(2, size=N),
    "unit": rng.beta(2, 3, N),
    "binary": rng.integers(2, size=N) * 1.0,
    "count": rng.integers(6, size=N) * 1.0,
    "code": rng.integers(3, size=N) * 1.0,
    "counts": rng.multinomial(7, [0.2, 0.3, 0.5], N) * 1.0,
    "parts": rng.dirichlet([2, 3, 4], N),
}
MVN = dist.MultivariateNormal

# The observed column, and its distribution from the parameters p, the state z and the row r.
CLOSED = [
    ("real", lambda p, z, r: dist.Normal(p("mean")[z], p("sd")[z])),
    ("real", lambda p, z, r: dist.Normal(p("shift"), p("sd")[z])),
    ("real", lambda p, z, r: dist.Normal(r["x"] @ p("slopes")[z] - p("shift") / 2, p("sd")[2 - z])),
    ("real", lambda p, z, r: dist.Normal(p("mean").sum() * r["w"], p("variance")[r["g"]] ** 0.5)),
    ("real", lambda p, z, r: dist.Normal(-p("mean")[z], 1 / jnp.sqrt(p("precision") * r["w"]))),
    ("real", lambda p, z, r: dist.Normal(jax.nn.one_hot(z, 3) @ p("mean"), 2.0)),
    ("real", lambda p, z, r: dist.Normal(z, jnp.where(z == 1, 1.5, 3 * p("sd")[z]))),
    ("pair", lambda p, z, r: dist.Normal(p("centres")[z], jnp.sqrt(p("variance"))).to_event(1)),
    ("pair", lambda p, z, r: MVN(p("centres")[z], p("covariance")[z])),
    ("pair", lambda p, z, r: MVN(p("centres")[0], p("covariance")[z // 2])),
    ("pair", lambda p, z, r: MVN(p("centres")[z, ::-1], precision_matrix=p("inverse"))),
    ("pair", lambda p, z, r: MVN(p("slopes")[:2].T @ r["x"] + z, scale_tril=p("factor")[r["g"]])),
    ("pairs", lambda p, z, r: MVN(p("centres"), p("covariance")[z])),
    ("pairs", lambda p, z, r: dist.Normal(jnp.einsum("ij,j->i", p("slopes"), r["x"])[:, None], 1)),
    ("positive", lambda p, z, r: dist.LogNormal(p("mean")[z], p("sd")[z])),
    ("positive", lambda p, z, r: dist.Exponential(p("rate")[z])),
    ("positive", lambda p, z, r: dist.Exponential(1 / p("scale")[z])),
    ("positive", lambda p, z, r: dist.Gamma(r["w"], p("rate")[z])),
    ("positive", lambda p, z, r: dist.Gamma(p("a")[z], p("b")[z % 2])),
    ("positive", lambda p, z, r: dist.Gamma(p("a")[z] / 2, p("a")[z] / 2)),
    ("unit", lambda p, z, r: dist.Beta(p("a")[z], p("b")[0])),
    ("unit", lambda p, z, r: dist.Beta(p("a")[z], 2.0)),
    ("parts", lambda p, z, r: dist.Dirichlet(p("alphas")[z])),
    ("parts", lambda p, z, r: dist.Dirichlet(p("a")[z] * jnp.ones(3))),
    ("binary", lambda p, z, r: dist.Bernoulli(p("chance")[z])),
    ("binary", lambda p, z, r: dist.Bernoulli(jnp.where(r["g"], p("chance")[z], 0.3))),
    ("count", lambda p, z, r: dist.Binomial(5 + r["g"], p("chance")[z])),
    ("count", lambda p, z, r: dist.Geometric(p("chance")[z // 2])),
    ("count", lambda p, z, r: dist.Poisson(p("rate")[z] * r["w"])),
    ("count", lambda p, z, r: dist.Poisson(jnp.array([0.0, p("rate")[0], p("rate")[0]])[z])),
    ("code", lambda p, z, r: dist.Categorical(p("table")[r["g"], z])),
    ("code", lambda p, z, r: dist.Categorical(jnp.roll(p("weights"), z))),
    ("counts", lambda p, z, r: dist.Multinomial(7, p("table")[0, z])),
]
NEAR_MISSES = [
    ("real", lambda p, z, r: dist.Normal(p("odd")[z], p("odd")[z])),
    ("real", lambda p, z, r: dist.Normal(p("odd")[z], 1.0)),
    ("real", lambda p, z, r: dist.Normal(0.0, p("odd")[z] + 1)),
    ("real", lambda p, z, r: dist.Normal(p("free")[z, 0] * p("free")[0, 1], 1.0)),
    ("real", lambda p, z, r: dist.Normal(p("free")[z, 0], jnp.exp(p("free")[z, 1] * r["w"]))),
    ("real", lambda p, z, r: dist.Normal(0.0, jnp.where(z, p("odd")[z], jnp.sqrt(p("odd")[0])))),
    ("real", lambda p, z, r: dist.Normal(jnp.sqrt(p("free")[z, 0] ** 2), 1.0)),
    ("code", lambda p, z, r: dist.OrderedLogistic(p("free")[z, 0], jnp.array([0.0, 1.0]))),
    ("real", lambda p, z, r: dist.StudentT(4.0, p("free")[z, 0], 1.0)),
    ("pair", lambda p, z, r: MVN(jnp.zeros(2), p("matrix") * r["w"])),
    ("pair", lambda p, z, r: MVN(jnp.zeros(2), jnp.where(jnp.eye(2), p("matrix"), 0))),
    ("pair", lambda p, z, r: MVN(jnp.zeros(2), p("matrix")[::-1, ::-1])),
    ("count", lambda p, z, r: dist.Poisson(p("odd")[z] + p("odd")[0])),
    ("count", lambda p, z, r: dist.Poisson(p("share") * 2)),
    ("binary", lambda p, z, r: dist.Bernoulli(p("share") / r["w"] / 2)),
    ("binary", lambda p, z, r: dist.Bernoulli(p("parts")[z])),
    ("code", lambda p, z, r: dist.Categorical((p("parts") + 1) / 4)),
    ("positive", lambda p, z, r: dist.Gamma(p("odd")[z] * r["w"], 1.0)),
    ("positive", lambda p, z, r: dist.Chi2(p("odd")[z])),
]
PROGRAMS = 9  # between them they hold every site above


def random_program(seed):
    """Its sites, the parameters that have their priors, and its data."""
    order, rng = np.random.default_rng(seed // PROGRAMS), np.random.default_rng(seed)
    sites = [
        table[i]
        for table in (CLOSED, NEAR_MISSES)
        for i in order.permutation(len(table))[seed % PROGRAMS :: PROGRAMS]
    ]
    priors = {name for name, spec in PARAMETERS.items() if spec[2] and rng.random() < 0.5}
    data = dict(DATA)
    for column in {column for column, _ in sites if seed % 2}:
        lost = rng.random(N) < 0.2
        data[column] = np.where(lost, np.nan, data[column].T).T
    return sites, priors, data


def as_program(sites, priors):
    def function(row):
        declared = {}

        def p(name):
            if name not in declared:
                shape, constraint, prior = PARAMETERS[name]
                prior = prior if name in priors else None
                declared[name] = genem.param(name, shape, constraint, prior=prior)
            return declared[name]

        z = genem.latent("z", dist.Categorical(p("weights")))
        for index, (column, distribution) in enumerate(sites):
            genem.observe(f"site {index}", distribution(p, z, row), row[column])

    return genem.program(function)


def log_joints(sites, params, data):
    """(rows, states), by NumPyro alone."""

    def of_one(row, whole, z):
        total = jnp.log(params["weights"][z])
        for column, distribution in sites:
            value = whole[column].astype(int) if column == "code" else whole[column]
            term = distribution(params.get, z, row).log_prob(value).sum()
            total += jnp.where(jnp.isnan(row[column]).any(), 0, term)
        return total

    rows = jax.device_put((data, DATA))
    return jax.vmap(jax.vmap(of_one, (None, None, 0)), (0, 0, None))(*rows, jnp.arange(3))


@pytest.mark.parametrize("seed", mostly_more(range(PROGRAMS), [0]))
def test_the_gradient_of_q_vanishes_after_a_closed_form(seed):
    sites, priors, data = random_program(seed)
    model, rng = as_program(sites, priors), np.random.default_rng(seed)
    methods = genem.explain(model, data).m_step
    closed = {name for name in methods if methods[name] == "closed form"}
    assert closed == methods.keys() - {"odd", "free", "matrix", "share", "parts"}
    maps = {name: biject_to(PARAMETERS[name][1]) for name in methods}
    weights = rng.uniform(0.5, 2, N)
    held = {
        name: rng.random(PARAMETERS[name][0]) < 0.3
        for name in sorted(closed)
        if seed % 3 == 0 and not PARAMETERS[name][1].event_dim
    }

    @jax.jit
    def constrained(free):
        return {name: maps[name](u) for name, u in free.items()}

    @jax.jit
    def slopes(old, new):
        responsibilities = jax.nn.softmax(log_joints(sites, old, data)) * weights[:, None]

        def q(free):
            params = new | constrained(free)
            terms = jnp.where(responsibilities > 0, log_joints(sites, params, data), 0)
            prior = sum(PARAMETERS[n][2].log_prob(params[n]).sum() for n in priors & closed)
            return jnp.sum(responsibilities * terms) + prior

        return jax.grad(q)({name: maps[name].inv(new[name]) for name in closed})

    with jax.enable_x64():
        shapes = {name: maps[name].inverse_shape(PARAMETERS[name][0]) for name in methods}
        old = jax.device_get(constrained({n: rng.normal(size=s) / 3 for n, s in shapes.items()}))
        fixed = {name: np.where(mask, old[name], np.nan) for name, mask in held.items()}
        new = genem.step(model, old, data, weights=weights, fixed=fixed)
        gradient = jax.device_get(slopes(old, new))
    for name in closed:
        mask = held.get(name, False)
        assert abs(np.where(mask, 0, gradient[name])).max() < 1e-7, name
        assert np.all(np.where(mask, new[name] == old[name], True))


@pytest.mark.parametrize("rows", [200, pytest.param(40_000, marks=pytest.mark.more)])
def test_an_update_of_a_fit_alternates_means_and_scales_to_the_end(rows):
    rng = np.random.default_rng(0)
    x, kind = rng.normal(size=rows), np.arange(rows) % 2
    y, wait = rng.normal(3 + 2 * x, 1 + 4 * kind), rng.gamma(3, 0.5, rows)

    @genem.program
    def model(row):
        line, sds = genem.param("line", 2), genem.param("sds", 2, POSITIVE)
        genem.observe("y", dist.Normal(line[0] + line[1] * row["x"], sds[row["kind"]]), row["y"])
        gamma = [genem.param(name, (), POSITIVE) for name in ("shape", "rate")]
        genem.observe("wait", dist.Gamma(*gamma), row["wait"])

    start = {"line": [0, 0], "sds": [9, 1], "shape": 1, "rate": 1}
    data = {"x": x, "y": y, "kind": kind, "wait": wait}
    found = genem.fit(model, data, init=start, accelerate=False, tol=0, max_iter=1).params
    sds = np.ones(2)
    for _ in range(50):  # weighted least squares, iterated
        line = np.polyfit(x, y, 1, w=1 / sds[kind])
        sds = np.sqrt(np.mean((y - np.polyval(line, x)).reshape(-1, 2) ** 2, 0))
    shape, _, scale = stats.gamma.fit(wait, floc=0)
    expected = {"line": line[::-1], "sds": sds, "shape": shape, "rate": 1 / scale}
    assert_params(found, expected, rtol=1e-8)
