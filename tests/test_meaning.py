"""Data keep their meaning on the way in, and on the way out."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pyarrow as pa
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import genem
from genem import observe, param
from genem.models import FactorAnalysis, GaussianMixture, HiddenMarkov, Mixture


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_draws_are_not_cut_to_the_type_of_their_column(rng):
    data = {"size": rng.normal(3, 1, 500).round().astype(int), "count": rng.random(500) < 0.9}
    drawn = genem.fit(Mixture(1, {"size": dist.Normal, "count": dist.Poisson}), data).sample(50_000)
    assert_allclose(drawn["size"].mean(), data["size"].mean(), atol=0.02)
    assert_allclose(drawn["count"].mean(), data["count"].mean(), atol=0.02)
    assert drawn["count"].dtype.kind == "i"


def test_codes_in_an_integer_array_still_index_when_it_is_sampled(rng):
    @genem.program
    def model(row):
        observe("y", dist.Normal(param("means", 2)[row[0]], 1.0), row[1])

    rows = np.c_[np.arange(400) % 2, rng.poisson(3, 400)]
    assert_allclose(
        genem.fit(model, rows).sample(40_000)[:, 1].mean(), rows[:, 1].mean(), atol=0.02
    )


def halved_until_small(row):
    return jax.lax.while_loop(
        lambda v: (v > 0.05).any(), lambda v: jnp.where(v > 0.05, v / 2, v), row
    )


CONTRASTS = np.array([[1.0, -1, 0], [0, 1, 0], [1, 1, 1]])
THROUGH = {  # a function of one row, and the same for all rows in NumPy
    "ppf": (norm.ppf, stats.norm.ppf),
    "map": (partial(jax.lax.map, jnp.exp), np.exp),
    "while": (halved_until_small, lambda u: u / 2 ** np.ceil(np.log2(np.maximum(u / 0.05, 1)))),
    "cond": (
        lambda u: jax.lax.cond(u[0] > 0.7, jnp.sin, jnp.cos, u),
        lambda u: np.where(u[:, :1] > 0.7, np.sin(u), np.cos(u)),
    ),
    "checkpoint": (jax.checkpoint(jnp.cumsum), lambda u: u.cumsum(1)),
    "own derivative": (jax.custom_vjp(lambda u: u[::-1]), lambda u: u[:, ::-1]),
    "contrast": (lambda u: CONTRASTS @ u, lambda u: np.c_[u[:, 0] - u[:, 1], u[:, 1], u.sum(1)]),
    "add at": (lambda u: jnp.zeros(3).at[np.array([1, 0, 2])].add(u), lambda u: u[:, [1, 0, 2]]),
    "convolve": (
        lambda u: jnp.convolve(u, np.ones(2))[:3],
        lambda u: u + np.c_[0 * u[:, 0], u[:, :2]],
    ),
}
THROUGH["own derivative"][0].defvjp(lambda u: (u[::-1], None), lambda _, back: (back[::-1],))


@pytest.mark.parametrize("name", THROUGH)
def test_a_missing_cell_spares_those_that_it_does_not_reach(name, rng):
    ours, theirs = THROUGH[name]
    model = genem.program(lambda row: observe("y", dist.Normal(param("mean", 3)), ours(row)))
    u = rng.uniform(size=(30, 3))
    u[u[:, 0] > 0.5, 2] = np.nan
    expected = np.nansum(stats.norm.logpdf(theirs(u)))
    assert_allclose(genem.log_likelihood(model, {"mean": np.zeros(3)}, u), expected)


@pytest.mark.parametrize(
    ("dtype", "year"), [("float32", np.arange(2000, 2020)), ("float64", 10**8 + np.arange(20))]
)
def test_integers_do_not_wrap(dtype, year):
    scale, data = float(year[0]) ** 3, {"year": year, "y": np.full(20, 5.0)}
    expected = stats.norm(2 * (year * 1.0) ** 3 / scale).logpdf(5).sum()

    def mean(params, row):
        return params["b"] * (jnp.stack([row["year"] ** 2, row["year"]]).prod() / scale)

    @genem.program
    def model(row):
        observe("y", dist.Normal(mean({"b": param("b")}, row)), row["y"])

    class Written:
        def log_joint(self, params, x, z):
            return dist.Normal(mean(params, x)).log_prob(x["y"])

        def posterior(self, params, x):
            return dist.Categorical(jnp.ones(1))

    assert_allclose(genem.log_likelihood(model, {"b": 2}, data, dtype=dtype), expected, rtol=1e-5)
    with pytest.raises(genem.InputError, match="product of integers overflow"):
        genem.log_likelihood(Written(), {"b": 2}, data, dtype=dtype)


@pytest.mark.more
def test_only_levels_that_occur_or_are_declared_count(rng, tmp_path):
    answers = np.c_[rng.integers(1, 5, 200), rng.choice([0, 2, 3], 200)]
    result = genem.fit(Mixture(1, dist.Categorical), answers)
    counts = [np.unique(column, return_counts=True)[1] for column in answers.T]
    assert_allclose(result.log_likelihood, sum(n @ np.log(n / 200) for n in counts))
    assert result.free_parameters == 3 + 2
    assert genem.fit(Mixture(1, dist.Categorical), answers, init=result.params).free_parameters == 5
    genem.save(result, tmp_path / "fit")
    assert genem.load(tmp_path / "fit").score(answers).sum() == pytest.approx(result.log_likelihood)
    assert genem.fit(Mixture(1, dist.Categorical, levels=5), answers).free_parameters == 8
    declared = pd.DataFrame({"a": pd.Categorical(answers[:, 0], range(7)), "b": answers[:, 1]})
    assert genem.fit(Mixture(1, dist.Categorical), declared).free_parameters == 6 + 2


@pytest.mark.more
def test_a_far_code_gets_a_warning(rng):
    frame = pd.DataFrame({"a": rng.integers(1, 4, 99), "b": rng.choice([1, 2, 3, 99], 99)})
    with pytest.warns(genem.FitWarning, match="column 'b' has the code 99, far above 3"):
        assert genem.fit(Mixture(1, dist.Categorical), frame).free_parameters == 2 + 3


@pytest.mark.parametrize("emission", [{"speed": dist.Normal}, dist.Normal], ids=["dict", "family"])
@pytest.mark.more
def test_groups_are_the_sequences_of_a_chain(emission, rng):
    speed = rng.normal(4 * (np.cumsum(rng.random(300) < 0.1) % 2))
    frame = pd.DataFrame({"id": np.repeat([3, 1, 2], [90, 150, 60]), "speed": speed})
    model, groups = HiddenMarkov(2, emission), genem.group(pa.table(frame), by="id")
    listed = genem.fit(model, [track[["speed"]] for _, track in frame.groupby("id")])
    grouped = genem.fit(model, groups)
    assert_allclose(grouped.log_likelihood, listed.log_likelihood)
    for result in grouped, listed:
        assert list(map(len, result.predict(groups))) == [150, 60, 90]


def test_a_known_argument_may_be_given_by_position(rng, tmp_path):
    x = rng.normal(5, 1, 300)
    genem.save(genem.fit(Mixture(1, partial(dist.Normal, 0.0)), x), tmp_path / "fit")
    expected = stats.norm(0, np.sqrt(np.mean(x**2))).logpdf(x)
    assert_allclose(genem.load(tmp_path / "fit").score(x), expected)


@pytest.mark.more
def test_imputed_values_are_possible(rng):
    data = {
        "angle": np.r_[rng.vonmises(2.8, 200, 100), rng.vonmises(-2.8, 200, 100)],
        "yes": 1.0 * (rng.random(200) < 0.3),
        "count": 1.0 * rng.poisson(2.2, 200),
        "wild": 7 + rng.standard_cauchy(200),
    }
    families = dist.VonMises, dist.Bernoulli, dist.Poisson, dist.Cauchy
    for column in data.values():
        column[0] = np.nan
    filled = genem.fit(Mixture(2, dict(zip(data, families, strict=True))), data).impute()
    angle, yes, count, wild = (filled[name][0] for name in data)
    assert 2.7 < abs(angle) <= np.pi
    assert (yes, count, round(wild)) == (0, 2, 7)


def test_a_list_of_masked_rows_keeps_its_masks():
    rows = list(np.ma.masked_equal([[1.0, 2], [3, -999], [2, 4], [0, 3]], -999))
    assert_allclose(genem.fit(Mixture(1, dist.Normal), rows).params["loc"], [[1.5, 3]])


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("case", np.arange(100, 150)),
        ("patient_id", np.arange(50) * 7 % 13),
        ("timestamp", 1.7e9 + np.arange(50) * 7919 % 1000),
        ("t", np.arange(50) / 4),
    ],
)
@pytest.mark.more
def test_a_column_like_an_id_gets_a_warning(name, column, rng):
    frame = pd.DataFrame({"x": rng.normal(size=50), "y": rng.normal(size=50), name: column})
    for model in GaussianMixture(1), Mixture(1, dist.Normal):
        with pytest.warns(genem.FitWarning, match=f"column '{name}' looks like an id"):
            genem.fit(model, frame)
    genem.fit(GaussianMixture(1), frame.to_numpy())


def test_columns_may_be_named_by_numbers(rng):
    frame = pd.DataFrame(np.c_[rng.poisson(3, 50), rng.integers(0, 2, 50)])
    result = genem.fit(Mixture(1, {0: dist.Poisson, 1: dist.Categorical}), frame)
    assert_allclose(result.params["0.rate"], frame[0].mean())
    assert_array_equal(result.sample(3).columns, [0, 1])


def test_an_index_may_be_clipped():
    @genem.program
    def model(row):
        observe("y", dist.Normal(jnp.take(param("means", 2), row["k"], mode="clip")), row["y"])

    data = {"k": np.array([0, 1, 5]), "y": np.array([1.0, 2, 4])}
    assert_allclose(genem.fit(model, data).params["means"], [1, 3])


@pytest.mark.more
def test_factors_with_a_few_missing_cells(rng):
    x = rng.normal(size=(2800, 5)) @ rng.normal(size=(5, 25)) + rng.normal(size=(2800, 25))
    x[rng.random(x.shape) < 0.007] = np.nan
    result = genem.fit(FactorAnalysis(5), x)
    p, known = result.params, ~np.isnan(x)
    covariance = p["loadings"] @ p["loadings"].T + np.diag(p["noise_variance"])
    expected = [
        stats.multivariate_normal(p["mean"][k], covariance[np.ix_(k, k)]).logpdf(row[k])
        for row, k in zip(x[:300], known, strict=False)
    ]
    assert result.converged
    assert_allclose(result.score()[:300], expected)
