"""What every mixture of normal distributions shares, whatever it knows of the covariances."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem.extend import (
    Components,
    Expect,
    Incomplete,
    Kernel,
    Moments,
    NormalKernel,
    Params,
    centres,
    filled,
    kmeans,
    kmeans_plus_plus,
    patterns_of,
    random_partition,
    random_rows,
)
from genem.models._requirements import as_matrix, require_count, require_distinct_rows


@dataclass(frozen=True)
class NormalMixture(ABC):
    components: int

    accepts_missing: ClassVar = True
    parameter_names: ClassVar = "weights", "means"  # in the order of the summary

    def __post_init__(self) -> None:
        require_count(self.components, "components")

    @abstractmethod
    def _components(self, params: Params) -> Components: ...

    @abstractmethod
    def _maximise(self, params: Params, moments: Moments) -> Params: ...

    def log_joint(self, params: Params, x: Array, z: Array) -> Array:
        return self._incomplete(params).log_joint(x[:, None])[z, 0]

    def posterior(self, params: Params, x: Array) -> dist.Distribution:
        return dist.Categorical(
            logits=jax.vmap(partial(self.log_joint, params, x))(jnp.arange(self.components))
        )

    def m_step(self, params: Params, expect: Expect) -> Params:
        now = self._incomplete(params)

        def of_row(x: Array, z: Array) -> Moments:
            return now.moments(x[:, None], jax.nn.one_hot(z, self.components)[:, None])

        return self._maximise(params, expect(of_row))

    def impute(self, params: Params, x: Array, expect: Any) -> Array:
        guesses = params["means"] + self._incomplete(params).deviations(x[:, None])[..., 0]
        return jnp.where(jnp.isnan(x), expect(lambda z: guesses[z]), x)

    def bind(self, data: Any, whole: bool = True) -> Any:
        bound = copy.copy(self)
        vars(bound)["_patterns"] = patterns_of(data, self.components, whole)
        return bound

    def block_kernel(self, params: Params) -> Kernel:
        return _Kernel(self, params)

    def sample(self, params: Params, key: Array) -> Array:
        return self._components(params).sample(key)

    def prepare(self, data: Any) -> Any:
        return as_matrix(self, data)

    def axes(self, name: str, count: int) -> list[str | None]:
        return [None, *["column"] * (count - 1)]

    def validate(self, data: np.ndarray) -> None:
        require_distinct_rows(data, self.components)

    init_accepts_repeats: ClassVar = True
    uses_every_column: ClassVar = True

    def init(self, key: Array, data: Array) -> Params:
        return self.starts["kmeans"](key, data)

    @property
    def starts(self) -> dict[str, Callable[[Array, Array], Params]]:
        """The textbook starts, by the name that `init=` takes."""
        count = self.components

        def by_means(choose: Any, key: Array, data: Array) -> Params:
            data = filled(data)
            return self._from_means(data, choose(key, data, count))

        def by_partition(choose: Any, key: Array, data: Array) -> Params:
            data = filled(data)
            return self._from_partition(data, choose(key, data, count))

        return {
            "kmeans": partial(by_partition, kmeans),
            "partition": partial(by_partition, random_partition),
            "kmeans++": partial(by_means, kmeans_plus_plus),
            "random": partial(by_means, random_rows),
            "uniform": partial(by_means, _uniform),
            "quantiles": partial(by_means, _quantiles),
        }

    def _incomplete(self, params: Params) -> Incomplete:
        return Incomplete(self._components(params), vars(self).get("_patterns"))

    def _from_means(self, data: Array, means: Array) -> Params:
        """Equal weights, and every covariance at that of all the data."""
        shared = jnp.full((self.components, len(data)), 1 / self.components)
        return self._from_responsibilities(data, shared) | {"means": means}

    def _from_partition(self, data: Array, parts: Array) -> Params:
        return self._from_responsibilities(data, jax.nn.one_hot(parts, self.components, axis=0))

    def _from_responsibilities(self, data: Array, responsibilities: Array) -> Params:
        params = self._with_means(centres(data, responsibilities))
        return self._maximise(params, self._components(params).moments(data.T, responsibilities))

    def _with_means(self, means: Array) -> Params:
        """Some valid parameters with these means."""
        return {"weights": jnp.full(self.components, 1 / self.components), "means": means}

    def _faults(self, params: Params, moments: Moments) -> dict[str, Array]:
        return {"component {} is empty": moments.empty}


class _Kernel(NormalKernel):
    def __init__(self, model: NormalMixture, params: Params) -> None:
        super().__init__(params, model._components, vars(model).get("_patterns"))
        self._model = model

    def m_step(self, statistics: Moments) -> Params:
        return self._model._maximise(self.params, statistics)

    def faults(self, statistics: Moments) -> dict[str, Array]:
        return self._model._faults(self.params, statistics)


def weights_and_means(params: Params, moments: Moments) -> Params:
    count = jnp.where(moments.empty, 0, moments.counts)
    return {"weights": count / count.sum(), "means": params["means"] + moments.averaged.first}


def _uniform(key: Array, data: Array, count: int) -> Array:
    return jax.random.uniform(key, (count, data.shape[1]), data.dtype, data.min(0), data.max(0))


def _quantiles(key: Array, data: Array, count: int) -> Array:
    return jnp.quantile(data, jnp.arange(1, count + 1) / (count + 1), axis=0)
