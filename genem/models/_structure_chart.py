"""A covariance structure as a constraint, with a coordinate for each of its free directions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from genem.extend import Chart, OwnConstraint, cholesky
from genem.models._structures import (
    NAMES,
    Structure,
    common_axes,
    composed,
    diagonal,
    eigen,
    scaled,
    volumes,
)

_SLACK = 1e-3  # so that rounded values are accepted


class StructureChart(Chart):
    """Log-volumes, log-shapes and angles of rotation, relative to the value."""

    holds_single_entries = False

    @property
    def _sizes(self) -> list[tuple[int, int]]:
        """Of the three parts: how many there are, and how many coordinates each has."""
        count, d = self.value.shape[:2]
        letters, each = self.constraint.structure.code, Structure.sizes(d)
        return [({"I": 0, "E": 1, "V": count}[a], n) for a, n in zip(letters, each, strict=True)]

    @property
    def free(self) -> Array:
        return jnp.broadcast_to(~self.held.any(), sum(a * b for a, b in self._sizes))

    @property
    def bounds(self) -> tuple[Any, Any]:
        variances = np.eye(self.value.shape[1]) if self.constraint.structure.dense else 1
        return np.where(variances, 0, -np.inf), np.inf

    def move(self, u: Array) -> Array:
        structure, value, d = self.constraint.structure, self.value, self.value.shape[1]
        parts = jnp.split(u, np.cumsum([a * b for a, b in self._sizes])[:-1])
        volume, shape, angles = (
            part.reshape(size) if size[0] else jnp.zeros((1, size[1]))
            for part, size in zip(parts, self._sizes, strict=True)
        )
        growth = jnp.exp(volume + jnp.concatenate([shape, -shape.sum(1, keepdims=True)], 1))
        if not structure.dense:
            return value * growth
        lower = jnp.zeros((len(angles), d, d)).at[..., *np.tril_indices(d, -1)].set(angles)
        if structure.orientation == structure.shape:  # shears serve, and need no eigenvectors
            return composed(cholesky(value).factor @ (jnp.eye(d) + lower), growth)
        axes = eigen(value)[1] if structure.orientation == "V" else common_axes(value)
        turn = jnp.eye(d) + lower - lower.mT
        turn @= cholesky(turn.mT @ turn).inverse.mT
        return composed(axes @ turn, diagonal(axes.mT @ value @ axes) * growth)

    def outside(self, closed: bool) -> Array:
        """The closure is taken to be all covariances, as an extrapolated point may be any."""
        value, structure = self.value, self.constraint.structure
        sound = (cholesky(value).positive_definite if structure.dense else (value > 0)).all()
        if closed:
            return ~sound
        sizes = volumes(value)
        unit = scaled(value, 1 / sizes)
        gaps = [jnp.log(sizes / sizes[0])] if structure.volume == "E" else []
        if structure.shape != "V":
            if structure.orientation == "E":
                whiten = cholesky(unit[0]).inverse
                gaps.append(whiten @ unit @ whiten.T - jnp.eye(len(whiten)))
            else:
                lengths = eigen(unit)[0] if structure.dense else unit
                gaps.append(jnp.log(lengths / (lengths[0] if structure.shape == "E" else 1)))
        elif structure.orientation == "E":
            axes = common_axes(value)
            turned = axes.T @ value @ axes
            sds = jnp.sqrt(diagonal(turned))
            gaps.append(turned / sds[:, None] / sds[..., None] - jnp.eye(len(axes)))
        return ~(sound & jax.tree.reduce(jnp.logical_and, [(abs(g) < _SLACK).all() for g in gaps]))


class Structured(OwnConstraint):
    chart = StructureChart

    def __init__(self, structure: Structure) -> None:
        self.structure, self.event_dim = structure, 3 if structure.dense else 2

    def __repr__(self) -> str:
        return f"the positive-definite covariances of structure {self.structure.code}"


def constraint_of(structure: Structure) -> Any:
    if structure.code not in NAMES.values():
        return Structured(structure)
    return constraints.positive_definite if structure.dense else constraints.positive
