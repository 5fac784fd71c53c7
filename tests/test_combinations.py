"""Models x features of the data x calls: every pair occurs in some case.

The outcome is right, by a likelihood written in SciPy, or is an `InputError`.
"""

import itertools
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats

import genem
from genem import latent, observe, param
from genem.models import FactorAnalysis, GaussianMixture, HiddenMarkov, KMeans, Mixture

C = dist.constraints


@genem.program
def logistic(row):
    z = latent("z", dist.Categorical(param("weights", 2, C.simplex)))
    observe("x", dist.Logistic(param("means", (2, len(row)))[z], 1.0), row)


class Written(zoo.Enumerated):
    constraints = {"weights": C.simplex}

    def init(self, key, data):
        return {"weights": np.ones(2) / 2, "means": jnp.stack([data.min(0), data.max(0)])}

    def log_joint(self, params, x, z):
        return jnp.log(params["weights"][z]) + dist.Normal(params["means"][z]).log_prob(x).sum()


def cells(family):
    """Rows x states, for independent columns."""
    return lambda p, x: np.nansum(family(p, x[:, None]), -1)


def correlated(p, x):
    covariance = p["loadings"] @ p["loadings"].T + np.diag(p["noise_variance"])
    found = np.zeros((len(x), 1))
    for known in np.unique(~np.isnan(x), axis=0):
        rows = (np.isnan(x) != known).all(1)
        normal = stats.multivariate_normal(p["mean"][known], covariance[np.ix_(known, known)])
        found[rows, 0] = normal.logpdf(x[rows][:, known])
    return found


class Case(NamedTuple):
    model: Any
    densities: Any  # rows x states
    refuses: set  # features and calls


poisson = cells(lambda p, x: stats.poisson.logpmf(x, p["rate"]))
MODELS = {
    "gaussian": Case(
        GaussianMixture(2, "diag"),
        cells(lambda p, x: stats.norm.logpdf(x, p["means"], p["covariances"] ** 0.5)),
        set(),
    ),
    "counts": Case(Mixture(2, dist.Poisson), poisson, set()),
    "chain": Case(HiddenMarkov(2, dist.Poisson), poisson, {"weights"}),
    "factors": Case(FactorAnalysis(1), correlated, {"labels"}),
    "centres": Case(KMeans(2), cells(lambda p, x: -((x - p["means"]) ** 2) / 2), {"sample"}),
    "program": Case(logistic, cells(lambda p, x: stats.logistic.logpdf(x, p["means"])), set()),
    "object": Case(
        Written(), cells(lambda p, x: stats.norm.logpdf(x, p["means"])), {"gaps", "sample"}
    ),
}
SHAPES = {"blocks": (6000, 3), "parts": (40_000, 3), "wide": (400, 70)}
FEATURES = ["gaps", "weights", "labels", "frame", "sparse", *SHAPES]
CALLS = ["summary", "sample", "impute", "save", "vmap"]


def log_likelihood(name, p, x, weights=1, labels=None):
    terms = MODELS[name].densities(p, x)
    if labels is not None:
        terms = np.where((labels[:, None] < 0) | (labels[:, None] == [0, 1]), terms, -np.inf)
    if name == "chain":
        message, total = p["initial"], 0.0
        for step in terms:
            joint = message * np.exp(step - step.max())
            total += np.log(joint.sum()) + step.max()
            message = joint / joint.sum() @ p["transitions"]
        return total
    join = np.max if name == "centres" else special.logsumexp
    return np.sum(weights * join(terms + np.log(p.get("weights", 1)), axis=1))


def made(feature):
    """The rows as an array, as they are passed, and the options."""
    rng = np.random.default_rng(0)
    rows, columns = SHAPES.get(feature, (200, 3))
    states = np.cumsum(rng.random(rows) < 0.2) % 2
    x = rng.poisson(np.where(states, 9.0, 2)[:, None], (rows, columns)) + 0.0
    if feature == "gaps":
        x[::3, 1] = np.nan
    options = {
        "weights": {"weights": rng.integers(0, 4, rows)},
        "labels": {"labels": np.where(rng.random(rows) < 0.2, states, -1)},
    }
    forms = {"frame": pd.DataFrame, "sparse": sparse.csr_array}
    return x, forms.get(feature, np.asarray)(x), options.get(feature, {})


def cases():
    for (i, name), (j, feature) in itertools.product(enumerate(MODELS), enumerate(FEATURES)):
        marks = [] if i == j else pytest.mark.more
        yield pytest.param(name, feature, CALLS[(i + 2 * j) % len(CALLS)], marks=marks)


def test_every_pair_occurs():
    triples = [case.values for case in cases()]
    assert {(name, call) for name, _, call in triples} == {*itertools.product(MODELS, CALLS)}
    assert {triple[1:] for triple in triples} == {*itertools.product(FEATURES, CALLS)}


@pytest.mark.parametrize(("name", "feature", "call"), list(cases()))
def test_a_combination_is_right_or_refused(name, feature, call, tmp_path):
    if MODELS[name].refuses & {feature, call}:
        with pytest.raises(genem.InputError):
            attempt(name, feature, call, tmp_path)
    else:
        attempt(name, feature, call, tmp_path)


def attempt(name, feature, call, folder):
    model, (x, data, options) = MODELS[name].model, made(feature)
    result = genem.fit(model, data, **options)
    assert result.converged
    assert_allclose(result.log_likelihood, log_likelihood(name, result.params, x, **options))
    if call == "summary":
        assert re.search("Stationarity: (maximum|boundary)", result.summary())
    elif call == "sample":
        drawn = np.asarray(result.sample(4000))
        assert_allclose(drawn.mean(0), np.nanmean(x, 0), atol=0.8)
    elif call == "impute":
        filled = result.impute()
        filled = filled.toarray() if sparse.issparse(filled) else np.asarray(filled)
        assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)])
        assert np.isfinite(filled).all()
    elif call == "save":
        genem.save(result, folder / "fit")
        loaded = genem.load(
            folder / "fit", **({"model": model} if name in ("program", "object") else {})
        )
        assert_allclose(np.sum(loaded.score(data)), log_likelihood(name, result.params, x))
    else:
        with jax.enable_x64():
            lanes = jax.vmap(lambda x: genem.fit(model, x, init=result.params, **options))(
                np.stack([x, x])
            )
        assert_allclose(lanes.log_likelihood, result.log_likelihood)
