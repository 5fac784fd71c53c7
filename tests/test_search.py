"""The default search: its starts, split-and-merge moves, and the evidence of the best optimum."""

from functools import partial
from itertools import permutations
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import sklearn.cluster
import sklearn.datasets
import sklearn.mixture
from common import FAITHFUL, ROOT, mixture_log_likelihood, normal
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions.constraints import positive, simplex

import genem
from genem import observe, param
from genem._analysis.optima import Optimum, advice
from genem._core.runtime import precision, to_host
from genem._data.table import Table
from genem._engine import partitions
from genem._engine.escape import Escape, MoveState
from genem._engine.search import Run, _cannot_win
from genem._engine.step import Objective
from genem.models import GaussianMixture, HiddenMarkov, KMeans


def test_starts_that_agree_end_the_search(tmp_path):
    result = genem.fit(GaussianMixture(2), FAITHFUL)
    assert result.optima == [genem.Optimum(result.log_likelihood, 10)]
    assert "Best value reached by 10 of 10 starts" in result.summary()
    genem.save(result, tmp_path / "fit.npz")
    assert genem.load(tmp_path / "fit.npz").optima == result.optima
    older = genem.load(ROOT / "tests/saved/faithful.npz")
    assert (older.optima, older.starts_at_best) == ([], None)


def test_the_optima_are_where_the_starts_ended():
    result = genem.fit(GaussianMixture(3), FAITHFUL, restarts=12)
    ends = np.array([history[-1] for history in result.histories])
    assert result.starts == 12
    assert len(result.optima) > 1
    for optimum in result.optima:
        assert optimum.starts == np.isclose(ends, optimum.objective, 0, 0.01).sum()
    assert result.starts_at_best == result.optima[0].starts


class Stubborn(GaussianMixture):
    """Its starts put two components in one of four clusters, and one on two others."""

    def init(self, key, data, attempt=0):
        means = jnp.where(attempt % 2, np.c_[[-0.5, 0.5, 10, 25]], np.c_[[5, 19.5, 20.5, 30]])
        return {"weights": np.full(4, 0.25), "means": means, "covariances": np.ones((4, 1, 1))}


@pytest.mark.more
def test_moves_reach_what_no_start_does_eagerly_and_under_jit():
    x = (10.0 * (np.arange(400) % 4) + normal(400))[:, None]
    truth = {"weights": np.full(4, 0.25), "means": [0, 10, 20, 30], "covariances": np.ones(4)}
    bar = mixture_log_likelihood(truth, x)
    assert genem.fit(Stubborn(4), x, restarts=10).log_likelihood < bar - 100
    result = genem.fit(Stubborn(4), x)
    assert result.converged
    assert result.log_likelihood > bar
    assert result.starts_at_best == 0
    assert "reached only once" in result.message
    assert_array_equal(genem.fit(Stubborn(4), x).history, result.history)
    with jax.enable_x64():
        fits = jax.device_get(
            jax.jit(jax.vmap(lambda x: genem.fit(Stubborn(4), x)))(np.stack([x, x[::-1]]))
        )
    assert_allclose(fits.log_likelihood, result.log_likelihood)
    assert_array_equal(fits.starts_at_best, 0)


@pytest.mark.more
@pytest.mark.parametrize("rows", [20_000, 60_000], ids=["at hand", "in parts"])
@pytest.mark.parametrize("model", [GaussianMixture(3, "diag"), KMeans(3)], ids=["soft", "hard"])
def test_a_rare_cluster_that_the_sample_misses(rows, model):
    for seed in range(3):
        x = normal(rows, 2, seed=seed) + np.outer(np.arange(rows) % 2, [8, 0])
        x[1000:1012] = normal(12, 2, seed=9) + np.array([0, 200])
        result = genem.fit(model, x)
        assert result.converged
        assert_allclose(result.params["means"][:, 1].max(), x[1000:1012, 1].mean())


@pytest.mark.more
def test_a_spike_does_not_win():
    """Six irises lie almost in a plane, for a likelihood of -179.7 (McLachlan and Peel, 2000)."""
    for seed in range(8):
        result = genem.fit(GaussianMixture(3), genem.datasets.iris()[0], seed=seed)
        assert_allclose(result.log_likelihood, -180.1855, 0, 1e-3)


@pytest.mark.more
def test_a_partial_start_gets_the_search_and_keeps_its_zeros():
    rng, count = np.random.default_rng(0), 6
    centres = rng.normal(0, 2, (count, 5))
    words = [rng.normal(centres.repeat(rng.integers(4, 12, count), 0)) for _ in range(15)]
    moves = np.eye(count) + np.eye(count, k=1)
    init = {"initial": np.eye(count)[0], "transitions": moves / moves.sum(1, keepdims=True)}
    for seed in range(3):
        result = genem.fit(HiddenMarkov(count, dist.Normal), words, init=init, seed=seed)
        assert_allclose(result.params["loc"], centres, 0, 0.4)
        assert_array_equal(result.params["transitions"] > 0, moves > 0)


def at_an_optimum(count, ordered):
    """64 rows in so many states, and what the moves know of them."""
    labels, by_state = np.arange(64) % count, np.arange(count) * 1.0
    rows = Table(normal(64, 2), np.ones(64), None).padded(64)
    sizes, pairs = np.full(count, 64 / count), np.zeros((count, count))
    by_row = labels, np.full(64, -1), normal(64), np.arange(64)
    found = partitions.Assignment(*by_row, sizes, by_state, by_state, pairs, np.int64(0))
    return to_host(partitions.RowSummary.of(rows, count, np.bool_(ordered))), found


@pytest.mark.parametrize("ordered", [False, True])
def test_a_move_is_the_same_in_numpy_and_under_jit(ordered):
    with precision("float64"):
        table, found = at_an_optimum(4, ordered)
        found = found._replace(second=(found.first + 1) % 4)
        for turn in range(40):
            draws = np.random.default_rng(turn).uniform(size=table.draws_needed)
            eager = partitions.proposed(table, found, draws, turn)
            assert all(isinstance(array, np.ndarray) for array in eager)
            assert_array_equal(eager, jax.jit(partitions.proposed)(table, found, draws, turn))


def test_the_moves_split_every_state_for_every_other_once():
    count, labels, pairs = 4, np.arange(64) % 4, []
    with precision("float64"):
        table, found = at_an_optimum(count, False)
        draws = np.random.default_rng(0).uniform(size=table.draws_needed)
        for turn in (turn for turn in range(30) if turn % 10 in (0, 2, 5, 7)):
            parts = partitions.proposed(table, found, draws, turn)[0]
            (dropped,) = set(labels[parts == -1])
            (split,) = set(labels[parts == dropped])
            pairs.append((dropped, split))
    assert sorted(pairs) == list(permutations(range(count), 2))


def test_perturbations_keep_some_rows_of_every_state_or_shift_one_border():
    kinds = set()
    with precision("float64"):
        table, found = at_an_optimum(4, False)
        found = found._replace(second=(found.first + 1) % 4)
        for turn in (turn for turn in range(40) if turn % 10 in (4, 6, 9)):
            draws = np.random.default_rng(turn).uniform(size=table.draws_needed)
            parts, kept = partitions.proposed(table, found, draws, turn)
            moved = parts != found.first
            assert moved.any() == kept.all()
            assert set(parts[kept]) == {0, 1, 2, 3}
            if moved.any():
                (state,) = set(found.first[moved])
                assert_array_equal(parts[moved], found.second[moved])
                assert found.leads[moved].max() < found.leads[parts == state].min()
            kinds.add(len(set(found.first[~kept])))
    assert {0, 1, 4} <= kinds  # how many states lost rows


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.more)])
def test_the_moves_end_once_eleven_have_led_back(jit, monkeypatch):
    seen, after_failure = [], MoveState.after_failure

    def noted(self, is_back):
        jax.debug.callback(lambda *new: seen.append(new), self.failures, is_back, ordered=True)
        return after_failure(self, is_back)

    monkeypatch.setattr(MoveState, "after_failure", noted)
    x = (10.0 * (np.arange(400) % 4) + normal(400))[:, None]
    with jax.enable_x64():
        (jax.jit if jit else partial)(lambda x: genem.fit(Stubborn(4), x))(x)
    jax.effects_barrier()
    since_the_gain = np.array(seen[-1 - int(seen[-1][0]) :])
    led_back = [bool(back) and turn % 10 not in (4, 6, 9) for turn, back in since_the_gain]
    assert (sum(led_back), led_back[-1]) == (11, True)


@pytest.mark.more
def test_moves_pass_an_optimum_at_which_many_starts_end():
    """On these tumours the usual optimum is 100 below the best, and few moves leave it."""
    x = sklearn.datasets.load_breast_cancer().data
    options = {"covariance_type": "diag", "tol": 1e-7, "reg_covar": 1e-12, "max_iter": 1000}
    peer = sklearn.mixture.GaussianMixture(6, n_init=20, random_state=0, **options).fit(x)
    results = [genem.fit(GaussianMixture(6, "diag"), x, seed=seed) for seed in range(50, 55)]
    assert np.median([result.log_likelihood for result in results]) > peer.score(x) * len(x) + 90
    assert min(result.params["weights"].min() for result in results) > 0.05


class OnceOnAFewRows(GaussianMixture):
    """Its first start has a narrow component at 1, and the others have three wide ones."""

    def init(self, key, data, attempt=0):
        mean, variance = jnp.where(attempt == 0, np.array([1, 1e-4]), np.array([-1, 1]))
        means, variances = jnp.array([[0.5], [8], [mean]]), jnp.array([1, 1, variance])
        weights = np.array([0.45, 0.45, 0.1])
        return {"weights": weights, "means": means, "covariances": variances.reshape(3, 1, 1)}


def test_a_spike_that_one_start_finds_does_not_win():
    bulk = np.r_[normal(150) + np.resize([-0.9, 0.9], 150), 8 + normal(150, seed=1)]
    x = np.r_[bulk, 1 + np.linspace(-2e-3, 2e-3, 4)][:, None]
    spike, result = (genem.fit(OnceOnAFewRows(3), x, restarts=n) for n in (10, None))
    assert spike.converged
    assert spike.params["weights"].min() * len(x) < 10
    assert result.converged
    assert result.log_likelihood < spike.log_likelihood
    assert result.params["weights"].min() * len(x) > 10
    assert result.optima[0].objective == result.log_likelihood
    assert result.starts_at_best == 9


def test_regimes_of_volatility_get_starts_of_their_own():
    """Single steps hardly tell the regimes apart, but the mean size of their neighbours does."""
    regime = np.arange(900) // 50 % 3
    x = (normal(900) * np.array([0.5, 1, 2])[regime])[:, None]
    with precision("float64"):
        model = HiddenMarkov(3, dist.Normal).bind(x)
        draw = jax.jit(lambda seed: model.init(jax.random.key(seed), x, attempt=2)["scale"])
        scales = [np.sort(draw(seed).ravel()) for seed in range(7)]
    assert_allclose(np.median(scales, 0), [0.5, 1, 2], 0.35)


class OnceStubborn(Stubborn):
    def init(self, key, data, attempt=0):
        start = super().init(key, data, 1)
        return start | {"means": jnp.where(attempt == 4, start["means"], np.c_[[0, 10, 20, 30]])}


@pytest.mark.more
def test_on_large_data_one_stray_start_brings_on_no_more_search(monkeypatch):
    monkeypatch.setattr(Escape, "_starts", lambda *_: pytest.fail("a move was made"))
    result = genem.fit(OnceStubborn(4), (10.0 * (np.arange(9000) % 4) + normal(9000))[:, None])
    assert [optimum.starts for optimum in result.optima] == [9, 1]
    assert_allclose(result.params["means"].ravel(), [0, 10, 20, 30], 0, 0.1)


class SlowClimber(Stubborn):
    """Only the eleventh start finds the best optimum, and runs on a sample stop short of any."""

    def init(self, key, data, attempt=0):
        start = super().init(key, data, 1)
        means = jnp.where(attempt % 2 == 0, np.c_[[-1, 1, 10, 25]], np.c_[[5, 19, 21, 30]])
        return start | {"means": jnp.where(attempt == 10, np.c_[[0, 10, 20, 30]], means)}


@pytest.mark.more
def test_on_large_data_more_starts_follow_runs_that_stopped_early():
    result = genem.fit(SlowClimber(4), (10.0 * (np.arange(9000) % 4) + normal(9000))[:, None])
    assert result.starts > 10
    assert result.starts_at_best >= 1
    assert_allclose(result.params["means"].ravel(), [0, 10, 20, 30], 0, 0.1)


class StubbornWithOneMore(Stubborn):
    def init(self, key, data, attempt=0):
        means = jnp.append(super().init(key, data, attempt)["means"], np.c_[[10.5]], 0)
        return {"weights": np.full(5, 0.2), "means": means, "covariances": np.ones((5, 1, 1))}


@pytest.mark.parametrize("rare", [0, pytest.param(12, marks=pytest.mark.more)])
def test_on_data_of_middle_size_most_moves_are_made_on_the_sample(rare, monkeypatch):
    on_sample, starts = [], Escape._starts

    def noted(self, *arguments):
        for start in starts(self, *arguments):
            on_sample.append(self.problem.is_sample)
            yield start

    monkeypatch.setattr(Escape, "_starts", noted)
    states = np.arange(30_000) % 4
    states[1000 : 1000 + rare] = 4
    x = np.array([0, 10, 20, 30, 80])[states] + normal(len(states))
    result = genem.fit(StubbornWithOneMore(5) if rare else Stubborn(4), x[:, None])
    means = [x[states == state].mean() for state in np.unique(states)]
    assert_allclose(np.sort(result.params["means"].ravel()), means, 0, 1e-3)
    assert 0 < on_sample.count(False) < on_sample.count(True) / 2


@pytest.mark.more
def test_a_search_is_the_same_on_one_thread(monkeypatch):
    """With several, moves are begun ahead of their turn."""
    fit = partial(genem.fit, GaussianMixture(6, "diag"), sklearn.datasets.load_wine().data)
    ahead = fit(progress=True)
    monkeypatch.setattr(genem._engine.driver, "_one_at_a_time", lambda *_: True)
    in_turn = fit()
    assert ahead.starts_at_best == 0  # so a move has won
    assert_array_equal(ahead.history, in_turn.history)


@pytest.mark.more
def test_a_long_chain_with_a_column_that_is_observed_only_briefly():
    @genem.program
    def model(row):
        z = genem.markov("z", jnp.array([0.5, 0.5]), param("transitions", (2, 2), simplex))
        observe("y", dist.Normal(param("of_y", 2)[z], param("sd", (), positive)), row["y"])
        observe("v", dist.Normal(param("of_v", 2)[z], param("sds", 2, positive)[z]), row["v"])

    rng, z, window = np.random.default_rng(5000), np.zeros(50_000, int), slice(5000, 5150)
    for step, draw in enumerate(rng.random(len(z))[1:]):
        z[step + 1] = draw < (0.03, 0.9)[z[step]]
    y, v = rng.normal(3 * z), np.full(len(z), np.nan)
    v[window] = rng.normal(500 + 100 * z[window], 10)
    expected = [np.nanmean(v[z == state]) for state in (0, 1)]  # v leaves no doubt of the state
    for seed in range(3):
        found = genem.fit(model, {"y": y, "v": v}, seed=seed).params
        assert_allclose(found["of_v"][found["of_y"].argsort()], expected, rtol=1e-6)


@pytest.mark.more
def test_a_long_chain_with_a_covariate_that_is_0_except_in_a_short_window():
    @genem.program
    def model(row):
        z = genem.markov("z", jnp.array([0.5, 0.5]), param("transitions", (2, 2), simplex))
        mean = param("means", 2)[z] + param("effect") * row["x"]
        observe("y", dist.Normal(mean, param("sd", (), positive)), row["y"])

    rng, x = np.random.default_rng(0), np.zeros(100_000)
    x[61_000:61_200], z = 1, np.cumsum(rng.random(len(x)) < 0.03) % 2
    y = 3 * z + 3 * x + rng.normal(size=len(x))
    expected = (y - 3 * z)[x == 1].mean()  # the other optimum is near 0.6
    assert_allclose(genem.fit(model, {"x": x, "y": y}).params["effect"], expected, 0, 0.1)


def test_a_best_value_that_no_start_reached_gets_the_advice_to_try_more():
    assert "reached only once" in advice([Optimum(-5.0, 0)])[0]
    assert advice([Optimum(-5.0, 1)]) == advice([Optimum(-5.0, 2), Optimum(-9.0, 1)]) == []


@pytest.mark.parametrize("status", [genem.Status.MAX_ITER, genem.Status.NON_FINITE])
def test_a_run_that_failed_on_a_sample_is_no_tie(status):
    objective = Objective(np.float64(-100), np.float64(0), np.float64(100))
    best = Run({}, {}, objective, None, 5, SimpleNamespace(status=genem.Status.CONVERGED))
    state = SimpleNamespace(status=status.value, point=SimpleNamespace(objective=objective))
    assert _cannot_win(state, best, -np.inf, False, 0.01) == (status == genem.Status.MAX_ITER)


@pytest.mark.parametrize("gap", [0.0, 6.0])
def test_kmeans_is_ten_of_lloyds_steps_even_if_it_settles_sooner(gap):
    x, key = normal(400, 3) + gap * (np.arange(400) % 4)[:, None], jax.random.key(1)
    with precision("float64"):
        means = genem.extend.kmeans_plus_plus(key, jnp.asarray(x), 4)
        found = genem.extend.kmeans(key, jnp.asarray(x), 4)
    peer = sklearn.cluster.KMeans(4, init=np.asarray(means), max_iter=10, tol=0).fit(x)
    assert (peer.n_iter_ < 10) == (gap > 0)
    assert_array_equal(found, peer.labels_)
