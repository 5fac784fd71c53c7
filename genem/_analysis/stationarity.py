"""What kind of point some parameters are, from the marginal objective's gradient and Hessian."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from genem._analysis.point import Examined, examining
from genem._calls.report import warn_of_posterior
from genem._core.compiled import compiled
from genem._core.protocols import Model, Params
from genem._core.runtime import namespace, to_host, traced
from genem._engine.curvature import Curvature
from genem._engine.first_order import negligible_gain
from genem._engine.probes import rises_from
from genem._engine.problem import Problem
from genem._engine.step import mean_objective
from genem._engine.symmetry import nearby

_KINDS = ("not stationary", "saddle", "boundary", "flat", "maximum")  # the first that holds


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Stationarity:
    """What kind of point some parameters are. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        gradient: of the log-likelihood plus the log-prior, shaped as the parameters. The parts that
            constraints, active bounds and fixed entries forbid are removed.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> print(genem.stationarity(model, {"theta": 0.5}, counts).gradient["theta"].round(6))
        42.0
    """

    gradient: Params
    _kind: Any

    @property
    def kind(self) -> Any:
        """`"maximum"`, `"saddle"`, `"boundary"`, `"flat"` or `"not stationary"`."""
        kinds = np.array(_KINDS)[np.asarray(self._kind)]
        return kinds if kinds.ndim else str(kinds)

    def __repr__(self) -> str:
        if traced(self):
            return "Stationarity(traced)"
        largest = np.max([np.abs(value).max() for value in self.gradient.values()])
        return f"{self.kind} (largest gradient entry {largest:.1e})"


class _Shape(NamedTuple):
    objective: Array  # with what is still to be gained by reaching the active bounds
    gradient: Params
    stationary: Array
    rising: Array  # in some direction, by the Hessian
    bounded: Array
    flat: Array
    nearby: Params
    posterior_faults: dict[str, Array]


def stationarity(
    model: Model,
    params: Params,
    data: Any,
    *,
    weights: Any = None,
    labels: Any = None,
    fixed: Mapping[str, Any] | None = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
) -> Stationarity:
    """Classify a point by the gradient and the Hessian of the observed-data objective.

    It takes a few passes over the data for each parameter.

    Args:
        model: a program or a model object.
        params: a value for every parameter, by name.
        data: as in `fit`.
        weights: (n,), how often each row counts.
        labels: (n,), each row's discrete latent where it is known, and -1 where not.
        fixed: parameter name to values that are held. NaN entries stay free.
        dtype: float32 or float64.
        mesh: devices that share the rows.

    Returns:
        A `Stationarity`, whose `kind` is `"maximum"`, `"boundary"`, `"flat"` if the model is not
        identified there, `"saddle"` or `"not stationary"`.

    Raises:
        InputError: the input does not suit the model, or there are more than 4,096 parameters.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> genem.stationarity(model, {"theta": 0.626821498}, counts).kind
        'maximum'
    """
    with examining(
        model, params, data, weights=weights, labels=labels, fixed=fixed, dtype=dtype, mesh=mesh
    ) as point:
        return stationarity_at(point)


def stationarity_at(point: Examined, with_gradient: bool = True) -> Stationarity:
    shape = to_host(point.passed_to(_shape, with_gradient))
    warn_of_posterior(shape.posterior_faults)
    # Where the Hessian is singular or a bound is active, only moving can settle it.
    unsettled = shape.stationary & (shape.bounded | shape.flat & ~shape.rising)
    saddle = shape.rising & ~shape.bounded
    saddle |= rises_from(point.problem, shape.nearby, [unsettled] * 2, shape.objective).any()
    holds = [~shape.stationary, saddle, shape.bounded, shape.flat, True]
    return Stationarity(shape.gradient, namespace(holds).asarray(holds).argmax())


@compiled(static=(3,))
def _shape(problem: Problem, params: Params, curvature: Curvature, with_gradient: bool) -> _Shape:
    coordinates, observations = problem.coordinates(params), problem.rows.total
    of_q, (excess, blocked, newton, _), fractions, _, tolerance, *_ = curvature
    # One loop over both points, so that the model's code stands once.
    height = partial(mean_objective, problem)
    climb = jax.value_and_grad(height) if with_gradient else lambda at: (height(at), {})
    (value, beyond), gradients = jax.lax.map(
        lambda u: climb(coordinates(u)), jnp.stack([coordinates.beside, newton])
    )
    # A supremum at infinity, as with separable classes, bends like a maximum but never comes down.
    level = observations * abs(beyond - value) < negligible_gain(observations)
    stopped = coordinates.split(blocked)
    return _Shape(
        objective=observations * (value + abs(of_q.gradient) @ blocked),
        gradient={
            name: coordinates.charts[name].tangent(observations * both[0], stopped[name])
            for name, both in gradients.items()
        },
        stationary=(excess <= 1).all() & jnp.isfinite(value),
        rising=fractions.min() < -tolerance,
        bounded=blocked.any(),
        flat=~(abs(fractions) > tolerance).all() | curvature.unidentified.any() | level,
        nearby=nearby(coordinates, of_q),
        posterior_faults=curvature.posterior_faults,
    )
