"""Factorisations of many matrices.

On a CPU, JAX 0.10 spreads a large batch of LAPACK calls over its thread pool and waits. Two such
batches at once can occupy every thread, and hang. So batches are cut below the size at which that
begins, also under `vmap`, and the derivatives of Cholesky factors are matrix products.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

_MOST_WORK = 100_000  # matrices x size³ in one call
_LAPACK = {"cholesky": 1, "triangular_solve": 1, "lu": 1, "qr": 10, "geqrf": 10}  # and their costs
_LAPACK |= dict.fromkeys(("eigh", "eig", "svd", "schur"), 50)
_MOST_UNROLLED = 4  # rows of a matrix: up to here, a call costs more than its arithmetic


class Cholesky(NamedTuple):
    """NaN for a matrix that is not positive definite."""

    factor: Array  # lower triangular: factor @ factor.T is the matrix
    inverse: Array  # of the factor

    @property
    def positive_definite(self) -> Array:
        return jnp.isfinite(self.factor).all((-2, -1))


@jax.custom_jvp
def cholesky(matrices: Array) -> Cholesky:
    """Factorise positive-definite matrices. Unlike JAX's own, it is safe in batches of any size.

    Args:
        matrices: (..., d, d).

    Returns:
        The lower triangular `factor`, and its `inverse`. Both are NaN unless `positive_definite`.

    Example:
        >>> print(cholesky(4 * jnp.eye(2)).inverse[0])
        [0.5 0. ]
    """
    return _unrolled(matrices) if matrices.shape[-1] <= _MOST_UNROLLED else _by_lapack(matrices)


def diagonal_of(matrices: Array) -> Array:
    """As `jnp.diagonal`, but without its gather, whose derivative XLA would make a loop."""
    return jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(-1)


def matvec(matrix: Array, vector: Array) -> Array:
    """As `matrix @ vector`, which XLA takes over twice as long to compile."""
    return (matrix * vector).sum(-1)


def inverted(matrices: Array) -> Array:
    """For positive-definite ones."""
    whiten = cholesky(matrices).inverse
    return whiten.mT @ whiten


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


def _in_small_batches(
    of_one: Callable[[Array], T], cost: int, derivative: Any = None
) -> Callable[[Array], T]:
    """For any stack of matrices. `cost` is the work for one, relative to its Cholesky factor.

    It is a primitive, since JAX can drop a custom rule when it differentiates a loop twice.
    """
    primitive = Primitive(f"{of_one.__name__}_in_small_batches")
    primitive.multiple_results = True

    @cache
    def structure() -> Any:
        return jax.tree.structure(jax.eval_shape(of_one, np.eye(1, dtype=np.float32)))

    def of_all(matrices: Array) -> list[Array]:
        stack, shape = matrices.shape[:-2], matrices.shape[-2:]
        batch = max(_MOST_WORK // (cost * max(shape) * min(shape) ** 2), 1)
        if math.prod(stack) <= batch:
            return jax.tree.leaves(of_one(matrices))
        results = jax.lax.map(of_one, matrices.reshape(-1, *shape), batch_size=batch)
        return [result.reshape(stack + result.shape[1:]) for result in jax.tree.leaves(results)]

    def shapes(like: Any) -> list[Any]:
        found = jax.eval_shape(of_one, jax.ShapeDtypeStruct(like.shape, like.dtype))
        return [jax.core.ShapedArray(part.shape, part.dtype) for part in jax.tree.leaves(found)]

    def over_batch(operands: Any, axes: Any) -> tuple[Any, list[int]]:
        results = primitive.bind(jnp.moveaxis(operands[0], axes[0], 0))
        return results, [0] * len(results)

    def differentiated(primals: Any, tangents: Any) -> tuple[list[Array], ...]:
        rule = derivative or partial(jax.jvp, of_one)
        return tuple(map(jax.tree.leaves, rule(tuple(primals), tuple(tangents))))

    primitive.def_impl(jax.jit(of_all))
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(of_all, multiple_results=True))
    batching.primitive_batchers[primitive] = over_batch
    ad.primitive_jvps[primitive] = differentiated
    return lambda matrices: structure().unflatten(primitive.bind(jnp.asarray(matrices)))


def _factor_and_inverse(matrices: Array) -> Cholesky:
    factor = jnp.linalg.cholesky(matrices)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return Cholesky(factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True))


_by_lapack = _in_small_batches(_factor_and_inverse, 1, _derivative)
_eigh = _in_small_batches(jnp.linalg.eigh, 50)
_qr = _in_small_batches(jnp.linalg.qr, 10)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Decompose symmetric matrices, safely in batches of any size.

    Args:
        matrices: (..., d, d).

    Returns:
        The eigenvalues in ascending order, and the eigenvectors as columns.

    Example:
        >>> print(eigh(jnp.diag(jnp.array([3.0, 1.0])))[0])
        [1. 3.]
    """
    return _eigh(matrices)


def qr(matrices: Array) -> tuple[Array, Array]:
    """Take the reduced QR decomposition, safely in batches of any size.

    Args:
        matrices: (..., m, n).

    Returns:
        Q with orthonormal columns, and the upper triangular R.

    Example:
        >>> print(abs(qr(jnp.array([[3.0], [4.0]]))[1]))
        [[5.]]
    """
    return _qr(matrices)


def may_hang(jaxpr: Any) -> bool:
    """Whether it has such a large batch, and so must not run on two threads at once."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in _LAPACK:
            shape = equation.invars[0].aval.shape
            numbers = max(operand.aval.size for operand in equation.invars)  # of a solve, too
            work = _LAPACK[equation.primitive.name] * numbers * min(shape[-2:])
            if math.prod(shape[:-2]) > 1 and work > _MOST_WORK:
                return True
        if any(map(may_hang, jaxprs_in_params(equation.params))):
            return True
    return False
