"""Damped Anderson mixing: the fixed point of a linear model of the last few updates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from genem._core.linalg import cholesky
from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon, select

_REMEMBERED = 11


class Memory(NamedTuple):
    """The latest points as rows, the newest first, and how each update moved them."""

    points: Array
    moves: Array

    @classmethod
    def of(cls, start: Params) -> "Memory":
        points = jnp.tile(ravel_pytree(start)[0], (_REMEMBERED, 1))
        return cls(points, jnp.full_like(points, jnp.nan))

    def adding(self, params: Params, successor: Params) -> "Memory":
        point = ravel_pytree(params)[0]
        latest = point, ravel_pytree(successor)[0] - point
        added = (
            jnp.concatenate([new[None], old[:-1]]) for new, old in zip(latest, self, strict=True)
        )
        return select(jnp.isfinite(latest[1]).all(), Memory(*added), self)


class ExtrapolationState(NamedTuple):
    """The leaps since the last accepted point. Lengths are in updates."""

    top: Array  # the objective where the latest began
    fallback_params: Params  # one update on from there
    leaps: Array
    length: Array  # of the latest; 0 once it has failed
    limit: Array  # on a length
    longest: Array  # that ever succeeded

    def rewarded(self) -> "ExtrapolationState":
        """The limit grows only when it binds."""
        limit = self.limit * jnp.where(self.length == self.limit, 4, 1)
        return self._replace(limit=limit, longest=jnp.maximum(self.longest, self.length))

    def checked(self) -> "ExtrapolationState":
        return self._replace(limit=jnp.maximum(self.length / 4, 1), length=0 * self.length)


def typical_sizes(params: Params) -> Array:
    """A size for each entry, which frees a distance of the parameters' units."""
    sizes = ravel_pytree(jax.tree.map(lambda v: abs(v) + abs(v).max() / 100, params))[0]
    return jnp.where(sizes > 0, sizes, 1)


def extrapolate(memory: Memory, params: Params, limit: Array) -> tuple[Params, Array]:
    """A leap from the newest point's successor, and its length in updates, at most `limit`.

    Entries that no update moved stay, bit for bit, and so do sums.
    """
    unit, move = typical_sizes(params), memory.moves[0]
    steps, changes = (memory.points[1:] - memory.points[0]) / unit, (memory.moves[1:] - move) / unit
    sizes, distances = jnp.linalg.norm(changes, axis=1), jnp.linalg.norm(steps, axis=1)
    usable = (sizes > 0) & (distances > 0)
    steps, changes = (jnp.where(usable[:, None], a / sizes[:, None], 0) for a in (steps, changes))
    # The farther a point, the less the linear model holds there, and the more it is damped.
    ages = jnp.where(usable, distances / distances.min(where=usable, initial=jnp.inf), 1)
    damping = by_precision(1e-9, 1e-5) * ages**2 + 64 * epsilon()
    whiten = cholesky(changes @ changes.T + jnp.diag(damping)).inverse
    mixing = whiten.T @ (whiten @ (changes @ (move / unit)))
    # A fixed point behind us is one that EM is leaving: go as far the other way.
    direction = jnp.where(mixing @ steps @ (move / unit) > 0, 1, -1) * (mixing @ (steps + changes))
    length = jnp.nan_to_num(jnp.linalg.norm(direction) / jnp.linalg.norm(move / unit), posinf=0)
    leap = unit * direction * jnp.minimum(1, limit / length)
    return ravel_pytree(params)[1](memory.points[0] + move + leap), jnp.minimum(length, limit)
