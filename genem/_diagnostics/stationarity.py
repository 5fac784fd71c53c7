"""What kind of point some parameters are, from the marginal objective's gradient and Hessian."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from genem._call import opened_at
from genem._compiled import compiled
from genem._engine.completion import is_listed
from genem._engine.expectation import e_step
from genem._engine.first_order import first_order, just_inside, negligible_gain
from genem._engine.problem import Problem
from genem._engine.search import rises_nearby
from genem._engine.step import mean_objective, mean_q
from genem._engine.symmetry import Nudges, nudges
from genem._errors import InputError
from genem._model import Model, Params
from genem._report import warn_of_posterior
from genem._runtime import by_precision, epsilon, namespace, to_host, traced
from genem._updates.slope import rescaled, slope_of, whitening

_KINDS = ("not stationary", "saddle", "boundary", "flat", "maximum")  # the first that holds
_MOST_COORDINATES = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Stationarity:
    """The verdict on a point. It is a pytree, so it can leave `jit` and `vmap`."""

    gradient: Params
    """Of log-likelihood plus log-prior, shaped as the parameters.

    The parts that constraints, active bounds and fixed entries forbid are removed.
    """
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
    nudges: Nudges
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
) -> Stationarity:
    """Whether `params` is a maximum, a saddle, on a boundary, not identified, or none of these.

    It takes a few passes over the data for each parameter. The options are those of `fit`.
    """
    with opened_at(
        model, params, data, weights=weights, labels=labels, fixed=fixed, dtype=dtype
    ) as (call, params):
        shape = to_host(_shape(call.problem, params))
        warn_of_posterior(shape.posterior_faults)
        # Where the Hessian is singular or a bound is active, only moving can settle it.
        unsettled = shape.stationary & (shape.bounded | shape.flat & ~shape.rising)
        saddle = shape.rising & ~shape.bounded
        saddle |= rises_nearby(call.problem, shape.nudges, shape.objective, unsettled)
        holds = [~shape.stationary, saddle, shape.bounded, shape.flat, True]
        return Stationarity(shape.gradient, namespace(holds).asarray(holds).argmax())


@compiled()
def _shape(problem: Problem, params: Params) -> _Shape:
    coordinates, observations = problem.coordinates(params), problem.rows.total
    if len(coordinates.origin) > _MOST_COORDINATES:
        raise InputError(
            f"The Hessian of {len(coordinates.origin)} parameters is past the limit of "
            f"{_MOST_COORDINATES}. Result.converged tests the gradient at any size."
        )
    params, objective = just_inside(coordinates), partial(mean_objective, problem)
    expectation = e_step(problem.model, params, problem.rows)

    slope = slope_of(mean_q(problem, expectation), coordinates, whole=True)
    marginal = slope_of(objective, coordinates, whole=True)
    value, gradient = jax.value_and_grad(objective)(coordinates(coordinates.beside))
    slope = slope._replace(gradient=marginal.gradient)
    listed = is_listed(problem.model, params, problem.rows)
    excess, blocked, newton = first_order(
        slope, coordinates, observations, None if listed else marginal.curvature
    )

    # The observed information relative to the complete: its eigenvalues have no units.
    scale = jnp.where(coordinates.free & ~blocked, slope.scale, 0)
    whiten = whitening(slope.hessian, scale, 100 * epsilon())
    fractions = jnp.linalg.eigvalsh(whiten @ rescaled(marginal.hessian, scale) @ whiten)
    singular = ~(jnp.sum(whiten**2) < 1 / (200 * epsilon()))  # Q itself, so the ratios are noise
    # Beside a curved ridge, the curvature along it is as far from 0 as the gradient is.
    blur = by_precision(1e-7, 1e-3) + 10 * abs(slope.gradient * scale).max()
    # A supremum at infinity, as with separable classes, bends like a maximum but never comes down.
    level = observations * abs(objective(coordinates(newton)) - value) < negligible_gain(
        observations
    )
    stopped = coordinates.split(blocked)
    return _Shape(
        objective=observations * (value + abs(slope.gradient) @ blocked),
        gradient={
            name: chart.tangent(observations * gradient[name], stopped[name])
            for name, chart in coordinates.charts.items()
        },
        stationary=(excess <= 1).all() & jnp.isfinite(value),
        rising=(fractions.min() < -blur) & ~singular,
        bounded=blocked.any(),
        flat=~(abs(fractions) > blur).all() | singular | level,
        nudges=nudges(coordinates, slope),
        posterior_faults={} if listed else expectation.totals.posterior_faults(observations),
    )
