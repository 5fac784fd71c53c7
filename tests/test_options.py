"""Gradient steps, fixed values, labels, priors and stopping rules, against direct optimisation."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
import zoo
from common import (
    ANSWERS,
    DAYS,
    DEATHS,
    DEATHS_START,
    FAITHFUL,
    WAITING,
    WAITING_START,
    assert_params,
    assert_rises,
    mixture_log_joint,
    mixture_log_likelihood,
    normal,
    troubled,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import genem
from genem import Status
from genem._core.runtime import precision
from genem._statistics.gradient import _quasi_newton
from genem.models import GaussianMixture, KnownVarianceMixture

BEST = ANSWERS["faithful_waiting"]["log_likelihood"]
SHORT = (WAITING > 67).astype(int)


def maximum(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 20_000, "adaptive": True}
    found = optimize.minimize(lambda u: -function(u), start, method="Nelder-Mead", options=options)
    return -found.fun


@pytest.mark.parametrize(
    "model", [zoo.NormalsByGradient(), zoo.NormalsPartlyByGradient()], ids=type
)
def test_a_gradient_step_lands_on_the_closed_form(model):
    closed = genem.step(zoo.Normals(), WAITING_START, WAITING)
    assert_params(genem.step(model, WAITING_START, WAITING), closed, rtol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_the_gradient_step_ignores_units(scale, shift):
    result = genem.fit(zoo.NormalsByGradient(), WAITING * scale + shift)
    assert_allclose(result.log_likelihood + 272 * np.log(scale), BEST, rtol=0, atol=1e-6)


@pytest.mark.parametrize("optimizer", [optax.adam(1.0), optax.sgd(1e6), optax.lbfgs()])
@pytest.mark.more
def test_no_optimiser_lowers_the_likelihood(optimizer):
    result = genem.fit(zoo.NormalsByGradient(), WAITING, init=WAITING_START, optimizer=optimizer)
    assert_rises(result.history)
    assert_allclose(result.log_likelihood, BEST, rtol=0, atol=1e-6)


def test_the_optimiser_is_the_one_given():
    timid = genem.step(zoo.NormalsByGradient(), WAITING_START, WAITING, optimizer=optax.sgd(1e-9))
    assert_params(timid, WAITING_START, rtol=1e-6)


class Regression:
    """No latent to speak of, columns by name, and more coefficients than have exact curvatures."""

    constraints = {"noise": dist.constraints.positive}

    def log_joint(self, params, row, z):
        return dist.Normal(row["x"] @ params["slopes"], params["noise"]).log_prob(row["y"])

    def posterior(self, params, row):
        return dist.Categorical(jnp.ones(1))


def test_many_coefficients_in_wild_units():
    design = np.c_[np.ones(200), 2000 + 10 * normal(200), normal(200, 38, seed=1)]
    y = design[:, 1:].sum(1) + normal(200, seed=2)
    slopes, (squares,), *_ = np.linalg.lstsq(design, y)
    units, start = np.logspace(-6, 6, 40), {"slopes": np.zeros(40), "noise": 1.0}
    result = genem.fit(Regression(), {"x": design * units, "y": y}, init=start, tol=1e-15)
    assert_params(result.params, {"slopes": slopes / units, "noise": (squares / 200) ** 0.5}, 1e-5)


@pytest.mark.more
def test_one_fixed_entry_of_each_kind():
    nan = np.nan
    fixed = {
        "weights": [0.3, nan],
        "means": [[2.1, nan], [nan, nan]],
        "covariances": [[[nan, nan], [nan, nan]], [[nan, 0.0], [nan, 30.0]]],
    }
    result = genem.fit(GaussianMixture(2), FAITHFUL, fixed=fixed)
    params = result.params
    assert (params["weights"][0], params["means"][0, 0]) == (0.3, 2.1)
    assert_array_equal(params["covariances"][1].ravel()[1:], [0, 0, 30])
    assert result.free_parameters == 7
    assert_rises(result.history)

    def log_likelihood(u):
        covariances = [[[u[3], u[4]], [u[4], u[5]]], np.diag([u[6], 30])]
        free = {"weights": [0.3, 0.7], "means": [[2.1, u[0]], u[1:3]], "covariances": covariances}
        return mixture_log_likelihood(free, FAITHFUL)

    best = maximum(log_likelihood, [54, 4.3, 80, 0.1, 0.4, 34, 0.2])
    assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)
    verdict = genem.stationarity(GaussianMixture(2), params, FAITHFUL, fixed=fixed)
    assert verdict.kind == "maximum"
    assert verdict.gradient["means"][0, 0] == 0


def test_free_probabilities_share_what_the_fixed_ones_leave():
    data = np.repeat([0.0, 50, 100], [20, 30, 10]) + normal(60)
    options = {"init": {"means": [0, 50, 100]}, "fixed": {"weights": [np.nan, 0.1, np.nan]}}
    result = genem.fit(KnownVarianceMixture(3), data, **options)
    assert_allclose(result.params["weights"], [0.6, 0.1, 0.3], rtol=1e-12)


@pytest.mark.more
def test_other_constraints_go_through_their_bijection():
    class Ordered(zoo.NormalsByGradient):
        constraints = zoo.Normals.constraints | {"means": dist.constraints.ordered_vector}

    result = genem.fit(Ordered(), WAITING, init=WAITING_START)
    assert_allclose(result.log_likelihood, BEST, rtol=0, atol=1e-6)
    labels = 1 - SHORT  # which asks for the wrong order, so the means meet
    tied = genem.fit(Ordered(), WAITING, init=WAITING_START, labels=labels).params
    precisions = tied["sds"][labels] ** -2
    assert_allclose(tied["means"], np.average(WAITING, weights=precisions), rtol=1e-6)
    assert genem.stationarity(Ordered(), tied, WAITING, labels=labels).kind == "boundary"
    with pytest.raises(genem.InputError, match="all of them or none"):
        genem.fit(Ordered(), WAITING, init=WAITING_START, fixed={"means": [50, np.nan]})


@pytest.mark.parametrize("model", [GaussianMixture(2), zoo.Normals()], ids=type)
def test_labels(model):
    params = genem.fit(model, WAITING, labels=SHORT).params
    assert_allclose(params["means"].ravel(), [WAITING[k == SHORT].mean() for k in (0, 1)])

    labels = np.where(np.arange(272) < 6, 1 - SHORT, -1)  # component 0 is the long waits

    def log_likelihood(u):
        params = {"weights": [u[0], 1 - u[0]], "means": u[1:3], "covariances": u[3:] ** 2}
        possible = (labels[:, None] == -1) | (labels[:, None] == [0, 1])
        return special.logsumexp(mixture_log_joint(params, WAITING), axis=1, b=possible).sum()

    result = genem.fit(model, WAITING, labels=labels)
    assert_allclose(
        result.log_likelihood, maximum(log_likelihood, [0.6, 80, 55, 6, 6]), atol=1e-6, rtol=0
    )
    assert_array_equal(result.posterior()[:6], np.eye(2)[labels[:6]])


def test_a_prior_is_maximised_with_the_likelihood_and_reported_apart():
    result = genem.fit(zoo.PoissonsWithPrior(), DEATHS, weights=DAYS // 20, init=DEATHS_START)

    def parts(u):
        likelihood = np.log(stats.poisson(u[1:]).pmf(DEATHS[:, None]) @ [u[0], 1 - u[0]])
        return DAYS // 20 @ likelihood, stats.beta(6, 6).logpdf(u[0])

    found = [result.params["weights"][0], *result.params["rates"]]
    assert_allclose([result.log_likelihood, result.log_prior], parts(np.array(found)), rtol=1e-12)
    assert_rises(result.history)
    best = maximum(lambda u: sum(parts(u)), [0.5, 1.5, 2.5])
    assert_allclose(result.history[-1], best, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("stop", "tol"), [("absolute", 1e-2), ("relative", 1e-5)])
@pytest.mark.more
def test_textbook_rules_stop_at_once_and_do_not_claim_convergence(stop, tol):
    options = {"init": WAITING_START, "accelerate": False, "stop": stop}
    result = troubled("tol is too loose", zoo.Normals(), WAITING, tol=tol, **options)
    changes = np.diff(result.history) / (abs(result.history[1:]) if stop == "relative" else 1)
    assert changes[-1] < tol < changes[:-1].min()
    assert result.status == Status.NOT_STATIONARY
    assert genem.fit(zoo.Normals(), WAITING, **options).converged


@pytest.mark.parametrize("accelerate", [False, True])
def test_tol_zero_runs_every_update(accelerate):
    result = genem.fit(zoo.Normals(), WAITING, tol=0, max_iter=600, accelerate=accelerate)
    assert (result.iterations, len(result.history)) == (600, 601)


def test_a_partition_needs_no_init_method():
    class Bare(zoo.Normals):
        init = None

    start = genem.fit(Bare(), WAITING, init=SHORT, max_iter=0, tol=0).params
    assert_allclose(start["sds"], [WAITING[k == SHORT].std() for k in (0, 1)])


def test_init_may_use_numpy_and_m_step_may_nest_expect():
    class Freehand(zoo.Normals):
        def init(self, key, data):
            return WAITING_START | {"means": np.quantile(data, [0.2, 0.8])}

        def m_step(self, params, expect):
            counts = jax.lax.map(lambda k: expect(lambda x, z: z == k), jnp.arange(2))
            return super().m_step(params, expect) | {"weights": counts / counts.sum()}

    assert_allclose(genem.fit(Freehand(), WAITING).log_likelihood, BEST, rtol=0, atol=1e-6)


def test_an_overridden_method_is_not_bypassed_by_the_inherited_kernel():
    class EqualWeights(KnownVarianceMixture):
        def m_step(self, params, expect):
            return super().m_step(params, expect) | {"weights": jnp.full(2, 0.5)}

    start = {"weights": [0.3, 0.7], "means": [50, 70]}
    assert_array_equal(genem.step(EqualWeights(2), start, WAITING)["weights"], 0.5)


def test_a_kernel_without_the_models_own_m_step_allows_for_fixed_values():
    included = genem.models.GaussianMixture(2).bind(WAITING[:, None])
    members = "log_joint", "posterior", "block_kernel", "constraints", "init"
    model = SimpleNamespace(**{name: getattr(included, name) for name in members})
    result = genem.fit(model, WAITING[:, None], fixed={"means": [[50.0], [85.0]]}, restarts=1)
    p = result.params
    joint = p["weights"] * stats.norm([50, 85], p["covariances"].ravel() ** 0.5).pdf(
        WAITING[:, None]
    )
    shares = joint / joint.sum(1, keepdims=True)
    about_them = (shares * (WAITING[:, None] - [50, 85]) ** 2).sum(0) / shares.sum(0)
    assert_allclose(p["covariances"].ravel(), about_them, rtol=1e-5)


@pytest.mark.more
def test_a_curved_constraint_does_not_stop_acceleration():
    @genem.program
    def model(x):
        factor = genem.param("factor", (3, 3), dist.constraints.corr_cholesky)
        z = genem.latent("z", dist.MultivariateNormal(np.zeros(3), scale_tril=factor))
        genem.observe("x", dist.Normal(z, 2), x)

    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.5 + 4.5 * np.eye(3), 2000)
    fast, plain = (genem.fit(model, x, restarts=1, accelerate=on) for on in (True, False))
    assert fast.converged
    assert 5 * fast.iterations < plain.iterations
    assert_allclose(fast.log_likelihood, plain.log_likelihood, 0, 1e-6)


def test_bfgs_follows_the_textbook_and_skips_a_step_without_curvature():
    roots = normal(4, 4)
    positions = normal(5, 4, seed=1)
    gradients = positions @ (roots @ roots.T)
    gradients[3] = gradients[2] - (positions[3] - positions[2])
    with precision("float64"):
        bfgs, inverse = _quasi_newton(4), np.eye(4)
        memory = bfgs.init(positions[0])
        for turn, (position, gradient) in enumerate(zip(positions, gradients, strict=True)):
            s, y = position - positions[turn - 1], gradient - gradients[turn - 1]
            if turn and s @ y > 0:
                left = np.eye(4) - np.outer(s, y) / (s @ y)
                inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
            direction, memory = bfgs.update(gradient, memory, position)
            assert_allclose(direction, -inverse @ gradient, rtol=1e-9)


@pytest.mark.parametrize("size", [128, pytest.param(129, marks=pytest.mark.more)])
@pytest.mark.parametrize("accelerate", [True, pytest.param(False, marks=pytest.mark.more)])
def test_the_gradient_step_on_either_side_of_its_limit_on_matrices(size, accelerate):
    @genem.program
    def model(row):
        logit = row["x"] @ genem.param("slopes", size)
        genem.observe("y", dist.Bernoulli(logits=logit), row["y"])

    x, slopes = normal(900, size) + normal(900, 1, seed=1), np.zeros(size)
    y = 1 * (x[:, 0] + 2 * normal(900, seed=2) > 0)
    for _ in range(20):  # Newton's method
        p = special.expit(x @ slopes)
        slopes += np.linalg.solve(x.T * (p * (1 - p)) @ x, x.T @ (y - p))
    result = genem.fit(model, {"x": x, "y": y}, accelerate=accelerate)
    assert result.converged
    assert_allclose(result.params["slopes"], slopes, atol=1e-5)
