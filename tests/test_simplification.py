"""Shorter traces compute the same, and equal operations are recognised."""

import jax
import jax.numpy as jnp
import numpy as np
from common import normal
from numpy.testing import assert_allclose

from genem._core.runtime import precision
from genem._core.simplification import operations_of, simplified, traced_once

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
