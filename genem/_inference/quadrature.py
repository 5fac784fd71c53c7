"""Nodes for a continuous posterior with one mode, found from its density alone.

In unconstrained coordinates, bisection finds the mode, the width and the reach of each tail,
whatever the units. Each side then gets Gauss-Legendre nodes, stretched by sinh: close at the mode,
which may be a kink, and sparse in the tail. Several dimensions take the product of such rules.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem._core.errors import InputError
from genem._core.runtime import by_precision, real

_NODES_PER_SIDE = {1: 32, 2: 20, 3: 14}  # by the number of dimensions


def quadrature(posterior: dist.Distribution) -> tuple[Array, Array]:
    """Values of the latent, and the log of the volume that each stands for."""
    posterior = jax.lax.stop_gradient(posterior)
    bijection = dist.biject_to(posterior.support)
    shape = bijection.inverse_shape(posterior.shape())
    dimensions = int(np.prod(shape))
    if dimensions not in _NODES_PER_SIDE:
        raise InputError(
            f"posterior returns a {type(posterior).__name__} in {dimensions} dimensions. The limit "
            f"of quadrature is {max(_NODES_PER_SIDE)}; only Gaussian posteriors can have more."
        )

    def constrained(u: Array) -> tuple[Array, Array]:
        z = bijection(u.reshape(shape))
        return z, bijection.log_abs_det_jacobian(u.reshape(shape), z).sum()

    def log_density(u: Array) -> Array:
        z, log_jacobian = constrained(u)
        return posterior.log_prob(z).sum() + log_jacobian

    def along(axis: int, point: Array) -> Callable[[Array], Array]:
        return lambda t: log_density(point.at[axis].set(t))

    mode, rules = jnp.zeros(dimensions), []
    for axis in range(dimensions):
        mode = mode.at[axis].set(_mode(along(axis, mode)))
    for axis in range(dimensions):
        rules.append(_rule(along(axis, mode), mode[axis], _NODES_PER_SIDE[dimensions]))
    nodes, log_weights = zip(*rules, strict=True)
    grid = jnp.stack(jnp.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, dimensions)
    values, log_jacobians = jax.vmap(constrained)(grid)
    return values, log_jacobians + reduce(lambda a, b: (a[:, None] + b).ravel(), log_weights)


def _mode(log_density: Callable[[Array], Array]) -> Array:
    tiny = by_precision(1e-30, 1e-15)  # bisect over magnitudes from here to the reciprocal

    def before_mode(s: Array) -> Array:
        value, slope = jax.value_and_grad(log_density)(tiny * jnp.sinh(s))
        # Far out, the density overflows or is clipped flat: turn back.
        return jnp.where(jnp.isfinite(value + slope) & (slope != 0), slope > 0, s < 0)

    reach = -2 * np.log(tiny)
    return tiny * jnp.sinh(_bisect(before_mode, -reach, reach, int(by_precision(56, 28))))


def _rule(log_density: Callable[[Array], Array], mode: Array, count: int) -> tuple[Array, Array]:
    peak = log_density(mode)
    unit_nodes, unit_weights = (a.astype(real()) for a in np.polynomial.legendre.leggauss(count))

    def distance(side: Array, drop: Array) -> Array:
        def within(log_distance: Array) -> Array:
            value = log_density(mode + side * jnp.exp(log_distance))
            return (value > peak - drop) & (value < jnp.inf)  # a pole, once the latent underflows

        return jnp.exp(_bisect(within, -60.0, 60.0, 16))

    def half(side: Array) -> tuple[Array, Array]:
        width, tail = jax.vmap(distance, (None, 0))(side, jnp.array([1, by_precision(32.0, 16.0)]))
        span = jnp.arcsinh(tail / width) / 2
        t = span * (unit_nodes + 1)
        return mode + side * width * jnp.sinh(t), jnp.log(unit_weights * span * width * jnp.cosh(t))

    nodes, log_weights = jax.vmap(half)(jnp.array([-1.0, 1.0]))
    return nodes.ravel(), log_weights.ravel()


def _bisect(holds: Callable[[Array], Array], low: float, high: float, steps: int) -> Array:
    """The last point at which `holds`, for a test that holds below some point and not above."""

    def halve(_: int, ends: Array) -> Array:
        middle = ends.mean()
        return jnp.where(holds(middle), ends.at[0].set(middle), ends.at[1].set(middle))

    return jax.lax.fori_loop(0, steps, halve, jnp.array([low, high]))[0]
