"""Mistakes in a program, or in its data, are named in the program's own terms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import normal

import genem
from genem import latent, observe, param

ROWS = {"x": normal(8), "y": normal(8, seed=1), "code": np.arange(8) % 3}


def coin():
    return latent("z", dist.Bernoulli(0.5))


def around(mean, row):
    observe("y", dist.Normal(mean, 1), row["y"])


MISTAKES = {
    "takes one argument.*missing.*'y'": lambda x, y: observe("y", dist.Normal(param("m") * x), y),
    r"`if`.*latent \('z'\).*jnp.where": lambda r: around(param("m") if coin() else 0, r),
    r"Python and NumPy cannot.*'z'": lambda r: around([param("a"), param("b")][coin()], r),
    r"np.exp\(param": lambda r: around(np.exp(param("m")), r),
    "'m' is used twice": lambda r: around(param("m") + param("m"), r),
    "'y' is used twice": lambda r: around(param("y"), r),
    r"shapes at 'y' do not match.*\(2,\)": lambda r: around(param("m", 2), r),
    r"line \d+.*\(2,\).*\(3,\)": lambda r: around((param("a", 2) + param("b", 3)).sum(), r),
    "'spare' is unused": lambda r: around([param("m"), param("spare")][0], r),
    "indexes 'm' by the latent 'z' out of range.*2 entries": lambda r: around(
        param("m", 2)[coin() + 1], r
    ),
    r"data\['code'\], row 2: 2 makes the model index past": lambda r: around(
        param("m", 2)[r["code"]], r
    ),
    r"no column 'w'.*\['code', 'x', 'y'\]": lambda r: around(param("m") * r["w"], r),
    r"astype\(int\)": lambda r: around(param("m", 2)[r["x"]], r),
    "never calls genem.observe": lambda r: param("m"),
    "needs a NumPyro distribution": lambda r: observe("y", dist.Normal, param("m")),
    "'n' is a Poisson whose values cannot be listed": lambda r: latent("n", dist.Poisson(2.0)),
    "'many' have about 10.12.0 joint states.*4096": lambda r: around(
        param("m") * latent("many", dist.Bernoulli(0.5).expand([40])).sum(), r
    ),
    "'u' have 41 dimensions.*'y' is not linear.*limit is 40": lambda r: around(
        param("m") * latent("u", dist.Normal().expand([41])).prod(), r
    ),
    "bounds of the latent 'u' depend on the parameter 'top'": lambda r: around(
        latent("u", dist.Uniform(0, param("top"))), r
    ),
    r"prior of 'm' depends on data\['x'\]": lambda r: around(
        param("m", prior=dist.Normal(r["x"])), r
    ),
    "probs of the CategoricalProbs at 'code'.*lack its constraint": lambda r: observe(
        "code", dist.Categorical(jnp.exp(param("p", 3))), r["code"]
    ),
}


@pytest.mark.parametrize("pattern", MISTAKES)
def test_a_mistake_in_the_program(pattern):
    model = genem.program(MISTAKES[pattern])
    with pytest.raises(genem.InputError, match=pattern):
        genem.log_likelihood(model, {"m": [0, 0]} if "row 2" in pattern else {"p": [0, 0, 0]}, ROWS)


def test_statements_outside_a_program_and_a_function_without_the_decorator():
    with pytest.raises(genem.InputError, match="only inside"):
        param("m")
    with pytest.raises(genem.InputError, match=r"@genem\.program"):
        genem.fit(lambda row: around(param("m"), row), ROWS)


def test_a_missing_covariate_is_refused_even_where_a_comparison_would_hide_it():
    model = genem.program(lambda row: around(param("m") * (row["x"] > 0), row))
    rows = ROWS | {"x": np.where(np.arange(8) == 5, np.nan, ROWS["x"])}
    with pytest.raises(genem.InputError, match=r"data\['x'\], row 5: nan is missing, but.*'y'"):
        genem.fit(model, rows)


def test_an_impossible_count_is_named():
    @genem.program
    def counts(x):
        observe("x", dist.Poisson(param("rate", (), dist.constraints.positive)), x)

    with pytest.raises(genem.InputError, match=r"row 2: 1\.5 has probability 0"):
        genem.fit(counts, [1, 2, 1.5, 3])


@pytest.mark.parametrize(
    "function",
    [
        lambda g: around(param("m") + 1 / len(g["y"]), g),
        lambda g: observe("total", dist.Normal(param("m"), 1), (g["y"] * g["_member"]).sum()),
        lambda g: around(param("m") + coin() * len(g["y"]), g),
    ],
)
def test_a_program_that_would_count_the_padding_of_groups_is_refused(function):
    with pytest.raises(genem.InputError, match="padded"):
        genem.fit(genem.program(function), genem.group(ROWS, by="code"))


@pytest.mark.parametrize(
    ("frame", "by", "pattern"),
    [
        (ROWS, "kode", "not among the columns"),
        ({"g": [1, np.nan], "y": [1, 2]}, "g", "row 1: nan names no group"),
        ({"g": ["a", None], "y": [1, 2]}, "g", "row 1: None names no group"),
        ({"g": [1, 2], "y": [1, 2, 3]}, "g", "differ in length"),
        (normal(4, 2), "g", "dict of columns"),
    ],
)
def test_bad_groups(frame, by, pattern):
    with pytest.raises(genem.InputError, match=pattern):
        genem.group(frame, by)
