"""Cholesky factors of many matrices, with their inverses.

On a CPU, JAX 0.10 spreads a large batch of LAPACK calls over its thread pool and waits. Two such
batches at once can occupy every thread, and hang. So batches are cut below the size at which that
begins, also under `vmap`, and the derivatives are matrix products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_WORK = 100_000  # matrices x size³ in one call
_MOST_UNROLLED = 4  # rows of a matrix: up to here, a call costs more than its arithmetic


class Cholesky(NamedTuple):
    """NaN for a matrix that is not positive definite."""

    factor: Array  # lower triangular: factor @ factor.T is the matrix
    inverse: Array  # of the factor


@jax.custom_jvp
def cholesky(matrices: Array) -> Cholesky:
    return (
        _unrolled(matrices) if matrices.shape[-1] <= _MOST_UNROLLED else _in_small_batches(matrices)
    )


def is_positive_definite(matrices: Array) -> Array:
    return jnp.isfinite(cholesky(matrices).factor).all((-2, -1))


@cholesky.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Cholesky, Cholesky]:
    factor, inverse = result = cholesky(*primals)
    change = inverse @ (tangents[0] + tangents[0].mT) @ inverse.mT
    change = (jnp.tril(change) + jnp.tril(change, -1)) / 4
    return result, Cholesky(factor @ change, -change @ inverse)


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


@jax.custom_batching.custom_vmap
def _in_small_batches(matrices: Array) -> Cholesky:
    def of_one(matrix: Array) -> Cholesky:
        factor = jnp.linalg.cholesky(matrix)
        identity = np.eye(len(matrix), dtype=matrix.dtype)
        return Cholesky(factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True))

    d = matrices.shape[-1]
    batch = max(_MOST_WORK // d**3, 1)
    results = jax.lax.map(of_one, matrices.reshape(-1, d, d), batch_size=batch)
    return Cholesky(*(result.reshape(matrices.shape) for result in results))


@_in_small_batches.def_vmap
def _over_lanes(size: int, batched: list[bool], matrices: Array) -> tuple[Cholesky, tuple]:
    return _in_small_batches(matrices), jax.tree.map(lambda _: True, Cholesky(matrices, matrices))
