"""Ways to choose starting means (K, d), or a starting partition (n,), for rows (n, d)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from genem._core.linalg import cholesky
from genem._core.runtime import epsilon

_LLOYD_STEPS = 10


def random_rows(key: Array, data: Array, count: int) -> Array:
    """Rows with different values: equal means would never part."""
    return _one_by_one(key, data, count, lambda distances: (distances > 0).astype(data.dtype), 1)


def kmeans_plus_plus(key: Array, data: Array, count: int) -> Array:
    """Each mean is the best of a few rows, drawn in proportion to their squared distance."""
    return _one_by_one(key, data, count, lambda distances: distances, 2 + int(2 * np.log(count)))


def uniform(key: Array, data: Array, count: int) -> Array:
    return jax.random.uniform(key, (count, data.shape[1]), data.dtype, data.min(0), data.max(0))


def quantiles(key: Array, data: Array, count: int) -> Array:
    return jnp.quantile(data, jnp.arange(1, count + 1) / (count + 1), axis=0)


def random_partition(key: Array, data: Array, count: int) -> Array:
    return jax.random.permutation(key, len(data)) % count


def kmeans(key: Array, data: Array, count: int, usable: ArrayLike = True) -> Array:
    """A few of Lloyd's steps from k-means++. Only `usable` clusters get rows."""

    def nearest(means: Array) -> Array:
        return jnp.where(usable, _distances(data, means).T, jnp.inf).argmin(1)

    def lloyd(_: int, means: Array) -> Array:
        return centres(data, jax.nn.one_hot(nearest(means), count, axis=0))

    return nearest(jax.lax.fori_loop(0, _LLOYD_STEPS, lloyd, kmeans_plus_plus(key, data, count)))


def centres(data: Array, responsibilities: Array) -> Array:
    """Weighted means. A component without rows gets the first row."""
    counts = responsibilities.sum(1, keepdims=True)
    return data[0] + responsibilities @ (data - data[0]) / jnp.where(counts > 0, counts, 1)


def random_view(key: Array, data: Array, rotate: bool) -> Array:
    """The data free of units, in one of many metrics, so that k-means cuts them in many ways.

    Standardising shrinks the very columns that separate clusters, and correlated columns count
    twice. So the columns get random emphasis, and are sometimes decorrelated.
    """
    draws = jax.random.uniform(key, (data.shape[1] + 2,), data.dtype)
    centred = data - data[0]
    centred -= centred.mean(0)
    sd = centred.std(0)
    view = centred / jnp.where(sd > 0, sd, 1)
    if rotate and data.shape[1] > 1:
        correlation = view.T @ view / len(view) + epsilon() ** 0.25 * jnp.eye(len(sd))
        view = jnp.where(draws[-1] < 0.4, view @ cholesky(correlation).inverse.T, view)
    return view * jnp.exp(2 * draws[-2] * draws[:-2])


def filled(data: Array) -> Array:
    """With each cell that is not finite at the mean of its column."""
    known = jnp.isfinite(data)
    return jnp.where(known, data, jnp.nan_to_num(data.mean(0, where=known)))


def _distances(data: Array, points: Array) -> Array:
    """Squared, (points, n)."""
    return ((data.T - points[..., None]) ** 2).sum(1)


def _one_by_one(
    key: Array, data: Array, count: int, odds: Callable[[Array], Array], trials: int
) -> Array:
    """Rows drawn in turn, with `odds` that depend on the distance to the nearest so far."""

    def add(distances: Array, draws: Array) -> tuple[Array, Array]:
        first = jnp.isinf(distances[0])
        ends = jnp.cumsum(jnp.where(first, 1, odds(distances)))
        rows = data[jnp.minimum((ends <= draws[:, None] * ends[-1]).sum(1), len(data) - 1)]
        options = jnp.minimum(distances, _distances(data, rows))
        best = jnp.where(first, 0, options.sum(1).argmin())
        return options[best], rows[best]

    draws = jax.random.uniform(key, (count, trials), data.dtype)
    return jax.lax.scan(add, jnp.full(len(data), jnp.inf, data.dtype), draws)[1]
