"""Inputs on which EM libraries are known to go wrong, and invariances that guard the rest."""

import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from common import (
    ANSWERS,
    FAITHFUL,
    WAITING,
    WAITING_START,
    assert_params,
    assert_rises,
    assert_same_partition,
    in_order,
    mixture_log_likelihood,
    mostly_more,
    normal,
    troubled,
    two_clusters,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import genem
from genem import Status
from genem.models import GaussianMixture, KMeans, KnownVarianceMixture

PAIR = GaussianMixture(2)
SPIKED = np.r_[normal(100), [10.0] * 10]


@pytest.mark.parametrize("model", [PAIR, zoo.Normals(), zoo.NormalsByGradient()], ids=type)
def test_collapse_is_flagged_and_named(model):
    result = troubled("collapsed", model, SPIKED)
    spike = np.argmax(result.params["means"])
    assert result.status == Status.DEGENERATE
    assert f"component {spike}" in result.message or f"[{spike}]" in result.message
    assert all(np.isfinite(value).all() for value in result.params.values())
    assert (result.params.get("covariances", result.params.get("sds")) > 0).all()


@pytest.mark.more
def test_collapse_with_fewer_rows_than_columns_per_component():
    result = troubled("singular covariance", GaussianMixture(5), normal(20, 12))
    assert result.status == Status.DEGENERATE
    assert np.linalg.eigvalsh(result.params["covariances"]).min() > 0


def test_a_collapse_never_beats_a_sound_restart():
    data = np.r_[normal(50), normal(50, seed=1) + 5, [9.0] * 4]
    collapsed = troubled("collapsed", PAIR, data, init=(data == 9).astype(int))

    class SometimesOnTheSpike(GaussianMixture):
        def init(self, key, data):
            spike = {
                "weights": [0.9, 0.1],
                "means": [[2.5], [9.0]],
                "covariances": [[[7.0]], [[1e-4]]],
            }
            sound = super().init(key, data)
            return {n: jnp.where(zoo.coin(key), jnp.array(spike[n]), v) for n, v in sound.items()}

    result = genem.fit(SometimesOnTheSpike(2), data, restarts=20)
    assert result.converged
    assert 0 < result.failed_starts < 20
    assert result.log_likelihood < collapsed.log_likelihood


@pytest.mark.parametrize("extra", ["zeros", "constant", "duplicate", "sum"])
@pytest.mark.more
def test_a_redundant_column_is_named_and_changes_no_other(extra):
    data = two_clusters([3, 2, -1])[0] @ [[1, 0.5, 0], [0, 1, 0.5], [0.3, 0, 1]]
    column = {"zeros": 0, "constant": 0.1, "duplicate": data[:, 1], "sum": data.sum(1)}[extra]
    without = in_order(genem.fit(PAIR, data).params)
    found = in_order(troubled("column 3", PAIR, np.c_[data, column + np.zeros(272)]).params)
    found |= {"means": found["means"][:, :3], "covariances": found["covariances"][:, :3, :3]}
    assert_params(found, without, rtol=0, atol=1e-4)


def test_a_duplicated_column_is_named_where_it_breaks_nothing():
    with pytest.warns(genem.FitWarning, match="column 1 duplicates column 0"):
        genem.fit(GaussianMixture(2, "diag"), np.c_[WAITING, WAITING])


@pytest.mark.parametrize("units", [1e-6, [1, 1000]])
def test_units(units):
    data, truth = two_clusters([10, 0])
    assert_same_partition(genem.fit(PAIR, data * units).predict(), truth)


@pytest.mark.parametrize(
    ("offset", "apart", "dtype", "rows", "rtol"),
    [
        (1e9, 20, "float64", 272, 1e-6),
        (1e5, 20, "float32", 272, 2e-3),  # the data themselves are rounded to 0.008
        (0, 1e6, "float64", 272, 1e-9),
        (0, 1e6, "float64", 6000, 1e-9),  # where the raw moments would otherwise be used
        (1e9, 20, "float64", 6000, 1e-6),
    ],
)
@pytest.mark.more
def test_offset_or_far_apart(offset, apart, dtype, rows, rtol):
    data, truth = two_clusters([apart, apart], rows)
    found = in_order(genem.fit(PAIR, data + offset, dtype=dtype).params)["covariances"]
    assert_allclose(found, [np.cov(data[truth == k].T, ddof=0) for k in (0, 1)], rtol, rtol)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.more
def test_the_default_does_not_stop_early(accelerate):
    data = np.r_[normal(300), normal(100, seed=1) + 2]
    result = genem.fit(PAIR, data, accelerate=accelerate)
    tight = genem.fit(PAIR, data, init=result.params, accelerate=False, tol=0, max_iter=10_000)
    assert_allclose(result.log_likelihood, tight.log_likelihood, rtol=0, atol=1e-9)
    assert_params(result.params, tight.params, rtol=0, atol=1e-4)


def test_running_out_of_updates_is_not_convergence():
    result = troubled("after 2 updates. Raise max_iter", PAIR, FAITHFUL, max_iter=2)
    assert (result.status, result.iterations) == (Status.MAX_ITER, 2)
    assert_allclose(result.log_likelihood, mixture_log_likelihood(result.params, FAITHFUL))


@pytest.mark.parametrize(
    ("mistake", "status", "named"),
    [
        (lambda old, new: {"sds": old["sds"]}, Status.NOT_STATIONARY, "'sds'"),
        (lambda old, new: {"sds": new["sds"] ** 2}, Status.DECREASED, "m_step"),
        (
            lambda old, new: {"means": jnp.log(77.5 - new["means"]) * 0 + new["means"]},
            Status.NON_FINITE,
            "'means'",
        ),
        (lambda old, new: {"weights": new["weights"] * 2}, Status.DEGENERATE, "weights"),
    ],
)
def test_a_wrong_m_step_is_not_convergence(mistake, status, named):
    result = troubled(named, zoo.Mistaken(mistake), WAITING, init=WAITING_START)
    assert result.status == status
    kept = result.params | {"covariances": result.params["sds"] ** 2}
    assert_allclose(result.log_likelihood, mixture_log_likelihood(kept, WAITING))
    assert_rises(result.history)


def test_restarts_that_give_nan_are_dropped_and_counted():
    class SometimesNaN(zoo.Normals):
        def init(self, key, data):
            return super().init(key, data) | {
                "sds": jnp.full(2, jnp.where(zoo.coin(key), jnp.nan, 9))
            }

    result = genem.fit(SometimesNaN(), WAITING, restarts=20)
    assert 0 < result.failed_starts < result.starts == 20
    assert_allclose(result.log_likelihood, ANSWERS["faithful_waiting"]["log_likelihood"])


@pytest.mark.more
def test_every_field_describes_the_winning_restart():
    data = np.r_[normal(18), 9.0, 11.0]
    result = genem.fit(PAIR, data, restarts=20)
    assert_allclose(result.log_likelihood, mixture_log_likelihood(result.params, data))
    assert result.history[result.iterations] == result.history[-1] == result.log_likelihood
    assert_same_partition(result.predict(), data > 5)


@pytest.mark.parametrize("covariance", mostly_more(["full", "tied"], ["full"]))
def test_a_symmetric_start_is_a_saddle(covariance):
    model = GaussianMixture(2, covariance)
    result = troubled("saddle", model, FAITHFUL, init={"means": [[3, 70], [3, 70]]})
    assert result.status == Status.SADDLE
    assert genem.stationarity(model, result.params, FAITHFUL).kind == "saddle"


@pytest.mark.parametrize(
    ("dtype", "gap"), [("float64", 1e-3), pytest.param("float32", 0.03, marks=pytest.mark.more)]
)
def test_nearly_equal_components_that_stall_are_a_saddle(dtype, gap):
    x = two_clusters([4], 400)[0]
    start = {"weights": [0.5, 0.5], "means": x.mean() + gap * np.array([[-0.1], [0.1]])}
    start["covariances"] = [[9.0]]
    result = troubled("saddle", GaussianMixture(2, "tied"), x, init=start, dtype=dtype)
    assert_allclose(result.log_likelihood, stats.norm(x.mean(), x.std()).logpdf(x).sum(), 1e-5)


@pytest.mark.parametrize(
    "model", [PAIR, KnownVarianceMixture(2), KMeans(2), zoo.Normals()], ids=type
)
def test_an_empty_component(model):
    result = troubled("empty", model, normal(100), init={"means": [0, 1000]})
    assert all(np.isfinite(value).all() for value in result.params.values())
    assert_allclose(result.posterior().sum(1), 1)
    assert_allclose(np.sum(result.params.get("weights", 1)), 1)


def test_the_seed_is_the_only_randomness():
    def start(seed):
        return genem.fit(PAIR, FAITHFUL, init="random", seed=seed, restarts=1, max_iter=0, tol=0)

    first = genem.fit(PAIR, FAITHFUL, seed=3)
    np.random.seed(1)  # noqa: NPY002
    assert_array_equal(genem.fit(PAIR, FAITHFUL, seed=3).history, first.history)
    assert len({start(seed).log_likelihood for seed in range(5)}) == 5
    best_of_ten = genem.fit(PAIR, FAITHFUL, init="random", max_iter=0, tol=0)
    assert best_of_ten.log_likelihood > start(0).log_likelihood


def test_variances_are_taken_about_fixed_means():
    data = np.r_[normal(50), normal(50, seed=1) + 5]
    result = genem.fit(PAIR, data, fixed={"means": [1.0, 3.0]})
    assert_array_equal(result.params["means"], [[1.0], [3.0]])
    assert result.free_parameters == 3
    members = result.posterior()
    about_fixed = (members * (data[:, None] - [1, 3]) ** 2).sum(0) / members.sum(0)
    assert_allclose(result.params["covariances"].ravel(), about_fixed, rtol=1e-6)

    def loss(u):
        return -np.log(stats.norm([1, 3], u[1:]).pdf(data[:, None]) @ [u[0], 1 - u[0]]).sum()

    best = optimize.minimize(
        loss, [0.5, 2, 2], bounds=[(0.01, 0.99), (0.1, 9), (0.1, 9)], tol=1e-14
    )
    assert result.log_likelihood > -best.fun - 1e-8


def test_a_row_of_weight_zero_has_no_effect():
    spoiled = np.r_[[[1e300, np.nan]], FAITHFUL]
    result = genem.fit(PAIR, spoiled, weights=np.r_[0, np.ones(272)])
    assert_allclose(result.history, genem.fit(PAIR, FAITHFUL).history, rtol=1e-12)


def test_fractional_weights_scale_the_likelihood():
    result = genem.fit(PAIR, FAITHFUL, weights=np.full(272, 1 / 272))
    assert_allclose(272 * result.log_likelihood, ANSWERS["faithful"]["log_likelihood"])


@pytest.mark.more
@given(
    shift=st.lists(st.floats(-1e4, 1e4), min_size=2, max_size=2),
    exponents=st.lists(st.integers(-9, 9), min_size=2, max_size=2),
    covariance=st.sampled_from(["full", "diag"]),
)
def test_shifts_and_scales_carry_over_to_the_fit(shift, exponents, covariance):
    scale, model = 10.0 ** np.array(exponents), GaussianMixture(2, covariance)
    plain, moved = genem.fit(model, FAITHFUL), genem.fit(model, (FAITHFUL + shift) * scale)
    assert_allclose(moved.log_likelihood + 272 * np.log(scale).sum(), plain.log_likelihood, 1e-9)
    assert_allclose(moved.params["means"] / scale - shift, plain.params["means"], rtol=1e-6)
    assert_allclose(moved.posterior(), plain.posterior(), atol=1e-5)


@given(seed=st.integers(0, 1000))
def test_the_order_of_rows_is_immaterial(seed):
    result = genem.fit(PAIR, np.random.default_rng(seed).permutation(FAITHFUL))
    expected = {name: ANSWERS["faithful"][name] for name in result.params}
    assert_params(in_order(result.params), expected, rtol=1e-5)
