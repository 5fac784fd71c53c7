"""Mixtures of normal distributions with estimated covariances."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from genem.extend import (
    Components,
    Incomplete,
    InputError,
    Moments,
    Params,
    as_numbers,
    epsilon,
    filled,
    kmeans,
    patterns_of,
    precision,
    random_metric,
    traced,
    warn,
)
from genem.models._floor import Floored, floored
from genem.models._normal_mixture import NormalMixture, weights_and_means
from genem.models._prior import ConjugatePrior
from genem.models._structure_chart import constraint_of
from genem.models._structures import STRUCTURES, Structure, diagonal, scaled

_MOST_DENSE_COLUMNS = 2048


@dataclass(frozen=True)
class GaussianMixture(NormalMixture):
    """A mixture of normal distributions: x ~ Σₖ weights[k] N(means[k], covariances[k]).

    The data are (n, d), or (n,) for one column, and any cell may be NaN. The parameters are
    `weights` (K,), `means` (K, d) and `covariances`.

    Args:
        components: their number, K.
        covariance: the structure, which sets the shape of `covariances`: `"full"` (K, d, d),
            `"tied"` (d, d), `"diag"` (K, d) or `"spherical"` (K,). Those are VVV, EEE, VVI and VII
            among mclust's 14 codes (Celeux and Govaert, 1995). The other ten have (K, d) if they
            end in I, and else (K, d, d).
        prior: a `ConjugatePrior`, or True for the default one, which prevents a collapse.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> print(sorted(result.params["weights"].round(2).tolist()))
        [0.36, 0.64]
    """

    covariance: str = "full"
    prior: ConjugatePrior | bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.covariance not in STRUCTURES:
            raise InputError(f"covariance must be one of {[*STRUCTURES]}, not {self.covariance!r}.")
        if not isinstance(self.prior, ConjugatePrior | bool | None):
            raise InputError(f"prior must be True or a ConjugatePrior, not {self.prior!r}.")

    def bind(self, data: Any, weights: Any = None, whole: bool = True) -> "GaussianMixture":  # type: ignore[override]
        bound = super().bind(data, whole)
        if self.prior:
            prior = ConjugatePrior() if self.prior is True else self.prior
            if not whole and (prior.mean is None or prior.scale is None):
                raise InputError(
                    "The default prior is made from all the data at once. For data in a file, in "
                    "batches or in several processes, pass ConjugatePrior(mean=..., scale=...)."
                )
            weights = np.ones(len(data)) if weights is None else weights
            vars(bound)["prior"] = prior._for_data(data, weights, self.components)
        return bound

    @property
    def log_prior(self) -> Any:
        prior: Any = self.prior
        return (lambda params: prior._log_density(self._components(params))) if prior else None

    @property
    def conjugate(self) -> bool:
        return type(self).log_prior is GaussianMixture.log_prior

    def marginal(self, params: Params, columns: Any) -> Params:
        """Find the mixture of some columns alone.

        Args:
            params: of this model.
            columns: the positions of those to keep.

        Returns:
            Parameters of the `"full"` model.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> genem.models.GaussianMixture(2).marginal(result.params, [1])["means"].shape
            (2, 1)
        """
        with precision(None):
            now = self._dense(params)
            kept = _read_columns(columns, now.means.shape[1])
            return _part(jnp.asarray(params["weights"]), now.means, now.covariances, kept)

    def conditional(self, params: Params, columns: Any, values: Any) -> Params:
        """Find the mixture of the other columns, given values for some.

        Args:
            params: of this model.
            columns: the positions of those that are given.
            values: one for each.

        Returns:
            Parameters of the `"full"` model.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> given = genem.models.GaussianMixture(2).conditional(result.params, [0], [2.0])
            >>> print((given["weights"] @ given["means"]).round())
            [54.]
        """
        with precision(None):
            now = self._dense(params)
            d = now.means.shape[1]
            given, values = _read_columns(columns, d), as_numbers(values, "values")
            if values.size != len(given) or len(given) == d:
                raise InputError("Give one value for each of columns, and leave a column over.")
            row = jnp.full(d, jnp.nan).at[given].set(values.ravel())
            block = Incomplete(now, patterns_of(row[None], self.components, whole=False)).completed(
                row[:, None]
            )
            done = jax.tree.map(lambda array: array[..., 0], block)
            others = np.setdiff1d(np.arange(d), given)
            return _part(
                jax.nn.softmax(done.log_joint), now.means + done.deviations, done.left, others
            )

    def _dense(self, params: Params) -> Components:
        now = self._components({name: jnp.asarray(value, float) for name, value in params.items()})
        covariances = now.covariances if now.dense else jax.vmap(jnp.diag)(now.covariances)
        return Components(now.log_weights, now.means, covariances)

    @property
    def constraints(self) -> dict[str, Any]:
        return {"weights": constraints.simplex, "covariances": constraint_of(self._structure)}

    def prepare(self, data: Any) -> Any:
        data = super().prepare(data)
        if self._structure.dense and data.shape[1] > _MOST_DENSE_COLUMNS:
            raise InputError(
                f"data has {data.shape[1]} columns, and the limit for covariance="
                f"{self.covariance!r} is {_MOST_DENSE_COLUMNS}. Use covariance='diag', or check "
                "that the observations are the rows."
            )
        return data

    def axes(self, name: str, count: int) -> list[str | None]:
        shared = name == "covariances" and self._structure.code == "EEE"
        return ["column"] * count if shared else super().axes(name, count)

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

    init_accepts_repeats: ClassVar = True

    def init(
        self, key: Array, data: Array, given: Params | None = None, attempt: Any = 0
    ) -> Params:
        """k-means in a metric that varies with the attempt, and its clusters' pooled covariance."""
        data = filled(data)
        if given and "means" in given:
            return self._from_means(data, given["means"].reshape(self.components, -1))
        metric, seeds = jax.random.split(key)
        view = random_metric(metric, data, self._structure.dense, attempt)
        tied = GaussianMixture(self.components, "tied" if self._structure.dense else "EEI")
        start = tied._from_partition(data, kmeans(seeds, view, self.components, self._usable))
        # A cluster of one row has no covariance of its own, and equal ones are in every structure.
        each = self._structure.as_spheres(tied._components(start).covariances)
        return start | {"covariances": self._structure.stored(each)}

    @property
    def _usable(self) -> Any:
        """Which components a start may give rows to."""
        return np.True_

    @property
    def _structure(self) -> Structure:
        return STRUCTURES[self.covariance]

    def _components(self, params: Params) -> Components:
        means = params["means"]
        covariances = self._structure.each(params["covariances"], means)
        return Components(jnp.log(params["weights"]), means, covariances)

    def _with_means(self, means: Array) -> Params:
        count, d = means.shape
        units = (
            jnp.tile(jnp.eye(d), (count, 1, 1)) if self._structure.dense else jnp.ones((count, d))
        )
        return super()._with_means(means) | {"covariances": self._structure.stored(units)}

    def _maximise(self, params: Params, moments: Moments) -> Params:
        return self._estimates(params, moments)[0]

    def _estimates(self, params: Params, moments: Moments) -> tuple[Params, Floored]:
        structure, old = self._structure, self._components(params).covariances
        counts = for_weights = moments.counts
        if isinstance(prior := self.prior, ConjugatePrior):
            moments = jax.tree.map(
                jnp.add, moments, prior._as_rows(params["means"], structure.dense)
            )
            for_weights = counts + prior.concentration - 1
            counts = counts + prior._extra_count(old.shape[1])
        mean = moments.averaged
        new = weights_and_means(params, moments._replace(counts=for_weights))
        new["means"] = params["means"] + mean.first
        scatter, shares = mean.about(mean.first).second, new["weights"]
        if prior:
            scatter, shares = scaled(scatter, moments.counts / counts), counts / counts.sum()
        scatter = (scatter + scatter.mT) / 2 if structure.dense else scatter
        scatter = jnp.where(moments.empty, old.T, scatter.T).T
        # What is singular is lifted first. Where the structure averages, that is the average.
        scatter = structure.averaged(scatter, shares)
        lifted = floored(scatter, shares, new["means"], 16 * epsilon() * diagonal(mean.second))
        each = structure.estimate(lifted.covariances, shares, old)
        lifted = lifted._replace(collapsed=lifted.collapsed & structure.needs_full_rank(each))
        return new | {"covariances": structure.stored(each)}, lifted

    def _faults(self, params: Params, moments: Moments) -> dict[str, Array]:
        _, redundant, collapsed = self._estimates(params, moments)[1]
        return super()._faults(params, moments) | {
            "component {} has collapsed to a singular covariance": collapsed,
            "column {} is constant, or a linear function of others, in every component": redundant,
        }


def _read_columns(columns: Any, d: int) -> np.ndarray:
    chosen = np.atleast_1d(columns)
    valid = chosen.dtype.kind in "iu" and chosen.ndim == 1 and np.isin(chosen, range(d)).all()
    if not valid or len(set(chosen)) != len(chosen):
        raise InputError(f"columns must be different integers from 0 to {d - 1}, not {columns!r}.")
    return chosen


def _part(weights: Array, means: Array, covariances: Array, columns: np.ndarray) -> Params:
    covariances = covariances[:, columns[:, None], columns]
    params = {"weights": weights, "means": means[:, columns], "covariances": covariances}
    return params if traced(params) else jax.tree.map(np.array, params)
