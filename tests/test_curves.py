"""Nonlinear regressions need no `init`, in any units. SciPy starts from the true values."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import mostly_more, normal
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import positive, real
from scipy import optimize, special, stats

import genem
from genem import latent, observe, param


def logistic(xp, x, top, middle, width):
    return top * (1 + xp.tanh((x - middle) / width / 2)) / 2


CURVES = {  # with the constraints, and the true values for x from 0 to 5 units
    "logistic": (logistic, [real, real, positive], lambda unit: [200, 2.5 * unit, unit / 2]),
    "decay": (
        lambda xp, x, floor, top, rate: floor + top * xp.exp(-rate * x),
        *([real, real, positive], lambda unit: [20, 200, 1 / unit]),
    ),
    "hill": (
        lambda xp, x, low, high, half, power: low + (high - low) / (1 + (x / half) ** power),
        *([real, real, positive, real], lambda unit: [5, 200, 2 * unit, 3]),
    ),
    "peak": (
        lambda xp, x, top, place, width: top * xp.exp(-(((x - place) / width) ** 2) / 2),
        *([real, real, positive], lambda unit: [200, 3 * unit, unit / 2]),
    ),
    "growth": (
        lambda xp, x, limit, rate, origin: limit * (1 - xp.exp(-rate * (x - origin))),
        *([real, real, real], lambda unit: [800, 0.6 / unit, -unit / 4]),
    ),
}


def regression(name):
    curve, constraints, _ = CURVES[name]

    @genem.program
    def model(row):
        values = [param(f"b{i}", (), constraint) for i, constraint in enumerate(constraints)]
        observe(
            "y", dist.Normal(curve(jnp, row["x"], *values), param("sd", (), positive)), row["y"]
        )

    return model


def data_and_maximum(name, unit, rows=300, missing=0):
    curve, _, truth = CURVES[name]
    x, truth = np.random.default_rng(0).uniform(0, 5 * unit, rows), np.array(truth(unit))
    y = curve(np, x, *truth) + 5 * normal(rows, seed=1)
    y[:missing] = np.nan
    least = optimize.least_squares(lambda u: (curve(np, x, *u * truth) - y)[missing:], truth**0)
    return {"x": x, "y": y}, stats.norm.logpdf(least.fun, 0, np.mean(least.fun**2) ** 0.5).sum()


@pytest.mark.parametrize("name", mostly_more(CURVES, ["logistic"]))
def test_a_curve_in_any_units(name):
    model = regression(name)
    for unit in 1e-6, 1, 1e6:
        data, expected = data_and_maximum(name, unit)
        assert_allclose(genem.fit(model, data).log_likelihood, expected, 0, 1e-5)


@pytest.mark.more
@pytest.mark.parametrize(("rows", "dtype"), [(300, np.float32), (100_000, np.float64)])
def test_with_missing_values_in_float32_or_on_many_rows(rows, dtype):
    data, expected = data_and_maximum("peak", 1e3, rows, missing=30)
    result = genem.fit(regression("peak"), data, dtype=dtype)
    assert_allclose(result.log_likelihood, expected, 0, 1e-2)


@pytest.mark.more
def test_under_jit_and_vmap():
    sets, expected = zip(*(data_and_maximum("logistic", unit) for unit in (1e-3, 1e4)), strict=True)
    model, stacked = regression("logistic"), {n: np.stack([s[n] for s in sets]) for n in "xy"}
    with jax.enable_x64():
        results = jax.jit(jax.vmap(lambda data: genem.fit(model, data)))(stacked)
    assert_allclose(results.log_likelihood, expected, 0, 1e-5)


@pytest.mark.parametrize("layout", mostly_more(["wide", "long"], ["wide"]))
def test_growth_to_a_random_asymptote(layout):
    days, rng = np.linspace(100, 1600, 7), np.random.default_rng(0)
    sizes = rng.normal(logistic(np, days, rng.normal(190, 30, (200, 1)), 720, 340), 8)

    def describe(days, sizes):
        top = latent("top", dist.Normal(param("mean"), param("spread", (), positive)))
        mean = top * jax.nn.sigmoid((days - param("middle")) / param("width", (), positive))
        observe("sizes", dist.Normal(mean, param("sd", (), positive)), sizes)

    def loss(logs):
        mean, spread, middle, width, sd = np.exp(logs)
        shape = special.expit((days - middle) / width)
        covariance = spread**2 * np.outer(shape, shape) + sd**2 * np.eye(7)
        return -stats.multivariate_normal.logpdf(sizes, mean * shape, covariance).sum()

    if layout == "wide":
        result = genem.fit(genem.program(lambda row: describe(days, row)), sizes)
    else:
        table = {"tree": np.arange(1400) // 7, "day": np.tile(days, 200), "size": sizes.ravel()}
        model = genem.program(lambda tree: describe(tree["day"], tree["size"]))
        result = genem.fit(model, genem.group(table, by="tree"))
    expected = -optimize.minimize(loss, np.log([190, 30, 720, 340, 8])).fun
    assert_allclose(result.log_likelihood, expected, 0, 1e-4)


@pytest.mark.parametrize(
    "family",
    [
        lambda eta, x: dist.Poisson(x * jnp.exp(eta)),
        lambda eta, x: dist.NegativeBinomial2(jnp.exp(eta), param("shape", (), positive)),
        lambda eta, x: dist.Bernoulli(jax.scipy.special.ndtr(eta)),
        lambda eta, x: dist.Categorical(jax.nn.softmax(jnp.stack([eta, 0 * eta]))),
    ],
    ids=["offset", "dispersion", "probit", "softmax"],
)
def test_a_link_function_makes_no_curve(family):
    @genem.program
    def model(row):
        observe("y", family(param("a") + param("b") * row["x"], row["x"]), row["y"])

    assert model.bind({"x": np.arange(1.0, 5), "y": np.arange(4) % 2}).default_restarts == 2


@pytest.mark.more
def test_absorption_and_elimination_are_not_swapped():
    """Every parameter is inside an exponential. Only the random effects tell the two apart."""
    times, rng = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), np.random.default_rng(0)

    def curve(xp, ka, volume, clearance):
        ke = clearance / volume
        return 320 * ka / (volume * (ka - ke)) * (xp.exp(-ke * times) - xp.exp(-ka * times))

    @genem.program
    def model(levels):
        effects = latent("effects", dist.LogNormal(param("means", 2), param("sds", 2, positive)))
        mean = curve(jnp, param("ka", (), positive), *effects)
        observe("levels", dist.Normal(mean, param("sd", (), positive)), levels)

    effects = rng.lognormal([3.5, 1], [0.2, 0.25], (24, 2))
    levels = rng.normal(curve(np, 1.5, *effects.T[..., None]), 0.6)
    found = genem.fit(model, levels).params
    assert_allclose(found["ka"], 1.5, 0.1)  # and not 0.085
    assert_allclose(found["means"], np.log(effects).mean(0), 0, 0.05)


@pytest.mark.more
def test_a_season_whose_phase_is_an_angle():
    @genem.program
    def model(row):
        phase = param("phase", (), dist.constraints.circular)
        mean = param("level") + param("amplitude", (), positive) * jnp.sin(row["x"] + phase)
        observe("y", dist.Normal(mean, param("sd", (), positive)), row["y"])

    x = np.linspace(0, 20, 200)
    design = np.c_[np.ones(200), np.sin(x), np.cos(x)]
    for phase in 0.5, 3.1, -2:
        y = 50 + 3 * np.sin(x + phase) + normal(200)
        _, sine, cosine = np.linalg.lstsq(design, y)[0]
        found = genem.fit(model, {"x": x, "y": y}).params
        assert_allclose(found["amplitude"] * np.exp(1j * found["phase"]), sine + 1j * cosine, 1e-6)
