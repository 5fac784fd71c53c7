"""Squared extrapolation (Varadhan and Roland, 2008), from three successive iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from genem._model import Params
from genem._runtime import epsilon


class Stride(NamedTuple):
    """Two successive updates, measured without units."""

    size: Array  # of the first, squared
    reach: Array  # how many such updates remain: 1 / (1 - rate) near an optimum
    growing: Array  # whether the iterates are leaving, not arriving
    travelled: Array  # by each entry since the start; the yardstick for all of the above


def measure(iterates: tuple[Params, Params, Params], travelled: Array) -> Stride:
    a, b, c = (ravel_pytree(params)[0] for params in iterates)
    first, second = (jnp.where(abs(d) > 2 * epsilon() * abs(b), d, 0) for d in (b - a, c - b))
    travelled += abs(first)
    yardstick = travelled + abs(second) + epsilon() ** 0.5 * abs(b)

    def squared(change: Array) -> Array:
        return jnp.sum((change / jnp.where(yardstick > 0, yardstick, 1)) ** 2)

    size, bend = squared(first), squared(second - first)
    # A tiny probability that multiplies at each update is leaving, though it hardly moves yet.
    multiplying = ((a > 0) & (b > 1.01 * a) & (c > 1.01 * b) & (c < epsilon() ** 0.25)).any()
    return Stride(
        size=size,
        reach=jnp.maximum(jnp.sqrt(size / jnp.where(bend > 0, bend, jnp.inf)), 1),
        growing=(squared(second) > size) & (size > 0) | multiplying,
        travelled=travelled,
    )


def extrapolate(iterates: tuple[Params, Params, Params], length: Array) -> Params:
    """A length of 1 gives the third iterate. Entries that did not move stay, bit for bit."""
    return jax.tree.map(
        lambda a, b, c: a + 2 * length * (b - a) + length**2 * ((c - b) - (b - a)), *iterates
    )
