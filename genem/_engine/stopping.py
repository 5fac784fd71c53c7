"""When to stop updating. Whether the result is stationary is judged afterwards."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon
from genem._engine.acceleration import typical_sizes
from genem._engine.step import Objective

RULES = ("optimum", "absolute", "relative")


class Options(NamedTuple):
    """All are run-time values, so changing one compiles nothing."""

    accelerate: ArrayLike
    rule: ArrayLike  # an index into RULES
    tol: ArrayLike  # NaN for the rule's default
    max_iter: ArrayLike


class Stride(NamedTuple):
    """Two successive updates, relative to the parameters' own sizes."""

    size: Array  # of the first, squared
    reach: Array  # how many such updates remain: 1 / (1 - rate) near an optimum
    leaving: Array  # whether a tiny value multiplies at each update, though it hardly moves yet


def measure(iterates: tuple[Params, Params, Params]) -> Stride:
    a, b, c = (ravel_pytree(params)[0] for params in iterates)
    first, second = (jnp.where(abs(d) > 2 * epsilon() * abs(b), d, 0) for d in (b - a, c - b))
    size, bend = (jnp.sum((d / typical_sizes(iterates[1])) ** 2) for d in (first, second - first))
    return Stride(
        size=size,
        reach=jnp.maximum(jnp.sqrt(size / jnp.where(bend > 0, bend, jnp.inf)), 1),
        leaving=((a > 0) & (b > 1.01 * a) & (c > 1.01 * b) & (c < epsilon() ** 0.25)).any(),
    )


class Progress(NamedTuple):
    gain: Array  # of the last plain update
    size: Array  # of that update, squared
    streak: Array  # successive plain updates that met the rule

    @property
    def finished(self) -> Array:
        return self.streak >= 2


def tolerance(options: Options, height: Objective, observations: ArrayLike) -> Array:
    """The rule's own, as a gain in the objective."""
    optimum = by_precision(1e-14, 1e-10) * observations
    defaults = jnp.stack([optimum, by_precision(1e-9, 1e-5), by_precision(1e-12, 1e-8)])
    tol = jnp.where(jnp.isnan(options.tol), defaults[options.rule], options.tol)
    return tol * jnp.where(options.rule == RULES.index("relative"), abs(height.objective), 1)


def advance(
    progress: Progress,
    heights: tuple[Objective, Objective],
    stride: Stride,
    longest_leap: Array,
    options: Options,
    observations: ArrayLike,
) -> Progress:
    """Take one plain update into account."""
    change = heights[1].objective - heights[0].objective
    # Once rounding hides the gain, it still shrinks with the square of the update.
    inferred = progress.gain * stride.size / jnp.where(progress.size > 0, progress.size, jnp.inf)
    noise = 16 * epsilon() * heights[1].magnitude
    visible = (change > noise) | ((progress.gain == 0) & (change > 0))
    gain = jnp.where(visible, change, jnp.minimum(inferred, noise))
    # Just after a leap the fast modes hide the slow one, whose reach the leaps have shown.
    remaining = jnp.where(stride.leaving, jnp.inf, gain * jnp.maximum(stride.reach, longest_leap))

    measure = jnp.where(options.rule == RULES.index("optimum"), remaining, abs(change))
    # An estimate must hold twice. The textbook rules stop at once.
    streak = progress.streak + jnp.where(options.rule == RULES.index("optimum"), 1, 2)
    met = (measure <= tolerance(options, heights[1], observations)) & (options.tol != 0)
    return Progress(gain, stride.size, jnp.where(met, streak, 0))
