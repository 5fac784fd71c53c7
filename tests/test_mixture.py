"""`Mixture` with emissions of each kind, against SciPy."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from common import ANSWERS, DAYS, DEATHS
from numpy.testing import assert_allclose
from scipy import stats

import genem
from genem.models import Mixture

rng = np.random.default_rng(0)
CLASSES = np.arange(400) % 2


def test_deaths():
    result, expected = genem.fit(Mixture(2, dist.Poisson), DEATHS, weights=DAYS), ANSWERS["deaths"]
    assert result.converged
    assert_allclose(result.log_likelihood, expected["log_likelihood"], 0, 1e-6)
    assert_allclose(
        [result.params["weights"][0], *result.params["rate"]], expected["estimate"], 1e-3
    )


@pytest.mark.more
def test_columns_of_many_families_with_missing_cells():
    families = {  # NumPyro's, and SciPy's from its arguments; and those of the two classes
        "t": (dist.StudentT, stats.t, {"df": [3, 5], "loc": [1e4, 2e4], "scale": [1e3, 2e3]}),
        "count": (
            dist.NegativeBinomial2,
            lambda mean, n: stats.nbinom(n, n / (n + mean)),
            {"mean": [3, 20], "concentration": [2, 4]},
        ),
        "life": (
            dist.Weibull,
            lambda scale, c: stats.weibull_min(c, scale=scale),
            {"scale": [1e-3, 3e-3], "concentration": [1.5, 3]},
        ),
        "angle": (
            dist.VonMises,
            lambda loc, kappa: stats.vonmises(kappa, loc),
            {"loc": [-1, 3], "concentration": [4, 2]},
        ),
        "hits": (
            partial(dist.Binomial, total_count=9),
            partial(stats.binom, 9),
            {"probs": [0.2, 0.6]},
        ),
    }
    data = {
        column: np.where(
            rng.random(400) < 0.1,
            np.nan,
            peer(*(np.take(v, CLASSES) for v in truth.values())).rvs(400, rng),
        )
        for column, (_, peer, truth) in families.items()
    }
    result = genem.fit(
        Mixture(2, {column: spec[0] for column, spec in families.items()}), data, restarts=2
    )

    def log_likelihood(weights, value):
        joint = np.array(weights)
        for column, (_, peer, truth) in families.items():
            d = peer(*(np.array(value(column, name)) for name in truth))
            joint = joint * np.nan_to_num(
                getattr(d, "pdf" if column in ("t", "life", "angle") else "pmf")(
                    data[column][:, None]
                ),
                nan=1,
            )
        return np.log(joint.sum(1)).sum()

    assert result.converged
    found = log_likelihood(result.params["weights"], lambda c, name: result.params[f"{c}.{name}"])
    assert_allclose(result.log_likelihood, found, rtol=1e-9)
    assert found > log_likelihood([0.5, 0.5], lambda c, name: families[c][2][name])


@pytest.mark.parametrize("as_dict", [True, False])
@pytest.mark.more
def test_items_with_two_three_and_five_levels(as_dict):
    items = np.transpose([np.arange(90) % levels for levels in (2, 3, 5)])
    data = dict(zip("abc", items.T, strict=True)) if as_dict else items
    emission = dict.fromkeys("abc", dist.Categorical) if as_dict else dist.Categorical
    assert (
        genem.fit(Mixture(3, emission), data, restarts=1, max_iter=1, tol=0).free_parameters == 23
    )


def test_binary_items_use_every_observed_cell():
    items = 1.0 * (rng.random((400, 6)) < np.where(CLASSES, 0.8, 0.25)[:, None])
    items[rng.random(items.shape) < 0.1] = items[7] = np.nan
    result = genem.fit(Mixture(2, dist.Bernoulli), items)
    weights, probs = result.params["weights"], result.params["probs"]
    joint = weights * np.nanprod(stats.bernoulli(probs).pmf(items[:, None]), -1)
    assert result.converged
    assert_allclose(result.score(), np.log(joint.sum(1)), atol=1e-12)
    assert_allclose(result.posterior()[7], weights)


@pytest.mark.more
def test_a_multinomial_sample_keeps_each_rows_total():
    counts = np.random.default_rng(1).multinomial(np.arange(1, 201), [0.7, 0.2, 0.1])
    new = genem.fit(Mixture(1, dist.Multinomial), counts).sample()
    assert new.sum(1).tolist() == counts.sum(1).tolist()
    assert_allclose(new.sum(0) / new.sum(), [0.7, 0.2, 0.1], atol=0.02)


@pytest.mark.more
def test_an_unseen_category_is_impossible_and_one_out_of_range_an_error():
    result = genem.fit(Mixture(1, dist.Categorical), [0, 1, 3, 3])
    assert_allclose(result.score([3, 2, 0, 0]), [np.log(0.5), -np.inf, *np.log([0.25] * 2)])
    with pytest.raises(genem.InputError, match=r"row 1: 4 .*takes the codes 0 to 3"):
        result.score([0, 4, 0, 0])


@pytest.mark.parametrize(
    ("emission", "data", "pattern"),
    [
        (dist.Normal(0, 1), DEATHS, "without arguments"),
        (dist.Binomial, DEATHS, "total_count.*partial"),
        (dist.Categorical, [0, 1, -1], "row 2: -1 is not a code"),
        (dist.Categorical, [0, 1.5, 2], "row 1: 1.5 is not a code"),
        (dist.Poisson, [0, 1, -2, *DEATHS[3:]], "row 2: -2 has probability 0"),
        (dist.Poisson, [1, 1, 1], "1 distinct rows"),
        (dist.Dirichlet, DEATHS, "several columns"),
        ({"a": dist.Poisson}, DEATHS, "dict of columns"),
        ({"a": dist.Poisson}, {"b": DEATHS}, "no column 'a'"),
    ],
)
def test_bad_input(emission, data, pattern):
    with pytest.raises(genem.InputError, match=pattern):
        genem.fit(Mixture(2, emission), data)
