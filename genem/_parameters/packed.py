"""Parameters in one vector, so that the loop's own work does not grow with their number."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import namespace, split


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    vector: Any
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, params: Params) -> "Packed":
        names = sorted(params)
        vector = jnp.concatenate([jnp.ravel(params[name]) for name in names])
        return cls(vector, tuple((name, jnp.shape(params[name])) for name in names))

    @property
    def params(self) -> Params:
        shapes, xp = dict(self.shapes), namespace(self.vector)
        return split(xp.asarray(self.vector), shapes, xp)

    def holding(self, vector: Array) -> "Packed":
        return replace(self, vector=vector)

    def typical_sizes(self) -> Array:
        """A size for each entry, which frees a distance of the parameters' units."""
        sizes = Packed.of({n: abs(v) + abs(v).max() / 100 for n, v in self.params.items()}).vector
        return jnp.where(sizes > 0, sizes, 1)
