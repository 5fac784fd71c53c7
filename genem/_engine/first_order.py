"""Whether a gradient vanishes, allowing for bounds, fixed entries and rounding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon
from genem._parameters.charts import least_distance
from genem._parameters.coordinates import Coordinates
from genem._statistics.derivatives import Derivatives, whitening

_ENDLESS_STEP = 0.25  # in a logarithm: towards a limit at infinity, each of Newton's steps is 1
_FAR = 1e3  # from a bound
_FIRM_STEP = 0.01  # in a logarithm: at an inner optimum Newton's step is far below this


class FirstOrder(NamedTuple):
    """The Karush-Kuhn-Tucker conditions, coordinate by coordinate."""

    excess: Array  # over 1, or NaN, where they fail
    blocked: Array  # at a bound, and pushing against it
    newton: Array  # the direction of Newton's step, if known, with length 1 in the metric of Q
    endless: Array  # the objective rises, by ever less, as the parameter grows without bound


def negligible_gain(observations: Any) -> Any:
    """The gain in log-likelihood below which a gradient counts as zero."""
    return by_precision(1e-9, 2e-6) * (observations + 100 * observations.clip(max=1))


def first_order(
    of_q: Derivatives, coordinates: Coordinates, observations: Array, marginal: Array | None = None
) -> FirstOrder:
    """Judge the gradient of Q, per observation, by the gain that a Newton step would promise.

    Close to a bound every gain is tiny, so the step's direction decides. Q hides that step for the
    variance of a continuous latent. The curvature of the `marginal` objective shows it, and where
    that is not known, boundary.py does.
    """
    gradient, curvature = of_q.gradient, of_q.curvature
    beyond_rounding = abs(gradient) - curvature * coordinates.resolution
    gain = jnp.where(beyond_rounding <= 0, 0, observations * beyond_rounding**2 / curvature / 2)
    excess = gain / negligible_gain(observations)

    # Where Q levels off far from a bound, as in a t with huge df, infinity is the nearer bound.
    far = coordinates.log_distance > np.log(_FAR)
    change = abs(gradient) + curvature  # there, rounding can leave either one at 0
    level = far & (change > 0) & (change < 256 * epsilon())
    levelling = level | (far & (abs(gradient) > _ENDLESS_STEP * curvature))
    if marginal is not None:
        curvature = jnp.clip(marginal, by_precision(1e-10, 1e-3) * curvature, curvature)
    outward = jnp.where(levelling, -coordinates.outward, coordinates.outward)
    push = outward * gradient / curvature
    leaving = ~level & (push < -_FIRM_STEP)
    blocked = level | ((push > _FIRM_STEP) & (excess < 1)) | (coordinates.on_boundary & ~leaving)
    excess = jnp.where(leaving, jnp.maximum(excess, 2), jnp.where(blocked, 0, excess))
    excess = jnp.where(coordinates.free, excess, 0)

    newton, endless = coordinates.origin, blocked & levelling
    if of_q.hessian is not None:
        # Along a narrow ridge, as from a covariate far from 0, no one coordinate can gain.
        scale = jnp.where(blocked | (of_q.curvature == 0), 0, of_q.scale)
        whiten = whitening(of_q.hessian, scale, 8 * epsilon())
        white = whiten @ (gradient * scale)
        hidden = jnp.where(scale > 0, coordinates.resolution / scale, 0).sum()
        gain = observations * jnp.maximum(jnp.linalg.norm(white) - hidden, 0) ** 2 / 2
        step = whiten @ white
        on_ridge = (excess <= 1).all() & (abs(step) >= abs(step).max() / 3)
        excess = jnp.where(on_ridge, gain / negligible_gain(observations), excess)
        newton = scale * step / jnp.linalg.norm(white)
        # Several may grow together, as a beta-binomial's two do on the way to a binomial.
        flat = (whiten**2).sum(1) > epsilon() ** -0.5
        endless |= flat & (coordinates.log_distance > -np.log(epsilon()) / 2)
    return FirstOrder(excess, blocked & coordinates.free, newton, endless & coordinates.free)


def is_tiny(value: Array) -> Array:
    return (value > 0) & (value < least_distance())


def just_inside(coordinates: Coordinates) -> Params:
    """The parameters, with any that lie on a bound moved to the origin of their coordinates."""
    inside, edges = coordinates(coordinates.origin), coordinates.split(coordinates.on_boundary)
    return {
        name: jnp.where(edges[name].any() | is_tiny(value).any(), inside[name], value)
        for name, value in coordinates.params.items()
    }
