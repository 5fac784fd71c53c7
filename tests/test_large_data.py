"""Data in parts: on threads, in files and in batches. Expected values come from peers and SciPy."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import zoo
from common import WAITING_START, assert_params, mixture_log_joint, two_clusters
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn import exceptions, mixture

import genem
from genem._calls.call import prepare_call
from genem._core import threads

ROWS = 270_001
DATA, HALF = two_clusters([4, 2], ROWS)
MODEL = genem.models.GaussianMixture(2)
START = {
    "weights": np.array([0.4, 0.6]),
    "means": np.array([[1.0, 0.0], [3.0, 3.0]]),
    "covariances": np.array([np.eye(2)] * 2),
}
PLAIN = {"init": START, "accelerate": False, "tol": 0, "max_iter": 3}


def batches(data=DATA, count=7):
    return genem.Batches(lambda: np.array_split(data, count))


@cache
def by_sklearn():
    given = {"weights_init": START["weights"], "means_init": START["means"]}
    peer = mixture.GaussianMixture(
        2, reg_covar=0, tol=0, max_iter=3, precisions_init=START["covariances"], **given
    )
    with pytest.warns(exceptions.ConvergenceWarning):
        peer.fit(DATA)
    return {"weights": peer.weights_, "means": peer.means_, "covariances": peer.covariances_}


@pytest.fixture(params=["memory", "file", "batches", "frames", "one buffer"])
def source(request, tmp_path):
    def reusing():
        buffer = np.empty((1000, 2))
        for first in range(0, ROWS, 1000):
            rows = DATA[first : first + 1000]
            buffer[: len(rows)] = rows
            yield buffer[: len(rows)]

    np.save(tmp_path / "rows.npy", DATA)
    return {
        "memory": DATA,
        "file": np.load(tmp_path / "rows.npy", mmap_mode="r"),
        "batches": batches(),
        "frames": genem.Batches(
            lambda: (pd.DataFrame(rows, columns=["a", "b"]) for rows in np.array_split(DATA, 3))
        ),
        "one buffer": genem.Batches(reusing),
    }[request.param]


def test_every_source_gives_exact_em(source):
    result = genem.fit(MODEL, source, **PLAIN)
    assert_params(result.params, by_sklearn(), rtol=0, atol=1e-11)
    joint = mixture_log_joint(result.params, DATA)
    assert_allclose(result.score(), special.logsumexp(joint, 1), rtol=1e-11)
    assert_allclose(result.log_likelihood, special.logsumexp(joint, 1).sum(), rtol=1e-12)
    assert_array_equal(result.predict(), joint.argmax(1))
    assert result.observations == ROWS


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    usual = genem.fit(MODEL, DATA, **PLAIN)
    for count in 1, 5:
        with ThreadPoolExecutor(count) as pool:
            monkeypatch.setattr(threads, "_pool", lambda pool=pool: pool)
            assert_params(genem.fit(MODEL, DATA, **PLAIN).params, usual.params, rtol=0)


@pytest.mark.parametrize("updates", [3, 300])  # before and after the loop's own code is compiled
def test_a_callback_between_passes_is_made_in_every_update(updates):
    seen, x = [], DATA[:40_000, 0]

    class Reporting:
        def log_joint(self, params, x, z):
            return dist.Normal(params["mean"], 1).log_prob(z) + dist.Normal(z, 5).log_prob(x)

        def posterior(self, params, x):
            return dist.Normal((25 * params["mean"] + x) / 26, 5 / 26**0.5)

        def m_step(self, params, expect):
            mean = expect(lambda x, z: z) / expect(lambda x, z: 1.0)
            jax.debug.callback(lambda value: seen.append(float(value)), mean)
            return {"mean": mean}

    genem.fit(Reporting(), x, **PLAIN | {"init": {"mean": 0.0}, "max_iter": updates})
    jax.effects_barrier()
    expected = x.mean() * (1 - (25 / 26) ** np.arange(1, updates + 2))
    assert_allclose(seen, expected, rtol=1e-10)


@pytest.mark.more
def test_a_model_may_hold_a_key_of_any_kind():
    key = jax.random.key(0, impl="rbg")

    class Jittered(zoo.Normals):
        def m_step(self, params, expect):
            new = super().m_step(params, expect)
            return new | {"means": new["means"] + jax.random.uniform(key, dtype=np.float32)}

    x = 70 + 9 * DATA[:40_000, 0]
    plain, moved = (genem.step(m, WAITING_START, x)["means"] for m in (zoo.Normals(), Jittered()))
    assert_allclose(moved - plain, float(jax.random.uniform(key, dtype=np.float32)))


def test_starts_see_the_whole_of_sorted_batches(capsys):
    result = genem.fit(MODEL, batches(DATA[np.argsort(HALF)]), progress=True)
    assert "run 11" in capsys.readouterr().err  # the bar has counted the ten on the sample
    assert result.converged
    assert_allclose(np.sort(result.params["means"], 0), [[0, 0], [4, 2]], atol=0.02)


@pytest.mark.more
def test_errors_from_batches_are_those_of_known_labels():
    result = genem.fit(MODEL, batches(), init=HALF, labels=HALF)
    expected = [DATA[k == HALF].std(0) / np.sum(k == HALF) ** 0.5 for k in (0, 1)]
    assert_allclose(result.standard_errors()["means"], expected, rtol=1e-7)


def test_weights_follow_the_rows_of_batches():
    weights = np.random.default_rng(0).integers(3, size=ROWS)
    spoiled = np.where(weights[:, None] > 0, DATA, np.inf)
    expected = weights @ special.logsumexp(mixture_log_joint(START, DATA), 1)
    for data in spoiled, batches(spoiled):
        found = genem.log_likelihood(MODEL, START, data, weights=weights)
        assert_allclose(found, expected, rtol=1e-12)
    with pytest.raises(genem.InputError, match="270000 weights, but the data need 270001"):
        genem.log_likelihood(MODEL, START, batches(), weights=weights[1:])


@pytest.mark.more
def test_batches_are_never_held_whole():
    def endless():
        return (two_clusters([4, 2], 50_000)[0] for _ in range(200))

    genem.log_likelihood(MODEL, START, genem.Batches(endless))
    tracemalloc.start()
    genem.log_likelihood(MODEL, START, genem.Batches(endless))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 50_000 * 16 / 2


def test_a_bad_cell_in_a_late_batch_is_named():
    data = DATA.copy()
    data[250_000, 1] = np.inf
    with pytest.raises(genem.InputError, match="row 250000, column 1"):
        genem.fit(MODEL, batches(data), **PLAIN)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (DATA[:-1], "270000 rows after 270001"),
        (np.r_[DATA, DATA[:1]], "more rows"),
        (DATA[::-1], "other values, or another order"),
        (DATA[:, :1], "shape"),
    ],
)
def test_batches_that_change_are_refused(later, message):
    passes = iter([DATA] * 6)
    changing = genem.Batches(lambda: np.array_split(next(passes, later), 7))
    with pytest.raises(genem.InputError, match=message):
        genem.fit(MODEL, changing, **PLAIN)


@pytest.mark.parametrize("count", [1, 7])
def test_an_iterator_that_is_used_up_is_refused(count):
    once = iter(np.array_split(DATA, count))
    with pytest.raises(genem.InputError, match="used up"):
        genem.fit(MODEL, genem.Batches(lambda: once), **PLAIN)
    with pytest.raises(genem.InputError, match="needs a function"):
        genem.Batches(once)


def test_what_needs_the_data_in_memory_says_so():
    with pytest.raises(genem.InputError, match="in memory"):
        jax.jit(lambda: genem.fit(MODEL, batches()))()
    with pytest.raises(genem.InputError, match="in memory"):
        genem.bootstrap(genem.fit(MODEL, batches(), init=START))
    with pytest.raises(genem.InputError, match="mesh must be"):
        genem.fit(MODEL, DATA, mesh=jax.devices())


def test_rare_values_in_wide_batches_are_seen():
    rng = np.random.default_rng(0)
    codes, rows = rng.integers(2, size=(9000, 300)), rng.normal(size=(9000, 300))
    codes[0, 0], codes[[3011, 4012, 5013], [11, 21, 31]] = 4, 2
    rows[:, 7], rows[:, 8] = 0.5, np.nan
    rows[[5011, 7013], 7:9] = [[1.5, 0.1], [0.5, 0.2]]
    with prepare_call(MODEL, batches(codes)) as call:
        assert_array_equal(call.table.digest.data.max(0), codes.max(0))
    with prepare_call(genem.models.GaussianMixture(2, "diag"), batches(rows)) as call:
        assert (np.nanstd(call.table.digest.data, 0) > 0).all()


def test_batches_of_doubtful_meaning():
    with pytest.warns(genem.FitWarning, match="one row of 2 columns"):
        genem.fit(genem.models.GaussianMixture(1), genem.Batches(lambda: DATA[:50]), restarts=1)
    mixed = genem.Batches(lambda: [[DATA[:5], DATA[5:9]], DATA[9:20]])
    with pytest.raises(genem.InputError, match="Make each a list"):
        genem.fit(genem.models.HiddenMarkov(2, dist.Normal), mixed)


@genem.program
def random_level(group):
    level = genem.latent("level", dist.Normal(genem.param("mean"), 2.0))
    genem.observe("y", dist.Normal(level + group["dose"], 1.0), group["y"])


@pytest.mark.parametrize("sizes", [[3, 7, 5], pytest.param([7, 1, 5], marks=pytest.mark.more)])
def test_batches_of_groups_are_padded_to_the_largest_of_all(sizes):
    rng = np.random.default_rng(0)
    y, dose = ([draw(size=(20, n)) for n in sizes] for draw in (rng.normal, rng.poisson))
    batches = [
        genem.group({"id": np.indices(a.shape)[0].ravel(), "y": a.ravel(), "dose": b.ravel()}, "id")
        for a, b in zip(y, dose, strict=True)
    ]
    result = genem.fit(random_level, genem.Batches(lambda: batches))
    means = np.concatenate([(a - b).mean(1) for a, b in zip(y, dose, strict=True)])
    precisions = np.repeat(1 / (4 + 1 / np.array(sizes)), 20)
    assert_allclose(result.params["mean"], np.average(means, weights=precisions), 1e-6)

    @genem.program
    def centred(group):
        random_level.describe(group | {"dose": group["dose"] - group["dose"].shape[0]})

    with pytest.raises(genem.InputError, match="how far the groups are padded"):
        genem.fit(centred, genem.Batches(lambda: batches))
