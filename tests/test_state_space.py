"""Chains with a continuous state, against the dense joint normal and published fits."""

import runpy
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import (
    ANSWERS,
    ROOT,
    assert_params,
    assert_rises,
    maximum_of,
    mostly_more,
    normal,
    troubled,
)
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import positive, positive_definite
from scipy import linalg, optimize, stats

import genem
from genem import latent, markov, observe, param
from genem.models import StateSpace

NILE, MACRO = genem.datasets.nile(), genem.datasets.macro()
local_level = runpy.run_path(str(ROOT / "models/nile.py"))["local_level"]
drifting_rate = runpy.run_path(str(ROOT / "models/vans.py"))["drifting_rate"]


def path_normal(mean, covariance, matrices, offsets, noise):
    """The mean and the covariance of all the states, one after another."""
    steps, size = np.shape(offsets)
    system = np.eye(steps * size)
    for t in range(1, steps):
        system[t * size :, (t - 1) * size :][:size, :size] = -matrices[t]
    inverse = np.linalg.inv(system)
    shocks = linalg.block_diag(covariance, *[noise] * (steps - 1))
    return inverse @ np.r_[mean, *offsets[1:]], inverse @ shocks @ inverse.T


def dense(path, loadings, intercept, noise, y):
    """The log-likelihood, and the mean and the variance of each state given the known cells."""
    (mean, covariance), known = path, ~np.isnan(y).ravel()
    design = np.kron(np.eye(len(y)), loadings)[known]
    residual = (y - intercept).ravel()[known] - design @ mean
    total = design @ covariance @ design.T + np.kron(np.eye(len(y)), noise)[np.ix_(known, known)]
    gain = np.linalg.solve(total, design @ covariance).T
    moments = mean + gain @ residual, np.diag(covariance - gain @ design @ covariance)
    log_likelihood = stats.multivariate_normal(cov=total).logpdf(residual)
    return log_likelihood, *(moment.reshape(len(y), -1) for moment in moments)


def dense_level(drift, noise, y):
    ones, y = np.ones((len(y), 1, 1)), np.reshape(y, (-1, 1))
    path = path_normal([1000], [[1e6]], ones, 0 * ones[:, 0], [[drift**2]])
    return dense(path, [[1]], 0, [[noise**2]], y)


def sds(normals):
    return np.linalg.norm(normals.scale_tril, axis=-1) if normals.event_dim else normals.scale


@cache
def nile():
    return genem.fit(local_level, NILE)


def test_the_nile():
    result, answer = nile(), ANSWERS["nile"]
    assert result.converged
    assert not result.approximate
    assert_allclose(result.log_likelihood, answer["log_likelihood"], 0, 1e-6)
    expected = {"level_sd": answer["drift_sd"], "noise": answer["noise_sd"]}
    assert_params(result.params, expected, 1e-5)
    assert_allclose(result.posterior().loc[:3], answer["smoothed_first_three"], 1e-6)
    assert_allclose(result.posterior().scale[:3], answer["smoothed_sd_first_three"], 1e-5)
    explained = genem.explain(local_level, NILE)
    assert explained.e_step == {"level": "kalman"}
    assert set(explained.m_step.values()) == {"closed form"}


@pytest.mark.more
def test_a_drifting_coefficient_is_printed_and_forecast_from_inputs():
    @genem.program
    def model(row):
        slope = markov("slope", dist.Normal(0, 10), walk)
        observe("y", dist.Normal(slope * row["x"], 0.5), row["y"])

    x = normal(40)
    result = genem.fit(model, pd.DataFrame({"x": x, "y": x * np.linspace(1, 4, 40)}))
    assert "Converged" in str(result)
    with pytest.raises(genem.InputError, match="inputs="):
        result.forecast(2)
    ahead, last = result.forecast(2, inputs=pd.DataFrame({"x": [1, -3]})), result.posterior()
    assert last.mean.dtype == last.variance.dtype == np.float64
    variances = np.array([1, 9]) * (last.variance[-1] + result.params["sd"] ** 2 * np.array([1, 2]))
    assert_allclose(ahead.values["y"], last.mean[-1] * np.array([1, -3]))
    assert_allclose(
        ahead.upper["y"] - ahead.values["y"], 1.959964 * np.sqrt(variances + 0.25), 1e-6
    )


@pytest.mark.more
def test_all_that_follows_a_fit():
    result = nile()
    drift, noise = result.params["level_sd"], result.params["noise"]
    _, mean, variance = dense_level(drift, noise, np.r_[NILE, [np.nan] * 5])
    assert_allclose(result.predict(), mean[:100, 0])
    assert_allclose(result.latents()["level"], mean[:100, 0])
    ahead, reach = result.forecast(5, level=0.9), stats.norm.ppf(0.95)
    assert_allclose(ahead.states.scale**2, variance[100:, 0], 1e-6)
    assert_allclose(ahead.values, mean[100:, 0])
    assert_allclose(ahead.upper - ahead.values, reach * np.sqrt(variance[100:, 0] + noise**2), 1e-6)
    assert_allclose(ahead.lower + ahead.upper, 2 * ahead.values)

    early, mean, variance = dense_level(drift, noise, NILE[:30])
    assert_allclose(result.score()[:30].sum(), early)
    assert_allclose(result.filter().loc[29], mean[-1])
    assert_allclose(result.filter().scale[29] ** 2, variance[-1], 1e-6)
    gaps = np.where(np.arange(100) // 10 == 3, np.nan, NILE)
    assert_allclose(result.impute(gaps)[30:40], dense_level(drift, noise, gaps)[1][30:40, 0])

    changes = np.diff(result.sample(20_000))  # an MA(1)
    assert_allclose(changes.var(), drift**2 + 2 * noise**2, 0.04)
    assert_allclose(np.mean(changes[1:] * changes[:-1]), -(noise**2), 0.06)

    def at(shift):
        return dense_level(drift + shift[0], noise + shift[1], NILE)[0]

    steps = 0.05 * np.eye(2)
    hessian = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 0.01)))
    assert_params(
        result.standard_errors(), dict(zip(("level_sd", "noise"), errors, strict=True)), 1e-3
    )


@genem.program
def one_factor(x):
    factor = markov(
        "f", dist.Normal(0, 1), lambda last: dist.Normal(param("persistence") * last, 1)
    )
    mean = param("mean", 4) + param("loadings", 4) * factor
    observe("x", dist.Normal(mean, param("sd", 4, positive)), x)


@pytest.mark.more
@pytest.mark.parametrize("model", [one_factor, StateSpace(1)], ids=["program", "included"])
def test_one_factor_of_the_economy(model):
    result, answer = genem.fit(model, MACRO), ANSWERS["macro"]
    params = result.params
    assert result.converged
    assert result.free_parameters == 13
    assert_allclose(result.log_likelihood, answer["log_likelihood"], 0, 1e-6)
    assert_allclose(abs(params["loadings"].ravel()), np.abs(answer["loadings"]), 1e-3)
    assert_allclose(
        params.get("persistence", params.get("transition")), answer["persistence"], 1e-3
    )
    assert_allclose(
        params["sd"] if "sd" in params else params["noise_variance"] ** 0.5, answer["sd"], 1e-3
    )


@pytest.mark.more
def test_counts_by_laplaces_approximation():
    counts, answer = genem.datasets.vans(), ANSWERS["vans"]
    result = genem.fit(drifting_rate, counts)
    assert result.converged
    assert result.approximate
    assert "approximate" in result.message
    assert_allclose(result.log_likelihood, answer["log_likelihood"], 0, 1e-5)
    assert_params(result.params, {name: answer[name] for name in result.params}, 1e-3)
    assert genem.explain(drifting_rate, counts).e_step == {"s": "laplace"}

    mean, sd = result.params["mean"], result.params["sd"]
    mode = optimize.brentq(lambda s: counts[0] - np.exp(mean + s) - s / sd**2, -5, 5)
    assert_allclose(result.filter().loc[0], mode, 1e-6)
    ahead = result.forecast(2)
    rates = np.exp(mean + ahead.states.loc[0] + ahead.states.scale[0] * normal(10_000))
    below = stats.poisson.cdf(np.arange(30)[:, None], rates).mean(1)
    assert_allclose([ahead.lower[0], ahead.upper[0]], np.searchsorted(below, [0.025, 0.975]), 0, 1)


@pytest.mark.more
def test_stochastic_volatility_equals_the_dense_laplace_approximation():
    @genem.program
    def model(y):
        h = markov(
            "h", dist.Normal(0, 1), lambda h: dist.Normal(0.9 * h, param("sd", (), positive))
        )
        observe("y", dist.Normal(0, jnp.exp(h / 2)), y)

    y = normal(30) * np.repeat([0.01, 1, 300], 10)
    _, covariance = path_normal([0], [[1]], np.full((30, 1, 1), 0.9), np.zeros((30, 1)), [[0.25]])
    prior = stats.multivariate_normal(cov=covariance)
    precision = np.linalg.inv(covariance)
    mode = optimize.root(lambda h: (y**2 * np.exp(-h) - 1) / 2 - precision @ h, np.log(y**2)).x
    curvature = precision + np.diag(y**2 * np.exp(-mode) / 2)
    expected = prior.logpdf(mode) + stats.norm(0, np.exp(mode / 2)).logpdf(y).sum()
    expected -= np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    assert_allclose(genem.log_likelihood(model, {"sd": 0.5}, y), expected, 1e-7)


@pytest.mark.parametrize("seed", mostly_more(range(5), [1]))
def test_random_models_equal_the_dense_joint_normal(seed):
    """With inputs, a matrix that varies, gaps, unequal sequences, and noise of any rank."""
    rng, size, columns = np.random.default_rng(seed), (1, 2, 3, 5, 9)[seed], 3
    rank = max(size - seed % 2, 1)

    def covariance(rows, rank):
        factor = rng.normal(size=(rows, rank))
        return factor @ factor.T

    first, noise, errors = (
        covariance(size, size + 2),
        covariance(size, rank),
        covariance(columns, 5),
    )
    shapes = {"a": (size, size), "b": (size,), "c": (columns, size), "d": (columns,)}
    params = {name: rng.normal(size=shape) / 2 for name, shape in shapes.items()}

    @genem.program
    def model(row):
        a, b, c, d = (param(name, shape) for name, shape in shapes.items())
        state = markov(
            "state",
            dist.MultivariateNormal(jnp.ones(size), first),
            lambda last: dist.MultivariateNormal(
                a @ last * jnp.cos(row["u"]) + b * row["u"], noise, validate_args=False
            ),
        )
        observe("y", dist.MultivariateNormal(c @ state + d, errors), row["y"])

    data = [{"u": rng.normal(size=n), "y": rng.normal(size=(n, columns))} for n in (9, 1, 6)]
    for one in data[::2]:
        one["y"][rng.random(one["y"].shape) < 0.3], one["y"][2], one["u"][0] = (
            np.nan,
            np.nan,
            np.nan,
        )
    total, smoothed = 0, genem.posterior(model, params, data)
    for one, found in zip(data, smoothed, strict=True):
        matrices, offsets = (
            np.cos(one["u"])[:, None, None] * params["a"],
            np.outer(one["u"], params["b"]),
        )
        path = path_normal(np.ones(size), first, matrices, offsets, noise)
        log_likelihood, mean, variance = dense(path, params["c"], params["d"], errors, one["y"])
        assert_allclose(found.loc, mean, 1e-8, 1e-10)
        assert_allclose(sds(found) ** 2, variance, 1e-6)
        total += log_likelihood
    assert_allclose(genem.log_likelihood(model, params, data), total, 1e-10)


@pytest.mark.more
@pytest.mark.parametrize("kind", ["autoregression", "smooth trend", "damped trend"])
def test_states_without_noise_of_their_own(kind):
    def matrix(xp, a):
        rows = {"autoregression": [[a, -0.5], [1, 0]], "damped trend": [[1, a], [0, 0.8]]}
        return xp.array(rows.get(kind, [[1.0, 1], [0, a]]))

    noisy = np.array([1, 0] if kind == "autoregression" else [0, 1])

    @genem.program
    def model(y):
        move, scale = matrix(jnp, param("a")), param("sd", (), positive) * noisy
        state = markov(
            "s", dist.Normal(jnp.zeros(2), 3), lambda last: dist.Normal(move @ last, scale)
        )
        observe("y", dist.Normal(state[0], param("noise", (), positive)), y)

    def path(a, sd):
        return path_normal(
            [0, 0], 9 * np.eye(2), [matrix(np, a)] * 50, np.zeros((50, 2)), np.diag(sd**2 * noisy)
        )

    y = np.random.default_rng(0).multivariate_normal(*path(0.9, 1))[::2] + normal(50, seed=1) / 2
    result = genem.fit(model, y)
    best = maximum_of(
        lambda a, sd, s: dense(path(a, sd), [[1, 0]], 0, [[s**2]], y[:, None])[0], [0.9, 1, 0.5]
    )
    assert result.converged, result.message
    assert_rises(result.history)
    assert_allclose(result.log_likelihood, best, 0, 1e-6)
    assert genem.explain(model, y).m_step["a"] == (
        "gradient" if kind == "damped trend" else "closed form"
    )


@pytest.mark.more
@pytest.mark.parametrize("vanishing", ["level_sd", "noise"])
def test_a_variance_whose_optimum_is_zero(vanishing):
    smooth = np.cumsum(np.convolve(normal(102), np.ones(3), "valid"))
    y = 1000 + (smooth if vanishing == "noise" else np.diff(normal(101)))
    result = genem.fit(local_level, y)
    assert result.converged, result.message
    best = maximum_of(
        lambda sd: dense_level(*((0, sd) if vanishing == "level_sd" else (sd, 0)), y)[0], [1]
    )
    assert_allclose(result.log_likelihood, best, 0, 1e-5)


@pytest.mark.more
def test_one_update_is_the_textbook_one_with_tied_and_fixed_entries():
    @genem.program
    def model(y):
        def move(last):
            matrix = param("rho") * jnp.eye(2)
            return dist.MultivariateNormal(matrix @ last, param("q", (2, 2), positive_definite))

        state = markov("s", dist.Normal(jnp.zeros(2), 1), move)
        observe("y", dist.Normal(state + param("mean", 2), param("sd", (), positive)), y)

    y, start = normal(12, 2), {"rho": 0.5, "q": np.eye(2), "mean": np.zeros(2), "sd": 1.0}
    _, prior = path_normal([0, 0], np.eye(2), [0.5 * np.eye(2)] * 12, np.zeros((12, 2)), np.eye(2))
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(24))
    mean = covariance @ y.ravel()
    second = (covariance + np.outer(mean, mean)).reshape(12, 2, 12, 2)
    now, cross, before = (
        sum(second[t - i, :, t - j] for t in range(1, 12)) for i, j in ((0, 0), (0, 1), (1, 1))
    )
    new = genem.step(model, start, y, fixed={"mean": [0, np.nan]})
    rho, weigh = new["rho"], np.linalg.inv(new["q"])
    assert_allclose(new["q"], (now - rho * (cross + cross.T) + rho**2 * before) / 11, 1e-7)
    assert_allclose(rho, np.trace(weigh @ cross) / np.trace(weigh @ before), 1e-7)
    residuals = y - mean.reshape(12, 2)
    assert_allclose(new["mean"], [0, residuals[:, 1].mean()])
    assert_allclose(
        24 * new["sd"] ** 2, ((residuals - new["mean"]) ** 2).sum() + np.trace(covariance)
    )


@pytest.mark.more
def test_noise_that_is_fixed_at_zero_hides_no_parameter():
    @genem.program
    def model(y):
        sd = param("sd", (), positive)
        s = markov("s", dist.Normal(0, 10), lambda last: dist.Normal(last + param("slope"), sd))
        observe("y", dist.Normal(s, 1), y)

    troubled("Write the 0 into the program", model, np.arange(20) + normal(20), fixed={"sd": 0})


def factors_in_time(steps, states, columns, noise):
    rng, path = np.random.default_rng(3), normal(steps, states)
    for t in range(1, steps):
        path[t] += np.linspace(0.95, 0.3, states) * path[t - 1]
    return rng.normal(path @ rng.normal(size=(states, columns)) + 5, noise)


@pytest.mark.more
@pytest.mark.filterwarnings("ignore:.*Heywood")
def test_single_precision_keeps_covariances_positive():
    x, options = factors_in_time(300, 4, 20, 0.01), {"accelerate": False, "tol": 0, "max_iter": 300}
    result = genem.fit(StateSpace(4), x, dtype="float32", restarts=1, **options)
    assert result.iterations == 300
    assert (result.params["noise_variance"] > 0).all()
    for normals in result.posterior(), result.filter():
        assert (np.diagonal(normals.scale_tril, axis1=1, axis2=2) > 0).all()
    assert_allclose(
        result.log_likelihood, genem.log_likelihood(StateSpace(4), result.params, x), 1e-4
    )


@pytest.mark.more
def test_the_included_model_is_chosen_saved_and_counted_without_its_rotation(tmp_path):
    x = factors_in_time(150, 2, 5, 0.5)
    x[normal(150, 5) > 1.3] = np.nan
    result = genem.select([StateSpace(1), StateSpace(2)], x).best
    p = result.params
    assert result.converged
    assert result.free_parameters == 5 + 10 + 5 + 4 - 1
    path = path_normal([0, 0], np.eye(2), [p["transition"]] * 153, np.zeros((153, 2)), np.eye(2))
    longer = np.r_[x, np.full((3, 5), np.nan)]
    expected, mean, _ = dense(path, p["loadings"], p["mean"], np.diag(p["noise_variance"]), longer)
    assert_allclose(result.log_likelihood, expected)
    assert genem.stationarity(StateSpace(2), p, x).kind == "maximum"
    genem.save(result, tmp_path / "fit.npz")
    ahead = genem.load(tmp_path / "fit.npz").forecast(3, x)
    assert_allclose(ahead.values, mean[150:] @ p["loadings"].T + p["mean"])
    spread = np.sum((p["loadings"] @ ahead.states.scale_tril) ** 2, -1) + p["noise_variance"]
    assert_allclose(ahead.upper - ahead.values, stats.norm.ppf(0.975) * spread**0.5)


@pytest.mark.more
def test_the_gradient_of_the_likelihood_and_of_a_fit():
    with jax.enable_x64():
        slope = jax.grad(
            lambda sd: genem.log_likelihood(local_level, {"level_sd": sd, "noise": 100.0}, NILE)
        )(30.0)
        scaled = jax.grad(
            lambda c: genem.fit(local_level, 1000 + c * (NILE - 1000), restarts=1).params["noise"]
        )(1.0)
    assert_allclose(
        slope, (dense_level(30.01, 100, NILE)[0] - dense_level(29.99, 100, NILE)[0]) / 0.02, 1e-4
    )
    assert_allclose(scaled, ANSWERS["nile"]["noise_sd"], 1e-3)  # but for the diffuse first level


@pytest.mark.more
def test_a_long_sequence_goes_through_a_sample_and_parts():
    y = 1000 + np.cumsum(normal(40_000)) + 3 * normal(40_000, seed=1)
    y[::7] = np.nan
    result = genem.fit(local_level, y)
    assert result.converged
    assert_params(result.params, {"level_sd": 1, "noise": 3}, 0.04)


def textbook_smoother(p, x):
    """For `StateSpace`: the log-likelihood, and the moments of the states and of their pairs."""
    size, a, total, steps = len(p["transition"]), p["transition"], 0, []
    mean, covariance = np.zeros(size), np.eye(size)
    for row in x:
        known = ~np.isnan(row)
        design, error = p["loadings"][known], (row - p["mean"] - p["loadings"] @ mean)[known]
        inverse = np.linalg.inv(
            design @ covariance @ design.T + np.diag(p["noise_variance"][known])
        )
        total += (np.linalg.slogdet(inverse / (2 * np.pi))[1] - error @ inverse @ error) / 2
        gain = covariance @ design.T @ inverse
        steps.append((mean + gain @ error, covariance - gain @ design @ covariance))
        mean, covariance = a @ steps[-1][0], a @ steps[-1][1] @ a.T + np.eye(size)
    means, covariances = map(np.array, zip(*steps, strict=True))
    cross = 0
    for t in reversed(range(len(x) - 1)):
        ahead = a @ covariances[t] @ a.T + np.eye(size)
        gain = covariances[t] @ a.T @ np.linalg.inv(ahead)
        means[t] += gain @ (means[t + 1] - a @ means[t])
        covariances[t] += gain @ (covariances[t + 1] - ahead) @ gain.T
        cross += covariances[t + 1] @ gain.T + np.outer(means[t + 1], means[t])
    return total, means, covariances, cross


TWO_FACTORS = {
    "transition": np.array([[0.9, 0.1], [-0.2, 0.5]]),
    "loadings": normal(3, 2, seed=5),
    "mean": np.full(3, 5.0),
    "noise_variance": np.array([0.5, 1, 2]),
}


@pytest.mark.more
def test_steady_states_end_at_a_gap_also_under_vmap_and_grad():
    p, both = TWO_FACTORS, np.stack([factors_in_time(600, 2, 3, 1)] * 2)
    both[0, 200, 1] = both[0, 400:403] = both[1, 300, 0] = np.nan
    total, means, covariances, _ = textbook_smoother(p, both[0])
    found = genem.posterior(StateSpace(2), p, both[0])
    assert_allclose(found.mean, means, 1e-9, 1e-11)
    assert_allclose(found.covariance_matrix, covariances, 1e-10)

    def at(x, scale=1.0):
        return genem.log_likelihood(StateSpace(2), p | {"transition": scale * p["transition"]}, x)

    with jax.enable_x64():
        totals, slope = jax.vmap(at)(both), jax.grad(at, 1)(both[0], 1.0)
    assert_allclose(totals, [total, textbook_smoother(p, both[1])[0]], 1e-12)
    ends = [p | {"transition": scale * p["transition"]} for scale in (0.99999, 1.00001)]
    assert_allclose(slope, np.diff([textbook_smoother(q, both[0])[0] for q in ends]) / 2e-5, 1e-5)


@genem.program
def two_factors(x):
    transition = param("transition", (2, 2))
    state = markov(
        "s", dist.Normal(jnp.zeros(2), 1), lambda last: dist.Normal(transition @ last, 1)
    )
    mean = param("mean", 3) + param("loadings", (3, 2)) @ state
    observe("x", dist.Normal(mean, jnp.sqrt(param("noise_variance", 3, positive))), x)


@pytest.mark.parametrize("model", mostly_more([StateSpace(2), two_factors], [StateSpace(2)]))
def test_an_update_from_pooled_steps_is_the_textbook_one(model):
    x, weights = factors_in_time(900, 2, 3, 1) + 1e4, np.array([1, 3])
    p, data = TWO_FACTORS | {"mean": np.full(3, 1e4 + 5)}, [x[:700], x[700:]]
    assert model.bind(x).quadratic
    before = cross = gram = products = squares = 0
    for one, weight in zip(data, weights, strict=True):
        _, means, covariances, pairs = textbook_smoother(p, one)
        design, centred = np.c_[np.ones(len(one)), means], one - 1e4
        before += weight * (covariances[:-1].sum(0) + means[:-1].T @ means[:-1])
        gram += weight * (design.T @ design + np.pad(covariances.sum(0), (1, 0)))
        cross, products = cross + weight * pairs, products + weight * centred.T @ design
        squares += weight * (centred**2).sum(0)
    slopes = products @ np.linalg.inv(gram)
    expected = {
        "transition": cross @ np.linalg.inv(before),
        "mean": 1e4 + slopes[:, 0],
        "loadings": slopes[:, 1:],
        "noise_variance": (squares - (slopes * products).sum(1)) / 1300,
    }
    assert_params(genem.step(model, p, data, weights=weights), expected, 1e-8)


@pytest.mark.parametrize(
    "normal_of",
    [
        lambda s, x: dist.Normal(s * x[1], 1),
        lambda s, x: dist.Normal(s, jnp.exp(x[1])),
        lambda s, x: dist.Normal(s + jnp.sin(x[1]), 1),
        lambda s, x: dist.LogNormal(s, 1),
    ],
)
def test_steps_are_not_pooled_unless_the_row_enters_linearly(normal_of):
    model = genem.program(
        lambda x: observe("y", normal_of(markov("s", dist.Normal(), walk), x), x[0])
    )
    assert not model.bind(np.exp(normal(10, 2))).quadratic


@pytest.mark.more
def test_pooled_steps_let_a_variance_reach_zero():
    y = 1000 + np.diff(normal(1501))
    result = genem.fit(local_level, y)
    assert result.converged, result.message
    best = optimize.minimize_scalar(  # a constant level, integrated over its prior
        lambda v: (
            len(y) * np.log(2 * np.pi * v)
            + np.log1p(len(y) * 1e6 / v)
            + len(y) * y.var() / v
            + (y.mean() - 1000) ** 2 / (1e6 + v / len(y))
        ),
        bounds=(1, 3),
        options={"xatol": 1e-9},
    )
    assert_allclose(result.log_likelihood, -best.fun / 2, 0, 1e-5)


def walk(last):
    return dist.Normal(last, param("sd", (), positive))


REFUSED = {
    "'s' must be the program's only latent.*'z'": lambda: (
        markov("s", dist.Normal(), walk) + latent("z", dist.Bernoulli(0.5))
    ),
    "'s' and 'z' are both Markov": lambda: (
        markov("s", dist.Normal(), walk) + markov("z", [1.0], [[1.0]])
    ),
    "'s' is not linear": lambda: markov("s", dist.Normal(), lambda last: walk(jnp.sin(last))),
    "enters the scale of 's'": lambda: markov(
        "s", dist.Normal(), lambda last: dist.Normal(param("m"), jnp.exp(last))
    ),
    "'s' has a Cauchy": lambda: markov("s", dist.Cauchy(), walk),
    r"'s' begins with shape \(\)": lambda: markov(
        "s", dist.Normal(), lambda last: walk(last * jnp.ones(2))
    ),
    "a distribution and a function": lambda: markov("s", dist.Normal(), dist.Normal()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_other_chains_are_refused_by_name(message):
    model = genem.program(lambda y: observe("y", dist.Normal(REFUSED[message]()), y))
    with pytest.raises(genem.InputError, match=message):
        genem.fit(model, NILE)
