"""The two maximisations that couple entries: least squares, and Newton's method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.linalg import cholesky, diagonal_of
from genem._core.runtime import by_precision, epsilon

_MOST_NEWTON_STEPS = 200


def solve(curvature: Array, gradient: Array, free: Array) -> Array:
    """The Newton step for a concave quadratic whose curvature is in blocks (n, b, b).

    Entries that are not `free` stay, as do directions without curvature.
    """
    size, diagonal = gradient.shape[-1], diagonal_of(curvature)
    usable = free & (diagonal > 0)
    scale = jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, diagonal, 1)), 0)
    if size == 1:
        return scale**2 * gradient
    correlation = scale[..., None] * curvature * scale[..., None, :]
    correlation = jnp.where(jnp.eye(size, dtype=bool), 1, correlation)
    # The larger ridge is for a singular system that rounding has made indefinite.
    ridges = jnp.array([4 * size * epsilon(), epsilon() ** 0.5])[:, None, None, None]
    whiten = cholesky(correlation + ridges * jnp.eye(size)).inverse
    steps = (whiten.mT @ (whiten @ (scale * gradient)[..., None]))[..., 0]
    return scale * jnp.where(jnp.isfinite(steps[0]).all(-1, keepdims=True), steps[0], steps[1])


def newton(objective: Callable[[Array], Array], start: Array, free: Array) -> Array:
    """The maximum of a concave function of positive numbers."""

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, _, count = carry
        gradient, hessian = jax.grad(objective)(point), jax.hessian(objective)(point)
        step = solve(-hessian[None], gradient[None], free[None])[0]
        # No entry falls by more than nine tenths. Along the step, the slope tells where to stop.
        step /= jnp.maximum((-step / point).max() / 0.9, 1)
        lengths = 0.5 ** jnp.arange(12)
        slopes = jax.vmap(lambda t: jax.grad(objective)(point + t * step) @ step)(lengths)
        step *= jnp.where(slopes > -(gradient @ step) / 4, lengths, 0).max()
        return point + step, abs(step / point).max(), count + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > by_precision(1e-9, 1e-4)) & (carry[2] < _MOST_NEWTON_STEPS)

    return jax.lax.while_loop(unfinished, advance, (start, jnp.ones(()), jnp.zeros((), int)))[0]
