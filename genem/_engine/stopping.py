"""When to stop updating. Whether the result is stationary is judged afterwards."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from genem._core.runtime import by_precision, computed_once, epsilon, namespace, real, select
from genem._engine.status import RUNNING, Status
from genem._engine.step import Objective

RULES = ("optimum", "absolute", "relative")

_PATIENCE = 100  # updates without a gain above rounding, or a tiny value that grows
_HOPELESS = 0.01  # of the distance to the incumbent: a run with less still to gain gives up
_TIED = 1e-7  # for each observation: with less still to gain, it can only tie with the incumbent
_PRUNED_EARLY = 0.2, 2e-5  # the same two, for a run whose value nobody needs unless it wins


class Options(NamedTuple):
    """All are run-time values, so changing one compiles nothing."""

    accelerate: ArrayLike
    rule: ArrayLike  # an index into RULES
    tol: ArrayLike  # NaN for the rule's default
    max_iter: ArrayLike
    incumbent: ArrayLike  # the best objective so far; a run below it need not end exactly
    prune_early: ArrayLike = np.False_  # whether it is then given up sooner


def make_options(
    accelerate: Any = True, rule: int = 0, tol: Any = np.nan, max_iter: int = 0
) -> Options:
    """With fixed types, so that all options share one compilation."""
    xp = namespace(accelerate, tol)
    tol, lowest = xp.asarray(tol, real()), np.asarray(-np.inf, real())
    return Options(xp.asarray(accelerate, bool), np.int32(rule), tol, np.int32(max_iter), lowest)


def tolerance(options: Options, objective: Objective, observations: ArrayLike) -> Array:
    """The rule's own, as a gain in the objective."""
    optimum = by_precision(1e-14, 1e-10) * observations
    defaults = jnp.stack([optimum, by_precision(1e-9, 1e-5), by_precision(1e-12, 1e-8)])
    tol = jnp.where(jnp.isnan(options.tol), defaults[options.rule], options.tol)
    tol *= jnp.where(options.rule == RULES.index("relative"), abs(objective.value), 1)
    behind = options.incumbent - objective.value
    hopeless, tied = jnp.where(
        options.prune_early, jnp.array(_PRUNED_EARLY), jnp.array([_HOPELESS, _TIED])
    )
    enough = jnp.maximum(hopeless * behind, tied * observations)
    racing = (behind > 0) & (options.rule == RULES.index("optimum")) & (options.tol != 0)
    return jnp.where(racing, jnp.maximum(tol, enough), tol)


class Progress(NamedTuple):
    gain: Array  # of the last plain update
    size: Array  # of that update, squared
    streak: Array  # successive plain updates that met the rule
    record: Array  # the objective when it last rose by more than rounding
    record_time: Array

    @classmethod
    def at(cls, iterations: Array) -> "Progress":
        zero = jnp.zeros(())
        return cls(zero, zero, 0 * iterations, zero - jnp.inf, iterations + 1)

    def after_plain_update(
        self,
        objectives: tuple[Objective, Objective],
        iterates: tuple[Array, Array, Array],
        unit: Array,
        longest_step: Array,
        tol: Array,
        options: Options,
        time: Array,
        hard: bool,
    ) -> "Progress":
        """`longest_step` is the longest extrapolation that succeeded, in updates."""
        size, remaining, leaving = _compare_steps(iterates, unit)
        change = objectives[1].value - objectives[0].value
        # Once rounding hides the gain, it still shrinks with the square of the update. But hard EM
        # has then stopped, and only rounding moves its parameters.
        inferred = self.gain * size / jnp.where(self.size > 0, self.size, jnp.inf)
        noise = 16 * epsilon() * objectives[1].magnitude
        visible = (change > noise) | ((self.gain == 0) & (change > 0))
        gain = jnp.where(visible, change, 0 if hard else jnp.minimum(inferred, noise))
        # Just after an extrapolation the fast modes hide the slow one, whose rate it has shown.
        to_come = jnp.where(leaving, jnp.inf, gain * jnp.maximum(remaining, longest_step))

        estimated = options.rule == RULES.index("optimum")
        met = (jnp.where(estimated, to_come, abs(change)) <= tol) & (options.tol != 0)
        met, leaving = computed_once(met, leaving)
        # An estimate must hold twice. The textbook rules stop at once.
        streak = jnp.where(met, self.streak + jnp.where(estimated, 1, 2), 0)
        return Progress(gain, size, streak, self.record, jnp.where(leaving, time, self.record_time))

    def noting(self, objective: Objective, time: Array) -> "Progress":
        rose = objective.value > self.record + 16 * epsilon() * objective.magnitude
        return select(rose, self._replace(record=objective.value, record_time=time), self)

    def status(self, options: Options, time: Array) -> Array:
        stalled = (time - self.record_time >= _PATIENCE) & (options.tol != 0)
        unfinished = jnp.where(time >= options.max_iter, Status.MAX_ITER.value, RUNNING)
        return jnp.where(stalled | (self.streak >= 2), Status.CONVERGED.value, unfinished)


def _compare_steps(iterates: tuple[Array, Array, Array], unit: Array) -> tuple[Array, Array, Array]:
    """Of two successive updates, relative to each parameter's `unit`.

    The first one's squared size; how many such updates remain, which is 1 / (1 - rate) near an
    optimum; and whether a tiny value multiplies, or a huge one divides, with little effect as yet.
    """
    a, b, c = iterates
    first, second = (jnp.where(abs(d) > 2 * epsilon() * abs(b), d, 0) for d in (b - a, c - b))
    size, bend = (jnp.sum((d / unit) ** 2) for d in (first, second - first))
    remaining = jnp.maximum(jnp.sqrt(size / jnp.where(bend > 0, bend, jnp.inf)), 1)
    leaving = (a > 0) & (b > 1.01 * a) & (c > 1.01 * b) & (c < epsilon() ** 0.25)
    returning = (a > 1.01 * b) & (b > 1.01 * c) & (c > epsilon() ** -0.25)
    return size, remaining, (leaving | returning).any()
