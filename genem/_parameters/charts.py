"""Unconstrained coordinates for one parameter, with their origin at its current value."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints

from genem._core.linalg import cholesky, diagonal_of
from genem._core.runtime import epsilon, real

_SLACK = 1e-4  # in a sum to one or a symmetry, so that rounded values are accepted


class Chart(ABC):
    """Unconstrained coordinates for one parameter, with their origin at its current value.

    A subclass defines `move` and `free`. A value on the boundary has no such coordinates, so the
    origin lies just inside it. The gradient there still tells whether moving in would help.

    Args:
        constraint: the parameter's constraint.
        value: its current value.
        held: flags for the entries that are fixed, which a call of the chart never changes.

    Example:
        >>> class SumKept(Chart):
        ...     free = np.array([True])
        ...     def move(self, u):
        ...         return self.value + u * np.array([1, -1])
        >>> print(SumKept(None, jnp.zeros(2), False)(jnp.ones(1)))
        [ 1. -1.]
    """

    holds_single_entries: ClassVar[bool] = True

    def __init__(self, constraint: Any, value: Array, held: Any) -> None:
        self.constraint, self.value, self.held = constraint, value, held

    def __call__(self, u: Array) -> Array:
        is_all_free = isinstance(free := self.free, np.ndarray) and free.all()
        u = jnp.asarray(u) if is_all_free else jnp.where(free, u, 0)
        return _where(self.held, self.value, self.move(u))

    @abstractmethod
    def move(self, u: Array) -> Array:
        """The parameter at the coordinates `u`, which are shaped as `free`."""

    @property
    @abstractmethod
    def free(self) -> Array:
        """Which coordinates count. The others have no effect."""

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The least and the most that each entry can be."""
        return getattr(self.constraint, "lower_bound", -np.inf), getattr(
            self.constraint, "upper_bound", np.inf
        )

    @property
    def outward(self) -> Any:
        """The sign of a step towards the nearest bound, or 0 without one."""
        return 0

    @property
    def has_bounds(self) -> bool:
        """Whether `outward` can be other than 0."""
        return not isinstance(self.outward, int) or self.outward != 0

    @property
    def on_boundary(self) -> Any:
        """For each coordinate, whether the value lies on its bound to within rounding."""
        return False

    @property
    def log_distance(self) -> Any:
        """From the bound, if there is just one, so that the value can head for infinity."""
        return None

    @property
    def identified(self) -> Any:
        """False if the coordinates leave out changes that the likelihood cannot see."""
        return True

    @property
    def unitless(self) -> Any:
        """Whether a step of 1 is a large one whatever the data's units."""
        return True

    @property
    def resolution(self) -> Any:
        """The step that rounding hides."""
        return epsilon()

    def outside(self, closed: bool) -> Array:
        """Where the value breaks its constraint, or its closure if `closed`."""
        return ~self.constraint(self.value)

    def completed(self) -> Array:
        """The value, its free entries adapted so that it keeps the constraint if it can."""
        return self.value

    def tangent(self, gradient: Array, blocked: Array) -> Array:
        """The part of a gradient that lies along the free coordinates that are not `blocked`."""
        directions = jax.jacfwd(self)(jnp.zeros(self.free.shape)).reshape(gradient.size, -1)
        directions *= ~blocked.ravel()
        weights = jnp.linalg.lstsq(directions, jnp.where(self.held, 0, gradient).ravel())[0]
        return (directions @ weights).reshape(gradient.shape)


def least_distance() -> float:
    """Of an origin from its bound. Any closer, the second derivative of a logarithm overflows."""
    return float(np.finfo(real()).tiny) ** 0.45


class OwnConstraint:
    """A constraint that NumPyro lacks. A subclass sets these, and goes in a model's `constraints`.

    Attributes:
        chart: its subclass of `Chart`.
        event_dim: how many of the parameter's last axes it ties together.

    Example:
        >>> class SumsToZero(OwnConstraint):  # doctest: +SKIP
        ...     chart, event_dim = SumKept, 1
    """

    chart: ClassVar[type[Chart]]
    event_dim: int


class Entrywise(Chart):
    """Real numbers, half-lines and intervals."""

    @cached_property
    def _bounds(self) -> list[Any]:
        sides = "lower_bound", "upper_bound"
        return [getattr(self.constraint, side) for side in sides if hasattr(self.constraint, side)]

    @cached_property
    def _origin(self) -> tuple[Array, Any]:
        u = biject_to(self.constraint).inv(self.value)
        if not self._bounds:
            return u, False
        far = -0.75 * np.log(epsilon())
        edge = jnp.isinf(u) | ((u > far) & (len(self._bounds) == 2))
        return jnp.where(edge, jnp.sign(u) * far, jnp.maximum(u, np.log(least_distance()))), edge

    def move(self, u: Array) -> Array:
        return biject_to(self.constraint)(self._origin[0] + u)

    @property
    def free(self) -> Array:
        return ~self.held

    @property
    def outward(self) -> Any:
        return jnp.sign(self._origin[0]) if len(self._bounds) == 2 else -len(self._bounds)

    @property
    def on_boundary(self) -> Array:
        return self._origin[1]

    @property
    def log_distance(self) -> Any:
        return self._origin[0] if len(self._bounds) == 1 else None

    @property
    def unitless(self) -> bool:
        return bool(self._bounds)

    @property
    def resolution(self) -> Array:
        origin = self._origin[0]
        value, slope = jax.jvp(biject_to(self.constraint), (origin,), (jnp.ones_like(origin),))
        return epsilon() * jnp.maximum(abs(value / slope), abs(origin))

    def outside(self, closed: bool) -> Array:
        inside = self.constraint(self.value) & jnp.isfinite(self.value)
        for bound in self._bounds if closed else ():
            inside |= self.value == bound
        return ~inside

    def tangent(self, gradient: Array, blocked: Array) -> Array:
        return jnp.where(self.free & ~blocked, gradient, 0)


class Simplex(Chart):
    """Log-ratios to the largest free entry. The free entries share what the held ones leave."""

    def _share(self, parts: Array) -> Array:
        parts = _where(self.held, 0, parts)
        total = parts.sum(-1, keepdims=True)
        if not _is_never(self.held):
            parts *= jnp.maximum(1 - jnp.where(self.held, self.value, 0).sum(-1, keepdims=True), 0)
        return parts / jnp.where(total > 0, total, 1)

    def move(self, u: Array) -> Array:
        growth = jnp.exp(u - jax.lax.stop_gradient(u.max(-1, keepdims=True)))
        return self._share(jnp.maximum(self.value, epsilon() ** 2) * growth)

    @cached_property
    def free(self) -> Array:
        largest = jnp.argmax(_where(self.held, -1, self.value), -1, keepdims=True)
        return ~self.held & (jnp.arange(self.value.shape[-1]) != largest)

    @property
    def bounds(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    @property
    def outward(self) -> int:
        return -1

    @property
    def on_boundary(self) -> Array:
        return self.value < epsilon() ** 2

    def outside(self, closed: bool) -> Array:
        return ~((self.value >= 0).all(-1) & (abs(self.value.sum(-1) - 1) < _SLACK))

    def completed(self) -> Array:
        nothing_left = ~((self.value > 0) & ~self.held).any(-1, keepdims=True)
        return _where(self.held, self.value, self._share(self.value + nothing_left))

    def tangent(self, gradient: Array, blocked: Array) -> Array:
        moving = ~self.held & ~blocked
        mean = jnp.mean(gradient, -1, keepdims=True, where=moving)
        return jnp.where(moving, gradient - mean, 0)


class PositiveDefinite(Chart):
    """Log-Cholesky coordinates relative to the value; its own entries where some are held."""

    @property
    def _lower(self) -> tuple[Any, ...]:
        return ..., *np.tril_indices(self.value.shape[-1])

    @property
    def _scales(self) -> Array:
        return jnp.sqrt(diagonal_of(self.value))

    def move(self, u: Array) -> Array:
        step = jnp.zeros_like(self.value).at[self._lower].set(u)
        on_diagonal = np.eye(step.shape[-1], dtype=bool)
        factor = cholesky(self.value).factor @ jnp.where(on_diagonal, jnp.exp(step), step)
        if _is_never(self.held):
            return factor @ factor.mT
        added = self.value + _outer(self._scales) * (step + step.mT)
        return jnp.where(self.held.any((-2, -1), keepdims=True), added, factor @ factor.mT)

    @property
    def free(self) -> Array:
        return ~self.held[self._lower]

    @property
    def bounds(self) -> tuple[Any, Any]:
        return np.where(np.eye(self.value.shape[-1]), 0, -np.inf), np.inf

    def outside(self, closed: bool) -> Array:
        symmetric = abs(self.value - self.value.mT) <= _SLACK * _outer(self._scales)
        return ~(symmetric.all((-2, -1)) & cholesky(self.value).positive_definite)

    def completed(self) -> Array:
        # Drop the free correlations, and widen the free variances as little as will do.
        widths = 4.0 ** jnp.arange(16).reshape(-1, *[1] * self.value.ndim)
        options = jnp.where(
            self.held, self.value, self.value * np.eye(self.value.shape[-1]) * widths
        )
        options = jnp.concatenate([self.value[None], options])
        first = jnp.argmax(cholesky(options).positive_definite, 0)
        return jnp.take_along_axis(options, first[None, ..., None, None], 0)[0]

    def tangent(self, gradient: Array, blocked: Array) -> Array:
        return jnp.where(self.held, 0, (gradient + gradient.mT) / 2)


class Bijected(Chart):
    """Any other constraint that NumPyro has a bijection for."""

    holds_single_entries = False

    @property
    def _origin(self) -> Array:
        return biject_to(self.constraint).inv(self.value)

    def move(self, u: Array) -> Array:
        return biject_to(self.constraint)(self._origin + u)

    @property
    def free(self) -> Array:
        held = self.held.any(tuple(range(-self.constraint.event_dim, 0)))
        held = held.reshape(held.shape + (1,) * (self._origin.ndim - held.ndim))
        return jnp.broadcast_to(~held, self._origin.shape)

    @property
    def unitless(self) -> Any:
        return False

    @property
    def resolution(self) -> Array:
        return epsilon() * abs(self._origin)


class Ordered(Bijected):
    """The first entry, or its logarithm if it is positive, and the logarithms of the gaps."""

    @property
    def _least_gap(self) -> Array:
        return epsilon() ** 0.75 * abs(self.value).max(-1, keepdims=True)

    @property
    def _origin(self) -> Array:
        first, gaps = self.value[..., :1], jnp.maximum(jnp.diff(self.value), self._least_gap)
        first = jnp.log(jnp.maximum(first, least_distance())) if self.unitless[0] else first
        return jnp.concatenate([first, jnp.log(gaps)], -1)

    def move(self, u: Array) -> Array:
        u = self._origin + u
        first = jnp.exp(u[..., :1]) if self.unitless[0] else u[..., :1]
        return jnp.concatenate([first, jnp.exp(u[..., 1:])], -1).cumsum(-1)

    @property
    def unitless(self) -> Any:
        positive = self.constraint is constraints.positive_ordered_vector
        return (np.arange(self.value.shape[-1]) > 0) | positive

    @property
    def outward(self) -> Any:
        return -1 * self.unitless

    @property
    def on_boundary(self) -> Array:
        return jnp.diff(self.value, prepend=-jnp.inf) <= self._least_gap

    def outside(self, closed: bool) -> Array:
        tied = (jnp.diff(self.value) >= 0).all(-1) & self.constraint(self.value[..., :1])
        return ~(tied if closed else self.constraint(self.value))


def chart_type(constraint: Any) -> type[Chart]:
    if isinstance(constraint, OwnConstraint):
        return constraint.chart
    if constraint is constraints.simplex:
        return Simplex
    if constraint is constraints.positive_definite:
        return PositiveDefinite
    if constraint in (constraints.ordered_vector, constraints.positive_ordered_vector):
        return Ordered
    return Bijected if constraint.event_dim else Entrywise


def _is_never(flags: Any) -> bool:
    return isinstance(flags, np.ndarray) and not flags.any()


def _where(flags: Any, if_true: Any, if_false: Array) -> Array:
    """Usually nothing is held, and then there is nothing to trace or to differentiate."""
    return if_false if _is_never(flags) else jnp.where(flags, if_true, if_false)


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]
