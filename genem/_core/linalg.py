"""Factorisations of many matrices.

On a CPU, JAX 0.10 spreads a large batch of LAPACK calls over its thread pool and waits. Two such
batches at once can occupy every thread, and hang. So batches are cut below the size at which that
begins, also under `vmap`, and the derivatives of Cholesky factors are matrix products.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

_MOST_WORK = 100_000  # matrices x size³ in one call
_MOST_UNROLLED = 4  # rows of a matrix: up to here, a call costs more than its arithmetic


class Cholesky(NamedTuple):
    """NaN for a matrix that is not positive definite."""

    factor: Array  # lower triangular: factor @ factor.T is the matrix
    inverse: Array  # of the factor


@jax.custom_jvp
def cholesky(matrices: Array) -> Cholesky:
    return _unrolled(matrices) if matrices.shape[-1] <= _MOST_UNROLLED else _by_lapack(matrices)


def inverted(matrices: Array) -> Array:
    """For positive-definite ones."""
    whiten = cholesky(matrices).inverse
    return whiten.mT @ whiten


def is_positive_definite(matrices: Array) -> Array:
    return jnp.isfinite(cholesky(matrices).factor).all((-2, -1))


@cholesky.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Cholesky, Cholesky]:
    factor, inverse = result = cholesky(*primals)
    change = inverse @ (tangents[0] + tangents[0].mT) @ inverse.mT
    change = (jnp.tril(change) + jnp.tril(change, -1)) / 4
    return result, Cholesky(factor @ change, -change @ inverse)


@jax.jit  # to be traced once
def _unrolled(matrices: Array) -> Cholesky:
    """Gaussian elimination, which turns the identity beside the matrix into the inverse."""
    d = matrices.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(d, dtype=matrices.dtype), matrices.shape)
    rest, rows = jnp.concatenate([(matrices + matrices.mT) / 2, identity], -1), []
    for j in range(d):
        rows.append(row := rest[..., 0, :] / jnp.sqrt(rest[..., :1, j]))
        rest = rest[..., 1:, :] - row[..., j + 1 : d, None] * row[..., None, :]
    upper, inverse = jnp.split(jnp.stack(rows, -2), 2, -1)
    return Cholesky(jnp.tril(upper.mT), inverse)


def _in_small_batches(of_one: Callable[[Array], T], cost: int) -> Callable[[Array], T]:
    """For any stack of matrices. `cost` is the work for one, relative to its Cholesky factor."""

    @jax.custom_batching.custom_vmap
    def of_all(matrices: Array) -> T:
        stack, shape = matrices.shape[:-2], matrices.shape[-2:]
        batch = max(_MOST_WORK // (cost * max(shape) * min(shape) ** 2), 1)
        if math.prod(stack) <= batch:
            return of_one(matrices)
        results = jax.lax.map(of_one, matrices.reshape(-1, *shape), batch_size=batch)
        return jax.tree.map(lambda result: result.reshape(stack + result.shape[1:]), results)

    @of_all.def_vmap
    def over_lanes(size: int, batched: list[bool], matrices: Array) -> tuple[T, Any]:
        results = of_all(matrices)
        return results, jax.tree.map(lambda _: True, results)

    return of_all


def _factor_and_inverse(matrices: Array) -> Cholesky:
    factor = jnp.linalg.cholesky(matrices)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return Cholesky(factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True))


_by_lapack = _in_small_batches(_factor_and_inverse, 1)
eigh = _in_small_batches(jnp.linalg.eigh, 50)
qr = _in_small_batches(jnp.linalg.qr, 10)
svd = _in_small_batches(partial(jnp.linalg.svd, full_matrices=False), 50)
