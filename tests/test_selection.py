"""Choosing among models, and the two bootstraps."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import (
    ANSWERS,
    DAYS,
    DEATHS,
    FAITHFUL,
    WAITING,
    compilations,
    mixture_log_joint,
    mixture_log_likelihood,
    normal,
)
from numpy.testing import assert_allclose
from scipy import special, stats

import genem
from genem._api.bootstrap import _align
from genem._calls.call import prepare_call_at
from genem._core.runtime import precision
from genem._parameters.coordinates import chart_of
from genem.models import GaussianMixture, KnownVarianceMixture, Mixture
from genem.models._padded import stand_ins
from genem.models._structure_chart import StructureChart, Structured
from genem.models._structures import CODES, STRUCTURES

IRIS = genem.datasets.iris()[0]
TIED = [GaussianMixture(k, "EEE") for k in range(1, 5)]


def test_faithful_by_bic_with_one_compilation_for_all_sizes():
    expected = ANSWERS["faithful"]["best_by_bic"]
    with compilations() as compiled:
        selection = genem.select(TIED, FAITHFUL)
    assert sum("run_updates" in name for name in compiled) == 1
    assert selection.best_model == GaussianMixture(expected["components"], expected["covariance"])
    assert_allclose(selection.best.log_likelihood, expected["log_likelihood"], 0, 1e-6)
    assert [result.free_parameters for result in selection.results] == [5, 8, 11, 14]
    assert_allclose(selection.best.score().sum(), expected["log_likelihood"], 0, 1e-6)
    assert "components=3" in str(selection).splitlines()[3]
    assert "does not depend" not in selection.best.message


def test_all_structures_share_two_compilations_and_reach_mclust():
    answers = ANSWERS["iris"]["structures"]
    models = [GaussianMixture(3, code) for code in answers]
    larger = [GaussianMixture(5, "diag"), GaussianMixture(5, "tied")]
    with compilations() as compiled:
        selection = genem.select(models + larger, IRIS, restarts=10)
    assert sum("run_updates" in name for name in compiled) == 2
    for model, result in zip(models, selection.results, strict=False):
        expected, dense = answers[model.covariance], model.marginal(result.params, range(4))
        assert result.converged
        assert "does not depend" not in result.message
        assert result.free_parameters == expected["free_parameters"]
        assert result.log_likelihood > expected["log_likelihood"] - 1e-5
        assert_allclose(result.log_likelihood, mixture_log_likelihood(dense, IRIS), rtol=1e-10)


@pytest.mark.parametrize("code", CODES)
def test_a_structure_chosen_at_run_time_has_its_own_coordinates(code):
    models = [GaussianMixture(3, other) for other in CODES]
    stand_in, structure = stand_ins(models)[CODES.index(code)], STRUCTURES[code]
    roots = normal(3, 3, 5)
    with precision("float64"):
        scatter = jnp.asarray(roots @ roots.mT if structure.dense else (roots**2).sum(2))
        value = structure.estimate(scatter, jnp.ones(3) / 3, scatter)
        shared = chart_of(stand_in, "covariances", value, {})
        own = StructureChart(Structured(structure), value, np.False_)
        u = normal(*shared.free.shape) / 9
        parts = zip(*(np.split(a, [1, 3], 1) for a in (u, np.array(shared.free))), strict=True)
        packed = np.concatenate([part[free] for part, free in parts])
        assert_allclose(shared(u), own(packed), rtol=1e-10)
        assert not shared.outside(closed=False)


def test_spare_components_are_no_saddle():
    models = [GaussianMixture(k, "VII") for k in (5, 8)]
    assert genem.select(models, FAITHFUL, restarts=10).notes == ["converged"] * 2


@pytest.mark.parametrize("criterion", ["aic", "icl", "held-out"])
def test_other_criteria(criterion):
    held_out = FAITHFUL[::-1] + normal(272, 2) / 10 if criterion == "held-out" else None
    selection = genem.select(TIED, FAITHFUL, criterion, held_out=held_out)
    for model, result, score in zip(TIED, selection.results, selection.scores, strict=True):
        params, count = model.marginal(result.params, [0, 1]), 3 * model.components + 2
        joint = mixture_log_joint(params, FAITHFUL)
        expected = {
            "aic": 2 * count - 2 * special.logsumexp(joint, 1).sum(),
            "icl": count * np.log(272) - 2 * joint.max(1).sum(),
            "held-out": held_out is not None and -2 * mixture_log_likelihood(params, held_out),
        }
        assert_allclose(score, expected[criterion], rtol=1e-9)


def test_cross_validation_of_five_rows_leaves_each_out_once():
    x = np.array([0.0, 1, 3, 7, 8])
    score = genem.select([KnownVarianceMixture(1)], x, "held-out").scores[0]
    assert_allclose(score, -2 * stats.norm((x.sum() - x) / 4).logpdf(x).sum())


@pytest.mark.more
def test_a_degenerate_or_impossible_fit_is_listed_and_never_wins():
    data = np.repeat([0.0, 1, 5], 8)
    selection = genem.select([GaussianMixture(k) for k in (1, 3, 4)], data)
    assert selection.notes[:2] == ["converged", "degenerate"]
    assert "3 distinct rows" in selection.notes[2]
    assert selection.results[1].log_likelihood > selection.best.log_likelihood
    assert selection.best is selection.results[0]
    with pytest.raises(genem.InputError, match="no likelihood"):
        genem.select([genem.models.KMeans(2)], data)
    with pytest.raises(genem.InputError, match="criterion"):
        genem.select(TIED, data, "dic")


@pytest.mark.more
def test_the_bootstrap_agrees_with_the_observed_information():
    result = genem.fit(zoo.Normals(), WAITING, init={"means": [50, 80]})
    errors = genem.bootstrap(result, 300).standard_errors()
    ours = [errors["weights"][0], *errors["means"], *errors["sds"]]
    assert_allclose(ours, ANSWERS["faithful_waiting"]["se"], rtol=0.2)


@pytest.mark.more
def test_swapped_components_are_put_back_even_where_columns_are_as_many():
    result = genem.fit(GaussianMixture(2), FAITHFUL, fixed={"weights": 0.5})
    replicates = {name: np.stack([value, value[::-1]]) for name, value in result.params.items()}
    with prepare_call_at(GaussianMixture(2), result.params, FAITHFUL) as (call, _):
        _align(result, call, replicates)
    for name, value in result.params.items():
        assert_allclose(replicates[name], [value, value])


@pytest.mark.more
def test_the_likelihood_ratio_for_a_second_poisson_rate():
    one, two = (
        genem.fit(Mixture(k, dist.Poisson), DEATHS, weights=DAYS, restarts=2) for k in (1, 2)
    )
    test = genem.likelihood_ratio_test(one, two, 99)
    single = DAYS @ stats.poisson(np.average(DEATHS, weights=DAYS)).logpmf(DEATHS)
    assert_allclose(test.statistic, 2 * (ANSWERS["deaths"]["log_likelihood"] - single))
    assert test.p_value == 1 / (100 - test.failed)
    # Between half a chi-square of one degree of freedom (2.7) and one of two (6.0), give or take.
    assert 2 < np.quantile(test.simulated, 0.95) < 7
    with pytest.raises(genem.InputError, match="more free parameters"):
        genem.likelihood_ratio_test(two, one)
