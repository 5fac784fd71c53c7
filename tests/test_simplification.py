"""Shorter traces compute the same, and equal operations are recognised."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import normal
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from genem._core.runtime import precision
from genem._core.simplification import operations_of, simplified, traced_once
from genem._statistics.densities import log_density

SLOPES = normal(3)


def test_a_simplified_function_is_the_same_with_less_work():
    def wasteful(x):
        jnp.cos(x)
        zeros = 1 / jnp.minimum(x, 0.0) + 1 / jnp.minimum(x, -0.0)
        return {"sum": jax.jit(jnp.sin)(x) + jnp.sin(x) * 2 + jnp.sin(3 * x), "zeros": zeros}

    with precision("float64"):
        simple = simplified(wasteful, SLOPES)
        jax.tree.map(assert_allclose, simple(SLOPES), wasteful(SLOPES))
        names = [equation.primitive.name for equation in jax.make_jaxpr(simple)(SLOPES).eqns]
    assert [names.count(name) for name in ("sin", "min", "cos", "jit")] == [2, 2, 0, 0]


def test_one_trace_serves_a_function_its_derivatives_and_its_batches():
    traces, cube = [], jax.jit(lambda x: x**3)

    @traced_once
    def function(x):
        traces.append(1)
        return cube(x) + cube(2 * x) + cube(x)

    with precision("float64"):
        forms = function, jax.grad(function), jax.grad(jax.grad(function))
        found = [jax.vmap(form)(SLOPES) for form in forms]
    assert_allclose(found, [10 * SLOPES**3, 30 * SLOPES**2, 60 * SLOPES])
    assert len(traces) == 1


def test_equal_effects_are_all_kept():
    seen = []

    @traced_once
    def function(x):
        for _ in range(2):
            jax.jit(lambda x: jax.debug.callback(seen.append, x))(x)

    function(1.0), jax.effects_barrier()
    assert seen == [1, 1]


def test_operations_are_equal_only_if_they_compute_the_same():
    def key(outer=0.0, inner=2.0, power=2, order=1, size=3, table=(1.0, 2.0, 3.0)):
        def turn(total, x):
            return jax.lax.sub(*[total, jax.nn.relu(x) * inner][::order]), None

        def function(x):
            solved = jnp.linalg.solve(jnp.eye(size), x**power)
            looked_up = jax.jit(lambda i: jnp.asarray(np.array(table))[i])(x.argmax())
            return jax.lax.scan(turn, jnp.zeros(()), solved)[0] / outer + looked_up

        return operations_of(jax.make_jaxpr(function)(np.ones(size)).jaxpr)

    changes = {
        "outer": -0.0,
        "inner": 3.0,
        "power": 3,
        "order": -1,
        "size": 4,
        "table": (1, 2, 4.0),
    }
    assert key() == key()
    assert len({key(), *(key(**{name: value}) for name, value in changes.items())}) == 7


def names_in(function, *arguments):
    return [equation.primitive.name for equation in jax.make_jaxpr(function)(*arguments).eqns]


@pytest.mark.parametrize("flags", [2, 4, 12])
@pytest.mark.parametrize("seed", range(5))
def test_random_logic_keeps_its_truth_table(flags, seed):
    """Twelve flags are more than one table holds. A flag may be broadcast, and so have no twin."""
    cases = np.indices([2] * flags).reshape(flags, -1) > 0
    given = [*cases, np.array([seed % 2 == 0]), np.bool_(seed % 3)]

    def formula(xp, given):
        rng, found = np.random.default_rng(seed), [*given, xp.ones(2**flags, bool), np.False_]
        for kind in rng.integers(4, size=80):
            a, b, c = (found[i] for i in rng.integers(len(found), size=3))
            found.append([xp.logical_not(a), a & b, a | b, xp.where(a, b, c)][kind])
        return found

    found = simplified(partial(formula, jnp), given)(given)
    for one, expected in zip(found, formula(np, given), strict=True):
        assert_array_equal(one, expected, strict=True)


def test_masks_that_say_the_same_are_one():
    def masks(pair):
        gap, edge = pair
        return jnp.where(edge, False, gap) | gap, ~(~edge | jnp.where(~gap, gap, False))

    pair = [*np.array([[0, 0, 1, 1], [0, 1, 0, 1]], bool)]
    assert_array_equal(simplified(masks, pair)(pair), pair)
    assert not names_in(simplified(masks, pair), pair)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_identities_leave_values_shapes_and_types(dtype):
    def identities(xp, x):
        ones, counts = xp.ones(x.shape, x.dtype), x[:2, :2].astype("int32")
        kept = x * 1.0, 0 + x, x - 0, x / ones, x.sum(()), xp.where(ones > 0, x, 2), counts * 1
        changed = 0 - x, 1 / x, x[0] * ones, x[:1] + 0 * ones, x * 0, x.T.reshape(3, 3)
        return *kept, *changed, xp.sqrt(4 * ones) / 0, xp.log(-ones), ones.astype("int32") // 2

    x = np.array([[1.5, 9, np.nan], [-2, 0, np.inf], [3, -np.inf, 1e-3]], dtype)
    with precision(dtype), np.errstate(all="ignore"):
        found = simplified(partial(identities, jnp), x)(x)
        for one, expected in zip(found, identities(np, x), strict=True):
            assert_allclose(one, expected, 1e-6, strict=True)
        assert not names_in(simplified(lambda x: identities(jnp, x)[:6], x), x)


def test_a_log_link_costs_no_logarithm():
    counts, etas = np.array([0, 3, 3, 0, 2]), np.array([0.3, -1.2, 40, -800, -800])

    def density(eta):
        return log_density(dist.Poisson(jnp.exp(eta)), counts)

    with precision("float64"):
        simple = simplified(density, etas)
        assert_allclose(simple(etas), stats.poisson.logpmf(counts, np.exp(etas)))
        assert_allclose(
            jax.grad(lambda e: simple(e)[:4].sum())(etas)[:4], (counts - np.exp(etas))[:4]
        )
        assert "log" not in names_in(jax.grad(lambda eta: simple(eta).sum()), etas)


def test_a_folded_result_keeps_its_type_and_can_be_differentiated():
    def results(x):
        return x * x, jnp.log(2.0), (x > 0) | ~(x > 0), jnp.add(1.0, 2.0) * x

    two = jnp.asarray(2.0)
    assert jax.grad(lambda x: traced_once(results)(x)[0])(two) == 4
    for found, expected in zip(simplified(results, two)(two), results(two), strict=True):
        assert jax.typeof(found) == jax.typeof(expected)
        assert_allclose(found, expected, 1e-6)


def test_unusual_equations_are_left_as_they_are():
    def unusual(x):
        wide = jax.lax.mul(jnp.int8(100), jnp.int8(100), out_dtype=jnp.int32)
        narrow = jnp.full(2, 300.7, jnp.float32).astype("int4").astype(int)
        return wide, narrow[0], jax.lax.select_n(x > 0, x > 1), jax.lax.select_n(True, x)

    assert_array_equal(traced_once(unusual)(2.0), [10_000, 7, 1, 2])
