"""A covariance structure as a constraint, with a coordinate for each of its free directions."""

from typing import Any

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
    def sizes(self) -> list[tuple[int, int]]:
        """Of the three parts: how many there are, and how many coordinates each has."""
        count, d = self.value.shape[:2]
        letters, each = self.constraint.structure.code, Structure.sizes(d)
        return [({"I": 0, "E": 1, "V": count}[a], n) for a, n in zip(letters, each, strict=True)]

    @property
    def free(self) -> Array:
        return jnp.broadcast_to(~self.held.any(), sum(a * b for a, b in self.sizes))

    @property
    def bounds(self) -> tuple[Any, Any]:
        variances = np.eye(self.value.shape[1]) if self.constraint.structure.dense else 1
        return np.where(variances, 0, -np.inf), np.inf

    @property
    def shears(self) -> Any:
        """Whether shears serve in the place of rotations. They need no eigenvectors."""
        return bool(self.constraint.structure.orientation == self.constraint.structure.shape)

    def frame(self) -> tuple[Array, Array]:
        """For each component, the axes that are turned, and the variances along them."""
        value = self.value
        if self.shears:
            return cholesky(value).factor, jnp.ones(value.shape[:2])
        has_own = self.constraint.structure.orientation == "V"
        axes = eigen(value)[1] if has_own else jnp.broadcast_to(common_axes(value), value.shape)
        return axes, diagonal(axes.mT @ value @ axes)

    def move(self, u: Array) -> Array:
        (volume, shape, angles), d = self._parts(u), self.value.shape[1]
        growth = jnp.exp(volume + jnp.concatenate([shape, -shape.sum(1, keepdims=True)], 1))
        if not self.constraint.structure.dense:
            return self.value * growth
        lower = jnp.zeros((len(angles), d, d)).at[..., *np.tril_indices(d, -1)].set(angles)
        turn, (axes, variances) = jnp.eye(d) + lower, self.frame()
        if self.shears is not True:
            skewed = turn - lower.mT
            turn = jnp.where(self.shears, turn, skewed @ cholesky(skewed.mT @ skewed).inverse.mT)
        return composed(axes @ turn, variances * growth)

    def _parts(self, u: Array) -> list[Array]:
        """Each with a row for every component, or one for all."""
        parts = jnp.split(u, np.cumsum([a * b for a, b in self.sizes])[:-1])
        return [
            part.reshape(size) if size[0] else jnp.zeros((1, size[1]))
            for part, size in zip(parts, self.sizes, strict=True)
        ]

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
        return ~jnp.array([sound, *((abs(gap) < _SLACK).all() for gap in gaps)]).all()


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
