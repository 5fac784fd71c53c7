"""Directions that only seem flat, because a variance near 0 inflates the complete information.

The mean of a latent without variance is such a one: the data determine it, though they hold no
share of the complete information on it. So there the observed information is taken by itself, and
counts in each direction in which the objective bends as it predicts.
"""

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.compiled import NOT_REPEATED, compiled
from genem._core.linalg import eigh
from genem._core.protocols import Params
from genem._core.runtime import epsilon, when
from genem._engine.curvature import Curvature
from genem._engine.problem import Problem
from genem._engine.step import mean_objective
from genem._statistics.derivatives import rescaled

_FALL = 0.005  # of the log-likelihood, at a tenth of a standard error
_SLACK = 0.1  # in the ratio of that fall to its prediction
_LONG_STEP = 40.0  # in a logarithm: from any variance that a fit reaches to one that matters


def confirmed(problem: Problem, params: Params, curvature: Curvature) -> Curvature:
    """`curvature`, with what the objective itself shows if some flat direction is in doubt."""
    if curvature.hessian is None:
        return curvature
    return when(curvature.doubtful, lambda: _probed(problem, params, curvature), curvature)


@compiled(calls=NOT_REPEATED)
def _probed(problem: Problem, params: Params, curvature: Curvature) -> Curvature:
    coordinates, hessian = problem.coordinates(params), curvature.hessian
    conditions, size = curvature.conditions, len(hessian)

    def falls(steps: Array) -> Array:
        """On average, over each step and its opposite."""
        points = jnp.concatenate([steps, -steps, coordinates.beside[None]])
        heights = jax.lax.map(lambda u: mean_objective(problem, coordinates(u)), points)
        return heights[-1] - heights[:-1].reshape(2, -1).mean(0)

    # Per observation, and well above the rounding error.
    fall = jnp.maximum(_FALL / problem.rows.total, 1000 * epsilon())

    def probes(directions: Array) -> tuple[Array, Array]:
        """Steps along the columns, and the falls that the Hessian predicts for them."""
        bends = -(directions * (hessian @ directions)).sum(0)
        lengths = jnp.where(bends == 0, 0, jnp.sqrt(2 * fall / abs(bends)))
        return (directions * lengths).T, jnp.sign(bends) * fall

    def agree(found: Array, predicted: Array) -> Array:
        return abs(found - predicted) < _SLACK * abs(predicted)

    axes, diagonal = jnp.eye(size), abs(jnp.diagonal(hessian))
    steps, predicted = probes(axes)
    near, far = falls(jnp.concatenate([steps, _LONG_STEP * axes])).reshape(2, size)
    moving = coordinates.free & ~conditions.blocked
    kept = moving & agree(near, predicted)
    # A logarithm that can change by 1 without effect, but not by any amount, is at its bound.
    at_bound = moving & ~kept & coordinates.unitless & (diagonal < 20 * fall) & ~(abs(far) < fall)

    scale = jnp.where(kept, jax.lax.rsqrt(diagonal), 0)
    # The other coordinates get an eigenvalue of their own, so that they mix with none of these.
    sizes, turn = eigh(rescaled(hessian, scale) + jnp.diag(~kept * 2.0 * size))
    directions = scale[:, None] * turn
    steps, predicted = probes(directions)
    is_firm = agree(falls(steps), predicted) | (jnp.arange(size) >= kept.sum())
    return curvature._replace(
        conditions=conditions._replace(blocked=conditions.blocked | at_bound),
        fractions=jnp.where(is_firm, sizes, 0),
        directions=directions,
        tolerance=jnp.zeros_like(curvature.tolerance),
        unidentified=axes * (moving & ~kept & ~at_bound) / jnp.sqrt(diagonal + epsilon() ** 2),
    )
