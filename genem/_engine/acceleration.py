"""Damped Anderson mixing (Walker and Ni, 2011): the fixed point of a linear model of EM's map.

Extrapolated steps follow each other for as long as they climb, and then comes a stabilising update.
Only that can be accepted, since only the M-step knows all the constraints. If the objective there
is lower, the plain sequence resumes where it was.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from genem._core.linalg import cholesky, matvec
from genem._core.runtime import by_precision, computed_once, epsilon, select, when

START, PLAIN, EXTRAPOLATED, STABILISING = range(4)  # the kinds of point that the loop evaluates

_REMEMBERED = 11
_MOST_IN_A_ROW = 12  # extrapolated steps


class Evaluation(NamedTuple):
    """What the loop has learnt of a point. A gain exceeds the tolerance, and a fall rounding."""

    kind: Array
    params: Array  # in one vector, like all those here
    unit: Array  # their typical sizes
    value: Array  # of the objective
    successor: Array
    accepted: Array
    gained: Array  # on the point accepted before, or in a run of extrapolated steps on the last
    fell: Array


class ExtrapolationState(NamedTuple):
    """Lengths are in updates."""

    points: Array  # the latest as rows, the newest first
    residuals: Array  # how each update moved them
    value: Array  # of the objective where the latest extrapolated step began
    fallback_params: Array  # one update on from there
    taken: Array  # extrapolated steps since the last accepted point
    length: Array  # of the latest; 0 once it has failed
    limit: Array  # on a length
    longest: Array  # that ever succeeded

    @classmethod
    def at(cls, start: Array) -> "ExtrapolationState":
        points, one = jnp.tile(start, (_REMEMBERED, 1)), jnp.ones(())
        residuals = jnp.full_like(points, jnp.nan)
        return cls(points, residuals, 0 * one, start, jnp.zeros((), int), one, 4 * one, one)

    def remembering(self, new: Evaluation) -> "ExtrapolationState":
        residual = new.successor - new.params
        added = self._replace(
            points=jnp.concatenate([new.params[None], self.points[:-1]]),
            residuals=jnp.concatenate([residual[None], self.residuals[:-1]]),
        )
        return select(jnp.isfinite(residual).all() & jnp.isfinite(new.value), added, self)

    def after_success(self) -> "ExtrapolationState":
        """The limit grows only when it binds."""
        limit = self.limit * jnp.where(self.length == self.limit, 4, 1)
        return self._replace(limit=limit, longest=jnp.maximum(self.longest, self.length))

    def after_failure(self) -> "ExtrapolationState":
        return self._replace(limit=jnp.maximum(self.length / 4, 1), length=0 * self.length)


class Choice(NamedTuple):
    state: ExtrapolationState
    kind: Array
    params: Array


def next_point(state: ExtrapolationState, new: Evaluation, plain: Array, allowed: Array) -> Choice:
    """Where to evaluate after `new`. `plain` is one update on from the last accepted point."""
    state, finite = state.remembering(new), jnp.isfinite(new.value)
    in_run, stabilised = new.kind == EXTRAPOLATED, new.kind == STABILISING
    successful = select(in_run | stabilised, state.after_success(), state)

    onward = jnp.where(
        in_run,
        finite & new.gained & (state.taken < _MOST_IN_A_ROW),
        new.accepted & ((new.kind == PLAIN) | (stabilised & new.gained & (state.length > 0))),
    )
    nowhere = new.params, jnp.zeros_like(state.length)
    extrapolated, length = when(
        onward & allowed, lambda: _extrapolate(successful, new.unit), nowhere
    )
    onward = length > 0.05
    # A first extrapolated step that fell is stabilised all the same, which often mends it.
    overshot = in_run & new.fell & (state.taken > 1)
    stabilise = in_run & (finite | overshot)
    failed = overshot | (in_run & ~finite) | (stabilised & ~new.accepted)
    onward, overshot, stabilise, failed = computed_once(onward, overshot, stabilise, failed)

    taken = jnp.where(in_run, state.taken + 1, 1)
    running = successful._replace(
        value=new.value, fallback_params=new.successor, taken=taken, length=length
    )
    resting = select(failed, state.after_failure(), select(in_run, state, successful))
    stabilising = select(overshot, state.fallback_params, new.successor)
    return Choice(
        select(onward, running, resting),
        jnp.where(onward, EXTRAPOLATED, jnp.where(stabilise, STABILISING, PLAIN)),
        select(onward, extrapolated, select(stabilise, stabilising, plain)),
    )


def _extrapolate(state: ExtrapolationState, unit: Array) -> tuple[Array, Array]:
    """A step from the newest point's successor, and its length, at most the limit.

    Entries that no update moved stay, bit for bit, and so do sums.
    """
    point, residual = state.points[0], state.residuals[0]
    steps, changes = (state.points[1:] - point) / unit, (state.residuals[1:] - residual) / unit
    sizes, distances = jnp.linalg.norm(changes, axis=1), jnp.linalg.norm(steps, axis=1)
    usable = (sizes > 0) & (distances > 0)
    steps, changes = (jnp.where(usable[:, None], a / sizes[:, None], 0) for a in (steps, changes))
    # The farther a point, the less the linear model holds there, and the more it is damped.
    ages = jnp.where(usable, distances / distances.min(where=usable, initial=jnp.inf), 1)
    damping = by_precision(1e-9, 1e-5) * ages**2 + 64 * epsilon()
    whiten = cholesky(changes @ changes.T + jnp.diag(damping)).inverse
    mixing = matvec(whiten.T, matvec(whiten, matvec(changes, residual / unit)))
    # A fixed point behind us is one that EM is leaving: go as far the other way.
    sign = jnp.where(mixing @ matvec(steps, residual / unit) > 0, 1, -1)
    direction = sign * matvec((steps + changes).T, mixing)
    length = jnp.nan_to_num(jnp.linalg.norm(direction) / jnp.linalg.norm(residual / unit), posinf=0)
    step = unit * direction * jnp.minimum(1, state.limit / length)
    return point + residual + step, jnp.minimum(length, state.limit)
