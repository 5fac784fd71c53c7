"""Mixtures of normal distributions with estimated covariances."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from genem import _seeding
from genem._errors import InputError, warn
from genem._families.normal import Components, Moments, averaged, diagonal, is_empty
from genem._model import Params
from genem._runtime import epsilon
from genem.models._covariances import STRUCTURES, Floored, Structure, floored
from genem.models._normal_mixture import NormalMixture, weights_and_means

_MOST_DENSE_COLUMNS = 2048


@dataclass(frozen=True)
class GaussianMixture(NormalMixture):
    """x ~ Σₖ weights[k] N(means[k], covariances[k]).

    Parameters: `weights` (K,), `means` (K, d), and `covariances`, whose shape follows `covariance`:
    `"full"` (K, d, d), `"tied"` (d, d), `"diag"` (K, d) or `"spherical"` (K,).
    """

    covariance: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.covariance not in STRUCTURES:
            raise InputError(f"covariance must be one of {[*STRUCTURES]}, not {self.covariance!r}.")

    @property
    def constraints(self) -> dict[str, Any]:
        return {"weights": constraints.simplex, "covariances": self._structure.constraint}

    def prepare(self, data: Any) -> Any:
        data = super().prepare(data)
        if self._structure.dense and data.shape[1] > _MOST_DENSE_COLUMNS:
            raise InputError(
                f"data has {data.shape[1]} columns, and the limit for covariance="
                f"{self.covariance!r} is {_MOST_DENSE_COLUMNS}. Use covariance='diag', or check "
                "that the observations are the rows."
            )
        return data

    def validate(self, data: np.ndarray) -> None:
        super().validate(data)
        notes, earlier = [], dict[bytes, int]()
        for j, head in enumerate(data[:256].T):  # only a suspect is read to the end
            twin = earlier.setdefault(head.tobytes(), j)
            if (head == head[0]).all() and (data[:, j] == head[0]).all():
                notes.append(f"column {j} is constant")
            elif twin != j and (data[:, j] == data[:, twin]).all():
                notes.append(f"column {j} duplicates column {twin}")
        if notes:
            warn(
                f"In data, {'; '.join(notes[:8])}. Such a column distorts the likelihood: drop it."
            )

    def init(self, key: Array, data: Array, given: Params | None = None) -> Params:
        """k-means in a random metric without units, and the covariance pooled over its clusters."""
        if given and "means" in given:
            return self._from_means(data, given["means"].reshape(self.components, -1))
        metric, seeds = jax.random.split(key)
        view = _seeding.random_view(metric, data, self._structure.dense)
        start = self._from_partition(data, _seeding.kmeans(seeds, view, self.components))
        # A cluster of one row has no covariance of its own.
        each = self._components(start).covariances
        pooled = jnp.broadcast_to(jnp.tensordot(start["weights"], each, 1), each.shape)
        return start | {"covariances": self._structure.estimate(pooled, start["weights"])}

    @property
    def _structure(self) -> Structure:
        return STRUCTURES[self.covariance]

    def _components(self, params: Params) -> Components:
        means = params["means"]
        return Components(
            jnp.log(params["weights"]), means, self._each(params["covariances"], means)
        )

    def _each(self, covariances: Array, means: Array) -> Array:
        shape = (*means.shape, means.shape[1]) if self._structure.dense else means.shape
        return jnp.broadcast_to(self._structure.expand(covariances), shape)

    def _with_means(self, means: Array) -> Params:
        params, (count, d) = super()._with_means(means), means.shape
        units = (
            jnp.tile(jnp.eye(d), (count, 1, 1)) if self._structure.dense else jnp.ones((count, d))
        )
        return params | {"covariances": self._structure.estimate(units, params["weights"])}

    def _maximise(self, params: Params, moments: Moments) -> Params:
        new = weights_and_means(params, moments)
        covariances = self._covariances(params, moments).covariances
        return new | {"covariances": self._structure.estimate(covariances, new["weights"])}

    def _covariances(self, params: Params, moments: Moments) -> Floored:
        new, mean = weights_and_means(params, moments), averaged(moments)
        scatter = mean.about(mean.first).second
        scatter = (scatter + scatter.mT) / 2 if self._structure.dense else scatter
        scatter = jnp.where(is_empty(moments), self._components(params).covariances.T, scatter.T).T
        estimate = self._each(self._structure.estimate(scatter, new["weights"]), new["means"])
        blur = 16 * epsilon() * diagonal(mean.second)
        return floored(estimate, new["weights"], new["means"], blur)

    def _faults(self, params: Params, moments: Moments) -> dict[str, Array]:
        _, redundant, collapsed = self._covariances(params, moments)
        return super()._faults(params, moments) | {
            "component {} has collapsed to a singular covariance": collapsed,
            "column {} is constant, or a linear function of others, in every component": redundant,
        }
