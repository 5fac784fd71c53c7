"""Covariance structures, the prior and missing cells of `GaussianMixture`."""

import jax
import numpy as np
import pytest
import zoo
from common import (
    ANSWERS,
    FAITHFUL,
    FAITHFUL_START,
    GAPS,
    assert_params,
    assert_rises,
    mixture_log_likelihood,
    normal,
    troubled,
)
from numpy.testing import assert_allclose
from scipy import stats

import genem
from genem.models import ConjugatePrior, GaussianMixture

IRIS, SPECIES = genem.datasets.iris()


@pytest.mark.parametrize("code", ANSWERS["iris"]["structures"])
@pytest.mark.more
def test_iris(code):
    expected, model = ANSWERS["iris"]["structures"][code], GaussianMixture(3, code)
    result = genem.fit(model, IRIS, init=SPECIES)
    assert result.converged
    assert_rises(result.history)
    assert result.free_parameters == expected["free_parameters"]
    full = model.marginal(result.params, range(4))
    assert_allclose(result.log_likelihood, mixture_log_likelihood(full, IRIS), rtol=1e-12)
    gain = result.log_likelihood - expected["log_likelihood"]
    assert gain > -1e-6
    assert gain < 1e-6 or code in (
        "EVE",
        "VVE",
    )  # where the reference's inner iteration stops short

    lengths = np.linalg.eigvalsh(full["covariances"])
    volumes = lengths.prod(1) ** (1 / 4)
    shapes, (first, *others) = lengths / volumes[:, None], full["covariances"]
    assert np.allclose(volumes, volumes[0], atol=0) == (code[0] == "E")
    assert np.allclose(shapes, shapes[0], atol=0) == (code[1] != "V")
    assert all(np.allclose(first @ other, other @ first) for other in others) == (code[2] != "V")


def test_airquality():
    expected = ANSWERS["airquality"]
    result = genem.fit(GaussianMixture(1), genem.datasets.airquality())
    assert result.converged
    assert_allclose(result.log_likelihood, expected["log_likelihood"], 0, 1e-6)
    assert_allclose(result.params["means"][0], expected["mean"], rtol=1e-3)
    assert_allclose(result.params["covariances"][0], expected["covariance"], rtol=1e-3)


@pytest.mark.more
def test_missing_cells_follow_the_program_update_for_update_also_under_jit():
    options = {"init": FAITHFUL_START, "accelerate": False, "tol": 0, "max_iter": 3}
    options["weights"] = ~np.isnan(GAPS).all(1)  # each completes an empty row in its own way
    ours, program = (genem.fit(m, GAPS, **options) for m in (GaussianMixture(2), zoo.gaussians))
    assert_allclose(ours.history, program.history, rtol=1e-12)
    assert_params(ours.params, program.params, rtol=1e-10)
    assert_allclose(ours.impute(), program.impute(), rtol=1e-10)
    assert_allclose(ours.posterior()[np.isnan(GAPS).all(1)][0], ours.params["weights"])
    with jax.enable_x64():
        traced = jax.jit(lambda data: genem.step(GaussianMixture(2), FAITHFUL_START, data))(GAPS)
    assert_params(traced, genem.step(GaussianMixture(2), FAITHFUL_START, GAPS), rtol=1e-10)


def test_factorisations_follow_the_patterns_and_not_the_rows(monkeypatch):
    matrices, factorise = [], jax.numpy.linalg.cholesky

    def counted(matrix):
        jax.debug.callback(lambda _: matrices.append(1), matrix)
        return factorise(matrix)

    monkeypatch.setattr(jax.numpy.linalg, "cholesky", counted)
    data = normal(3000, 7)
    data[::2, 0] = data[::3, 4] = np.nan
    start = {"weights": [1], "means": np.zeros((1, 7)), "covariances": np.eye(7)[None]}
    genem.step(GaussianMixture(1), start, data)
    assert 4 <= len(matrices) < 30


def test_the_prior_gives_the_formulas_of_fraley_and_raftery():
    prior = ConjugatePrior(mean=[3, 70], shrinkage=2, dof=5, scale=[1, 9], concentration=3)
    model, few, parts = GaussianMixture(2, prior=prior), FAITHFUL[:12], FAITHFUL[:12, 0] > 3
    result = genem.fit(model, few, labels=parts)
    assert result.converged
    log_prior = stats.dirichlet([3, 3]).logpdf(result.params["weights"])
    for k, rows in enumerate([few[~parts], few[parts]]):
        n, centre = len(rows), rows.mean(0)
        scatter = n * np.cov(rows.T, ddof=0) + 2 * n / (2 + n) * np.outer(*[centre - [3, 70]] * 2)
        mean, covariance = (n * centre + [6, 140]) / (n + 2), (np.diag([1, 9]) + scatter) / (n + 9)
        expected = {"weights": (n + 2) / 16, "means": mean, "covariances": covariance}
        assert_params({name: value[k] for name, value in result.params.items()}, expected)
        log_prior += stats.invwishart(5, np.diag([1, 9])).logpdf(covariance)
        log_prior += stats.multivariate_normal([3, 70], covariance / 2).logpdf(mean)
    assert_allclose(result.log_prior, log_prior)


@pytest.mark.more
def test_the_default_prior_stops_a_collapse_that_a_structure_allows():
    data = np.r_[normal(100, 2), np.full((10, 2), 10.0)]
    troubled("collapsed", GaussianMixture(2, "VEI"), data, init=np.arange(110) >= 100)
    result = genem.fit(GaussianMixture(2, "VEI", prior=True), data)
    assert result.converged
    assert_rises(result.history)
    assert result.params["covariances"].min() > 0.01


def test_marginal_and_conditional_mixtures():
    root = normal(2, 3, 3)
    params = {
        "weights": [0.3, 0.7],
        "means": normal(2, 3),
        "covariances": root @ root.mT + np.eye(3),
    }
    model, row = GaussianMixture(2), np.array([[0.5, -1.0, 2.0]] * 2)
    given = mixture_log_likelihood(model.marginal(params, [2, 0]), row[:, [2, 0]])
    rest = mixture_log_likelihood(model.conditional(params, [2, 0], [2.0, 0.5]), row[:, [1]])
    assert_allclose(given + rest, mixture_log_likelihood(params, row))


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        (lambda: GaussianMixture(2, "EEX"), "VEV"),
        (lambda: GaussianMixture(2, prior=1.5), "ConjugatePrior"),
        (lambda: genem.fit(GaussianMixture(2, prior=ConjugatePrior(dof=1)), FAITHFUL), "dof"),
        (lambda: genem.fit(GaussianMixture(2), FAITHFUL * [1, np.nan]), "column 1 is missing in"),
        (
            lambda: genem.fit(
                GaussianMixture(2, "EII"), FAITHFUL, fixed={"covariances": [[1, 2], [3, 4]]}
            ),
            "fixed: covariances.*structure EII",
        ),
        (lambda: GaussianMixture(2).marginal(FAITHFUL_START, [2]), "0 to 1"),
        (
            lambda: genem.fit(
                GaussianMixture(2, "EII"), FAITHFUL, init={"covariances": [[1, 1], [2, 2]]}
            ),
            "covariances.*structure EII",
        ),
    ],
)
def test_bad_input(call, pattern):
    with pytest.raises(genem.InputError, match=pattern):
        call()
