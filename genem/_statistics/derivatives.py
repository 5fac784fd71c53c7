"""The gradient of an objective, and the curvature that frees it of the data's units."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from genem._core.linalg import diagonal_of, eigh
from genem._core.protocols import Params
from genem._core.runtime import real
from genem._core.simplification import simplified
from genem._core.sums import map_over
from genem._parameters.coordinates import Coordinates

_MOST_EXACT = 32  # coordinates; also the number of probes when there are more
_PROBES_PER_ROUND = 4
_MOST_AT_ONCE = 16  # products with the Hessian in one pass over the data


class Derivatives(NamedTuple):
    """Of an objective, at the origin of some coordinates."""

    gradient: Array
    curvature: Array  # the size of the Hessian's diagonal
    hessian: Any  # None if it is too large to be known

    @property
    def scale(self) -> Array:
        """For each coordinate, 1 / sqrt(curvature): a step of unit length in that metric."""
        return _scale(self.curvature)


def derivatives_of(
    objective: Callable[[Params], Array], coordinates: Coordinates, whole: bool = False
) -> Derivatives:
    """It takes at most 32 products with the Hessian, unless the `whole` of that is wanted."""
    point, free = coordinates.beside, coordinates.free

    def height(u: Array) -> Array:
        return objective(coordinates(u))

    # One trace serves all derivatives, unless a model's own derivative rule reads local values:
    # those are gone once the trace has ended.
    with suppress(jax.errors.UnexpectedTracerError, TypeError):
        slope = simplified(jax.grad(simplified(height, point)), point)
        return _derivatives(slope, point, free, whole)
    return _derivatives(jax.grad(height), point, free, whole)


def derivatives_by_oakes(
    q_at: Callable[[Params], Callable[[Params], Array]], coordinates: Coordinates
) -> Derivatives:
    """Of the marginal objective, from the function Q at any parameters.

    Its gradient is that of Q, and so its Hessian is the derivative of that gradient (Oakes, 1999).
    Only forward differentiation passes through the E-step.
    """

    def slope(u: Array) -> Array:
        q = q_at(coordinates(u))
        return jax.grad(lambda v: q(coordinates(v)))(u)

    point = coordinates.beside
    return _derivatives(simplified(slope, point), point, coordinates.free, True)


def _derivatives(
    slope: Callable[[Array], Array], point: Array, free: Any, whole: bool
) -> Derivatives:
    def times(directions: Array) -> tuple[Array, Array]:
        """The gradient comes with the Hessian's products, so it needs no pass of its own."""
        return jax.vmap(lambda one: jax.jvp(slope, (point,), (one,)), 0, (None, 0))(directions)

    if (size := len(free)) <= _MOST_EXACT or whole:
        passes = -(-size // _MOST_AT_ONCE)
        directions = jnp.eye(passes * -(-size // passes), size).reshape(passes, -1, size)
        gradients, products = map_over(times, directions)
        hessian = jnp.where(free[:, None] & free, products.reshape(-1, size)[:size], 0)
        gradient, curvature = gradients[0], abs(diagonal_of(hessian))
    else:
        hessian, (gradient, curvature) = None, _estimate_diagonal(times, size)
    return Derivatives(jnp.where(free, gradient, 0), jnp.where(free, curvature, 0), hessian)


def rescaled(hessian: Array, scale: Array) -> Array:
    """Minus the Hessian, in steps of `scale`. A coordinate of scale 0 gets the identity's row."""
    kept = (scale[:, None] > 0) & (scale > 0)
    return jnp.where(kept, -scale[:, None] * hessian * scale, jnp.eye(len(scale)))


def whitening(hessian: Array, scale: Array, least: ArrayLike) -> Array:
    """The inverse square root of the rescaled Hessian, whose eigenvalues count as `least` more."""
    sizes, directions = eigh(rescaled(hessian, scale))
    root = (directions * jax.lax.rsqrt(abs(sizes) + least)) @ directions.T
    return jnp.where((scale[:, None] > 0) & (scale > 0) | np.eye(len(scale), dtype=bool), root, 0)


def _scale(curvature: Array) -> Array:
    return jax.lax.rsqrt(jnp.where(curvature > 0, curvature, 1))


def _estimate_diagonal(times: Callable[[Array], Any], size: int) -> tuple[Array, Array]:
    """The gradient; and the absolute diagonal of the Hessian, to a small factor, from products.

    It is the scaling that equilibrates the rows: Ruiz's iteration, with norms from random probes.
    """

    def rescale(diagonal: Array, probes: Array) -> tuple[Array, Array]:
        scale = _scale(diagonal)
        gradient, products = times(scale * probes)
        return abs(products).mean(0) / scale, gradient

    shape = _MOST_EXACT // _PROBES_PER_ROUND, _PROBES_PER_ROUND, size
    probes = np.random.default_rng(0).normal(size=shape).astype(real())
    diagonal, gradients = jax.lax.scan(rescale, jnp.ones(size), jnp.asarray(probes))
    return gradients[0], diagonal
