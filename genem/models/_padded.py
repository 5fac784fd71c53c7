"""A Gaussian mixture with spare components, so that one compilation serves every smaller one."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from genem.extend import Components, Moments, Params
from genem.models._gaussian_mixture import GaussianMixture
from genem.models._requirements import require_distinct_rows


@dataclass(frozen=True)
class PaddedMixture(GaussianMixture):
    """Only the first `active` components can have weight. It is a JAX array, and so no constant."""

    active: Any = None

    def validate(self, data: Any) -> None:
        require_distinct_rows(data, int(self.active))

    def trimmed(self, arrays: Params) -> Params:
        """Arrays that are named and begin as the parameters do, without the spare components."""
        shared = "covariances" if self._structure.code == "EEE" else None
        own = {
            name
            for name, a in arrays.items()
            if name != shared and a.shape[:1] == (self.components,)
        }
        return {name: a[: int(self.active)] if name in own else a for name, a in arrays.items()}

    def spare_parameters(self, params: Params) -> int:
        d = params["means"].shape[1]
        sizes = zip(self._structure.code, self._structure.sizes(d), strict=True)
        each = 1 + d + sum(size for letter, size in sizes if letter == "V")
        return each * (self.components - int(self.active))

    @property
    def _usable(self) -> Array:
        return jnp.arange(self.components) < self.active

    def _components(self, params: Params) -> Components:
        weights = jnp.where(self._usable, params["weights"], 0)
        return super()._components(params | {"weights": weights})

    def _faults(self, params: Params, moments: Moments) -> dict[str, Array]:
        faults = super()._faults(params, moments)
        return {t: f & self._usable if t.startswith("component") else f for t, f in faults.items()}


def padded(model: Any, size: int) -> PaddedMixture | None:
    if type(model) is not GaussianMixture or model.prior:
        return None
    return PaddedMixture(size, model.covariance, active=jnp.asarray(model.components, jnp.int32))
