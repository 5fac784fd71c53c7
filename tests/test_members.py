"""Latents of each member inside those of a group, against plain enumeration and references."""

import itertools
import runpy

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import ANSWERS, ROOT, assert_params, mostly_more, normal
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions.constraints import positive, simplex
from scipy import special, stats

import genem
from genem import latent, markov, members, observe, param


@pytest.mark.more
def test_pupils():
    result, answer = runpy.run_path(str(ROOT / "models/pupils.py"))["main"](), ANSWERS["pupils"]
    assert result.converged
    assert_allclose(result.log_likelihood, answer["log_likelihood"], 0, 1e-6)
    assert_allclose(np.sort(result.params["kinds"]), np.sort(answer["kind_shares"]), 1e-4)


@pytest.mark.more
def test_ticks():
    @genem.program
    def model(brood):
        u = latent("u", dist.Normal(0, param("group_sd", (), positive)))
        with members(brood) as chick:
            e = latent("e", dist.Normal(0, param("member_sd", (), positive)))
            log_rate = param("intercept") + param("slope") * chick["x"] + u + e
            observe("y", dist.Poisson(jnp.exp(log_rate)), chick["y"])

    data, answer = genem.group(genem.datasets.ticks(), by="group"), ANSWERS["ticks"]
    params = {name: answer[name] for name in ("intercept", "slope", "group_sd", "member_sd")}
    assert_allclose(genem.log_likelihood(model, params, data), answer["log_likelihood"], 0, 1e-4)
    assert_params(genem.step(model, params, data), params, 1e-5)


def two_levels(kinds, classes, chained):
    def class_of_member(kind):
        shares = param("shares", (kinds, classes), simplex)[kind]
        if chained:
            return markov("z", shares, param("moves", (kinds, classes, classes), simplex)[kind])
        return latent("z", dist.Categorical(shares))

    @genem.program
    def model(group):
        kind = latent("kind", dist.Categorical(param("kinds", kinds, simplex)))
        observe("size", dist.Normal(param("sizes", kinds)[kind], 1), group["id"])
        with members(group) as one:
            mean = param("means", classes)[class_of_member(kind)] + param("slope") * one["x"]
            observe("y", dist.Normal(mean, 1), one["y"])

    return model


def enumerated(p, size, x, y, chained):
    """The probability of each kind with each path of classes, and the paths."""
    paths = np.array(list(itertools.product(range(len(p["means"])), repeat=len(y))))
    cells = stats.norm.pdf(y, p["means"][paths] + p["slope"] * x)
    prior = p["shares"][:, paths]
    if chained:
        prior[:, :, 1:] = p["moves"][:, paths[:, :-1], paths[:, 1:]]
    of_kind = p["kinds"] * stats.norm.pdf(size, p["sizes"])
    return of_kind[:, None] * prior.prod(2) * np.nan_to_num(cells, nan=1).prod(1), paths


@pytest.mark.parametrize("seed", mostly_more(range(4), [0]))
def test_nesting_equals_plain_enumeration(seed):
    rng, chained = np.random.default_rng(seed), seed % 2
    kinds, classes, sizes = rng.integers(2, 4), rng.integers(2, 4), [3, 1, 4, 2, 4]
    p = {
        "kinds": rng.dirichlet(np.ones(kinds)),
        "shares": rng.dirichlet(np.ones(classes), kinds),
        "sizes": rng.normal(size=kinds),
        "means": rng.normal(size=classes),
        "slope": rng.normal(),
    } | ({"moves": rng.dirichlet(np.ones(classes), (kinds, classes))} if chained else {})
    frame = {
        "id": np.repeat(np.arange(5) / 2, sizes),
        "x": rng.normal(size=14),
        "y": rng.normal(size=14),
    }
    frame["y"][[1, 9]] = np.nan
    model, data = two_levels(kinds, classes, chained), genem.group(frame, by="id")
    result = genem.fit(model, data, init=p, max_iter=0, tol=0)
    marginals, filled = result.latents(), result.impute()["y"]
    total, counts, moves = 0, np.zeros((kinds, classes)), np.zeros((kinds, classes, classes))
    for g, size in enumerate(sizes):
        x, y = data["x"][g, :size], data["y"][g, :size]
        joint, paths = enumerated(p, data["id"][g], x, y, chained)
        total, joint, each = (
            total + np.log(joint.sum()),
            joint / joint.sum(),
            np.eye(classes)[paths],
        )
        own = np.einsum("kp,pmc->kmc", joint, each)
        counts += own[:, 0] if chained else own.sum(1)
        moves += np.einsum("kp,pmc,pmd->kcd", joint, each[:, :-1], each[:, 1:])
        assert_allclose(marginals["kind"][g], joint.sum(1))
        assert_allclose(marginals["z"][g, :size], own.sum(0))
        expected = own.sum(0) @ p["means"] + p["slope"] * x
        assert_allclose(filled[g, :size], np.where(np.isnan(y), expected, y))
    assert_allclose(result.log_likelihood, total)
    new = genem.step(model, p, data)
    assert_allclose(new["shares"], counts / counts.sum(1, keepdims=True))
    if chained:
        assert_allclose(new["moves"], moves / moves.sum(2, keepdims=True))


@pytest.mark.more
def test_a_mixture_of_chains_is_sampled_and_recovered():
    truth = {
        "kinds": [0.5, 0.5],
        "shares": np.full((2, 2), 0.5),
        "moves": [[[0.9, 0.1], [0.1, 0.9]], [[0.2, 0.8], [0.8, 0.2]]],
        "sizes": [0.0, 1.0],
        "means": [-2.0, 2.0],
        "slope": 1.0,
    }
    ids = np.repeat(np.arange(200) / 200, np.resize([12, 8], 200))
    model, like = (
        two_levels(2, 2, True),
        genem.group({"id": ids, "x": normal(2000), "y": normal(2000, seed=1)}, by="id"),
    )
    data = genem.fit(model, like, init=truth, max_iter=0, tol=0).sample()
    assert_array_equal(data["x"], like["x"])
    assert_array_equal(np.isnan(data["y"]), ~like["_member"])
    result = genem.fit(model, data)
    assert result.converged
    stays = np.sort(np.trace(result.params["moves"], axis1=1, axis2=2)) / 2
    assert_allclose(stays, [0.2, 0.9], atol=0.04)
    assert_allclose(np.sort(result.params["means"]), truth["means"], atol=0.1)


@pytest.mark.more
@pytest.mark.parametrize("chained", [False, True], ids=["two random effects", "a chain with one"])
def test_normal_latents_at_both_levels_equal_the_joint_normal(chained):
    @genem.program
    def model(group):
        u = latent("u", dist.Normal(param("mean"), param("between", (), positive)))
        within = param("within", (), positive)
        with members(group) as one:
            if chained:
                e = markov("e", dist.Normal(0, within), lambda last: dist.Normal(last, within))
            else:
                e = latent("e", dist.Normal(0, within))
            observe("y", dist.Normal(u + e, 1), one["y"])

    def log_likelihood(mean, between, within):
        total = 0
        for y in np.split(frame["y"], np.cumsum(sizes)[:-1]):
            steps = np.arange(len(y)) + 1
            own = np.minimum.outer(steps, steps) if chained else np.eye(len(y))
            covariance = between**2 + within**2 * own + np.eye(len(y))
            total += stats.multivariate_normal(np.full(len(y), mean), covariance).logpdf(y)
        return total

    sizes = np.resize([2, 5, 3], 15)
    frame = {
        "id": np.repeat(np.arange(15), sizes),
        "y": 2 * normal(50) + np.repeat(3 * normal(15), sizes),
    }
    data, start = genem.group(frame, by="id"), {"mean": 1.0, "between": 2.0, "within": 0.7}
    assert_allclose(genem.log_likelihood(model, start, data), log_likelihood(**start))
    first = genem.step(model, start, data)
    slope = (log_likelihood(1.001, 2, 0.7) - log_likelihood(0.999, 2, 0.7)) / 0.002
    assert_allclose(first["mean"] - 1, slope * 2**2 / 15)  # Fisher's identity
    slope = (log_likelihood(1, 2, 0.7001) - log_likelihood(1, 2, 0.6999)) / 0.0002
    assert_allclose(50 * (first["within"] ** 2 - 0.7**2) / 0.7**3, slope, 1e-6)


@pytest.mark.more
def test_unequal_groups_are_sorted_into_widths_and_codes_are_checked_in_every_member():
    @genem.program
    def model(group):
        with members(group) as one:
            z = latent("z", dist.Bernoulli(0.3))
            observe("y", dist.Normal(param("means", 2)[one["code"]] + 3 * z, 1), one["y"])

    ids = np.r_[np.zeros(600), 1 + np.arange(1400) // 2]
    frame, means = {"id": ids, "code": np.arange(2000) % 2, "y": normal(2000)}, np.array([0.0, 1.0])
    cells = stats.norm.logpdf(frame["y"] - means[frame["code"]], [[0], [3]]) + np.log(
        [[0.7], [0.3]]
    )
    found = genem.log_likelihood(model, {"means": means}, genem.group(frame, by="id"))
    assert_allclose(found, special.logsumexp(cells, 0).sum())
    frame["code"][-1] = 2
    with pytest.raises(genem.InputError):
        genem.log_likelihood(model, {"means": means}, genem.group(frame, by="id"))


def leaking(group):
    with members(group) as one:
        z = latent("z", dist.Bernoulli(0.5))
    observe("y", dist.Normal(param("mean") + z), one["y"])


def twice(group):
    with members(group), members(group) as one:
        observe("y", dist.Normal(param("mean")), one["y"])


def ungrouped(group):
    with members(group["id"]) as one:
        observe("y", dist.Normal(param("mean")), one)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (leaking, "'y' is outside genem.members"),
        (twice, "cannot be nested"),
        (ungrouped, "genem.group"),
    ],
)
def test_mistakes_are_named(function, message):
    with pytest.raises(genem.InputError, match=message):
        genem.fit(genem.program(function), genem.group({"id": [0, 0, 1], "y": normal(3)}, by="id"))


@pytest.mark.more
def test_a_log_normal_is_imputed_by_its_mean_under_a_frailty():
    @genem.program
    def model(group):
        frailty = latent("frailty", dist.Gamma(2, 2))
        with genem.members(group) as member:
            observe("y", dist.LogNormal(jnp.log(frailty), param("sd", (), positive)), member["y"])

    data = genem.group({"id": np.array([0, 0, 1, 1]), "y": np.array([1, 2, np.nan, np.nan])}, "id")
    result = genem.fit(model, data, init={"sd": 0.5}, max_iter=0, tol=0)
    assert_allclose(result.impute()["y"][1], np.exp(0.5**2 / 2), 1e-4)
