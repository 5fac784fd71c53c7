"""One of several covariance structures, chosen at run time, so that they share compiled code."""

from dataclasses import dataclass
from functools import partial, partialmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem.models._structure_chart import StructureChart, Structured
from genem.models._structures import Structure


@dataclass(frozen=True)
class OneOf:
    """In the place of a `Structure`. Its parameter has a covariance for each component."""

    structures: tuple[Structure, ...]  # all dense, or none
    which: Array

    @property
    def dense(self) -> bool:
        return self.structures[0].dense

    def stored(self, each: Array) -> Array:
        return each

    def each(self, stored: Array, means: Array) -> Array:
        return stored

    def _by_chosen(self, method: str, *arguments: Array) -> Array:
        return jax.lax.switch(self.which, [getattr(s, method) for s in self.structures], *arguments)

    averaged = partialmethod(_by_chosen, "averaged")
    estimate = partialmethod(_by_chosen, "estimate")
    needs_full_rank = partialmethod(_by_chosen, "needs_full_rank")
    as_spheres = partialmethod(_by_chosen, "as_spheres")


class _OneOfChart(StructureChart):
    """A row of coordinates for each component. What they have in common is in the first."""

    @property
    def free(self) -> Array:
        return (np.arange(len(self.value))[:, None] < self._counts) & ~self.held.any()

    @property
    def shears(self) -> Array:
        return self._looked_up([chart.shears for chart in self._charts])

    def frame(self) -> tuple[Array, Array]:
        return jax.lax.switch(self._which, [chart.frame for chart in self._charts])

    def outside(self, closed: bool) -> Array:
        if closed:
            return super().outside(closed)
        return jax.lax.switch(self._which, [partial(c.outside, closed) for c in self._charts])

    def _parts(self, u: Array) -> list[Array]:
        return jnp.split(jnp.where(self._counts > 1, u, u[0]), [1, self.value.shape[1]], 1)

    @property
    def _counts(self) -> Array:
        """For each column of the coordinates, how many of its rows count."""
        parts = 3 if self.constraint.structure.dense else 2
        return self._looked_up([np.repeat(*np.transpose(c.sizes[:parts])) for c in self._charts])

    @property
    def _charts(self) -> list[StructureChart]:
        structures = self.constraint.structure.structures
        return [StructureChart(Structured(one), self.value, self.held) for one in structures]

    @property
    def _which(self) -> Any:
        return self.constraint.structure.which

    def _looked_up(self, values: list[Any]) -> Array:
        return jnp.asarray(np.array(values))[self._which]


class OneOfConstraint(Structured):
    chart = _OneOfChart

    def __repr__(self) -> str:
        return "the positive-definite covariances of its structure"
