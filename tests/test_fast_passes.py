"""Each fast pass, held against the row-wise `log_joint` and against NumPyro's own densities."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import ANSWERS, WAITING, WAITING_START, RowWise, assert_params, mostly_more, normal
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to, constraints
from scipy import special, stats

import genem
from genem import latent, markov, observe, param
from genem.models import FactorAnalysis, GaussianMixture

POSITIVE, UNIT, SIMPLEX = constraints.positive, constraints.unit_interval, constraints.simplex
N = 1500  # past the size at which the raw moments are used
rng = np.random.default_rng(0)

# A column, and its distribution from p(name, shape, constraint), which is indexed by the state.
SITES = [
    (rng.integers(2, size=(N, 5)), lambda p: dist.Bernoulli(p("chance", (5,), UNIT))),
    (rng.integers(2, size=N), lambda p: dist.Bernoulli(logits=p("logit"))),
    (rng.integers(4, size=(N, 3)), lambda p: dist.Categorical(p("table", (3, 4), SIMPLEX))),
    (rng.integers(3, size=N), lambda p: dist.Categorical(logits=jnp.append(0, p("odds", (2,))))),
    (rng.integers(3, size=N), lambda p: dist.OrderedLogistic(p("level"), jnp.array([0.0, 1.0]))),
    (rng.integers(8, size=(N, 2)), lambda p: dist.Binomial(7, p("success", (), UNIT))),
    (rng.integers(8, size=N), lambda p: dist.Binomial(9, logits=p("push"))),
    (rng.integers(8, size=N), lambda p: dist.Geometric(p("stop", (), UNIT))),
    (rng.poisson(3, (N, 4)), lambda p: dist.Poisson(2 * p("rate", (4,), POSITIVE))),
    (rng.poisson(1e5, N), lambda p: dist.Poisson(1e5 + 100 * p("excess"))),
    (rng.multinomial(6, [0.2, 0.8], N), lambda p: dist.Multinomial(6, p("mix", (2,), SIMPLEX))),
    (rng.gamma(2, size=N) * 1e-6, lambda p: dist.Exponential(1e6 * p("hazard", (), POSITIVE))),
    (rng.gamma(2, size=(N, 2)), lambda p: dist.Gamma(p("a", (), POSITIVE), p("b", (2,), POSITIVE))),
    (rng.beta(2, 3, N), lambda p: dist.Beta(p("c", (), POSITIVE), 2.0)),
    (rng.dirichlet([2, 3], N), lambda p: dist.Dirichlet(p("alphas", (2,), POSITIVE))),
    (rng.normal(size=(N, 3)), lambda p: dist.Normal(p("mean", (3,)), p("sd", (), POSITIVE))),
    (1e6 + rng.normal(size=N), lambda p: dist.Normal(1e6 + p("near"), p("far", (), POSITIVE))),
    (1e-7 * rng.normal(size=N), lambda p: dist.Normal(1e-7 * p("tiny"), 1e-7)),
    (rng.gamma(2, size=N), lambda p: dist.LogNormal(p("centre"), p("width", (), POSITIVE))),
]
PROGRAMS = 4  # between them they hold every site above


def random_params(model, data, seed):
    rng, found = np.random.default_rng(seed), {}
    with jax.enable_x64():
        bound = model.bind(data)
        for name, shape in bound.shapes.items():
            bijection = biject_to(bound.constraints[name])
            found[name] = np.asarray(bijection(rng.normal(size=bijection.inverse_shape(shape)) / 3))
    return found


@pytest.mark.parametrize("seed", mostly_more(range(2 * PROGRAMS), [0]))
def test_matrix_products_equal_the_densities(seed, monkeypatch):
    """The second half of the programs have missing cells, and every fourth a covariate."""
    # With counts of 1e5 the last bit of a logarithm shows, so both sides must use XLA's.
    monkeypatch.setattr(genem._core.uncompiled.cost, "_WORK_PER_EQUATION", 0)
    rng, covariate = np.random.default_rng(seed), seed % 4 == 3
    sites = [SITES[i] for i in np.random.default_rng(seed // PROGRAMS).permutation(len(SITES))]
    sites = {f"y{i}": site for i, site in enumerate(sites[seed % PROGRAMS :: PROGRAMS])}
    whole = {name: column for name, (column, _) in sites.items()} | {"x": rng.normal(size=N)}
    lost = {name: rng.random(N) < 0.2 * (seed >= PROGRAMS and name != "x") for name in whole}
    data = {n: np.where(lost[n], np.nan, c.T).T if lost[n].any() else c for n, c in whole.items()}

    def prior(weights, x):
        return dist.Categorical(logits=jnp.log(weights) + (x * np.arange(3) if covariate else 0))

    @genem.program
    def model(row):
        z = latent("z", prior(param("weights", (3,), SIMPLEX), row["x"]))
        for name, (_, family) in sites.items():
            p = lambda name, shape=(), *more: param(name, (3, *shape), *more)[z]  # noqa: E731
            observe(name, family(p), row[name])

    def log_joints(params):
        def of_one(row, lost, z):
            terms = (
                jnp.where(lost[n], 0, f(lambda n, *_: params[n][z]).log_prob(row[n]).sum())
                for n, (_, f) in sites.items()
            )
            return prior(params["weights"], row["x"]).log_prob(z) + sum(terms)

        each = jax.vmap(jax.vmap(of_one, (None, None, 0)), (0, 0, None))
        return each(jax.device_put(whole), lost, jnp.arange(3))

    explanation = genem.explain(model, data)
    assert explanation.data_pass == ("row-wise" if covariate else "matrix products")
    assert not covariate or "'z' depends on data['x']" in explanation.data_pass_reason
    old, weights = random_params(model, data, seed), rng.uniform(0.5, 2, N)
    new = genem.step(model, old, data, weights=weights)
    with jax.enable_x64():
        maps = {name: biject_to(c) for name, c in model.bind(data).constraints.items()}
        terms = jax.jit(log_joints)(old)
        mass = jax.nn.softmax(terms) * weights[:, None]

        def q(free):
            return jnp.vdot(mass, log_joints({name: maps[name](u) for name, u in free.items()}))

        gradient = jax.jit(jax.grad(q))({name: maps[name].inv(v) for name, v in new.items()})
    expected = weights @ special.logsumexp(np.asarray(terms), 1)
    assert_allclose(genem.log_likelihood(model, old, data, weights=weights), expected, rtol=1e-11)
    for name, method in explanation.m_step.items():
        assert abs(np.asarray(gradient[name])).max() < (1e-6 if method == "closed form" else 1e-3)


@genem.program
def analysers(x):
    z = latent("z", dist.Categorical(param("weights", (2,), SIMPLEX)))
    u = latent("u", dist.Normal(param("shift", (2,))[z], jnp.array([1.0, 3.0])))
    mean = 1e4 + param("mean", (2, 5))[z] + param("loadings", (2, 5, 2))[z] @ u
    observe("x", dist.Normal(mean, param("sd", (5,), POSITIVE)), x)


@genem.program
def two_blocks(row):
    """Two covariance matrices and a count, in one state."""
    z = latent("z", dist.Categorical(param("weights", (2,), SIMPLEX)))
    for name in "a", "b":
        covariance = param(f"{name} covariance", (2, 2, 2), constraints.positive_definite)[z]
        observe(
            name, dist.MultivariateNormal(param(f"{name} mean", (2, 2))[z], covariance), row[name]
        )
    observe("count", dist.Poisson(param("rate", (2,), POSITIVE)[z]), row["count"])


@genem.program
def many_states(x):
    z = markov("z", param("initial", 12, SIMPLEX), param("transitions", (12, 12), SIMPLEX))
    observe("x", dist.Categorical(param("table", (12, 5), SIMPLEX)[z]), x)


ITEMS = normal(N, 2) @ normal(2, 5, seed=1) + normal(N, 5, seed=2)
BLOCKS = {"a": ITEMS[:, :2], "b": ITEMS[:, 2:4], "count": rng.poisson(2, N)}


@pytest.mark.parametrize(
    ("model", "data", "kind"),
    [
        (analysers, 1e4 + ITEMS, "Gram matrices"),
        (two_blocks, BLOCKS, "matrix products"),
        (many_states, rng.integers(5, size=N), "matrix products"),
    ],
)
@pytest.mark.more
def test_a_kernel_equals_the_row_wise_pass(model, data, kind):
    assert genem.explain(model, data).data_pass == kind
    params = random_params(model, data, 0)
    fast, plain = (genem.log_likelihood(m, params, data) for m in (model, RowWise(model)))
    assert_allclose(fast, plain, rtol=1e-11)
    fast, plain = (genem.step(m, params, data) for m in (model, RowWise(model)))
    assert_params(fast, plain, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("model", [FactorAnalysis(2), GaussianMixture(2, "diag")])
@pytest.mark.more
def test_the_kernels_of_included_models_allow_for_gaps(model):
    data = np.where(rng.random(ITEMS.shape) < 0.2, np.nan, 1e3 + ITEMS * [1, 1, 1e-3, 1, 1e3])
    assert genem.check(model, data).problems == []


def item_response(slope=None):
    @genem.program
    def model(answers):
        slopes = param("slopes", answers.shape, init=1.0) if slope is None else jnp.array(slope)
        logits = slopes * latent("ability", dist.Normal(0, 1)) + param("ease", answers.shape)
        observe("answers", dist.Bernoulli(logits=logits), answers)

    return model


@pytest.mark.parametrize("slope", mostly_more([None, 8.0, (12.0, *[1.0] * 29)], [None]))
def test_shared_nodes_give_the_integral(slope):
    """Steep items make the posteriors too narrow for the first grid, or far from normal."""
    abilities, ease = np.linspace(-1, 1, 250)[:, None], np.linspace(-1.2, 1.2, 30 if slope else 12)
    logits = np.array(slope or 2.5) * (abilities + ease)
    answers = 1 * (np.random.default_rng(1).logistic(size=logits.shape) < logits)
    model = item_response(slope)
    assert genem.explain(model, answers).data_pass == "shared nodes"
    result = genem.fit(model, answers, restarts=1)
    assert result.converged
    grid = np.linspace(-9, 9, 4001)
    logits = np.outer(grid, result.params.get("slopes", slope)) + result.params["ease"]
    terms = answers @ special.log_expit(logits).T + (1 - answers) @ special.log_expit(-logits).T
    expected = special.logsumexp(terms + stats.norm.logpdf(grid), 1, b=grid[1] - grid[0]).sum()
    assert_allclose(result.log_likelihood, expected, rtol=0, atol=1e-6)


class Inexact(zoo.Normals):
    def posterior(self, params, x):
        return dist.Categorical(logits=-abs(x - params["means"]))


@pytest.mark.more
@pytest.mark.parametrize("cheaper", [Inexact(), [Inexact(), Inexact()]], ids=["one", "list"])
def test_an_inexact_model_that_is_tried_first_gives_way(cheaper):
    model = zoo.Normals()
    model.tried_first = cheaper
    result = genem.fit(model, WAITING, init=WAITING_START)
    assert result.converged
    assert_allclose(result.log_likelihood, ANSWERS["faithful_waiting"]["log_likelihood"], atol=1e-6)


@pytest.mark.parametrize("in_trials", [False, True])
@pytest.mark.more
def test_a_code_past_the_end_of_a_table_is_refused(in_trials):
    @genem.program
    def model(code):
        z = latent("z", dist.Categorical(param("weights", 2, dist.constraints.simplex)))
        chance = param("chances", 2, dist.constraints.unit_interval)[z]
        count = jnp.array([3, 5, 9])[code]
        observe("y", dist.Binomial(count if in_trials else 9, chance), code if in_trials else count)

    with pytest.raises(genem.InputError, match=r"row 3: 3 .*past the end"):
        genem.fit(model, np.array([0, 1, 2, 3, 1, 2]))
