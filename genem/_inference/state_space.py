"""The E-step for rows that are the steps of a chain with a continuous state.

With normal observations it is exact (Shumway and Stoffer, 1982). With others, the smoother is
iterated to the mode of the whole path, and the likelihood is Laplace's approximation there (Durbin
and Koopman, 2012, chapter 10).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem._core.protocols import Dynamics, Params, Transition
from genem._core.runtime import by_precision, entry, real
from genem._data.rows import Rows
from genem._inference import kalman
from genem._inference.kalman import Evidence, Filtered, Smoothed, StateEquation
from genem._inference.kinds import Completion, Inference
from genem._inference.pooling import pooled
from genem._statistics.factors import simplex_corners

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 200, 60
_LEAST_SAVING = 32  # times fewer rows, for pooling them to pay


class StepMessages(NamedTuple):
    """The posterior of this state and the previous one."""

    means: Array  # of the two, side by side
    covariance: Array  # of this one
    gain: Array  # the regression of the previous one on it
    spread: Array  # the covariance about that regression
    first: Array
    noisy: Array
    log_likelihood: Array  # p(xₜ | x₁..ₜ₋₁)


class _Normal(dist.Normal):
    """Its moments keep the type of its arrays, where NumPyro's would drop to JAX's float32."""

    mean = property(lambda self: self.loc)
    variance = property(lambda self: self.scale**2)


class _MultivariateNormal(dist.MultivariateNormal):
    """Likewise."""

    mean = property(lambda self: self.loc)
    variance = property(lambda self: (self.scale_tril**2).sum(-1))
    covariance_matrix = property(lambda self: self.scale_tril @ self.scale_tril.mT)


class Normals(NamedTuple):
    """A normal distribution of the state for each row."""

    mean: Any
    factor: Any  # of the covariance; for a scalar state, the standard deviation

    def distribution(self) -> dist.Distribution:
        scalar = self.factor.ndim == self.mean.ndim
        family: Any
        family, spread = (_Normal, "scale") if scalar else (_MultivariateNormal, "scale_tril")
        arguments: dict[str, Any] = {"loc": self.mean, spread: self.factor}
        normal: Any = family(**arguments, validate_args=False)
        vars(normal).update(arguments)
        return normal


class Kalman(Inference):
    """For a model with `dynamics` and `log_emission`. Here a state is always a vector."""

    @property
    def has_q(self) -> bool:
        return not (self.model.approximate or self.model.lacks_log_joint)

    def with_messages(self, params: Params, rows: Rows, constant: bool = False) -> Rows:
        """If `constant`, only the likelihood has derivatives, which saves tracing the others."""
        equation, smoothed, scores = self._smoothed(params, rows, constant)
        mean, covariance, shift, gain, spread = smoothed
        messages = StepMessages(
            jnp.concatenate([mean, shift + kalman.applied(gain, mean)], 1),
            covariance,
            gain,
            spread,
            equation.first,
            jnp.diagonal(equation.covariance, axis1=1, axis2=2) != 0,
            scores,
        )
        return rows._replace(steps=None, messages=messages)

    def for_sums(self, params: Params, rows: Rows) -> Rows:
        """If Q is a quadratic in the cells and the states, a few rows can stand for all."""
        single, rows = rows.steps.single, self.with_messages(params, rows, constant=True)
        pooled_size = rows.width + 2 * rows.messages.means.shape[1]
        real_cells = all(leaf.dtype.kind == "f" for leaf in jax.tree.leaves(rows.data))
        if not (self.model.quadratic and real_cells) or rows.size < _LEAST_SAVING * pooled_size:
            return rows
        first = rows.messages.first
        if single:
            both = entry(rows, slice(1)), pooled(rows, rows.weights * ~first)
            return jax.tree.map(lambda *parts: jnp.concatenate(parts), *both)
        both = jax.lax.map(partial(pooled, rows), rows.weights * jnp.stack([first, ~first]))
        return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), both)

    def complete(self, params: Params, row: Rows) -> Completion:
        """Points with the mean and the covariance of this state and the previous one."""
        centre, covariance, gain, spread, first, noisy, log_likelihood = row.messages
        factor, rest = kalman.firm_root(jnp.stack([covariance, spread])).factor
        both = jnp.block([[factor, 0 * rest], [kalman.times(gain, factor), rest]])
        corners = simplex_corners(len(both))
        corners = np.r_[corners, -corners] if self.model.approximate else corners
        pairs, mass = (
            centre + corners @ both.T,
            jnp.full(len(corners), 1 / len(corners)),
        )
        shape, zero = self._shape(params, row.data), jnp.zeros(())
        state, previous = (half.reshape(-1, *shape) for half in jnp.split(pairs, 2, 1))
        first, noisy = (
            jnp.full(len(mass), first),
            jnp.broadcast_to(noisy.reshape(shape), state.shape),
        )
        return Completion(
            Transition(state, previous, first, noisy), mass, log_likelihood, zero[None], zero
        )

    def scores(self, params: Params, rows: Rows) -> Array:
        return self._forward(params, rows, self.equation(params, rows))[1]

    def faults(self, params: Params, rows: Rows, fixed: Params) -> dict[str, Array]:
        """Q has no term for an entry of the state that moves without noise."""
        if not self.has_q or not fixed:
            return {}
        rng = np.random.default_rng(0)
        change = {n: jnp.asarray(rng.uniform(1, 2, v.shape), real()) for n, v in params.items()}
        change |= {
            name: jnp.where(jnp.isnan(held), change[name], 0) for name, held in fixed.items()
        }
        equation, slopes = jax.jvp(lambda at: self.equation(at, rows)[:3], (params,), (change,))
        moved = (slopes[0] != 0).any(2) | (slopes[1] != 0)
        still = (jnp.diagonal(equation[2], axis1=1, axis2=2) == 0) & (rows.weights > 0)[:, None]
        text = (
            "the state's noise is fixed at 0, and EM cannot estimate the parameters of its mean. "
            "Write the 0 into the program instead"
        )
        return {text: (moved & still).any()}

    def equation(self, params: Params, rows: Rows) -> StateEquation:
        def of_row(x: Any, first: Array) -> StateEquation:
            given = self._dynamics(params, x)
            vector, matrix = (size := jnp.size(given.initial_mean),), (size, size)

            def either(initial: Any, later: Any, shape: tuple[int, ...]) -> Array:
                return (
                    jnp.where(first, jnp.reshape(initial, shape), jnp.reshape(later, shape)) * 1.0
                )

            return StateEquation(
                either(jnp.zeros(matrix), given.matrix, matrix),
                either(given.initial_mean, given.offset, vector),
                either(given.initial_covariance, given.covariance, matrix),
                first,
            )

        return jax.vmap(of_row)(rows.data, rows.steps.first | (rows.weights == 0))

    def states_given_all(self, params: Params, rows: Rows) -> tuple[Normals, Array]:
        """The smoothed states; and the scores."""
        _, (mean, covariance, *_), scores = self._smoothed(params, rows)
        return self._normals(params, rows, mean, covariance), scores

    def states_given_past(self, params: Params, rows: Rows) -> tuple[Normals, Array]:
        """The filtered states; and the scores."""
        equation = self.equation(params, rows)
        forward, scores = self._forward(params, rows, equation)
        if self.model.approximate:
            forward = self._at_filtered_modes(params, rows, equation, forward)
        return self._normals(params, rows, forward.mean, forward.covariance), scores

    def drawn_path(self, params: Params, rows: Rows, key: Array) -> Array:
        path = kalman.drawn_path(self.equation(params, rows), key)
        return path.reshape(-1, *self._shape(params, entry(rows.data, 0)))

    def _smoothed(
        self, params: Params, rows: Rows, constant: bool = False
    ) -> tuple[StateEquation, Smoothed, Array]:
        equation = self.equation(params, rows)
        forward, scores = self._forward(params, rows, equation)
        given = jax.lax.stop_gradient((equation, forward)) if constant else (equation, forward)
        return equation, kalman.smoothed(*given), scores

    def _forward(
        self, params: Params, rows: Rows, equation: StateEquation
    ) -> tuple[Filtered, Array]:
        densities = self._log_emissions(params, rows)
        if not self.model.approximate:
            forward = kalman.filtered(
                equation, densities.expansion(jnp.zeros_like(equation.offset[0]))
            )
            return forward, densities(forward.mean) - forward.penalty

        def newton_step(path: Array, _: None) -> tuple[Array, tuple[Array, Evidence, Filtered]]:
            forward = kalman.filtered(equation, evidence := densities.expansion(path))
            return kalman.smoothed(equation, forward).mean, (path, evidence, forward)

        frozen, constant = jax.lax.stop_gradient((params, (rows, equation)))
        mode = _mode(self._log_emissions(frozen, constant[0]), constant[1])
        # Two of Newton's steps from the mode give it its derivatives, and the third is the result.
        path, evidence, forward = entry(jax.lax.scan(newton_step, mode, length=3)[1], -1)
        gradient = evidence.linear - jnp.einsum("tij,tj->ti", evidence.precision, path)
        away = forward.mean - path
        bend = jnp.einsum("ti,tij,tj->t", away, evidence.precision, away) / 2
        return forward, densities(path) + (gradient * away).sum(1) - bend - forward.penalty

    def _at_filtered_modes(
        self, params: Params, rows: Rows, equation: StateEquation, start: Filtered
    ) -> Filtered:
        """Each step is approximated at its mode given the past alone (Fahrmeir, 1992)."""
        densities = self._log_emissions(params, rows)

        def again(carry: tuple[Filtered, Array, int]) -> tuple[Filtered, Array, int]:
            last, _, count = carry
            new = kalman.filtered(equation, _concave(densities.expansion(last.mean), last.mean))
            step = jnp.einsum("tij,tj->ti", new.whiten, new.mean - last.mean)
            return new, jnp.nanmax(abs(step)), count + 1

        def unfinished(carry: tuple[Filtered, Array, int]) -> Array:
            return (carry[1] > by_precision(1e-9, 1e-4)) & (carry[2] < _MOST_NEWTON_STEPS)

        return jax.lax.while_loop(unfinished, again, (start, jnp.ones(()), 0))[0]

    def _log_emissions(self, params: Params, rows: Rows) -> "_Emissions":
        shape, log_emission = self._shape(params, entry(rows.data, 0)), self.model.log_emission
        assert log_emission is not None
        return _Emissions(
            jax.jit(lambda x, z: log_emission(params, x, z.reshape(shape))), rows.data
        )

    def _normals(self, params: Params, rows: Rows, mean: Array, covariance: Array) -> Normals:
        shape = self._shape(params, entry(rows.data, 0))
        factor = kalman.firm_root(covariance).factor
        return Normals(mean.reshape(-1, *shape), factor.reshape(-1, *shape, *shape))

    def _dynamics(self, params: Params, x: Any) -> Dynamics:
        assert self.model.dynamics is not None
        return self.model.dynamics(params, x)

    def _shape(self, params: Params, x: Any) -> tuple[int, ...]:
        return jax.eval_shape(lambda: jnp.asarray(self._dynamics(params, x).initial_mean)).shape


class _Emissions(NamedTuple):
    log_density: Callable[[Any, Array], Array]  # of a row, given its state
    data: Any

    def __call__(self, path: Array) -> Array:
        return jax.vmap(self.log_density)(self.data, path)

    def expansion(self, path: Array) -> Evidence:
        """To the second order about each row's state in the `path`, or about one state for all."""

        def of_row(x: Any, state: Array) -> Evidence:
            gradient, change = jax.linearize(jax.grad(partial(self.log_density, x)), state)
            precision = -jax.vmap(change)(jnp.eye(len(state)))
            return Evidence(gradient + kalman.applied(precision, state), precision)

        return jax.vmap(of_row, (0, 0 if path.ndim > 1 else None))(self.data, path)


def _concave(evidence: Evidence, path: Array) -> Evidence:
    """With the precision raised where it is indefinite. The gradient at the `path` stays."""
    linear, precision = evidence
    diagonal = jnp.diagonal(precision, axis1=1, axis2=2)
    lift = jnp.maximum(abs(precision).sum(2) - abs(diagonal) - diagonal, 0)  # Gershgorin's bound
    lift = jnp.where(kalman.root(precision, 1e-4).positive_definite[:, None], 0, lift)
    return Evidence(linear + lift * path, precision + jax.vmap(jnp.diag)(lift))


class _Ascent(NamedTuple):
    path: Array
    slope: Array  # of the log-density of the path alone, which is a quadratic
    gain: Array
    steps: Array


def _mode(densities: _Emissions, equation: StateEquation) -> Array:
    """Of the posterior of the path, by Newton's method with step halving, from the prior mean."""

    def advance(now: _Ascent) -> _Ascent:
        begun = now.steps > 0
        evidence = _concave(densities.expansion(now.path), now.path)
        evidence = jax.tree.map(lambda part: jnp.where(begun, part, 0), evidence)
        target = kalman.smoothed(equation, kalman.filtered(equation, evidence)).mean
        # There the slopes of the prior and of the evidence cancel.
        slope = kalman.applied(evidence.precision, target) - evidence.linear
        step, turn, before = target - now.path, slope - now.slope, densities(now.path)

        def gain(length: Array) -> Array:
            of_prior = length * jnp.vdot(step, now.slope + length * turn / 2)
            return of_prior + (densities(now.path + length * step) - before).sum()

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] / 2, gain(carry[0] / 2)

        def falls(carry: tuple[Array, Array]) -> Array:
            return (
                ~(carry[1] > -least) & (carry[0] > 2.0**-_MOST_HALVINGS) & (begun | (carry[0] > 1))
            )

        length, gained = jax.lax.while_loop(
            falls, halve, (jnp.full((), 2.0), -jnp.full((), jnp.inf))
        )
        gained = jnp.where(begun, gained, jnp.inf)
        return _Ascent(now.path + length * step, now.slope + length * turn, gained, now.steps + 1)

    least, zeros = by_precision(1e-10, 1e-5) * len(equation.first), jnp.zeros_like(equation.offset)
    start = _Ascent(zeros, zeros, jnp.full((), jnp.inf), jnp.zeros((), int))
    end = jax.lax.while_loop(
        lambda now: (now.gain > least) & (now.steps < _MOST_NEWTON_STEPS), advance, start
    )
    return jnp.where(end.steps < _MOST_NEWTON_STEPS, end.path, jnp.nan)
