"""Standard errors from the observed information, in the user's own parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jax.typing import DTypeLike

from genem._analysis.point import Examined, examining
from genem._calls.report import warn_of_posterior
from genem._core.compiled import compiled
from genem._core.errors import InputError, listed, warn
from genem._core.protocols import Model, Params
from genem._core.runtime import by_precision, namespace, to_host, traced
from genem._data.rows import Rows, block_size, sum_blocks
from genem._engine.curvature import Curvature
from genem._engine.problem import Problem
from genem._parameters.charts import PositiveDefinite
from genem._parameters.coordinates import Coordinates

_REASONS = (  # by code; the first that holds
    "",
    "the fit is not at a maximum",
    "on the boundary",
    "not identified",
    "identified only up to a rotation",
)
_MOST_ENTRIES = 8192


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The precision of an estimate, as `Result.uncertainty` returns it. It is a pytree.

    Attributes:
        params: the estimates.
        standard_errors: shaped as those. 0 for a fixed entry, and NaN for one that has none: see
            `reasons`.
        covariance: of all entries, in the order of `names`.
        convergence_rate: the largest fraction of missing information, which is the share of the
            error that one EM update leaves.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> found = genem.fit(model, counts).uncertainty()
        >>> print(found.standard_errors["theta"].round(4), found.convergence_rate.round(4))
        0.0515 0.1328
    """

    params: Params
    standard_errors: Params
    covariance: Any
    convergence_rate: Any
    _codes: Params
    _bounds: tuple[Params, Params]

    @property
    def names(self) -> list[str]:
        """The name of each entry, such as `"means[0, 1]"`, in the order of `covariance`."""
        shapes = {
            name: np.shape(value)[np.ndim(self.convergence_rate) :]
            for name, value in self.params.items()
        }
        return [entry_name(n, index) for n in sorted(shapes) for index in np.ndindex(shapes[n])]

    @property
    def reasons(self) -> dict[str, str]:
        """For each entry without a standard error, why."""
        codes = np.concatenate([np.ravel(self._codes[name]) for name in sorted(self.params)])
        return {name: _REASONS[code] for name, code in zip(self.names, codes, strict=True) if code}

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Compute Wald confidence intervals.

        They are symmetric on the scale of a logarithm or a logit, and so keep within any bounds.

        Args:
            level: their coverage.

        Returns:
            For each parameter, its lower and upper ends.

        Example:
            >>> import genem
            >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
            >>> lower, upper = genem.fit(model, counts).uncertainty().intervals()["theta"]
            >>> print(lower.round(2), upper.round(2))
            0.52 0.72
        """
        width = normal_quantile(level)
        return {
            name: _interval(
                value, width * self.standard_errors[name], *(b[name] for b in self._bounds)
            )
            for name, value in self.params.items()
        }

    def __repr__(self) -> str:
        return f"Uncertainty(standard_errors={self.standard_errors})"


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index)}" if index else name


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(upper_tail(level))


def upper_tail(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return (1 + level) / 2


def _interval(value: Any, reach: Any, low: Any, high: Any) -> tuple[Any, Any]:
    xp = namespace(value, reach, low)
    with np.errstate(all="ignore"):
        down, up = 1 / (value - low), 1 / (high - value)  # 0 without a bound

        def end(reach: Any) -> Any:
            growth = xp.expm1(xp.clip(reach * (down + up), -80, 80))
            move = xp.where(down + up > 0, growth / (down + up * (1 + growth)), reach)
            return xp.clip(value + xp.where(reach == 0, 0, move), low, high)[()]

        return end(-reach), end(reach)


def uncertainty(
    model: Model,
    params: Params,
    data: Any,
    *,
    sandwich: bool = False,
    weights: Any = None,
    labels: Any = None,
    fixed: Mapping[str, Any] | None = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
) -> Uncertainty:
    """From the observed information at a maximum, with the prior's if there is one.

    The `sandwich` form does not assume that the model is right, only that rows are independent.
    The other options are those of `fit`.
    """
    with examining(
        model, params, data, weights=weights, labels=labels, fixed=fixed, dtype=dtype, mesh=mesh
    ) as point:
        return uncertainty_at(point, sandwich)


def uncertainty_at(point: Examined, sandwich: bool) -> Uncertainty:
    if point.problem.model.hard:
        raise InputError("Hard EM has no likelihood to take errors from. Use genem.bootstrap.")
    if sandwich and point.problem.rows.steps is not None:
        raise InputError("The sandwich needs independent rows. Use genem.bootstrap.")
    if (entries := sum(value.size for value in point.params.values())) > _MOST_ENTRIES:
        raise InputError(f"{entries} entries are past the limit of {_MOST_ENTRIES} for errors.")
    if sandwich:  # it depends on more of the rows than the likelihood does
        whole = point.problem._replace(rows=point.rows)
        found, faults = to_host(_uncertainty(whole, point.params, point.curvature, True))
    else:
        found, faults = to_host(point.passed_to(_uncertainty, False))
    warn_of_posterior(faults)
    return found


def warn_of_gaps(found: Uncertainty) -> Uncertainty:
    if not traced(found) and (reasons := found.reasons):
        groups = {why: [n for n in reasons if reasons[n] == why] for why in reasons.values()}
        texts = (f"{listed(names)} ({why})" for why, names in groups.items())
        warn(f"The standard error is NaN for {'; '.join(texts)}.")
    return found


@compiled(static=(3,))
def _uncertainty(
    problem: Problem, params: Params, curvature: Curvature, sandwich: bool
) -> tuple[Uncertainty, Any]:
    coordinates, observations = problem.coordinates(params), problem.rows.total
    slopes = jax.jacfwd(lambda u: ravel_pytree(coordinates(u))[0])(coordinates.origin)
    inner = curvature.covariance / observations
    if sandwich:
        inner = inner @ _score_products(problem, params, slopes) @ inner

    blocked, flat = curvature.conditions.blocked, abs(curvature.fractions) <= curvature.tolerance
    reach, along = partial(jnp.linalg.norm, axis=1), slopes @ curvature.directions
    loose = reach(along * flat) + reach(slopes @ curvature.unidentified)
    maximum = (curvature.conditions.excess <= 1).all() & (
        curvature.fractions.min() >= -curvature.tolerance
    )
    causes = [
        ~maximum & (slopes != 0).any(1),
        (reach(slopes * blocked) > reach(slopes * ~blocked)) | _singular(coordinates, blocked),
        loose > by_precision(1e-3, 3e-2) * reach(along * ~flat),
        _flattened(coordinates, lambda chart: ~jnp.asarray(chart.identified)) > 0,
    ]
    codes = jnp.select(causes, list(range(1, len(_REASONS))))
    covariance = jnp.where((codes[:, None] > 0) | (codes > 0), jnp.nan, slopes @ inner @ slopes.T)
    shaped = ravel_pytree(params)[1]
    found = Uncertainty(
        params,
        shaped(jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0))),
        covariance,
        jnp.where(maximum, curvature.rate, jnp.nan),
        jax.tree.map(lambda code: code.astype(int), shaped(codes * 1.0)),
        (
            shaped(_flattened(coordinates, lambda chart: chart.bounds[0])),
            shaped(_flattened(coordinates, lambda chart: chart.bounds[1])),
        ),
    )
    return found, curvature.posterior_faults


def _singular(coordinates: Coordinates, blocked: Array) -> Array:
    """For each entry, whether it is in a covariance matrix that has reached its boundary."""
    stopped = coordinates.split(blocked)
    flags = [
        jnp.broadcast_to(stopped[name].any(-1)[..., None, None], chart.value.shape) & ~chart.held
        if isinstance(chart, PositiveDefinite)
        else jnp.zeros(chart.value.shape, bool)
        for name, chart in coordinates.charts.items()
    ]
    return jnp.concatenate([own.ravel() for own in flags])


def _flattened(coordinates: Coordinates, read: Any) -> Array:
    charts = coordinates.charts.values()
    return jnp.concatenate([jnp.broadcast_to(read(c), c.value.shape).ravel() * 1.0 for c in charts])


def _score_products(problem: Problem, params: Params, slopes: Array) -> Array:
    """The weighted sum over rows of the outer product of a row's gradient."""
    inference, rows = problem.inference(params), problem.rows

    def score(row: Rows) -> Array:
        gradient = jax.grad(lambda at: inference.complete(at, row).log_likelihood)(params)
        return ravel_pytree(gradient)[0] @ slopes

    def of_block(block: Rows) -> Array:
        scores = jax.vmap(score, -1, -1)(block)
        return scores * block.weights @ scores.T

    return sum_blocks(of_block, rows, block_size(rows, 16 * len(slopes)))
