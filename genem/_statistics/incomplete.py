"""Normal components for rows with missing cells: a factorisation for each pattern of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.linalg import cholesky
from genem._core.runtime import any_in_batch, traced
from genem._statistics.normal import Components, Moments, diagonal, log_volume, masked, regression

T = TypeVar("T")

_MOST_NUMBERS = 2**25  # in a table of patterns x components x d x d


class Patterns(NamedTuple):
    """Which cells are known, for each distinct pattern; None if they are not listed."""

    known: Any = None


def patterns_of(data: Any, components: int, whole: bool) -> Patterns | None:
    """List the distinct patterns of missing cells, for `Incomplete` and `NormalKernel`.

    Args:
        data: rows (n, d), with NaN for a missing cell.
        components: how many there will be. Patterns are listed only if their table is small.
        whole: whether these are all the rows. If not, other rows may have other patterns.

    Returns:
        None if the data are complete, and otherwise a pytree to pass on.

    Example:
        >>> print(patterns_of(np.ones((5, 2)), 3, whole=True))
        None
    """
    if traced(data):
        return Patterns()
    if not np.isnan(data.min()):
        return None
    d = data.shape[1]
    packed = np.ascontiguousarray(np.packbits(~np.isnan(data), 1))
    distinct = np.unique(packed.view(f"V{packed.shape[1]}"))
    size = 2 ** (len(distinct) - 1).bit_length()  # few sizes, which share compiled code
    if not whole or size * components * d**2 > _MOST_NUMBERS:
        return Patterns()
    known = np.unpackbits(distinct.view(np.uint8).reshape(len(distinct), -1), 1, count=d) > 0
    return Patterns(jax.device_put(np.resize(known, (size, d))))


def observed_deviations(block: Array, means: Array) -> Array:
    """x - means for rows (d, B), and 0 where a cell is missing."""
    known = ~jnp.isnan(block)
    return jnp.where(known, jnp.where(known, block, 0) - means[..., None], 0)


class _Table(NamedTuple):
    """For each pattern and component."""

    log_volumes: Array  # of the known cells
    slopes: Array  # from their deviations to the expected deviations of all
    left: Array  # the covariance of the others, given them


class Completed(NamedTuple):
    log_joint: Array  # (K, B), of the known cells
    deviations: Array  # (K, d, B), expected
    left: Array  # (K, d, d, B), or its diagonal

    def moments(self, now: Components, responsibilities: Array) -> Moments:
        moments = now.moments_of(self.deviations, responsibilities)
        left = jnp.einsum("k...b,kb->k...", self.left, responsibilities)
        return moments._replace(second=moments.second + left)


class Incomplete:
    """Normal components, for blocks (d, B) whose NaN cells are missing at random.

    Args:
        now: the components.
        patterns: what `patterns_of` gave for the data.

    Example:
        >>> normal = Components(jnp.zeros(1), jnp.zeros((1, 2)), jnp.array([[[1, 0.5], [0.5, 1]]]))
        >>> rows = np.array([[2.0, np.nan]])
        >>> print(Incomplete(normal, patterns_of(rows, 1, True)).deviations(rows.T).ravel())
        [2. 1.]
    """

    def __init__(self, now: Components, patterns: Patterns | None) -> None:
        self._now, self._patterns = now, patterns
        self._known: Any = patterns and patterns.known
        self._table = self._tabulate(self._known) if now.dense and self._known is not None else None

    def log_joint(self, block: Array) -> Array:
        """log p(known cells, k), (K, B)."""
        return self.either(block, lambda: self._now.log_joint(block), lambda done: done.log_joint)

    def deviations(self, block: Array) -> Array:
        """E[x | known cells, k] - means[k], (K, d, B)."""
        means = self._now.means[..., None]
        return self.either(block, lambda: block - means, lambda done: done.deviations)

    def moments(self, block: Array, responsibilities: Array) -> Moments:
        """The expected moments of the complete rows, for responsibilities (K, B)."""
        return self.either(
            block,
            lambda: self._now.moments(block, responsibilities),
            lambda done: done.moments(self._now, responsibilities),
        )

    def completed(self, block: Array) -> Completed:
        """The `log_joint`, the expected `deviations`, and the covariance `left` about those."""
        now, known = self._now, ~jnp.isnan(block)
        deviations = observed_deviations(block, now.means)
        if now.dense:
            log_volumes, slopes, left = (jnp.moveaxis(a, 0, -1) for a in self._look_up(known.T))
            deviations = (slopes * deviations[:, None]).sum(2)
        else:
            log_volumes = log_volume(jnp.sqrt(now.covariances)[..., None]) @ known
            left = jnp.where(known, 0, now.covariances[..., None])
        # With the unknown cells at their expectation, the distance is that of the known ones.
        log_joint = now.log_joint_of(deviations)
        return Completed(
            log_joint + now.normalised * (now.log_volumes[:, None] - log_volumes), deviations, left
        )

    def either(self, block: Array, usual: Callable[[], T], use: Callable[[Completed], T]) -> T:
        """`usual()` if the block is complete, as traced data may be; else `use(completed)`."""
        if self._patterns is None:
            return usual()
        if self._known is not None:
            return use(self.completed(block))
        gaps = any_in_batch(jnp.isnan(block).any())
        return jax.lax.cond(gaps, lambda: use(self.completed(block)), usual)

    def _look_up(self, known: Array) -> _Table:
        if self._table is None:
            return self._tabulate(known)
        signs = jnp.where(known, 1.0, -1.0) @ jnp.where(self._known, 1.0, -1.0).T
        return jax.tree.map(lambda column: column[signs.argmax(1)], self._table)

    def _tabulate(self, known: Array) -> _Table:
        def of_pattern(known: Array) -> _Table:
            factor = cholesky(masked(self._now.covariances, known)).factor
            return _Table(log_volume(diagonal(factor)), *regression(self._now.covariances, known))

        return jax.vmap(of_pattern)(known)
