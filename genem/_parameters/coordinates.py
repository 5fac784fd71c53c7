"""All of a model's parameters as one unconstrained vector."""

from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from genem._core.protocols import Params, innermost
from genem._core.runtime import epsilon, namespace, real, split
from genem._parameters.charts import Bijected, Chart, OwnConstraint, Simplex, chart_type

_LEAST_KEPT, _MOST_KEPT = 0.01, 0.5  # of the distance to a bound


def declared_constraints(model: object) -> dict[str, Any]:
    return dict(getattr(model, "constraints", None) or {})


def constraint_of(model: object, name: str) -> Any:
    constraint = innermost(declared_constraints(model).get(name, constraints.real))
    # An angle has no boundary: it may pass pi.
    return constraints.real if constraint is constraints.circular else constraint


def chart_of(model: object, name: str, value: Array, fixed: Params) -> Chart:
    held: Any = np.zeros(value.shape, bool)
    if name in fixed:
        held = ~jnp.isnan(fixed[name])
        value = jnp.where(held, fixed[name], value)
    constraint = constraint_of(model, name)
    # The charts of genem skip work if NumPy shows that nothing is held. Others expect a JAX array.
    held = jnp.asarray(held) if isinstance(constraint, OwnConstraint) else held
    return chart_type(constraint)(constraint, value, held)


def with_fixed(model: object, params: Params, fixed: Params) -> Params:
    """`params` with the fixed values in place, and the free entries adapted to them."""
    return params | {name: chart_of(model, name, params[name], fixed).completed() for name in fixed}


def pulled_inside(
    model: object, trial: Params, inner: Params, fixed: Params, gain: Array
) -> Params:
    """`trial`, with no entry more than most of the way from `inner` to its bound.

    EM could not bring back a variance that has overshot. So while an update has a large `gain` for
    each observation, a parameter with one bound goes at most half of the way.
    """
    pulled, cautious = {}, jnp.clip(5 * jnp.sqrt(gain), _LEAST_KEPT, _MOST_KEPT)
    for name, value in inner.items():
        kept = _LEAST_KEPT if has_two_bounds(constraint_of(model, name)) else cautious
        low, high = chart_of(model, name, value, {}).bounds
        near = (value + (1 - kept) * (bound - value) for bound in (low, high))
        moved = jnp.clip(trial[name], *near)
        chart = chart_of(model, name, moved, fixed)
        if type(chart) is Bijected:  # a straight step leaves a curved set, as of unit vectors
            moved = jnp.where(chart.held, value, chart(jnp.zeros(chart.free.shape)))
        pulled[name] = chart.completed() if isinstance(chart, Simplex) else moved
    return pulled


def has_two_bounds(constraint: Any) -> bool:
    """A simplex, or an interval."""
    return constraint is constraints.simplex or isinstance(constraint, constraints.interval)


def off_the_bounds(
    model: object, trial: Params, update: tuple[Params, Params], fixed: Params, least: Array, n: Any
) -> Params:
    """`trial`, without probabilities that EM would take hundreds of updates to bring back.

    Each keeps the distance `least` from its bounds. Near a bound, an `update` multiplies that
    distance by a factor g. If g > 1, then among `n` observations the best distance is at least
    (g - 1) / (n g²), and the probability goes there at once. An exact 0 stays.
    """
    moved = dict(trial)
    for name in (name for name in trial if has_two_bounds(constraint_of(model, name))):
        chart = chart_of(model, name, trial[name], fixed)
        (low, high), value = chart.bounds, trial[name]
        for bound, other in [(low, high), (high, low)][: 2 - chart.constraint.event_dim]:
            before, after, now = ((v[name] - bound) / (other - bound) for v in (*update, trial))
            grows = after > 1.001 * before + 2 * epsilon() * abs(bound / (other - bound))
            shrinkage = before / jnp.where(grows, after, 1)
            gap = jnp.maximum(least, jnp.where(grows, shrinkage * (1 - shrinkage) / n, 0))
            stays = chart.held | (now >= gap) | (trial[name] == 0)
            value = jnp.where(stays, value, bound + gap * (other - bound))
        moved[name] = chart_of(model, name, value, fixed).completed()
    return moved


def outside(model: object, params: Params, closed: bool) -> dict[str, Array]:
    """For each parameter, where it breaks its constraint, or the closure of it."""
    return {name: chart_of(model, name, v, {}).outside(closed) for name, v in params.items()}


def feasible(model: object, params: Params) -> Array:
    return ~jnp.array([flags.any() for flags in outside(model, params, True).values()]).any()


class Coordinates:
    """Maps a vector `u` to parameters, and `u = 0` to `params`. Only `names` move, if given."""

    def __init__(
        self, model: object, params: Params, fixed: Params, names: Collection[str] | None = None
    ) -> None:
        self.params = params
        self.charts = {name: self._chart(model, name, fixed) for name in sorted(names or params)}
        self._shapes = {name: chart.free.shape for name, chart in self.charts.items()}
        self.free = self._join(lambda chart: chart.free)
        self.outward = self._join(lambda chart: chart.outward)
        self.on_boundary = self._join(lambda chart: chart.on_boundary)
        self.log_distance = self._join(lambda c: 0.0 if c.log_distance is None else c.log_distance)
        self.unitless = self._join(lambda chart: chart.unitless)
        self.resolution = self._join(lambda chart: chart.resolution)
        self.origin = jnp.zeros(len(self.free))
        # Where to take derivatives: at a logit of exactly 0, those of NumPyro's formulas are wrong.
        jitter = np.random.default_rng(0).uniform(1, 2, len(self.free)) * epsilon() ** 4
        self.beside = jnp.asarray(jitter, real())

    def __call__(self, u: Array) -> Params:
        return self.params | {name: self.charts[name](part) for name, part in self.split(u).items()}

    def split(self, vector: Array) -> dict[str, Array]:
        """A value per coordinate, by parameter."""
        return split(vector, self._shapes)

    def _chart(self, model: object, name: str, fixed: Params) -> Chart:
        return chart_of(model, name, self.params[name], fixed)

    def _join(self, read: Callable[[Chart], Any]) -> Array:
        parts = {name: read(chart) for name, chart in self.charts.items()}
        flat = [namespace(v).broadcast_to(v, self._shapes[n]).ravel() for n, v in parts.items()]
        return jnp.asarray(namespace(flat).concatenate(flat))
