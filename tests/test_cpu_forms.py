"""The forms that XLA runs faster on a CPU compute what the plain ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import normal
from jax import lax
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from genem._core import cpu_forms
from genem._core.compiled import compiled
from genem._core.interpreter import equations_in
from genem._core.runtime import precision
from genem._core.simplification import for_compiling

always_compiled = compiled(calls=np.inf)


def every_operation(last, x):
    """For two matrices of one shape, with four rows."""
    flags = ((x > 0) & (x <= last)) | ~((x >= 1) | (x < last)) | (x == 2) | (x != x)
    slope = jax.grad(lambda y: (y * y).sum())(lax.stop_gradient(x))
    curved = jnp.log(jnp.exp(-abs(x)) + 1) + jnp.log1p(x**2) / jnp.sqrt(1 + lax.logistic(last))
    top, bottom = jnp.split(jnp.where(flags, jnp.maximum(curved, slope), jnp.minimum(x, last)), 2)
    moved = jnp.concatenate([bottom[::-1], jnp.pad(top[0][None], ((0, 1), (0, 0)))])
    moved = jnp.stack(jnp.unstack(moved.T.reshape(x.shape))[::-1])
    sums = moved.sum(0) / 4 - moved.max(1, keepdims=True) + jnp.sign(x) * flags.any(0)
    new = sums / 4 + (x.argmax(0) == lax.iota(int, x.shape[1])) * jnp.isfinite(last).all(0)
    return new, (new, x.sum())


def kernels_in(function, *arguments):
    final = jax.jit(for_compiling(function)).lower(*arguments)
    return final.as_text().count("xla_cpu_small_call")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("columns", "turns", "kernels"), [(3, 32, 1), (255, 40, 1), (257, 40, 0)])
def test_a_small_loop_is_one_kernel_with_the_same_results(columns, turns, kernels, dtype):
    def loop(steps):
        return lax.scan(every_operation, steps[0], steps, reverse=True)

    steps = normal(turns, 4, columns).astype(dtype)
    with precision(dtype):
        assert bool(kernels_in(loop, steps)) == kernels
        found, expected = always_compiled(loop)(steps), jax.jit(loop)(steps)
    rounding = 1000 * np.finfo(dtype).eps
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(a, b, rounding, rounding)


def test_that_loop_has_every_operation_that_one_kernel_may():
    jaxpr = jax.make_jaxpr(every_operation)(normal(4, 3), normal(4, 3)).jaxpr
    assert not cpu_forms._INLINE - {equation.primitive.name for equation in equations_in(jaxpr)}


@pytest.mark.parametrize("step", [jnp.sort, lambda x: x @ x, jnp.linalg.cholesky])
def test_a_loop_that_may_call_a_library_is_left_as_it_is(step):
    assert not kernels_in(lambda x: lax.scan(lambda a, _: (step(a), a), x, length=50), np.eye(3))


@pytest.mark.parametrize("shape", [(), (255,), (256,), (1, 300), (7, 3, 100)])
def test_exponentials_keep_their_shapes_and_values(shape):
    x = 300 * normal(1, *shape)
    with precision("float64"):
        shares, chances = always_compiled(lambda x: (jax.nn.softmax(x, None), lax.logistic(x[0])))(
            x
        )
    assert_allclose(shares, softmax(x), 1e-12, 1e-300, strict=True)
    assert_allclose(chances, expit(x[0]), 1e-12, 1e-300, strict=True)
