"""`stationarity` at points of each kind, and `check` on planted mistakes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import DAYS, DEATHS, WAITING, WAITING_START, normal, troubled
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression

import genem
from genem.models import FourCandidates, KnownVarianceMixture


def test_the_gradient_is_that_of_the_marginal_within_the_constraints():
    def total(weight, mean, sd):
        return np.log(
            stats.norm([mean, 70], [sd, 10]).pdf(WAITING[:, None]) @ [weight, 1 - weight]
        ).sum()

    at = np.array([0.5, 50, 10])
    slopes = [(total(*at + h) - total(*at - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    gradient = genem.stationarity(zoo.Normals(), WAITING_START, WAITING).gradient
    assert_allclose(gradient["weights"], [slopes[0] / 2, -slopes[0] / 2], rtol=1e-6)
    assert_allclose([gradient["means"][0], gradient["sds"][0]], slopes[1:], rtol=1e-6)


@pytest.mark.parametrize(
    ("counts", "theta"), [([0, 9, 9, 0], 0), ([9, 9, 9, 0], 0), ([9, 0, 0, 9], 1)]
)
def test_an_optimum_on_a_bound(counts, theta):
    result = genem.fit(FourCandidates(), counts)
    assert result.converged
    assert_allclose(result.params["theta"], theta, atol=1e-10)
    verdict = genem.stationarity(FourCandidates(), result.params, counts)
    assert (verdict.kind, verdict.gradient["theta"]) == ("boundary", 0)


@pytest.mark.parametrize("tiny", [1e-54, 1e-300])
@pytest.mark.more
def test_a_parameter_next_to_its_bound_does_not_stall_the_others(tiny):
    """A logistic regression with a floor, which is best at 0."""

    @genem.program
    def floored(row):
        floor = genem.param("floor", (), constraints.unit_interval)
        chance = jax.nn.sigmoid(genem.param("ease") + genem.param("slopes", 3) @ row["x"])
        genem.observe("y", dist.Bernoulli(floor + (1 - floor) * chance), row["y"])

    x = normal(500, 3) + 1
    y = 1 * (x.sum(1) + np.random.default_rng(1).uniform(-3, 3, 500) > 3)
    peer = LogisticRegression(C=np.inf, tol=1e-10).fit(x, y)
    init = {"floor": tiny, "ease": 0.1, "slopes": [0.1, 0.2, 0.3]}
    result = genem.fit(floored, {"x": x, "y": y}, init=init)
    assert result.converged
    assert_allclose(result.params["slopes"], peer.coef_[0], rtol=1e-5)


def test_a_bound_that_the_gradient_points_away_from_is_no_optimum():
    counts = [100, 9, 9, 0]
    assert genem.stationarity(FourCandidates(), {"theta": 0}, counts).kind == "not stationary"
    model, start = KnownVarianceMixture(2, 6.0), {"weights": [1, 1e-40], "means": [71, 55]}
    assert (
        genem.stationarity(model, start | {"means": [WAITING.mean(), 55]}, WAITING).kind
        == "not stationary"
    )


def test_a_tiny_weight_is_given_time_to_grow():
    start = {"weights": [1, 1e-25], "means": [WAITING.mean(), 55]}
    result = genem.fit(KnownVarianceMixture(2, 12.0), WAITING, init=start, accelerate=False)
    assert result.params["weights"].min() > 0.1


class Logistic(zoo.Enumerated):
    states = 1

    def log_joint(self, params, row, z):
        return dist.Bernoulli(logits=params["a"] + params["b"] * row["x"]).log_prob(row["y"])


def test_a_narrow_ridge_is_followed_to_its_top_and_a_point_on_it_is_not_stationary():
    x = normal(200)
    y = (x + normal(200, seed=1) > 0).astype(float)
    a, b = optimize.fsolve(lambda c: [x**0, x] @ (y - special.expit(c[0] + c[1] * x)), [0, 1])
    far = {"x": x + 1e6, "y": y}
    result = genem.fit(Logistic(), far, init={"a": 0, "b": 0})
    assert_allclose(result.params["b"], b, rtol=1e-5)
    level = optimize.brentq(lambda a: np.sum(y - special.expit(a + 0.9 * b * x)), a - 1, a + 1)
    on_ridge = {"a": level - 0.9e6 * b, "b": 0.9 * b}
    assert genem.stationarity(Logistic(), on_ridge, far).kind == "not stationary"


def test_the_gradient_at_a_logit_of_exactly_zero():
    data = {"x": normal(200), "y": (normal(200, seed=1) > 0).astype(float)}
    gradient = genem.stationarity(Logistic(), {"a": 0, "b": 0}, data).gradient
    assert_allclose(gradient["b"], data["x"] @ (data["y"] - 0.5))


def test_separable_classes_have_no_maximum():
    data = {"x": normal(200), "y": (normal(200) > 0).astype(float)}
    assert genem.stationarity(Logistic(), {"a": 0, "b": 6000}, data).kind == "flat"


@pytest.mark.more
def test_the_variance_of_a_latent_near_zero():
    def near_zero(groups):
        return {"mean": groups.mean(), "between": 1e-10, "within": groups.var()}

    model, noise = zoo.RandomIntercept(), normal(60, 4)
    alike, unlike = noise - noise.mean(1, keepdims=True) / 2, noise + 2 * normal(60, 1, seed=1)
    assert genem.stationarity(model, near_zero(alike), alike).kind == "boundary"
    assert genem.stationarity(model, near_zero(unlike), unlike).kind == "not stationary"
    troubled("'between'", model, unlike, init=near_zero(unlike), accelerate=False)


@pytest.mark.more
def test_a_parameter_without_effect_is_flat_and_named():
    class Spare(zoo.Normals):
        def init(self, key, data):
            return WAITING_START | {"spare": 1.0}

    with pytest.warns(genem.FitWarning, match="does not depend on spare"):
        result = genem.fit(Spare(), WAITING)
    assert genem.stationarity(Spare(), result.params, WAITING).kind == "flat"


class ForgetsTheWeights(zoo.Normals):
    def posterior(self, params, x):
        return dist.Categorical(logits=dist.Normal(params["means"], params["sds"]).log_prob(x))


class VarianceForScale(zoo.RandomIntercept):
    def posterior(self, params, x):
        right = super().posterior(params, x)
        return dist.Normal(right.loc, right.variance)


class DropsTheCorrelation(zoo.Factors):
    def posterior(self, params, x):
        right = super().posterior(params, x)
        return dist.Normal(right.loc, jnp.diag(right.precision_matrix) ** -0.5)


class WrongKernel(KnownVarianceMixture):
    def block_kernel(self, params):
        return KnownVarianceMixture(2, 7.0).block_kernel(params)


def scaling(name, factor, returned_as=None):
    return zoo.Mistaken(lambda old, new: {returned_as or name: factor * new[name]})


@pytest.mark.parametrize(
    ("model", "data", "method", "named", "spared"),
    [
        (ForgetsTheWeights(), WAITING, "posterior", "weights", "means"),
        (VarianceForScale(), normal(60, 4), "posterior", "within", "'mean'"),
        (DropsTheCorrelation(), normal(60, 4), "posterior", "loadings", "m_step"),
        (scaling("sds", (272 / 271) ** 0.5), WAITING, "m_step leaves a gradient", "sds", "means"),
        (scaling("sds", 10), WAITING, "m_step lowers", "sds", "weights"),
        (scaling("weights", 2), WAITING, "m_step returns", "weights", "sds"),
        (scaling("sds", 1, "sd"), WAITING, "m_step names", "sd", "posterior"),
        (zoo.PoissonsWithPrior(), DEATHS, "m_step leaves a gradient", "weights", "rates"),
        (WrongKernel(2, 6.0), WAITING, "block_kernel", "means", "m_step"),
    ],
)
@pytest.mark.more
def test_check_names_the_method_and_the_parameter(model, data, method, named, spared):
    report = genem.check(model, data)
    assert not report.ok
    assert any(text.startswith(method) and named in text for text in report.problems), report
    assert spared not in str(report)


@pytest.mark.parametrize(
    ("model", "data", "weights"),
    [
        pytest.param(zoo.Poissons(), DEATHS, DAYS, marks=pytest.mark.more),
        pytest.param(zoo.NormalsPartlyByGradient(), WAITING + 1e6, None, marks=pytest.mark.more),
        pytest.param(zoo.StudentT(), WAITING, None, marks=pytest.mark.more),
        pytest.param(zoo.Factors(), normal(60, 4), None, marks=pytest.mark.more),
        (FourCandidates(), [125, 18, 20, 34], None),
    ],
)
def test_check_passes_a_correct_model(model, data, weights):
    assert genem.check(model, data, weights=weights).problems == []


def test_a_wrong_posterior_does_not_pass_for_a_fit_or_a_likelihood():
    result = troubled("posterior disagrees", ForgetsTheWeights(), WAITING)
    assert result.status == genem.Status.INEXACT_POSTERIOR
    with pytest.warns(genem.FitWarning, match="unreliable"):
        genem.log_likelihood(
            VarianceForScale(), {"mean": 0, "between": 1, "within": 1}, normal(60, 4)
        )
