"""The M-step: the closed form where there is one, and gradients for the other parameters.

An accelerated fit need not maximise Q in every update. Most of its updates take one Newton step
on Q, which is the EM gradient algorithm (Lange, 1995), with a Hessian that is kept while it serves.
The next update shows whether the objective rose. If not, the loop asks for the step again, with a
line search.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.errors import InputError
from genem._core.protocols import Params
from genem._core.runtime import computed_once, real, select, when
from genem._engine.expectation import Expectation
from genem._engine.problem import Problem
from genem._parameters.coordinates import Coordinates, with_fixed
from genem._parameters.read import refuse_unknown
from genem._statistics.gradient import (
    MOST_WHITENED,
    Metric,
    ascent,
    gradient_step,
    metric_of,
    params_at,
    whitened,
)

_LIFETIME = 20  # updates for which a Hessian is kept
_SHORT_LIFETIME = 2  # if it was taken on a steep slope
_FAR = 0.02  # a gain for each observation, after which Q is another function
_FULL, _PARTIAL = 1e-7, 1e-2  # the share of the gradient of Q that a line search may leave


class KeptMetric(NamedTuple):
    """A `Metric` between updates, in the corner of arrays that have room for all parameters."""

    scale: Array
    whiten: Array
    free: Array  # the coordinates that it is for
    log_likelihood: Array  # where it was taken
    lifetime: Array

    @classmethod
    def empty(cls, params: Params) -> "KeptMetric":
        size, zero = sum(value.size for value in params.values()), jnp.zeros(())
        whiten = jnp.zeros((min(size, MOST_WHITENED),) * 2)
        return cls(jnp.zeros(size), whiten, jnp.zeros(size, bool), zero, zero)

    def read(self, size: int) -> Metric:
        whiten = self.whiten[:size, :size] if size <= MOST_WHITENED else None
        return Metric(self.scale[:size], whiten)

    def holding(self, metric: Metric, free: Array, log_likelihood: Array) -> "KeptMetric":
        size, whiten = len(free), self.whiten
        if metric.whiten is not None:
            whiten = whiten.at[:size, :size].set(metric.whiten)
        lifetime = jnp.where(metric.damped, _SHORT_LIFETIME, _LIFETIME).astype(real())
        scale, free = self.scale.at[:size].set(metric.scale), self.free.at[:size].set(free)
        return KeptMetric(scale, whiten, free, log_likelihood, lifetime)


class Effort(NamedTuple):
    """What is asked of an M-step; and afterwards, what it did."""

    full: Array  # it must maximise Q
    monotone: Array  # it must not lower Q
    tentative: Array  # the point is extrapolated, and not worth a new Hessian
    metric: KeptMetric


def m_step(
    problem: Problem, expectation: Expectation, effort: Effort | None = None, rough: bool = False
) -> tuple[Params, Effort | None]:
    """Without an `effort`, it is a full maximisation, unless a `rough` one will do."""
    model, params, q = problem.model, expectation.params, mean_q(problem, expectation)
    constrained = problem.fixed or (model.log_prior and not model.conjugate)
    # A closed form may know nothing of either. Then it is only where the gradients begin.
    unaware = bool(constrained and expectation.ignores_fixed)
    if effort and not unaware:
        expectation.prepare_gradient(problem.fixed)
    one_pass = ~effort.monotone if effort else False
    closed = checked_closed_form(expectation.closed_form(problem.fixed, one_pass), params)
    proposal = with_fixed(model, params | closed, problem.fixed)
    unsettled = params.keys() - closed.keys()
    if unaware := unaware and bool(closed):
        both = jax.tree.map(lambda *pair: jnp.stack(pair), params, proposal)
        before, after = jax.lax.map(q, both)
        proposal = select(jnp.isfinite(after) & ~(after < before), proposal, params)
        unsettled = set(params)
    if not unsettled:
        exact = bool(model.block_kernel) or not model.m_step_takes("one_pass")
        return proposal, effort and effort._replace(monotone=effort.monotone | exact)
    coordinates, optimizer = problem.coordinates(proposal, unsettled), problem.optimizer.guarded()
    q = mean_q(problem, expectation, unsettled)
    if effort is None:
        accuracy = _PARTIAL if rough else _FULL
        return gradient_step(q, coordinates, optimizer, metric_of(q, coordinates), accuracy), None
    may_trust = not unaware and optimizer is None and len(coordinates.free) <= MOST_WHITENED
    gradient = expectation.gradient_at_hand(unsettled) if may_trust else None
    if gradient is not None:
        of_prior = jax.grad(lambda at: model.total_log_prior(at) * 1.0)(params)
        gradient = {n: (gradient[n] + of_prior[n]) / problem.rows.total for n in sorted(unsettled)}
    level = expectation.totals.log_likelihood / problem.rows.total
    return _with_kept_metric(q, coordinates, optimizer, may_trust, gradient, level, effort)


def _with_kept_metric(
    q: Callable[[Params], Array],
    coordinates: Coordinates,
    optimizer: Any,
    may_trust: bool,
    gradient: Params | None,
    level: Array,
    effort: Effort,
) -> tuple[Params, Effort]:
    """One Newton step of at most unit length if it can be trusted, and else a line search.

    Without a `gradient` the first turn of that search finds one, so Q is compiled only there.
    """
    kept, size = effort.metric, len(coordinates.free)
    stale = (kept.lifetime <= 0) | (level > kept.log_likelihood + _FAR)
    stale |= (kept.free[:size] != coordinates.free).any()
    renew = (stale & ~effort.tentative) | (effort.monotone & ~effort.full)
    kept = when(
        renew, lambda: kept.holding(metric_of(q, coordinates), coordinates.free, level), kept
    )
    metric, trusted = kept.read(size), may_trust and computed_once(~(renew | effort.monotone))[0]
    search = partial(ascent, q, coordinates, optimizer, metric)
    accuracy = jnp.where(effort.full, _FULL, _PARTIAL)
    if gradient is None:
        position, slope = search(jnp.where(trusted, 1, accuracy))
    else:
        slope = whitened(gradient, coordinates, metric)
        trusted &= jnp.isfinite(slope).all()
        position = when(~trusted, lambda: search(accuracy)[0], slope)
    position = select(trusted, slope, position)
    travelled = metric.reach(position, coordinates)
    length = jnp.maximum(jnp.maximum(jnp.linalg.norm(position), travelled), 1)
    params = params_at(select(trusted, position / length, position), coordinates, metric)
    # Where a logarithm moves by 1, as on the way to a bound, its curvature changes e-fold.
    age = 1 + may_trust * _LIFETIME * jnp.nan_to_num(travelled / length, nan=1)
    return params, effort._replace(metric=kept._replace(lifetime=kept.lifetime - age))


def mean_q(
    problem: Problem, expectation: Expectation, moving: Collection[str] | None = None
) -> Callable[[Params], Array]:
    """What the M-step maximises, per observation."""
    log_prior = problem.model.total_log_prior
    return lambda params: (expectation.q(params, moving) + log_prior(params)) / problem.rows.total


def checked_closed_form(closed: Any, params: Params) -> Params:
    if not isinstance(closed, Mapping):
        raise InputError(f"m_step must return a dict of parameters, not a {type(closed).__name__}.")
    refuse_unknown(closed, params or closed, "m_step")
    closed = {name: jnp.asarray(value).astype(real()) for name, value in closed.items()}
    for name in sorted(closed.keys() & params.keys()):
        if closed[name].shape != params[name].shape:
            raise InputError(
                f"m_step returns {name!r} with shape {closed[name].shape}, but it has shape "
                f"{params[name].shape}."
            )
    return closed
