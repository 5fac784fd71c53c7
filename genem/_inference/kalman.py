"""The Kalman filter and the Rauch-Tung-Striebel smoother, in square-root form.

Covariances are kept as factors, and every matrix that is factorised is a sum of squares, so
rounding cannot make one indefinite. A step's observations enter as a quadratic in the state, which
costs the same for any number of columns and any pattern of missing cells. All arrays have the steps
on their first axis, and m is the size of the state.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.linalg import Cholesky, cholesky
from genem._core.runtime import any_in_batch, by_precision, entry, epsilon

_MOST_FUSED = 8  # rows of a matrix: up to here, a call of BLAS costs more than its arithmetic
_LEAST_SKIPPED = 512  # steps: fewer save less than looking for a steady state costs

Matrices = tuple[Array, ...]
Step = Callable[[Matrices, Matrices], Matrices]  # from the last results, and this step's inputs


class StateEquation(NamedTuple):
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
    covariance: Array
    factor: Array  # of that: factor @ factor.T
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


def filtered(equation: StateEquation, evidence: Evidence) -> Filtered:
    (matrix, offset, noise, first), (linear, precision) = equation, evidence
    zeros = jnp.zeros_like(noise[0])
    inputs = matrix, noise, first, precision
    covariance, factor, whiten, gained = _riccati(_filter_step, (zeros,) * 4, inputs)

    def pull(mean: Array) -> Array:
        return applied(factor.mT, linear - applied(precision, mean))

    carried = matrix - times(factor, times(times(factor.mT, precision), matrix))
    means = _affine(carried, offset + applied(factor, pull(offset)), first)
    predicted = applied(matrix, _before(means, first)) + offset
    innovation = pull(predicted)
    standard, mean = applied(gained.mT, innovation), predicted + applied(factor, innovation)
    terms = standard**2 / 2 - jnp.log(jnp.diagonal(gained, axis1=1, axis2=2))
    penalty = applied(terms[:, None], jnp.ones_like(terms))[:, 0]  # faster than a reduction
    return Filtered(mean, covariance, factor, predicted, whiten, penalty)


def _filter_step(last: Matrices, inputs: Matrices) -> Matrices:
    matrix, noise, first, precision = inputs
    carried = times(matrix, jnp.where(first, 0, last[1]))  # a NaN stays in its sequence
    prior = root(times(carried, carried.T) + noise)
    gained = root(jnp.eye(len(noise)) + times(prior.factor.T, times(precision, prior.factor)))
    factor = times(prior.factor, gained.inverse.T)
    return times(factor, factor.T), factor, prior.inverse, gained.inverse


def smoothed(equation: StateEquation, forward: Filtered) -> Smoothed:
    factor = _before(forward.factor, equation.first)
    carried = times(equation.matrix, factor)
    gain = times(times(factor, times(forward.whiten, carried).mT), forward.whiten)
    left = factor - times(gain, carried)  # Joseph's form
    spread = times(left, left.mT) + times(times(gain, equation.covariance), gain.mT)
    shift = _before(forward.mean, equation.first) - applied(gain, forward.predicted)

    def backwards(of_next: Array, at_the_end: Any) -> Array:
        return jnp.where(last, jnp.transpose(at_the_end), jnp.roll(of_next, -1, 0).T).T[::-1]

    last = jnp.roll(equation.first, -1)
    gains, spreads = backwards(gain, 0), backwards(spread, forward.covariance)
    mean = _affine(gains, backwards(shift, forward.mean), last[::-1])
    (covariance,) = _riccati(_smoother_step, (spreads[0],), (gains, spreads, last[::-1]))
    return Smoothed(mean[::-1], covariance[::-1], shift, gain, spread)


def _smoother_step(later: Matrices, inputs: Matrices) -> Matrices:
    gain, spread, last = inputs
    return (spread + times(times(gain, jnp.where(last, 0, later[0])), gain.T),)


def drawn_path(equation: StateEquation, key: Array) -> Array:
    draws = jax.random.normal(key, equation.offset.shape)
    noise = applied(firm_root(equation.covariance).factor, draws)
    return _affine(equation.matrix, equation.offset + noise, equation.first)


def _affine(matrix: Array, offset: Array, first: Array) -> Array:
    """yₜ = matrixₜ @ yₜ₋₁ + offsetₜ, and at a first step just the offset."""

    def advance(last: Array, step: Matrices) -> tuple[Array, Array]:
        return (new := applied(step[0], jnp.where(step[2], 0, last)) + step[1]), new

    return jax.lax.scan(advance, jnp.zeros_like(offset[0]), (matrix, offset, first))[1]


def _before(array: Array, first: Array) -> Array:
    return jnp.where(first, 0, jnp.roll(array, 1, 0).T).T


def _riccati(step: Step, start: Matrices, inputs: Matrices) -> Matrices:
    """The results of `step` in turn, the first of which is a covariance."""
    recursion = _every_step if len(inputs[0]) < _LEAST_SKIPPED else _with_steady_states
    return recursion(step, start, inputs)


def _every_step(step: Step, start: Matrices, inputs: Matrices) -> Matrices:
    return jax.lax.scan(lambda last, now: (step(last, now),) * 2, start, inputs)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_steady_states(step: Step, start: Matrices, inputs: Matrices) -> Matrices:
    """A covariance that has stopped changing stays until the inputs change, as at a missing cell
    (Durbin and Koopman, 2012, section 4.3.4)."""
    count = len(inputs[0])
    differ = [(a != jnp.roll(a, -1, 0)).reshape(count, -1).any(1) for a in inputs]
    places = jnp.arange(count, dtype=np.int32)
    ends = jnp.where(any_in_batch(reduce(jnp.logical_or, differ)), places + 1, count)
    next_change = _running(jnp.minimum, ends[::-1])[::-1]

    def advance(carry: tuple[Array, Matrices, Matrices, Array]) -> Any:
        time, last, results, computed = carry
        new = step(last, entry(inputs, time))
        sds = jnp.sqrt(jnp.diagonal(new[0]))
        steady = (abs(new[0] - last[0]) <= 4 * epsilon() * sds[:, None] * sds).all()
        results, computed = jax.tree.map(
            lambda every, one: jax.lax.dynamic_update_index_in_dim(every, one, time, 0),
            (results, computed),
            (new, time),
        )
        return jnp.where(any_in_batch(~steady), time + 1, next_change[time]), new, results, computed

    empty = tuple(jnp.zeros((count, *a.shape), a.dtype) for a in start)
    carry = places[0], start, empty, 0 * places
    *_, results, computed = jax.lax.while_loop(lambda carry: carry[0] < count, advance, carry)
    return entry(results, _running(jnp.maximum, computed))


@_with_steady_states.defjvp
def _derivative(step: Step, primals: Any, tangents: Any) -> Any:
    """Inputs that are equal need not have equal derivatives, so no step is skipped."""
    return jax.jvp(partial(_every_step, step), primals, tangents)


def _running(choose: Callable[[Array, Array], Array], values: Array) -> Array:
    """It compiles faster than `cummax` and `cummin` do."""
    return jax.lax.scan(lambda so_far, new: (choose(so_far, new),) * 2, values[0], values)[1]


def root(matrices: Array, ridge: float | None = None) -> Cholesky:
    """Of matrices that may be singular. The diagonal is raised by its own rounding error."""
    size = matrices.shape[-1]
    scale = 1 + (ridge or 2 * (size - 1) * epsilon())
    lifted = matrices * scale + by_precision(1e-100, 1e-18)
    return cholesky(jnp.where(jnp.eye(size, dtype=bool), lifted, matrices))


def firm_root(matrices: Array) -> Cholesky:
    """Of matrices that rounding may have made slightly indefinite."""
    exact, padded = (root(matrices, ridge) for ridge in (None, epsilon() ** 0.5))
    return jax.tree.map(partial(jnp.where, exact.positive_definite[..., None, None]), exact, padded)


def times(left: Array, right: Array) -> Array:
    if left.shape[-1] > _MOST_FUSED:
        return left @ right
    columns, rows = jnp.split(left, left.shape[-1], -1), jnp.split(right, left.shape[-1], -2)
    return reduce(jnp.add, map(jnp.multiply, columns, rows))


def applied(matrix: Array, vector: Array) -> Array:
    return times(matrix, vector[..., None])[..., 0]
