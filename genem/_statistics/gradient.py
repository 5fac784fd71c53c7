"""The gradient M-step: an optax optimiser proposes directions, and Q never falls.

The optimiser sees unconstrained coordinates, whitened by the curvature, and the loss -Q / n. So
a step of 1 is natural in every direction, whatever the data's units and size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from genem._core.linalg import matvec
from genem._core.protocols import Params
from genem._core.runtime import by_precision, computed_once, epsilon, not_differentiable, select
from genem._parameters.coordinates import Coordinates
from genem._statistics.derivatives import derivatives_of, whitening

MOST_WHITENED = 128  # coordinates; with more, the optimiser has to learn their correlations
_LONGEST_STEP = 2.0  # in a coordinate that has no units
_MOST_EVALUATIONS = 100  # in one M-step; the next carries on


class Metric(NamedTuple):
    """A preconditioner: a linear map from coordinates in which Q has about unit curvature."""

    scale: Array
    whiten: Array | None
    damped: Any = False  # whether the slope was too steep for the weakest curvature to be trusted

    def step(self, position: Array) -> Array:
        return self.scale * self._mixed(position)

    def gradient(self, gradient: Array) -> Array:
        return self._mixed(self.scale * gradient)

    def reach(self, position: Array, coordinates: Coordinates) -> Array:
        """How far that step moves any coordinate that has no units."""
        return abs(self.step(position) * coordinates.unitless).max()

    def _mixed(self, vector: Array) -> Array:
        return vector if self.whiten is None else matvec(self.whiten, vector)


def metric_of(
    q: Callable[[Params], Array], coordinates: Coordinates, rough: bool = False
) -> Metric:
    """A `rough` one takes few products with the Hessian, and so may know only its diagonal."""
    at = derivatives_of(q, coordinates, whole=len(coordinates.free) <= MOST_WHITENED and not rough)
    # What a parameter at 0 multiplies has no curvature, but for that of `coordinates.beside`.
    is_flat = ~coordinates.unitless & (at.curvature < epsilon() ** 6)
    at = at._replace(curvature=jnp.where(is_flat, 0, at.curvature))
    # Near a bound Q is all but linear, and its curvature alone would ask for an endless step.
    least = jnp.where(coordinates.unitless, abs(at.gradient), 0)
    scale = at._replace(curvature=jnp.maximum(at.curvature, least)).scale
    if at.hessian is None:
        return Metric(scale, None)
    # A steep slope means that the optimum is far, and a weak curvature not to be trusted.
    damping = jnp.minimum(abs(at.gradient * scale).max() ** 2, 1)
    hessian = at.hessian - jnp.diag(jnp.maximum(least - at.curvature, 0))
    # Very near a bound, the scale would magnify the rounding of the other coordinates' steps.
    coupled = at.curvature > coordinates.unitless * epsilon() ** 1.5
    whiten = whitening(hessian, jnp.where(coupled, scale, 0), damping + epsilon() ** 0.5)
    return Metric(scale, whiten, damping * (whiten**2).sum(1).max() > 0.1)


def whitened(gradient: Params, coordinates: Coordinates, metric: Metric) -> Array:
    """A `gradient` in the parameters as one in the metric, where it is also Newton's step."""
    _, pull_back = jax.vjp(lambda u: {n: coordinates(u)[n] for n in gradient}, coordinates.origin)
    return metric.gradient(jnp.where(coordinates.free, pull_back(gradient)[0], 0))


def params_at(position: Array, coordinates: Coordinates, metric: Metric) -> Params:
    """Without a usable slope the position is NaN, and that must not pass for a fixed point."""
    params = select(position.any(), coordinates(metric.step(position)), coordinates.params)
    usable = jnp.isfinite(position).all()
    params = params | {n: jnp.where(usable, params[n], jnp.nan) for n in coordinates.charts}
    return not_differentiable(params, "The gradient M-step")


def _quasi_newton(size: int) -> optax.GradientTransformation:
    """BFGS (Nocedal and Wright, 2006, section 6.1), or for many coordinates L-BFGS.

    The whole inverse Hessian takes three products to update, where L-BFGS takes two loops.
    """
    if size > MOST_WHITENED:
        return optax.chain(optax.scale_by_lbfgs(scale_init_precond=False), optax.scale(-1.0))

    def init(position: Any) -> Any:
        return jnp.eye(size), jnp.full((2, size), jnp.nan)

    def update(gradient: Any, memory: Any, position: Any = None) -> tuple[Any, Any]:
        inverse, now = memory[0], jnp.stack([position, gradient])
        step, change = now - memory[1]
        curvature, image = step @ change, matvec(inverse, change)
        half = jnp.outer(step / curvature, (1 + image @ change / curvature) / 2 * step - image)
        inverse = jnp.where(curvature > 0, inverse + half + half.T, inverse)
        return -matvec(inverse, gradient), (inverse, now)

    return optax.GradientTransformation(init, update)


class _Descent(NamedTuple):
    position: Array
    loss: Array
    gradient: Array
    memory: optax.OptState
    length: Array  # of the next trial, as a share of the optimiser's step
    enough: Array  # a gradient at which to stop
    evaluations: Array
    stuck: Array


def gradient_step(
    q: Callable[[Params], Array],
    coordinates: Coordinates,
    optimizer: optax.GradientTransformation | None,
    metric: Metric,
    accuracy: Any,
) -> Params:
    """Parameters at which `q`, an objective per observation, is no lower than at the origin."""
    return params_at(ascent(q, coordinates, optimizer, metric, accuracy)[0], coordinates, metric)


def ascent(
    q: Callable[[Params], Array],
    coordinates: Coordinates,
    optimizer: optax.GradientTransformation | None,
    metric: Metric,
    accuracy: Any,
) -> tuple[Array, Array]:
    """A position in the metric where `q` is no lower than at the origin, and its gradient there.

    The search ends when the gradient has fallen to the share `accuracy` of the first.
    """
    optimizer = optax.with_extra_args_support(optimizer or _quasi_newton(len(coordinates.free)))
    hidden = coordinates.resolution / metric.scale + by_precision(1e-12, 1e-6)
    # Large terms that cancel, as from a covariate far from 0, add to the rounding of Q.
    cancelled = jnp.minimum((coordinates.resolution / metric.scale).sum(), 4096 * epsilon())
    blank = optimizer.init(coordinates.origin)

    def loss(position: Array) -> Array:
        return -q(coordinates(coordinates.beside + metric.step(position)))

    def unfinished(now: _Descent) -> Array:
        sloping = (abs(now.gradient) > now.enough).any() | (now.evaluations == 0)
        return sloping & ~now.stuck & (now.evaluations <= _MOST_EVALUATIONS)

    def attempt(now: _Descent) -> _Descent:
        direction, memory = optimizer.update(
            now.gradient, now.memory, now.position, value=now.loss, grad=now.gradient, value_fn=loss
        )
        # Momentum or stale curvature can point uphill: forget them.
        direction, memory = select(
            direction @ now.gradient < 0, (direction, memory), (-now.gradient, blank)
        )
        # A longer step in a logarithm could pass the maximum, and land where Q is flat.
        travelled = metric.reach(direction, coordinates)
        now = now._replace(length=jnp.fmin(now.length, _LONGEST_STEP / travelled))
        step = now.length * direction
        new_loss, gradient = jax.value_and_grad(loss)(now.position + step)
        promised, change = step @ now.gradient, new_loss - now.loss
        # A difference lost in rounding is still clear from the slopes at the two ends.
        rounded = abs(change) < 64 * epsilon() * (1 + abs(now.loss)) + cancelled
        change = jnp.where(rounded, (promised + step @ gradient) / 2, change)
        better = (change < 1e-4 * promised) & jnp.isfinite(new_loss + gradient.sum())
        # Backtracking line search, by quadratic interpolation.
        retreat = jnp.clip(jnp.nan_to_num(promised / (2 * (promised - change))), 0.05, 0.5)
        first, better = computed_once(now.evaluations == 0, better)
        now = now._replace(evaluations=now.evaluations + 1)
        moved = now._replace(
            position=now.position + step,
            loss=new_loss,
            gradient=gradient,
            memory=memory,
            length=jnp.minimum(4 * now.length, 1),
        )
        stayed = now._replace(length=retreat * now.length, stuck=(abs(step) < hidden).all())
        begun = moved._replace(enough=jnp.maximum(hidden, accuracy * abs(gradient).max()))
        return select(first, begun, select(better, moved, stayed))

    # The first turn stays at the origin, so that Q and its gradient are compiled once.
    origin, one = coordinates.origin, jnp.ones(())
    start = _Descent(origin, one, origin, blank, one, origin, jnp.zeros((), int), one < 0)
    end = jax.lax.while_loop(unfinished, attempt, start)
    usable = jnp.isfinite(end.loss + end.gradient.sum())
    return jnp.where(usable, end.position, jnp.nan), -end.gradient
