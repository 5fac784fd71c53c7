"""The gradient of an objective, and the curvature that frees it of the data's units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._model import Params
from genem._parameters.coordinates import Coordinates
from genem._runtime import real

_MOST_EXACT = 32  # coordinates; also the number of probes when there are more
_PROBES_PER_ROUND = 4


class Slope(NamedTuple):
    """An objective at the origin of some coordinates."""

    value: Array
    gradient: Array
    curvature: Array  # the size of the Hessian's diagonal

    @property
    def scale(self) -> Array:
        """For each coordinate, the step over which the objective bends by about one."""
        return jax.lax.rsqrt(jnp.where(self.curvature > 0, self.curvature, 1))


def slope_of(objective: Callable[[Params], Array], coordinates: Coordinates) -> Slope:
    (value, gradient), derivative = jax.linearize(
        jax.value_and_grad(lambda u: objective(coordinates(u))), coordinates.origin
    )
    curvature = _diagonal(lambda direction: derivative(direction)[1], len(gradient))
    return Slope(value, *(jnp.where(coordinates.free, a, 0) for a in (gradient, curvature)))


def _diagonal(times: Callable[[Array], Array], size: int) -> Array:
    """The absolute diagonal of a symmetric matrix, from at most 32 products with it.

    A large matrix gets an estimate, good to a small factor: the scaling that equilibrates its rows
    (Ruiz's iteration, with the rows' norms taken from random probes).
    """
    if size <= _MOST_EXACT:
        return abs(jax.lax.map(lambda unit: times(unit) @ unit, jnp.eye(size)))

    def rescale(diagonal: Array, probes: Array) -> tuple[Array, None]:
        scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
        norms = abs(jax.lax.map(lambda probe: scale * times(scale * probe), probes)).mean(0)
        return norms / scale**2, None

    shape = _MOST_EXACT // _PROBES_PER_ROUND, _PROBES_PER_ROUND, size
    probes = np.random.default_rng(0).normal(size=shape).astype(real())
    return jax.lax.scan(rescale, jnp.ones(size), jnp.asarray(probes))[0]
