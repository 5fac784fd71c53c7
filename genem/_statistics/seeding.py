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
_MOST_ROTATED = 1024  # columns
_PERSISTENT = 2  # a running mean varies by this factor more than one of independent steps


def random_rows(key: Array, data: Array, count: int) -> Array:
    """Draw rows with different values as starting means. Equal means would never part.

    Args:
        key: a JAX key.
        data: rows (n, d).
        count: how many to draw.

    Returns:
        (count, d).

    Example:
        >>> print(random_rows(jax.random.key(0), jnp.array([[1.0], [1.0], [5.0]]), 2).sum())
        6.0
    """
    return _one_by_one(key, data, count, lambda rows: 1.0 * (data != rows[:, None]).any(-1), 1)


def kmeans_plus_plus(key: Array, data: Array, count: int) -> Array:
    """Choose starting means by greedy k-means++ (Arthur and Vassilvitskii, 2007).

    Each is the best of a few rows, drawn in proportion to their squared distance from the others.

    Args:
        key: a JAX key.
        data: rows (n, d).
        count: how many to choose.

    Returns:
        (count, d).

    Example:
        >>> print(kmeans_plus_plus(jax.random.key(0), jnp.array([[1.0], [1.0], [5.0]]), 2).sum())
        6.0
    """
    shifted = data - data[0]
    squares = (shifted**2).sum(1)

    def distances(rows: Array) -> Array:
        offsets = rows - data[0]
        sizes = squares + (offsets**2).sum(1, keepdims=True)
        return jnp.maximum((1 - 8 * epsilon()) * sizes - 2 * offsets @ shifted.T, 0)

    return _one_by_one(key, data, count, distances, 2 + int(2 * np.log(count)))


def random_partition(key: Array, data: Array, count: int) -> Array:
    """Deal the rows at random into parts of equal size.

    Args:
        key: a JAX key.
        data: rows (n, d).
        count: how many parts.

    Returns:
        The part of each row.

    Example:
        >>> print(jnp.bincount(random_partition(jax.random.key(0), jnp.ones((6, 1)), 2)))
        [3 3]
    """
    return jax.random.permutation(key, len(data)) % count


def kmeans(key: Array, data: Array, count: int, usable: ArrayLike = True) -> Array:
    """Partition the rows by a few of Lloyd's steps from k-means++.

    Args:
        key: a JAX key.
        data: rows (n, d).
        count: how many clusters.
        usable: a flag for each cluster, if only some may get rows.

    Returns:
        The cluster of each row.

    Example:
        >>> a, b, c = kmeans(jax.random.key(0), jnp.array([[1.0], [2.0], [90.0]]), 2)
        >>> print(a == b, b == c)
        True False
    """

    def nearest(means: Array) -> Array:
        offsets = means - data[0]  # a row's own square is the same for every mean
        distances = (offsets**2).sum(1) - 2 * (data - data[0]) @ offsets.T
        return jnp.where(usable, distances, jnp.inf).argmin(1)

    def lloyd(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        means, before, steps = state
        clusters = nearest(means)
        steps = jnp.where((clusters == before).all(), _LLOYD_STEPS, steps) + 1
        return centres(data, jax.nn.one_hot(clusters, count, axis=0)), clusters, steps

    start = kmeans_plus_plus(key, data, count), jnp.full(len(data), -1, int), jnp.zeros((), int)
    return jax.lax.while_loop(lambda state: state[2] <= _LLOYD_STEPS, lloyd, start)[1]


def centres(data: Array, responsibilities: Array) -> Array:
    """Find the weighted mean of each component. One without rows gets the first row.

    Args:
        data: rows (n, d).
        responsibilities: (K, n).

    Returns:
        (K, d).

    Example:
        >>> print(centres(jnp.array([[1.0], [3.0]]), jnp.ones((1, 2))))
        [[2.]]
    """
    counts = responsibilities.sum(1, keepdims=True)
    return data[0] + responsibilities @ (data - data[0]) / jnp.where(counts > 0, counts, 1)


def random_metric(key: Array, data: Array, rotate: bool, attempt: ArrayLike = 0) -> Array:
    """Put the data in a random metric without units, so that k-means cuts them in many ways.

    Standardising shrinks the very columns that separate clusters, and correlated columns count
    twice. So the columns get random emphasis, and are sometimes decorrelated. Among many columns
    the plain metrics often do better, so they have their turn too.

    Args:
        key: a JAX key.
        data: rows (n, d).
        rotate: whether the columns may be mixed.
        attempt: the number of the start. Of every five, the second keeps the data's own units, and
            the third only standardises.

    Returns:
        The transformed rows.

    Example:
        >>> random_metric(jax.random.key(0), jnp.eye(3), rotate=True).shape
        (3, 3)
    """
    draws = jax.random.uniform(key, (data.shape[1] + 2,), data.dtype)
    view = standard = standardised(data)
    if rotate and 1 < data.shape[1] <= _MOST_ROTATED:
        correlation = view.T @ view / len(view) + epsilon() ** 0.25 * jnp.eye(data.shape[1])
        view = jnp.where(draws[-1] < 0.4, view @ cholesky(correlation).inverse.T, view)
    view *= jnp.exp(2 * draws[-2] * draws[:-2])
    turn = jnp.asarray(attempt) % 5
    return jnp.where(turn == 1, data - data.mean(0), jnp.where(turn == 2, standard, view))


def running_means(key: Array, data: Array) -> Array:
    """For the steps of a chain: of each column, or of its absolute deviation, in a random window.

    These tell apart regimes whose single steps look alike, as those of volatility do. A column
    that shows no persistence becomes 0. If none shows any, the data are returned as they are.
    """
    size, draws = len(data), jax.random.uniform(key, (data.shape[1] + 1,), data.dtype)
    reach = jnp.minimum(2 * 8 ** draws[-1], 1 + size / 32).astype(int)
    first, last = (jnp.clip(jnp.arange(size) + shift, 0, size) for shift in (-reach, reach + 1))
    both = standardised(jnp.hstack([data, abs(data - data.mean(0))]))
    sums = jnp.pad(both.cumsum(0), ((1, 0), (0, 0)))
    means = (sums[last] - sums[first]) / (last - first)[:, None]
    ratios = (last - first) @ means**2 / size  # about 1 for independent steps
    levels, spreads = jnp.split(jnp.maximum(ratios - _PERSISTENT, 0), 2)
    of_values, of_deviations = jnp.split(means, 2, 1)
    view = jnp.where(draws[:-1] * (levels + spreads) < levels, of_values, of_deviations)
    return jnp.where((levels + spreads).any(), view * (levels + spreads > 0), data)


def standardised(data: Array) -> Array:
    """Each column with mean 0 and, unless it is constant, variance 1."""
    centred = data - data[0]
    centred -= centred.mean(0)
    sd = centred.std(0)
    return centred / jnp.where(sd > 0, sd, 1)


def ranks(values: Array) -> Array:
    """From 0, for the lowest. Of equal values, the first is lower."""
    return values.argsort(stable=True).argsort()


def filled(data: Array) -> Array:
    """Fill each missing cell with the mean of its column, for a start.

    Args:
        data: rows (n, d).

    Returns:
        The rows, all finite.

    Example:
        >>> print(filled(jnp.array([[1.0], [jnp.nan], [3.0]])).ravel())
        [1. 2. 3.]
    """
    known = jnp.isfinite(data)
    return jnp.where(known, data, jnp.nan_to_num(data.mean(0, where=known)))


def _one_by_one(
    key: Array, data: Array, count: int, distances_to: Callable[[Array], Array], trials: int
) -> Array:
    """Rows drawn in turn, in proportion to their distance to the nearest so far."""

    def add(distances: Array, draws: Array) -> tuple[Array, Array]:
        first = jnp.isinf(distances[0])
        ends = jnp.cumsum(jnp.where(first, 1, distances))
        rows = data[jnp.minimum((ends <= draws[:, None] * ends[-1]).sum(1), len(data) - 1)]
        options = jnp.minimum(distances, distances_to(rows).astype(data.dtype))
        best = jnp.where(first, 0, options.sum(1).argmin())
        return options[best], rows[best]

    draws = jax.random.uniform(key, (count, trials), data.dtype)
    return jax.lax.scan(add, jnp.full(len(data), jnp.inf, data.dtype), draws)[1]
