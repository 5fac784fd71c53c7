"""A Gaussian mixture that stands in for several, so that one compilation serves them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.constraints import simplex

from genem.extend import Components, Moments, Params
from genem.models._gaussian_mixture import GaussianMixture
from genem.models._one_of import OneOf, OneOfConstraint
from genem.models._requirements import require_distinct_rows
from genem.models._structures import Structure, diagonal


@dataclass(frozen=True)
class PaddedMixture(GaussianMixture):
    """Only the first `active` components have weight, and `which` picks one of the `structures`.

    Both are JAX arrays, and so no constants.
    """

    structures: tuple[Structure, ...] = ()
    active: Any = None
    which: Any = None

    init_accepts_repeats: ClassVar = True

    @property
    def constraints(self) -> dict[str, Any]:
        return {"weights": simplex, "covariances": OneOfConstraint(self._structure)}

    def validate(self, data: Any) -> None:
        require_distinct_rows(data, int(self.active))

    def init(
        self, key: Array, data: Array, given: Params | None = None, attempt: Any = 0
    ) -> Params:
        """The spare components have different means, or they would be taken for a saddle."""
        start = super().init(key, data, given, attempt)
        apart = jnp.where(self._usable, 0, jnp.arange(self.components) / self.components)
        sds = jnp.sqrt(diagonal(start["covariances"]))
        return start | {"means": start["means"] + apart[:, None] * sds}

    def trimmed(self, arrays: Params) -> Params:
        """Arrays that begin with an axis for the components, without the spare ones."""
        return {name: array[: int(self.active)] for name, array in arrays.items()}

    def unpadded(self, params: Params) -> Params:
        """As the parameters of the model that it stands in for."""
        own = self.trimmed(params)
        return own | {"covariances": self._chosen.stored(own["covariances"])}

    def spare_parameters(self, params: Params) -> int:
        d = params["means"].shape[1]
        sizes = zip(self._chosen.code, Structure.sizes(d), strict=True)
        each = 1 + d + sum(size for letter, size in sizes if letter == "V")
        return each * (self.components - int(self.active))

    @property
    def _chosen(self) -> Structure:
        return self.structures[int(self.which)]

    @property
    def _structure(self) -> Any:
        return OneOf(self.structures, self.which)

    @property
    def _usable(self) -> Array:
        return jnp.arange(self.components) < self.active

    def _components(self, params: Params) -> Components:
        weights = jnp.where(self._usable, params["weights"], 0)
        return super()._components(params | {"weights": weights})

    def _faults(self, params: Params, moments: Moments) -> dict[str, Array]:
        faults = super()._faults(params, moments)
        return {t: f & self._usable if t.startswith("component") else f for t, f in faults.items()}


def stand_ins(models: Sequence[Any]) -> list[Any]:
    """Gaussian mixtures become one model for those with dense covariances, and one for the rest."""
    plain = [model for model in models if type(model) is GaussianMixture and not model.prior]

    def stand_in(model: Any) -> Any:
        if not any(model is one for one in plain):
            return model
        alike = [one for one in plain if one._structure.dense == model._structure.dense]
        if len({(one.components, one._structure) for one in alike}) == 1:
            return model
        structures = tuple(dict.fromkeys(one._structure for one in alike))
        choice = np.int32(model.components), np.int32(structures.index(model._structure))
        size = max(one.components for one in alike)
        return PaddedMixture(size, alike[0].covariance, None, structures, *jax.device_put(choice))

    return [*map(stand_in, models)]
