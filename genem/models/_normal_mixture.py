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

from genem._core.protocols import Expect, Kernel, Params, Weigh
from genem._statistics import seeding
from genem._statistics.incomplete import Completed, Incomplete, patterns_of
from genem._statistics.normal import Components, Moments, averaged, is_empty
from genem._statistics.normal_kernel import NormalKernel
from genem.models._requirements import as_matrix, require_count, require_distinct_rows


@dataclass(frozen=True)
class NormalMixture(ABC):
    components: int

    accepts_missing: ClassVar = True

    def __post_init__(self) -> None:
        require_count(self.components, "components")

    @abstractmethod
    def _components(self, params: Params) -> Components: ...

    @abstractmethod
    def _maximise(self, params: Params, moments: Moments) -> Params: ...

    def log_joint(self, params: Params, x: Array, z: Array) -> Array:
        now, block = self._components(params), x[:, None]
        return self._either(now, block, lambda: now.log_joint(block), lambda c: c.log_joint)[z, 0]

    def posterior(self, params: Params, x: Array) -> dist.Distribution:
        return dist.Categorical(
            logits=jax.vmap(partial(self.log_joint, params, x))(jnp.arange(self.components))
        )

    def m_step(self, params: Params, expect: Expect) -> Params:
        now = self._components(params)

        def of_row(x: Array, z: Array) -> Moments:
            block, member = x[:, None], jax.nn.one_hot(z, self.components)[:, None]
            return self._either(
                now, block, lambda: now.moments(block, member), lambda c: c.moments(now, member)
            )

        return self._maximise(params, expect(of_row))

    def impute(self, params: Params, x: Array, expect: Any) -> Array:
        now = self._components(params)
        guesses = self._either(
            now, x[:, None], lambda: 0 * now.means, lambda c: c.deviations[..., 0]
        )
        return jnp.where(jnp.isnan(x), expect(lambda z: (now.means + guesses)[z]), x)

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
        require_distinct_rows(data, self.components, "components")

    def init(self, key: Array, data: Array) -> Params:
        return self.starts["kmeans"](key, data)

    @property
    def starts(self) -> dict[str, Callable[[Array, Array], Params]]:
        """The textbook starts, by the name that `init=` takes."""
        count = self.components

        def by_means(choose: Any, key: Array, data: Array) -> Params:
            data = seeding.filled(data)
            return self._from_means(data, choose(key, data, count))

        def by_partition(choose: Any, key: Array, data: Array) -> Params:
            data = seeding.filled(data)
            return self._from_partition(data, choose(key, data, count))

        return {
            "kmeans": partial(by_partition, seeding.kmeans),
            "partition": partial(by_partition, seeding.random_partition),
            "kmeans++": partial(by_means, seeding.kmeans_plus_plus),
            "random": partial(by_means, seeding.random_rows),
            "uniform": partial(by_means, seeding.uniform),
            "quantiles": partial(by_means, seeding.quantiles),
        }

    def _incomplete(self, now: Components) -> Incomplete | None:
        patterns = vars(self).get("_patterns")
        return None if patterns is None else Incomplete(now, patterns)

    def _either(self, now: Components, block: Array, usual: Any, completed: Any) -> Any:
        incomplete = self._incomplete(now)
        return incomplete.unless_complete(block, usual, completed) if incomplete else usual()

    def _from_means(self, data: Array, means: Array) -> Params:
        """Equal weights, and every covariance at that of all the data."""
        shared = jnp.full((self.components, len(data)), 1 / self.components)
        return self._from_responsibilities(data, shared) | {"means": means}

    def _from_partition(self, data: Array, parts: Array) -> Params:
        return self._from_responsibilities(data, jax.nn.one_hot(parts, self.components, axis=0))

    def _from_responsibilities(self, data: Array, responsibilities: Array) -> Params:
        params = self._with_means(seeding.centres(data, responsibilities))
        return self._maximise(params, self._components(params).moments(data.T, responsibilities))

    def _with_means(self, means: Array) -> Params:
        """Some valid parameters with these means."""
        return {"weights": jnp.full(self.components, 1 / self.components), "means": means}

    def _faults(self, params: Params, moments: Moments) -> dict[str, Array]:
        return {"component {} is empty": is_empty(moments)}


class _Kernel(NormalKernel):
    def __init__(self, model: NormalMixture, params: Params) -> None:
        now, patterns = model._components(params), vars(model).get("_patterns")
        super().__init__(params, model._components, gaps=patterns is not None and not now.dense)
        self._model, self._incomplete = model, model._incomplete(now) if now.dense else None
        if now.dense and patterns is not None and patterns.known is not None:
            self.numbers_per_row = max(now.covariances.size, len(patterns.known))

    def choose(self, run: Any, size: int) -> tuple[Any, Moments]:
        if self._incomplete:
            return run(self.e_step)
        rest, moments = super().choose(run, size)
        if moments.known is None:
            return rest, moments
        # A missing cell is completed: it has the component's mean and variance.
        missing = (moments.counts[:, None] - moments.known) * self.now.covariances
        return rest, moments._replace(second=moments.second + missing, known=None)

    def e_step(self, block: Array, weigh: Weigh) -> tuple[Array, Moments]:
        def with_gaps(completed: Completed) -> tuple[Array, Moments]:
            log_likelihood, responsibilities = weigh(completed.log_joint)
            return log_likelihood, completed.moments(self.now, responsibilities)

        if not self._incomplete:
            return super().e_step(block, weigh)
        usual = partial(super().choose, lambda e_step: e_step(block, weigh), block.shape[1])
        return self._incomplete.unless_complete(block, usual, with_gaps)

    def m_step(self, statistics: Moments) -> Params:
        return self._model._maximise(self.params, statistics)

    def faults(self, statistics: Moments) -> dict[str, Array]:
        return self._model._faults(self.params, statistics)


def weights_and_means(params: Params, moments: Moments) -> Params:
    count = jnp.where(is_empty(moments), 0, moments.counts)
    return {"weights": count / count.sum(), "means": params["means"] + averaged(moments).first}
