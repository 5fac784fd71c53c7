"""The Kalman filter and the Rauch-Tung-Striebel smoother, in square-root form.

Covariances are kept as factors, and every matrix that is factorised is a sum of squares, so
rounding cannot make one indefinite. A step's observations enter as a quadratic in the state, which
costs the same for any number of columns and any pattern of missing cells. All arrays have the steps
on their first axis, and m is the size of the state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.linalg import Cholesky, cholesky
from genem._core.runtime import by_precision, epsilon

_MOST_FUSED = 8  # rows of a matrix: up to here, a call of BLAS costs more than its arithmetic


class Moves(NamedTuple):
    """stateₜ ~ N(matrix @ stateₜ₋₁ + offset, covariance). At a first step the matrix is 0."""

    matrix: Array
    offset: Array
    covariance: Array
    first: Array


class Evidence(NamedTuple):
    """log p(xₜ | state) = constant + linear · state - state · precision · state / 2."""

    linear: Array
    precision: Array


class Filtered(NamedTuple):
    mean: Array  # given the steps so far
    factor: Array  # of that covariance: factor @ factor.T
    predicted: Array  # the mean before this step's observations
    whiten: Array  # the inverse of the factor of that covariance
    penalty: Array  # log p(xₜ | the past) = log p(xₜ | state = mean) - penalty


class Smoothed(NamedTuple):
    """Given all steps. Given this state too, the previous is N(shift + gain @ state, spread)."""

    mean: Array
    covariance: Array
    shift: Array
    gain: Array
    spread: Array


def filtered(moves: Moves, evidence: Evidence) -> Filtered:
    identity = jnp.eye(moves.offset.shape[1])

    def advance(last: tuple[Array, Array], step: tuple[Moves, Evidence]) -> tuple[tuple, Filtered]:
        (matrix, offset, noise, first), (linear, precision) = step
        mean, factor = (jnp.where(first, 0, part) for part in last)  # a NaN stays in its sequence
        predicted, carried = _applied(matrix, mean) + offset, _times(matrix, factor)
        prior = root(_times(carried, carried.T) + noise)
        gained = root(identity + _times(prior.factor.T, _times(precision, prior.factor)))
        factor = _times(prior.factor, gained.inverse.T)
        pull = _applied(factor.T, linear - _applied(precision, predicted))
        standard, mean = _applied(gained.inverse.T, pull), predicted + _applied(factor, pull)
        penalty = (standard**2).sum() / 2 + jnp.log(jnp.diagonal(gained.factor)).sum()
        return (mean, factor), Filtered(mean, factor, predicted, prior.inverse, penalty)

    return jax.lax.scan(advance, (0 * identity[0], 0 * identity), (moves, evidence))[1]


def smoothed(moves: Moves, forward: Filtered) -> Smoothed:
    before = jnp.where(moves.first[:, None], 0, jnp.roll(forward.mean, 1, 0))
    factor = jnp.where(moves.first[:, None, None], 0, jnp.roll(forward.factor, 1, 0))
    carried = _times(moves.matrix, factor)
    gain = _times(_times(factor, _times(forward.whiten, carried).mT), forward.whiten)
    left = factor - _times(gain, carried)  # Joseph's form
    spread = _times(left, left.mT) + _times(_times(gain, moves.covariance), gain.mT)
    shift = before - _applied(gain, forward.predicted)

    def retreat(later: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple, tuple]:
        last, own_mean, own_covariance, shift, gain, spread = step
        mean = jnp.where(last, own_mean, later[0])
        covariance = jnp.where(last, own_covariance, later[1])
        earlier = shift + _applied(gain, mean), spread + _times(_times(gain, covariance), gain.T)
        return earlier, (mean, covariance)

    own = forward.mean, _times(forward.factor, forward.factor.mT)
    steps = jnp.roll(moves.first, -1), *own, shift, gain, spread
    _, (mean, covariance) = jax.lax.scan(retreat, (own[0][0], own[1][0]), steps, reverse=True)
    return Smoothed(mean, covariance, shift, gain, spread)


def drawn_path(moves: Moves, key: Array) -> Array:
    noise = _applied(firm_root(moves.covariance), jax.random.normal(key, moves.offset.shape))

    def advance(last: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        state = _applied(step[0], last) + step[1]
        return state, state

    return jax.lax.scan(advance, 0 * noise[0], (moves.matrix, moves.offset + noise))[1]


def root(matrices: Array, ridge: float | None = None) -> Cholesky:
    """Of matrices that may be singular. The diagonal is raised by its own rounding error."""
    size = matrices.shape[-1]
    scale = 1 + (ridge or 2 * (size - 1) * epsilon())
    lifted = matrices * scale + by_precision(1e-100, 1e-18)
    return cholesky(jnp.where(jnp.eye(size, dtype=bool), lifted, matrices))


def firm_root(matrices: Array) -> Array:
    """The factor alone, of matrices that rounding may have made slightly indefinite."""
    exact, padded = (root(matrices, ridge) for ridge in (None, epsilon() ** 0.5))
    return jnp.where(exact.positive_definite[..., None, None], exact.factor, padded.factor)


def _times(left: Array, right: Array) -> Array:
    if left.shape[-1] > _MOST_FUSED:
        return left @ right
    return sum(left[..., :, j, None] * right[..., None, j, :] for j in range(left.shape[-1]))  # type: ignore[return-value]


def _applied(matrix: Array, vector: Array) -> Array:
    return _times(matrix, vector[..., None])[..., 0]
