"""What the user is told, in their own terms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import normal
from numpy.testing import assert_allclose

import genem
from genem import markov, observe, param
from genem.models import Mixture

C = dist.constraints


def test_a_survivor_of_collapsed_starts_comes_with_a_warning():
    @genem.program
    def model(row):
        z = markov("z", param("initial", 2, C.simplex), param("moves", (2, 2), C.simplex))
        mean = param("a", 2)[z] + param("b", 2)[z] * row["t"]
        observe("y", dist.Normal(mean, param("sd", 2, C.positive)[z]), row["y"])

    t = np.arange(200.0)
    with pytest.warns(genem.FitWarning, match="collapsed"):
        genem.fit(model, {"t": t, "y": np.r_[np.full(100, 3.0), t[100:] / 20 + normal(100) / 3]})


@pytest.mark.parametrize(
    ("family", "data", "text"),
    [
        pytest.param(
            dist.VonMises,
            [1, 2.0, 270],
            r"row 2: 270.* VonMises at 'data' .* -3.14159 up to 3.14159",
            marks=pytest.mark.more,
        ),
        (dist.Gamma, [1, 0.0, 3], r"row 1: 0.* Gamma at 'data' gives only numbers above 0"),
        (dist.Poisson, [1, 0.5, 3], r"row 1: 0.5 .* whole numbers from 0"),
    ],
)
def test_an_impossible_value_names_its_site_and_the_support(family, data, text):
    with pytest.raises(genem.InputError, match=text):
        genem.fit(Mixture(2, family), data)


@pytest.mark.more
def test_derived_steps_are_not_blamed():
    model = genem.program(lambda x: observe("x", dist.Laplace(param("median")), x))
    with pytest.warns(genem.FitWarning, match="kink") as caught:
        genem.fit(model, [0.0, 1, 5, 5, 5, 5, 9], init={"median": 5.0})
    assert not {"m_step", "tol"} & set(str(caught[0].message).split())
    with pytest.warns(genem.FitWarning, match="tol or stop that you chose"):
        genem.fit(Mixture(2, dist.Poisson), np.arange(50) % 9, tol=10.0, stop="absolute")


@pytest.mark.parametrize("loop", [jax.vmap, lambda f: lambda x: jax.lax.map(f, x)])
def test_a_statement_inside_a_jax_loop_is_refused(loop):
    @genem.program
    def model(row):
        mean = param("mean")
        loop(lambda x: observe("x", dist.Normal(mean), x))(row)

    with pytest.raises(genem.InputError, match=r"observe\('x', ...\) is called inside vmap, scan"):
        genem.fit(model, normal(9, 2))


def test_a_constraint_may_differ_between_entries_or_hold_a_jax_array():
    low = jnp.asarray(1.0)

    @genem.program
    def model(row):
        mixed = param("mixed", 2, C.cat([C.real, C.positive], -1, [1, 1]))
        observe("first", dist.Normal(mixed), row[:2])
        observe("second", dist.Normal(param("high", (), C.greater_than(low))), row[2])

    y = normal(100, 3) + np.array([-2, -2, 3])
    found = genem.fit(model, y).params
    assert_allclose([*found["mixed"], found["high"]], y.mean(0) * [1, 0, 1], atol=1e-4)
