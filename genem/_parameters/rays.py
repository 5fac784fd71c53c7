"""Straight ways from a parameter's bounds, through its value, into the interior.

A step is the logarithm of the factor by which the distance from the bound grows. Steps and flags
have the shape of the parameter. Known values stay in NumPy.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.linalg import Cholesky, cholesky, eigh
from genem._core.runtime import namespace, traced
from genem._parameters.charts import Chart, Entrywise, PositiveDefinite


class EntryRays(NamedTuple):
    """One for each entry."""

    value: Any
    nearer: Any  # of its bounds
    room: Any  # the distance from that at which the ray ends; 0 if there is none

    def moved(self, steps: Any) -> Any:
        xp, (value, nearer, room) = namespace(self, steps), self
        farther = nearer + xp.clip((value - nearer) * xp.exp(steps), -room, room)
        return xp.where((steps > 0) & (room > 0), farther, value)

    def undone(self, step: float, successor: Any) -> tuple["EntryRays", Any]:
        """The share of a `step` along all the rays that an update undid; 1 where there is none."""
        trial = self.moved(step)
        shares = (trial - successor) / (trial - self.value)
        return self, namespace(shares).where(self.room > 0, shares, 1)


class CovarianceRays(NamedTuple):
    """One for each column of a square root of the matrix. Its step is on the diagonal."""

    value: Any
    root: Cholesky  # which need not be triangular
    movable: Any  # for each matrix

    def moved(self, steps: Any) -> Any:
        xp, factor = namespace(self, steps), self.root.factor
        added = factor @ (xp.expm1(steps) * np.eye(factor.shape[-1], dtype=bool)) @ factor.mT
        return xp.where(self.movable, self.value + (added + added.mT) / 2, self.value)

    def undone(self, step: float, successor: Any) -> tuple["CovarianceRays", Any]:
        """Likewise, for new rays: the eigenvectors, which include the one least undone."""
        xp, (factor, whiten) = namespace(self, successor), self.root
        back = xp.nan_to_num(
            whiten @ (self.moved(step) - successor) @ whiten.mT, posinf=0, neginf=0
        )
        sizes, turn = eigh(back) if traced(back) else np.linalg.eigh(back)
        has_ray = self.movable & np.eye(factor.shape[-1], dtype=bool)
        shares = xp.where(has_ray, sizes[..., None] / float(np.expm1(step)), 1)
        return self._replace(root=Cholesky(factor @ turn, turn.mT @ whiten)), shares


Rays = EntryRays | CovarianceRays


def rays_of(chart: Chart, movable: Array) -> Rays | None:
    """`movable` has a flag for each coordinate."""
    value, (low, high) = chart.value, chart.bounds
    if isinstance(chart, PositiveDefinite):
        root = cholesky(value)
        return CovarianceRays(
            value, root, (movable.all(-1) & root.positive_definite)[..., None, None]
        )
    if not (isinstance(chart, Entrywise) and chart.has_bounds):
        return None
    nearer, room = jnp.where(value - low <= high - value, low, high), (high - low) / 2
    is_near = (value != nearer) & (abs(value - nearer) < room / 2)
    return EntryRays(value, nearer, jnp.where(movable & is_near, room, 0))
