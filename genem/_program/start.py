"""A start from the data: guess each row's latents, and fit the parameters to the guesses."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints

from genem._core.protocols import Params
from genem._core.runtime import when
from genem._data.sampling import SAMPLE_SIZE
from genem._parameters.coordinates import constraint_of, has_two_bounds, outside, with_fixed
from genem._program.analysis import Analysis
from genem._program.continuous_start import as_steps, guessed_latents
from genem._program.curves import random_search
from genem._program.discrete_start import by_neighbours, guessed_states, transitions_into
from genem._program.e_step import centred
from genem._program.gradient_start import Objective, gradient_start
from genem._program.language import Tape
from genem._program.m_step import maximise, over_rows
from genem._program.outline import TRANSITIONS, Latents, Outline, Runner
from genem._program.plan import MStep
from genem._statistics import seeding

_LEAST_ROWS, _ROWS_PER_STATE = 1024, 128  # that a start is fitted to, if there are so many
_CURVE_CELLS, _LEAST_CURVE_ROWS = 512, 16  # on which random values for a curve are compared
_INWARD = 0.04  # how far probabilities are pulled from their bounds, which EM cannot leave
_MOST_LOSS = 1.0  # in log-likelihood for each row, by that pull


@dataclass(frozen=True)
class Starter:
    runner: Runner
    analysis: Analysis
    fixed: Params  # NaN where free

    def __call__(self, key: Array, data: Any, given: Params, attempt: Array) -> Params:
        outline = self.runner.outline
        declared = self.runner.tape(
            outline.any_params(), outline.row, outline.any_latents()
        ).declared
        held = {name: d.init for name, d in declared.items() if d.init is not None} | given
        params = {name: _centre(d.constraint, d.shape) for name, d in declared.items()} | held
        if held.keys() == params.keys():
            return params
        params = with_fixed(outline, params, self._markers)
        data = self._thinned(data, params, attempt)
        keys, features = jax.random.split(key, 3), self._features(params, data)
        states, weights = jnp.full(len(features), outline.states[0]), jnp.ones(len(features))
        if outline.covering:
            guesses, weights = by_neighbours(self.runner, self.analysis, keys[0], params, features)
            data = jax.tree.map(lambda a: jnp.concatenate([a, a]), data)
        elif len(outline.states) > 1:
            rows = data, features
            (data, features), states, weights = guessed_states(
                self.runner, keys, params, rows, attempt, bool(given)
            )
        if curve := {name: params[name] for name in self.analysis.curve if name not in held}:
            search = partial(self._curve, key, params, curve, (data, states, weights))
            params |= when(attempt > 0, search, curve)
        latents = (
            guesses
            if outline.covering
            else jax.vmap(partial(centred, self.runner, params))(data, states)
        )
        if self.analysis.collapsed:  # which it is, if there are continuous latents
            means = {latent.name for latent in outline.continuous if latent.gaussian}
            others = {name: value for name, value in latents.items() if name not in means}
            params = self._refit(self.analysis.collapsed, params, held, data, others, weights)
            params = _inward(outline, params) | held
            known = params, self._markers, (data, states, features)
            latents = guessed_latents(self.runner, self.analysis, keys[1], *known, attempt)
        if outline.state_space:
            latents |= as_steps(self.runner, params, data, latents[str(outline.markov)])
        elif outline.markov:
            latents[TRANSITIONS] = transitions_into(
                latents[outline.markov], len(outline.discrete[0].levels or ()), attempt
            )
        params = self._refit(self.analysis.loose, params, held, data, latents, weights)
        rest = params.keys() - self.analysis.m_step.rules.keys() - held.keys()
        if rest:
            q = self._objective(rest, params, data, latents, weights)
            vary = not curve and attempt > 0
            params = gradient_start(keys[1], q, outline, params, rest, features.shape[1], vary)
        if self.analysis.without_density:  # the guesses say nothing of a noiseless transition
            some = jax.random.uniform(keys[0], minval=0.3, maxval=0.9)
            params = {name: jnp.where(value == 0, some, value) for name, value in params.items()}
        return self._off_the_bounds(params, held, data, latents, weights)

    @property
    def _markers(self) -> Params:
        """The fixed values that may give continuous latents their origin, sign and scale."""
        outline = self.runner.outline
        reals = (n for n in self.fixed if constraint_of(outline, n) is constraints.real)
        return {name: self.fixed[name] for name in reals if outline.continuous}

    def _thinned(self, data: Any, params: Params, attempt: Array) -> Any:
        """Every k-th row of a large sample, from an offset that changes with the attempt."""
        states = len(self.runner.outline.states)
        enough = max(_LEAST_ROWS, _ROWS_PER_STATE * states, 4 * sum(map(jnp.size, params.values())))
        count = len(jax.tree.leaves(data)[0])
        if (step := count // enough) < 2 or count < SAMPLE_SIZE or self.runner.outline.state_space:
            return data
        rows = step * jnp.arange(count // step) + attempt % step
        return jax.tree.map(lambda column: jnp.asarray(column)[rows], data)

    def _features(self, params: Params, data: Any) -> Array:
        """The observed values of each row, a missing one at the mean of its column."""

        def values(tape: Tape) -> Array:
            sites = [tape.sites[name] for name in self.runner.outline.sites("observed")]
            known = (jnp.where(s.known is None or s.known, s.value, jnp.nan) for s in sites)
            return jnp.concatenate([part.ravel() for part in known])

        latents = self.runner.outline.any_latents()
        table = jax.vmap(lambda x: self.runner.read(params, x, latents, values))(data)
        return seeding.filled(table)

    def _curve(self, key: Array, params: Params, curve: Params, rows: tuple[Any, ...]) -> Params:
        """Other values for the `curve`, which fit some rows with their latents at the centre."""
        cells = sum(leaf.size for leaf in jax.tree.leaves(rows[0]))
        step = max(min(cells // _CURVE_CELLS, len(rows[1]) // _LEAST_CURVE_ROWS), 1)
        data, states, weights = jax.tree.map(lambda a: a[::step], rows)

        def of_row(params: Params, x: Any, state: Array) -> Array:
            latents = centred(self.runner, params, x, state)
            return self.runner.log_density(params, x, latents, "observed")

        def objective(curve: Params) -> Array:
            return weights @ jax.vmap(partial(of_row, params | curve))(data, states)

        key = jax.random.fold_in(key, 3)
        return random_search(key, objective, self.runner.outline, curve, data)

    def _refit(
        self, plan: MStep, params: Params, held: Params, data: Any, latents: Latents, weights: Array
    ) -> Params:
        outline, expect = self.runner.outline, over_rows(weights, data, latents)
        new = maximise(self.runner, plan, params, self._markers | held, expect)
        for name, bad in outside(outline, _inward(outline, new), closed=False).items():
            bad = bad.reshape(bad.shape + (1,) * (new[name].ndim - bad.ndim))
            new[name] = jnp.where(bad, params[name], new[name])
        return params | new | held

    def _off_the_bounds(
        self, params: Params, held: Params, data: Any, latents: Latents, weights: Array
    ) -> Params:
        """By less than usual if the data would notice, as many trials of a rare event do."""
        outline = self.runner.outline
        moved = _inward(outline, params) | held
        bounded = [
            n for n in params.keys() - held.keys() if has_two_bounds(constraint_of(outline, n))
        ]
        if not {*self.analysis.sites_reached_by(bounded)} & {*outline.sites("observed")}:
            return moved
        q = self._objective(bounded, params, data, latents, weights)
        loss = jnp.nan_to_num(q(params) - q(moved), posinf=0)
        # Where Q is concave, a share of the move loses at most that share.
        return _inward(outline, params, _MOST_LOSS / jnp.maximum(loss, _MOST_LOSS)) | held

    def _objective(
        self, names: Any, params: Params, data: Any, latents: Latents, weights: Array
    ) -> Objective:
        """The terms of Q that depend on these parameters, per observation."""
        runner, sites = self.runner, self.analysis.sites_reached_by(names)

        @jax.jit
        def of_rows(params: Params) -> Array:
            return jax.vmap(lambda x, z: runner.summed(params, x, z, sites))(data, latents)

        def q(params: Params) -> Array:
            terms = of_rows(with_fixed(runner.outline, params, self._markers))
            total = weights @ jnp.where(jnp.isneginf(terms) & ruled_out, 0, terms)
            return (total + runner.log_prior(params)) / weights.sum()

        ruled_out = jnp.isneginf(of_rows(params))
        return q


def _centre(constraint: Any, shape: tuple[int, ...]) -> Array:
    bijection = biject_to(constraint)
    return jnp.broadcast_to(bijection(jnp.zeros(bijection.inverse_shape(shape))), shape)


def _inward(outline: Outline, params: Params, share: Any = 1) -> Params:
    """With those that have two bounds moved towards the centre, by a `share` of the usual way."""
    return params | {
        name: value + share * _INWARD * (_centre(constraint_of(outline, name), value.shape) - value)
        for name, value in params.items()
        if has_two_bounds(constraint_of(outline, name))
    }
