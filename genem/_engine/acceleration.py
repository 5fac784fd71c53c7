"""Squared extrapolation (Varadhan and Roland, 2008), from three successive iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from genem._model import Params
from genem._runtime import epsilon

Iterates = tuple[Params, Params, Params]


class Stride(NamedTuple):
    """Two successive updates, relative to the parameters' own sizes."""

    size: Array  # of the first, squared
    reach: Array  # how many such updates remain: 1 / (1 - rate) near an optimum
    leaving: Array  # whether a tiny value multiplies at each update, though it hardly moves yet


def measure(iterates: Iterates) -> Stride:
    a, b, c = (ravel_pytree(params)[0] for params in iterates)
    first, second = (jnp.where(abs(d) > 2 * epsilon() * abs(b), d, 0) for d in (b - a, c - b))
    yardstick = ravel_pytree(jax.tree.map(lambda v: abs(v) + abs(v).max() / 100, iterates[1]))[0]
    yardstick = jnp.where(yardstick > 0, yardstick, 1)
    size, bend = (jnp.sum((d / yardstick) ** 2) for d in (first, second - first))
    return Stride(
        size=size,
        reach=jnp.maximum(jnp.sqrt(size / jnp.where(bend > 0, bend, jnp.inf)), 1),
        leaving=((a > 0) & (b > 1.01 * a) & (c > 1.01 * b) & (c < epsilon() ** 0.25)).any(),
    )


def extrapolate(iterates: Iterates, length: Array) -> Params:
    """A length of 1 gives the third iterate. Entries that did not move stay, bit for bit."""
    return jax.tree.map(
        lambda a, b, c: a + 2 * length * (b - a) + length**2 * ((c - b) - (b - a)), *iterates
    )
