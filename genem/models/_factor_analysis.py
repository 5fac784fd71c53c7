"""Factor analysis, and probabilistic principal components."""

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem.extend import (
    Chart,
    Expect,
    FactorMoments,
    Factors,
    InputError,
    OwnConstraint,
    Params,
    Weigh,
    cholesky,
    eigh,
    epsilon,
    filled,
    qr,
    same_moments,
    traced,
)
from genem.models._requirements import as_matrix, require_count, require_some_values

_HEYWOOD = 0.005  # noise below this share of a column's variance
_SPARE_VECTORS = 10


class _LoadingsChart(Chart):
    """In a rotation that makes a few rows triangular, their zeros are no coordinates.

    That leaves out the directions that only rotate. Fixed entries settle the rotation themselves.
    """

    @cached_property
    def _pivots(self) -> Array:
        """Rows that are far from dependent: Gram-Schmidt, taking the longest at each step."""

        def pick(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            rest, used = carry
            lengths = jnp.where(used, -1, (rest**2).sum(1))
            row = lengths.argmax()
            unit = rest[row] * jax.lax.rsqrt(jnp.where(lengths[row] > 0, lengths[row], 1))
            return (rest - jnp.outer(rest @ unit, unit), used.at[row].set(True)), row

        start = self.value, jnp.zeros(len(self.value), bool)
        return jax.lax.scan(pick, start, length=self.value.shape[1])[1]

    @property
    def free(self) -> Array:
        gauge = (
            jnp.ones(self.value.shape, bool)
            .at[self._pivots]
            .set(np.tri(self.value.shape[1], dtype=bool))
        )
        return jnp.where(self.held.any(), ~self.held, gauge)

    def move(self, u: Array) -> Array:
        rotation = qr(self.value[self._pivots].T)[0]
        return self.value + jnp.where(self.held.any(), u, u @ rotation.T)

    @property
    def identified(self) -> Any:
        return self.held.any() | (self.value.shape[1] == 1)

    @property
    def unitless(self) -> bool:
        return False

    @property
    def resolution(self) -> Array:
        return epsilon() * abs(self.value).max(1, keepdims=True)

    def outside(self, closed: bool) -> Array:
        return ~jnp.isfinite(self.value)

    def tangent(self, gradient: Array, blocked: Array) -> Array:
        return jnp.where(self.held, 0, gradient)  # it has no part along a rotation


class _UpToRotation(OwnConstraint):
    chart, event_dim = _LoadingsChart, 2

    def __repr__(self) -> str:
        return "the finite numbers"


@dataclass(frozen=True)
class FactorAnalysis:
    """Factor analysis: x = mean + loadings z + noise, for standard normal z.

    EM for it is from Rubin and Thayer (1982).

    The parameters are `mean` (d,), `loadings` (d, factors) and `noise_variance`. Any rotation of
    the loadings is as good, and the free parameters and the test of stationarity allow for that.
    Any cell may be NaN.

    Args:
        factors: their number, less than that of the columns.
        noise: `"diag"` for variances (d,), or `"isotropic"` for one, which is probabilistic PCA
            (Tipping and Bishop, 1999).

    Example:
        >>> import genem
        >>> params = {"mean": [0, 0], "loadings": [[1], [1]], "noise_variance": [1, 1]}
        >>> model = genem.models.FactorAnalysis(1)
        >>> print(genem.posterior(model, params, [[3.0, 3.0]]).mean.round(3))
        [[2.]]
    """

    factors: int
    noise: str = "diag"

    constraints: ClassVar = {
        "loadings": _UpToRotation(),
        "noise_variance": dist.constraints.positive,
    }
    parameter_names: ClassVar = "mean", "loadings"
    accepts_missing: ClassVar = True
    default_restarts: ClassVar = 3
    init_accepts_repeats: ClassVar = True
    uses_every_column: ClassVar = True

    def __post_init__(self) -> None:
        require_count(self.factors, "factors")
        if self.noise not in ("diag", "isotropic"):
            raise InputError(f"noise must be 'diag' or 'isotropic', not {self.noise!r}.")

    def prepare(self, data: Any) -> Any:
        data = as_matrix(self, data)
        if data.shape[1] <= self.factors:
            raise InputError(f"{self.factors} factors need more columns than {data.shape[1]}.")
        return data

    def axes(self, name: str, count: int) -> list[str | None]:
        return ["column"]

    def validate(self, data: np.ndarray) -> None:
        require_some_values(data)
        constant = np.flatnonzero(np.nanmin(data, 0) == np.nanmax(data, 0))
        if len(constant) and self.noise == "diag":
            raise InputError(
                f"In data, column {constant[0]} is constant, so has no noise. Drop it."
            )

    def bind(self, data: Any) -> "FactorAnalysis":
        bound = copy.copy(self)
        vars(bound)["_complete"] = not traced(data) and not np.isnan(data.min())
        return bound

    def init(self, key: Array, data: Array, attempt: Any = 0) -> Params:
        """Principal components, and after the first attempt those of randomly weighted columns."""
        data = filled(data)
        centred = data - data.mean(0)
        variances = self._pooled(centred.var(0), jnp.ones(data.shape[1]))
        emphasis = jnp.exp(jnp.where(attempt == 0, 0, jax.random.normal(key, data.shape[1:])))
        left = _leading_scores(centred * emphasis / jnp.sqrt(variances), self.factors)
        scores = jnp.pad(left, ((0, 0), (0, self.factors)))[:, : self.factors]
        loadings = centred.T @ scores / (2 * len(data)) ** 0.5
        loadings *= jnp.where(loadings.sum(0) < 0, -1, 1)
        return {"mean": data.mean(0), "loadings": loadings, "noise_variance": variances / 2}

    def log_joint(self, params: Params, x: Array, z: Array) -> Array:
        return dist.Normal().log_prob(z).sum() + self._log_emission(params, x, z)

    def _log_emission(self, params: Params, x: Array, z: Array) -> Array:
        known, residual = self._residual(params, x, z)
        noise = dist.Normal(0, jnp.sqrt(params["noise_variance"])).log_prob(residual)
        return jnp.where(known, noise, 0).sum()

    def posterior(self, params: Params, x: Array) -> dist.Distribution:
        found = _factors(params).posterior(x[:, None], gaps=not vars(self).get("_complete"))
        factor = cholesky(found.covariances[..., 0]).factor
        return dist.MultivariateNormal(found.means[:, 0], scale_tril=factor, validate_args=False)

    def m_step(self, params: Params, expect: Expect) -> Params:
        return self._maximise(params, expect(partial(self._moments, params)))

    def _moments(self, params: Params, x: Array, z: Array) -> FactorMoments:
        (known, residual), design = self._residual(params, x, z), jnp.append(1, z)
        gram = jnp.outer(design, design)
        return FactorMoments(
            gram, known[:, None, None] * gram, jnp.outer(residual, design), residual**2
        )

    def block_kernel(self, params: Params) -> "_Kernel":
        return _Kernel(self, params)

    def equivalent_rows(self, data: np.ndarray, weights: np.ndarray) -> Any:
        return same_moments(data, weights) if vars(self).get("_complete") else None

    def _maximise(self, params: Params, moments: FactorMoments, least: Any = None) -> Params:
        """For each column, the regression of its old residuals on (1, z), where it is known.

        The noise is at `least` that share of the variance from the factors.
        """
        step, squares = moments.regression()
        loadings = params["loadings"] + step[:, 1:]
        counts = jnp.broadcast_to(moments.gram[:, 0, 0], squares.shape)
        noise = jnp.maximum(squares / counts, (least or epsilon() ** 0.6) * (loadings**2).sum(1))
        return {
            "mean": params["mean"] + step[:, 0],
            "loadings": loadings,
            "noise_variance": self._pooled(noise, counts),
        }

    def cautions(self, params: Params) -> dict[str, Array]:
        share = params["noise_variance"] / (
            params["noise_variance"] + (params["loadings"] ** 2).sum(1)
        )
        text = (
            "column {} has almost no noise of its own (a Heywood case): it may nearly copy "
            "another, or there are too many factors"
        )
        return {text: share < _HEYWOOD} if self.noise == "diag" else {}

    def impute(self, params: Params, x: Array, expect: Any) -> Array:
        return jnp.where(jnp.isnan(x), params["mean"] + params["loadings"] @ expect(lambda z: z), x)

    def sample(self, params: Params, key: Array) -> Array:
        draws = jax.random.normal(key, (sum(params["loadings"].shape),))
        noise = jnp.sqrt(params["noise_variance"]) * draws[self.factors :]
        return params["mean"] + params["loadings"] @ draws[: self.factors] + noise

    def _residual(self, params: Params, x: Array, z: Array) -> tuple[Array, Array]:
        """With complete data, all rows share one mask, and so one posterior covariance."""
        known = jnp.ones(1, bool) if vars(self).get("_complete") else ~jnp.isnan(x)
        return known, jnp.where(
            known, jnp.where(known, x, 0) - params["mean"] - params["loadings"] @ z, 0
        )

    def _pooled(self, variances: Array, counts: Array) -> Array:
        return variances if self.noise == "diag" else jnp.average(variances, weights=counts)


class _Kernel:
    def __init__(self, model: FactorAnalysis, params: Params) -> None:
        self._model, self._params, self._now = model, params, _factors(params)
        self._gaps = not vars(model).get("_complete")
        self.numbers_per_row = 2 * len(params["mean"]) + self._gaps * 3 * model.factors**2

    def e_step(self, block: Array, weigh: Weigh) -> tuple[Array, FactorMoments]:
        posterior = self._now.posterior(block, self._gaps)
        log_likelihood, (weights,) = weigh(posterior.log_likelihood[None])
        return log_likelihood, self._now.moments(posterior, weights)

    def m_step(self, statistics: FactorMoments) -> Params:
        return self._model._maximise(self._params, statistics)

    def expected_log_joint(self, statistics: FactorMoments, params: Params) -> Array:
        return _factors(params).expected_log_joint(statistics, self._now)


def _leading_scores(table: Array, count: int) -> Array:
    """About its first left singular vectors, by subspace iteration (Halko and others, 2011)."""
    columns = table.shape[1]
    shape = columns, min(count + _SPARE_VECTORS, columns)
    basis = jnp.asarray(np.random.default_rng(0).normal(size=shape), table.dtype)
    for _ in range(3):
        basis = qr(table.T @ (table @ basis))[0]
    scores = table @ basis
    return qr(scores @ eigh(scores.T @ scores)[1][:, ::-1][:, :count])[0]


def _factors(params: Params) -> Factors:
    variances = jnp.broadcast_to(params["noise_variance"], params["mean"].shape)
    return Factors(params["mean"], params["loadings"], variances)
