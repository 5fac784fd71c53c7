"""Standard errors, the rate of convergence, the summary, and derivatives of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import ANSWERS, DAYS, DEATHS, DEATHS_START, WAITING, WAITING_START, normal
from numpy.testing import assert_allclose
from scipy import special

import genem
from genem.models import FourCandidates, GaussianMixture, KMeans, KnownVarianceMixture


@pytest.mark.more
def test_the_four_candidates():
    found = genem.fit(FourCandidates(), [125, 18, 20, 34]).uncertainty()
    assert_allclose(found.standard_errors["theta"], 0.0514673, rtol=1e-6)
    assert_allclose(found.convergence_rate, 0.1328, atol=5e-5)
    theta = (15 + 53809**0.5) / 394
    reach = 1.959964 * 0.0514673 / (theta * (1 - theta))
    expected = special.expit(special.logit(theta) + np.array([-reach, reach]))
    assert_allclose(found.intervals()["theta"], expected, rtol=1e-6)


def test_faithful_waiting():
    found = genem.fit(GaussianMixture(2), WAITING, init={"means": [50, 80]}).uncertainty()
    errors, sds = found.standard_errors, found.params["covariances"].ravel() ** 0.5
    ours = [
        errors["weights"][0],
        *errors["means"].ravel(),
        *errors["covariances"].ravel() / (2 * sds),
    ]
    assert_allclose(ours, ANSWERS["faithful_waiting"]["se"], rtol=1e-3)
    assert found.names[-2:] == ["weights[0]", "weights[1]"]
    assert_allclose(found.covariance[-2:, -2:] / ours[0] ** 2, [[1, -1], [-1, 1]])


@pytest.mark.more
def test_deaths_in_few_updates_and_with_intervals_inside_the_bounds():
    result = genem.fit(zoo.Poissons(), DEATHS, weights=DAYS, init=DEATHS_START)
    errors, (low, high) = result.standard_errors(), result.uncertainty().intervals(0.999)["weights"]
    assert result.iterations <= 60
    with pytest.raises(genem.InputError, match="had weights too"):
        result.standard_errors(DEATHS)
    assert_allclose([errors["weights"][0], *errors["rates"]], ANSWERS["deaths"]["se"], rtol=1e-3)
    assert (low > 0).all()
    assert (high < 1).all()


@genem.program
def regression(row):
    """Its two intercepts cannot be told apart, and no row has the third code."""
    mean = genem.param("a") + genem.param("<b>") + genem.param("slopes", 2) @ row["x"]
    genem.observe(
        "y", dist.Normal(mean, genem.param("sd", (), dist.constraints.positive)), row["y"]
    )
    genem.observe(
        "code", dist.Categorical(genem.param("p", 3, dist.constraints.simplex)), row["code"]
    )


@pytest.mark.more
def test_fixed_flat_and_bounded_entries_leave_the_rest_usable():
    x, code = normal(100, 2), 1 * (np.arange(100) % 4 == 0)
    y = x @ [1, 2] + normal(100, seed=1) * abs(x[:, 0])
    result = genem.fit(regression, {"x": x, "y": y, "code": code}, fixed={"slopes": [np.nan, 2]})
    with pytest.warns(genem.FitWarning, match=r"<b>, a \(not identified\); p\[2\] \(on the bound"):
        errors = result.standard_errors()
    design = np.c_[np.ones(100), x[:, 0]]
    bread = np.linalg.inv(design.T @ design)
    residuals = (np.eye(100) - design @ bread @ design.T) @ (y - 2 * x[:, 1])
    assert_allclose(errors["slopes"], [residuals.std() * bread[1, 1] ** 0.5, 0], rtol=1e-6)
    assert_allclose(errors["p"], [(0.75 * 0.25 / 100) ** 0.5] * 2 + [np.nan], rtol=1e-6)
    white = bread @ (design.T * residuals**2) @ design @ bread
    robust = result.uncertainty(sandwich=True).standard_errors
    assert_allclose(robust["slopes"], [white[1, 1] ** 0.5, 0], rtol=1e-6)

    summary = result.summary()
    lines = {line.split()[0]: line for line in summary.splitlines() if line}
    assert lines["slopes[1]"].split() == ["slopes[1]", "2", "fixed"]
    assert lines["p[1]"].split() == ["p[1]", "0.2500", "0.0433", "0.1749", "0.3439"]
    assert f"BIC {result.bic:.2f}" in summary
    assert "Stationarity: boundary" in summary
    assert "&lt;b&gt;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()


def test_a_summary_keeps_the_declared_order_and_stays_short():
    @genem.program
    def model(x):
        spread = genem.param("spread", (2, 2), dist.constraints.positive_definite)
        genem.observe("pair", dist.MultivariateNormal(0, spread), x[:2])
        genem.observe("rest", dist.Normal(genem.param("means", 120), 1), x[2:])

    x = normal(16, 122)
    summary = genem.fit(model, x).summary()
    shown = [line.split("  ")[0] for line in summary.split("\n\n")[1].splitlines()[1:]]
    assert shown[:4] == ["spread[0, 0]", "spread[0, 1]", "spread[1, 1]", "means[0]"]
    assert shown[10:] == ["means[7]", "and 112 more"]
    frame = summary.to_frame("polars")
    assert_allclose(frame["estimate"][3:], x[:, 2:].mean(0))
    assert_allclose(frame["std_error"][3:], 0.25)


def test_a_structure_counts_only_its_free_directions():
    data = normal(200, 3) * 2
    errors = genem.fit(GaussianMixture(1, "EII"), data).standard_errors()
    assert_allclose(errors["covariances"], data.var(0).mean() * (2 / 600) ** 0.5, rtol=1e-6)


def test_there_are_no_errors_short_of_a_maximum_or_for_hard_em():
    early = genem.fit(zoo.Poissons(), DEATHS, weights=DAYS, init=DEATHS_START, max_iter=1, tol=0)
    with pytest.warns(genem.FitWarning, match="not at a maximum"):
        assert np.isnan(early.standard_errors()["rates"]).all()
    with pytest.raises(genem.InputError, match="bootstrap"):
        genem.fit(KMeans(2), WAITING).standard_errors()


def as_program(sigma):
    @genem.program
    def model(x):
        z = genem.latent("z", dist.Categorical(genem.param("weights", 2, dist.constraints.simplex)))
        means = genem.param("means", 2, prior=dist.Normal(60, 5 * sigma))
        genem.observe("x", dist.Normal(means[z], sigma), x)

    return model


@pytest.mark.parametrize(
    ("make", "jacobian"),
    [(lambda sigma: KnownVarianceMixture(2, sigma), jax.jacrev), (as_program, jax.jacfwd)],
)
@pytest.mark.more
def test_derivatives_by_data_weights_fixed_values_and_the_models_own_numbers(make, jacobian):
    def outputs(shift):
        data, weights = WAITING + shift[0] * normal(272), 1 + shift[1] * (WAITING > 70)
        start, fixed = (
            {"weights": [0.5, 0.5], "means": [50, 80]},
            {"means": [jnp.nan, 80 + shift[2]]},
        )
        result = genem.fit(
            make(7 + shift[3]), data, weights=weights, fixed=fixed, init=start, max_iter=200
        )
        return jnp.r_[result.params["weights"], result.params["means"].ravel(), result.bic]

    with jax.enable_x64():
        found, at = jax.jit(jacobian(outputs))(np.zeros(4)), jax.jit(outputs)
        differences = [(at(h) - at(-h)) / 2e-3 for h in 1e-3 * np.eye(4)]
    assert_allclose(found, np.transpose(differences), rtol=1e-4, atol=1e-6)


@pytest.mark.more
def test_the_derivative_of_a_fit_that_did_not_converge_is_nan_and_a_second_is_refused():
    def mean(data):
        return genem.fit(zoo.Normals(), data, init=WAITING_START, max_iter=1).params["means"][0]

    assert np.isnan(jax.grad(mean)(WAITING)).all()
    with pytest.raises(NotImplementedError, match="derivative of genem"):
        jax.eval_shape(jax.hessian(mean), WAITING)


def errors_from(log_densities, params):
    """Plain and sandwich errors, from each row's log-density at a vector of parameters."""
    with jax.enable_x64():
        bread = np.linalg.inv(-jax.hessian(lambda at: log_densities(at).sum())(params))
        scores = np.asarray(jax.jacfwd(log_densities)(params))
    return np.sqrt([np.diag(bread), np.diag(bread @ scores.T @ scores @ bread)])


def errors_of(result):
    found = (result.uncertainty(sandwich=sandwich).covariance for sandwich in (False, True))
    return np.sqrt([np.diag(covariance) for covariance in found])


@pytest.mark.more
def test_errors_of_items_whose_rows_repeat_and_share_their_nodes():
    @genem.program
    def model(answers):
        ability = genem.latent("ability", dist.Normal(0, 1))
        logits = genem.param("a", 5) * ability + genem.param("b", 5)
        genem.observe("answers", dist.Bernoulli(logits=logits), answers)

    noise = np.random.default_rng(0).logistic(size=(1500, 5))
    x = 1 * (noise < normal(1500, 1, seed=1) * np.linspace(0.7, 1.6, 5) + np.linspace(-1, 1, 5))
    nodes, mass = np.polynomial.hermite_e.hermegauss(80)

    def log_densities(at):
        logits = (2 * x[:, None] - 1) * (nodes[:, None] * at[:5] + at[5:])
        return jnp.log(jax.nn.sigmoid(logits).prod(-1) @ mass)

    result = genem.fit(model, x)
    assert genem.explain(model, x).data_pass == "shared nodes"
    expected = errors_from(log_densities, np.r_[result.params["a"], result.params["b"]])
    assert_allclose(errors_of(result), expected, 1e-5)


def test_errors_of_a_chain_whose_states_overlap_and_whose_cells_may_be_missing():
    @genem.program
    def model(x):
        stay = genem.param("stay", 2, dist.constraints.unit_interval)
        z = genem.markov("z", np.full(2, 0.5), jnp.where(np.eye(2), stay, 1 - stay).T)
        sd = genem.param("sd", 2, dist.constraints.positive)[z]
        genem.observe("x", dist.Normal(genem.param("mean", 2)[z], sd), x)

    x = 100 + normal(1200) + np.repeat([0, 1.5] * 40, 15)
    x[::7] = np.nan

    def log_densities(at):
        mean, sd, stay = at.reshape(3, 2)
        emissions = jax.scipy.stats.norm.pdf(np.nan_to_num(x, nan=100)[:, None], mean, sd)

        def forward(predicted, emission):
            joint = predicted * emission
            filtered = joint / joint.sum()
            return filtered * stay + (filtered * (1 - stay))[::-1], jnp.log(joint.sum())

        emissions = jnp.where(np.isnan(x)[:, None], 1, emissions)
        return jax.lax.scan(forward, jnp.full(2, 0.5), emissions)[1]

    start = {"mean": [100, 101], "sd": [1, 1], "stay": [0.9, 0.9]}
    result = genem.fit(model, x, init=start)
    assert genem.explain(model, x).data_pass == "matrix products"
    expected = errors_from(log_densities, np.concatenate([result.params[name] for name in start]))
    assert_allclose(np.sqrt(np.diag(result.uncertainty().covariance)), expected[0], 1e-6)


@pytest.mark.more
def test_the_sandwich_reads_the_rows_and_not_only_their_moments():
    @genem.program
    def model(row):
        mean = genem.param("a", 3) * genem.latent("factor", dist.Normal(0, 1)) + genem.param("b", 3)
        genem.observe("x", dist.Normal(mean, genem.param("c", 3, dist.constraints.positive)), row)

    x = normal(1200, 1) * [1, 1.5, 2] + np.random.default_rng(1).laplace(size=(1200, 3))

    def log_densities(at):
        covariance = jnp.outer(at[:3], at[:3]) + jnp.diag(at[6:] ** 2)
        return jax.scipy.stats.multivariate_normal.logpdf(x, at[3:6], covariance)

    result = genem.fit(model, x)
    expected = errors_from(log_densities, np.concatenate([result.params[n] for n in "abc"]))
    assert_allclose(errors_of(result), expected, 1e-6)


@pytest.mark.parametrize("recursive", [False, pytest.param(True, marks=pytest.mark.more)])
def test_a_derivative_rule_may_read_local_values(recursive):
    class Model:
        def log_joint(self, params, x, z):
            @jax.custom_jvp
            def density(mean):
                return -((x - mean) ** 2) / 2

            @density.defjvp
            def _(primals, tangents):
                (mean,), (change,) = primals, tangents
                value = density(mean) if recursive else -((x - mean) ** 2) / 2
                return value, (x - mean) * change

            return density(params["mean"])

        def posterior(self, params, x):
            return dist.Categorical(jnp.ones(1))

    x = normal(200)
    result = genem.fit(Model(), x, init={"mean": 1.0})
    assert_allclose(result.params["mean"], x.mean(), atol=1e-7)
    assert_allclose(result.uncertainty().standard_errors["mean"], 200**-0.5, rtol=1e-6)
    assert genem.stationarity(Model(), result.params, x).kind == "maximum"
