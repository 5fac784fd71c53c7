"""What must hold for every model. A new model joins with one line in CASES."""

import copy
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import (
    FAITHFUL,
    GAPS,
    WAITING,
    RowWise,
    assert_params,
    assert_rises,
    mostly_more,
    normal,
)
from numpy.testing import assert_allclose

import genem
from genem.models import (
    FactorAnalysis,
    FourCandidates,
    GaussianMixture,
    HiddenMarkov,
    KMeans,
    KnownVarianceMixture,
    Mixture,
    StateSpace,
)

POLLS = np.array([[125, 18, 20, 34], [60, 11, 9, 20], [12, 3, 1, 2]])
COUNTS = np.random.default_rng(0).poisson(np.tile([1.0, 7.0], 60))
DURATIONS = np.random.default_rng(0).gamma(5, np.tile([1.0, 12.0], 60))
GROUPS = 2 * normal(60, 1) + normal(60, 4, seed=1)
ITEMS = normal(100, 2) @ normal(2, 5, seed=1) + normal(100, 5, seed=2) / 2
SPELLS = np.random.default_rng(0).poisson(np.resize(np.repeat([1.0, 7, 7], 7), (6, 20, 1)))
BUSY = normal(60, 6) + np.tile([[-1], [1]], (30, 1)) > 0
NESTED = np.random.default_rng(0).poisson(1 + 7 * BUSY)
WALKS = normal(6, 20, 1).cumsum(1)
ANSWERS = np.digitize(normal(200, 5) + np.tile([[-0.7], [0.7]], (100, 1)), [-0.5, 0.5])

CASES = {  # the model, data, and the kind of its optimum
    "full": (GaussianMixture(2), FAITHFUL, "maximum"),
    "tied": (GaussianMixture(2, "tied"), FAITHFUL, "maximum"),
    "diag": (GaussianMixture(2, "diag"), FAITHFUL, "maximum"),
    "spherical": (GaussianMixture(2, "spherical"), FAITHFUL, "maximum"),
    "known-variance": (KnownVarianceMixture(2, 6.0), FAITHFUL, "maximum"),
    "k-means": (KMeans(2), FAITHFUL, "maximum"),
    "four-candidates": (FourCandidates(), POLLS, "maximum"),
    "closed-form": (zoo.Poissons(), COUNTS, "maximum"),
    "gradient": (zoo.NormalsByGradient(), WAITING, "maximum"),
    "quadrature": (zoo.StudentT(), np.random.default_rng(0).standard_t(4, 100), "maximum"),
    "gaussian": (zoo.RandomIntercept(), GROUPS, "maximum"),
    "rotatable": (zoo.Factors(), ITEMS, "flat"),
    "structure": (GaussianMixture(2, "VEV"), FAITHFUL, "maximum"),
    "common-axes": (GaussianMixture(2, "EVE"), FAITHFUL, "maximum"),
    "missing-cells": (GaussianMixture(2), GAPS, "maximum"),
    "mixture": (Mixture(2, dist.Gamma), DURATIONS, "maximum"),
    "hidden-markov": (HiddenMarkov(2, dist.Poisson), SPELLS, "maximum"),
    "factor-analysis": (FactorAnalysis(2), genem.datasets.holzinger()[:256, :6], "maximum"),
    "program": (zoo.gaussians, FAITHFUL, "maximum"),
    "program-quadrature": (zoo.overdispersed, COUNTS, "maximum"),
    "latent-classes": (Mixture(2, dist.Categorical, levels=3), ANSWERS, "maximum"),
    "program-gram": (zoo.one_factor, genem.datasets.holzinger()[:256, :4], "maximum"),
    "state-space": (StateSpace(1), WALKS * [1, 2, -1] + normal(6, 20, 3, seed=1), "maximum"),
    "program-kalman": (zoo.local_level, WALKS + normal(6, 20, 1, seed=1), "maximum"),
    "program-laplace": (
        zoo.drifting_counts,
        np.random.default_rng(0).poisson(np.exp(1 + WALKS / 4)),
        "maximum",
    ),
    "program-members": (zoo.classes_in_groups, NESTED, "maximum"),
    "program-elimination": (
        zoo.three_dice,
        8 + 3 * normal(60, 1) + 4 * normal(60, 3, seed=1),
        "maximum",
    ),
    "program-value": (zoo.with_a_missing_covariate, GAPS, "maximum"),
    "program-sampling": (zoo.four_rates, COUNTS.reshape(30, 4), "maximum"),
}
WITHOUT_ELBO = "state-space", "program-kalman", "program-laplace", "program-elimination"

QUICK = "full", "gradient", "program"
ONE_OF_EACH_KIND = (
    *QUICK,
    "k-means",
    "quadrature",
    "hidden-markov",
    "state-space",
    "program-members",
)
every_model = pytest.mark.parametrize("case", mostly_more(CASES, QUICK))


def compiled_anew(quick):
    """For a test that compiles a whole fit again. Most cases of that are left to the sweeps."""
    marks = dict.fromkeys(ONE_OF_EACH_KIND, pytest.mark.more) | dict.fromkeys(quick, ())
    cases = [pytest.param(case, marks=marks.get(case, pytest.mark.sweep)) for case in CASES]
    return pytest.mark.parametrize("case", cases)


@cache
def fitted(case):
    model, data, _ = CASES[case]
    return genem.fit(model, data)


@cache
def start(case):
    model, data, _ = CASES[case]
    return genem.fit(model, data, max_iter=0, tol=0).params


@every_model
@pytest.mark.parametrize("accelerate", [False, True])
def test_the_likelihood_never_falls(case, accelerate):
    model, data, _ = CASES[case]
    result = genem.fit(model, data, seed=1, accelerate=accelerate)
    assert result.converged
    assert_rises(result.history)
    assert len(result.history) == result.iterations + 1
    assert result.history[-1] == result.log_likelihood
    assert_allclose(result.log_likelihood, fitted(case).log_likelihood, rtol=0, atol=1e-7)
    assert_allclose(result.score().sum(), result.log_likelihood, rtol=1e-12)


@pytest.mark.parametrize("case", mostly_more([c for c in CASES if c not in WITHOUT_ELBO], QUICK))
def test_the_bound_touches_at_the_posterior_alone(case):
    model, data, _ = CASES[case]
    params = start(case)
    total = genem.log_likelihood(model, params, data)
    bound = genem.elbo(model, params, data, genem.posterior(model, params, data))
    assert_allclose(bound, total, rtol=1e-10)
    of_other_rows = genem.posterior(model, params, data[::-1])
    assert genem.elbo(model, params, data, of_other_rows) < total


@every_model
def test_the_fit_is_stationary_and_the_start_is_not(case):
    model, data, kind = CASES[case]
    assert genem.stationarity(model, fitted(case).params, data).kind == kind
    assert genem.stationarity(model, start(case), data).kind == "not stationary"


@every_model
def test_weights_equal_copies(case):
    model, data, _ = CASES[case]
    weights = np.resize([0, 1, 2], len(data))
    weights[: len(data) % 3] = 1  # as many copies as rows, so that one compilation serves
    copies = np.repeat(data, weights, axis=0)
    for options in {"max_iter": 1, "tol": 0}, {}:
        weighted = genem.fit(model, data, weights=weights, **options)
        repeated = genem.fit(model, copies, **options)
        assert_allclose(weighted.history[[0, -1]], repeated.history[[0, -1]], rtol=1e-9)
        assert_allclose(weighted.bic, repeated.bic, rtol=1e-9)


FAST_PROGRAMS = ["mixture", "hidden-markov", "program", "latent-classes", "program-gram"]


@pytest.mark.parametrize(
    "case",
    mostly_more(
        [c for c in CASES if hasattr(CASES[c][0], "block_kernel") or c in FAST_PROGRAMS], QUICK
    ),
)
def test_the_kernel_equals_the_row_wise_methods(case):
    model, data, _ = CASES[case]
    if case in FAST_PROGRAMS:
        assert genem.explain(model, data).data_pass != "row-wise"
        row_wise = RowWise(model)
    else:
        row_wise = copy.copy(model)
        vars(row_wise)["block_kernel"] = None
    many = np.resize(data, (5000, *data.shape[1:]))  # several blocks, and the fastest form
    params = start(case)
    assert_params(genem.step(model, params, many), genem.step(row_wise, params, many), rtol=1e-10)
    assert genem.check(model, data).problems == []


@compiled_anew(quick=["full"])
def test_jit_and_vmap_equal_eager(case):
    model, data, _ = CASES[case]
    data_sets = np.stack([data, np.resize(data[: 2 * len(data) // 3], data.shape)])
    with jax.enable_x64():
        fits = jax.device_get(jax.jit(jax.vmap(lambda x: genem.fit(model, x)))(data_sets))
    assert fits.converged.all()
    for index, data in enumerate(data_sets):
        eager = genem.fit(model, data)
        assert_allclose(fits.log_likelihood[index], eager.log_likelihood, rtol=1e-11)
        assert_params({n: v[index] for n, v in fits.params.items()}, eager.params, rtol=1e-5)


@compiled_anew(quick=["full"])
def test_both_precisions(case):
    model, data, _ = CASES[case]
    single, double = genem.fit(model, data, init=start(case), dtype="float32"), fitted(case)
    assert single.converged
    assert {value.dtype.name for value in single.params.values()} == {"float32"}
    assert {value.dtype.name for value in double.params.values()} == {"float64"}
    assert_allclose(single.log_likelihood, double.log_likelihood, rtol=1e-5)


@compiled_anew(quick=[])
def test_batches_give_the_same_updates(case):
    model, data, _ = CASES[case]
    options = {"init": start(case), "accelerate": False, "tol": 0, "max_iter": 3}
    whole = genem.fit(model, data, **options)
    streamed = genem.fit(model, genem.Batches(lambda: np.array_split(data, 3)), **options)
    assert_allclose(streamed.history, whole.history, rtol=1e-9)
    assert_params(streamed.params, whole.params, rtol=1e-6, atol=1e-9)
    assert streamed.status == whole.status
