"""Data frames give what the same numbers give as arrays, with names on the way in and out."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import genem
from genem.models import GaussianMixture, HiddenMarkov, Mixture

X = np.asarray(genem.datasets.faithful())
COLUMNS = {"eruptions": X[:, 0], "waiting": X[:, 1]}
COLOURS = ["red", "blue", "red", None, "green", "red", "blue", "red"]
AGES = [31, 45, None, 50, 28, 39, 61, 44]
each_library = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pd", "pl"])


@pytest.fixture(scope="module")
def plain():
    return genem.fit(GaussianMixture(2), X)


@each_library
@pytest.mark.more
def test_later_calls_match_columns_by_name(frame, plain):
    result = genem.fit(GaussianMixture(2), frame(COLUMNS))
    assert result.columns == ("eruptions", "waiting")
    assert result.log_likelihood == pytest.approx(-1130.26396, abs=1e-4)  # scikit-learn's
    shuffled = {"waiting": X[:, 1], "note": ["a"] * len(X), "eruptions": X[:, 0]}
    for data in frame(shuffled), shuffled, X:
        np.testing.assert_array_equal(result.score(data), plain.score())
    assert jax.tree.map(lambda leaf: leaf, result).columns == result.columns
    with pytest.raises(genem.InputError, match="lack the column 'eruptions'"):
        result.predict(frame({"waiting": X[:, 1]}))
    assert list(result.sample(3).columns) == ["eruptions", "waiting"]
    assert "covariances[1, eruptions, waiting]" in result.summary()


@each_library
def test_errors_and_warnings_name_the_column(frame):
    with pytest.raises(genem.InputError, match="row 0, column 'waiting': inf"):
        genem.fit(GaussianMixture(2), frame(COLUMNS | {"waiting": np.r_[np.inf, X[1:, 1]]}))
    with pytest.raises(genem.InputError, match="'site' holds text"):
        genem.fit(GaussianMixture(2), frame(COLUMNS | {"site": ["a", "b"] * 136}))
    with pytest.raises(genem.InputError, match="'day' holds dates"):
        genem.fit(GaussianMixture(2), frame({"day": np.arange(9).astype("datetime64[D]")}))
    with pytest.warns(genem.FitWarning, match="column 'waiting' is constant"):
        result = genem.fit(GaussianMixture(2), frame(COLUMNS | {"waiting": 0 * X[:, 1]}))
    assert "column 'waiting'" in result.message


@pytest.mark.parametrize(
    "people",
    [
        pl.DataFrame({"id": list("abcdefgh"), "age": AGES, "colour": COLOURS}),
        pd.DataFrame({"id": list("abcdefgh"), "age": AGES, "colour": COLOURS}).convert_dtypes(),
    ],
    ids=["pl", "pd"],
)
def test_text_is_coded_and_nulls_are_missing(people):
    model = Mixture(1, {"age": dist.Normal, "colour": dist.Categorical})
    result = genem.fit(model, people)
    ages = np.array(AGES, float)
    np.testing.assert_allclose(result.params["colour.probs"], [[2 / 7, 1 / 7, 4 / 7]])
    np.testing.assert_allclose(result.params["age.loc"], np.nanmean(ages))
    filled = result.impute()
    assert type(filled) is type(people)
    assert list(filled["colour"]) == [colour or "red" for colour in COLOURS]
    assert list(filled["id"]) == list("abcdefgh")
    assert filled["age"][2] == pytest.approx(np.nanmean(ages))
    assert set(result.sample(200)["colour"]) == {"red", "green", "blue"}
    # Rows that lack a level keep the fit's codes.
    expected = np.log(4 / 7) + stats.norm(np.nanmean(ages), np.nanstd(ages)).logpdf(31)
    assert result.score(people[:1])[0] == pytest.approx(expected)
    with pytest.raises(genem.InputError, match=r"'colour'\], row 0: 'pink' is not among"):
        result.score({"age": [3], "colour": ["pink"]})
    with pytest.raises(genem.InputError, match="which code each text had"):
        genem.log_likelihood(model, result.params, people)


@pytest.mark.more
def test_declared_categories_keep_their_order():
    order = ["red", "green", "blue"]
    for column in (
        pd.Series(pd.Categorical(COLOURS, order)),
        pl.Series(COLOURS, dtype=pl.Enum(order)),
    ):
        result = genem.fit(Mixture(1, dist.Categorical), column)
        np.testing.assert_allclose(result.params["probs"], [[4 / 7, 1 / 7, 2 / 7]])
    assert "probs[0, green]" in result.summary()


@each_library
def test_a_program_reads_only_its_own_columns(frame):
    @genem.program
    def by_colour(row):
        means = genem.param("means", 2)
        genem.observe("y", dist.Normal(means[row["colour"]], 1), row["y"])

    days = np.arange(4).astype("datetime64[D]")
    result = genem.fit(by_colour, frame({"day": days, "colour": list("baab"), "y": [1, 2, 4, 7]}))
    assert result.columns == ("colour", "y")
    np.testing.assert_allclose(result.params["means"], [3, 4])


@pytest.mark.more
def test_sequences_are_a_list_of_frames():
    parts = [pl.DataFrame({"sky": sky}) for sky in (["sun", "sun", "rain"], ["fog", "sun"])]
    result = genem.fit(HiddenMarkov(1, {"sky": dist.Categorical}), parts)
    np.testing.assert_allclose(result.params["sky.probs"], [[0.2, 0.2, 0.6]])
    assert [list(one.values["sky"]) for one in result.forecast(1)] == [["sun"], ["sun"]]


def test_bad_frames():
    for data, pattern in [
        (pd.DataFrame(X, columns=["a", "a"]), "same name"),
        (pd.DataFrame({"a": [1.0, "n/a", 3.0]}), "row 1: 'n/a'"),
        (pl.DataFrame(COLUMNS).lazy(), "lazy"),
        (pd.DataFrame(), "no columns"),
    ]:
        with pytest.raises(genem.InputError, match=pattern):
            genem.fit(GaussianMixture(2), data)
