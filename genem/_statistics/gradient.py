"""The gradient M-step: an optax optimiser proposes directions, and Q never falls.

The optimiser sees unconstrained coordinates, whitened by the curvature, and the loss -Q / n. So
a step of 1 is natural in every direction, whatever the data's units and size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon, not_differentiable, select
from genem._parameters.coordinates import Coordinates
from genem._statistics.derivatives import derivatives_of, whitening

_MOST_EVALUATIONS = 100  # in one M-step; the next carries on


class _Descent(NamedTuple):
    position: Array
    loss: Array
    gradient: Array
    memory: optax.OptState
    length: Array  # of the next trial, as a share of the optimiser's step
    evaluations: Array
    stuck: Array


def gradient_step(
    q: Callable[[Params], Array],
    coordinates: Coordinates,
    optimizer: optax.GradientTransformation | None,
) -> Params:
    """Parameters at which `q`, an objective per observation, is no lower than at the origin."""
    optimizer = optax.with_extra_args_support(
        optimizer or optax.chain(optax.scale_by_lbfgs(scale_init_precond=False), optax.scale(-1.0))
    )
    slope = derivatives_of(q, coordinates)
    # Near a bound Q is all but linear, and its curvature alone would ask for an endless step.
    least = jnp.where(coordinates.unitless, abs(slope.gradient), 0)
    scale = slope._replace(curvature=jnp.maximum(slope.curvature, least)).scale
    hidden = coordinates.resolution / scale + by_precision(1e-12, 1e-6)
    # Large terms that cancel, as from a covariate far from 0, add to the rounding of Q.
    cancelled = jnp.minimum((coordinates.resolution / scale).sum(), 4096 * epsilon())
    mixing = None  # with many coordinates, the optimiser has to learn their correlations
    if slope.hessian is not None:
        # A steep slope means that the optimum is far, and a weak curvature not to be trusted.
        distrust = jnp.minimum(abs(slope.gradient * scale).max() ** 2, 1) + epsilon() ** 0.5
        bends = slope.hessian - jnp.diag(jnp.maximum(least - slope.curvature, 0))
        mixing = whitening(bends, jnp.where(slope.curvature > 0, scale, 0), distrust)

    def mixed(vector: Array) -> Array:
        return vector if mixing is None else mixing @ vector

    def loss(position: Array) -> Array:
        return -q(coordinates(scale * mixed(position)))

    first_gradient = -mixed(scale * slope.gradient)
    enough = jnp.maximum(hidden, 1e-7 * abs(first_gradient).max())
    blank = optimizer.init(coordinates.origin)

    def unfinished(now: _Descent) -> Array:
        sloping = (abs(now.gradient) > enough).any()
        return sloping & ~now.stuck & (now.evaluations < _MOST_EVALUATIONS)

    def attempt(now: _Descent) -> _Descent:
        direction, memory = optimizer.update(
            now.gradient, now.memory, now.position, value=now.loss, grad=now.gradient, value_fn=loss
        )
        # Momentum or stale curvature can point uphill: forget them.
        direction, memory = select(
            direction @ now.gradient < 0, (direction, memory), (-now.gradient, blank)
        )
        step = now.length * direction
        new_loss, gradient = jax.value_and_grad(loss)(now.position + step)
        promised, change = step @ now.gradient, new_loss - now.loss
        # A difference lost in rounding is still clear from the slopes at the two ends.
        blurred = abs(change) < 64 * epsilon() * (1 + abs(now.loss)) + cancelled
        change = jnp.where(blurred, (promised + step @ gradient) / 2, change)
        better = (change < 1e-4 * promised) & jnp.isfinite(new_loss + gradient.sum())
        # Retreat to the minimum of the parabola through what is known.
        retreat = jnp.clip(jnp.nan_to_num(promised / (2 * (promised - change))), 0.05, 0.5)
        now = now._replace(evaluations=now.evaluations + 1)
        moved = now._replace(
            position=now.position + step,
            loss=new_loss,
            gradient=gradient,
            memory=memory,
            length=jnp.minimum(4 * now.length, 1),
        )
        stayed = now._replace(length=retreat * now.length, stuck=(abs(step) < hidden).all())
        return select(better, moved, stayed)

    start = _Descent(
        position=coordinates.origin,
        loss=-slope.value,
        gradient=first_gradient,
        memory=blank,
        length=jnp.ones(()),
        evaluations=jnp.zeros((), int),
        stuck=jnp.array(False),
    )
    position = jax.lax.while_loop(unfinished, attempt, start).position
    params = select(position.any(), coordinates(scale * mixed(position)), coordinates.params)
    # Without a usable slope the step did nothing, and that must not pass for a fixed point.
    usable = jnp.isfinite(slope.value + first_gradient.sum())
    params = params | {
        name: jnp.where(usable, params[name], jnp.nan) for name in coordinates.charts
    }
    return not_differentiable(params, "The gradient M-step")
