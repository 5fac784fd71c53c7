"""A start from the data: guess each row's latents, and fit the parameters to the guesses."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from genem._core.protocols import Params, innermost
from genem._core.runtime import when, without_running
from genem._data.sampling import SAMPLE_SIZE
from genem._parameters.coordinates import has_two_bounds, outside
from genem._program.analysis import Analysis
from genem._program.continuous_start import as_steps, guessed_latents
from genem._program.curves import random_search
from genem._program.e_step import centred
from genem._program.gradient_start import Objective, gradient_start
from genem._program.language import Tape, observed_site
from genem._program.m_step import maximise, over_rows
from genem._program.outline import TRANSITIONS, Latents, Outline, Runner
from genem._program.plan import MStep
from genem._statistics import seeding
from genem._statistics.seeding import standardised

_MOST_CLUSTERS = 64  # more states are dealt at random
_LEAST_ROWS, _ROWS_PER_STATE = 1024, 128  # that a start is fitted to, if there are so many
_CURVE_CELLS, _LEAST_CURVE_ROWS = 512, 16  # on which random values for a curve are compared
_REPEATED = 256  # rows
_LEFT_OUT = 0.05  # the weight of all the rows outside a subset, beside that of those in it
_INWARD = 0.04  # how far probabilities are pulled from their bounds, which EM cannot leave
_MOST_LOSS = 1.0  # in log-likelihood for each row, by that pull


@dataclass(frozen=True)
class Starter:
    runner: Runner
    analysis: Analysis

    def __call__(self, key: Array, data: Any, given: Params, attempt: Array) -> Params:
        outline = self.runner.outline
        declared = self.runner.tape(
            outline.any_params(), outline.row, outline.any_latents()
        ).declared
        held = {name: d.init for name, d in declared.items() if d.init is not None} | given
        params = {name: _centre(d.constraint, d.shape) for name, d in declared.items()} | held
        if held.keys() == params.keys():
            return params
        data = self._thinned(data, params, attempt)
        keys, features = jax.random.split(key), self._features(params, data)
        states, weights = jnp.full(len(features), outline.states[0]), jnp.ones(len(features))
        if outline.covering:
            guesses, weights = self._by_neighbours(keys[0], params, features)
            data = jax.tree.map(lambda a: jnp.concatenate([a, a]), data)
        elif len(outline.states) > 1:
            guessed, random = self._states(keys[0], params, data, features, attempt, bool(given))
            count = len(outline.states)
            few = _subset(jax.random.fold_in(key, 2), len(guessed), _size(params) + 2 * count)
            weights = jnp.where(_is_random(attempt), few, 1)
            # Some rows come again with a random state and little weight, so that none is empty.
            again = slice(None, None, max(len(features) // max(_REPEATED, 32 * count), 1))
            states = jnp.concatenate([guessed, random[again]])
            weights = _with_random_rows(weights, count, len(random[again]))
            data, features = jax.tree.map(lambda a: jnp.append(a, a[again], 0), (data, features))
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
            latents = guessed_latents(
                self.runner, self.analysis, keys[1], params, data, states, features, attempt
            )
        if outline.state_space:
            latents |= as_steps(self.runner, params, data, latents[str(outline.markov)])
        elif outline.markov:
            latents[TRANSITIONS] = _transitions_into(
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

    def _thinned(self, data: Any, params: Params, attempt: Array) -> Any:
        """Every k-th row of a large sample, from an offset that changes with the attempt."""
        states = len(self.runner.outline.states)
        enough = max(_LEAST_ROWS, _ROWS_PER_STATE * states, 4 * _size(params))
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

    def _states(
        self, key: Array, params: Params, data: Any, features: Array, attempt: Array, given: bool
    ) -> tuple[Array, Array]:
        """For each row a guess of its state, and a random one of those that are possible."""
        states, keys = self.runner.outline.each_state, jax.random.split(key, 6)
        count, size = len(states), len(features)
        parts = seeding.random_partition(keys[0], features, count)
        if count <= _MOST_CLUSTERS:
            view = features
            if self.runner.outline.markov:  # three of ten, among those whose states persist
                in_time = (attempt % 2 == 0) & (attempt % 6 != 0)
                view = jnp.where(in_time, seeding.running_means(keys[5], features), features)
            view = seeding.random_metric(keys[2], view, True, attempt)
            clusters = seeding.kmeans(keys[1], view, count)
            members = jax.nn.one_hot(clusters, count, axis=0)
            positions = seeding.centres(standardised(features), members).sum(1)
            # The first start numbers them from low to high, as codes and ordered parameters are.
            positions = jnp.where(attempt == 0, positions, jax.random.uniform(keys[3], (count,)))
            parts = jnp.where(_is_random(attempt), parts, positions.argsort().argsort()[clusters])

        def fits(x: Any) -> tuple[Array, Array]:
            def at(state: Array) -> tuple[Array, Array]:
                z = centred(self.runner, params, x, state)
                density = partial(self.runner.log_density, params, x)
                return density(z, "observed"), density(z, "latent")

            return jax.vmap(at)(states)

        observed, prior = jax.lax.map(fits, data, batch_size=max(2**16 // count, 1))
        possible = ~jnp.isneginf(observed + prior)
        noise = jnp.where(possible, jax.random.uniform(keys[4], possible.shape), -1)
        dealt = jnp.where(possible[jnp.arange(size), parts], parts, noise.argmax(1))
        # If values that were given, or the program itself, tell all the states apart, follow them.
        alike = (observed[:, :, None] == observed[:, None]).all(0) if count <= _MOST_CLUSTERS else 1
        follow = (jnp.sum(alike) == count) & ~jnp.isnan(observed).any() & ((attempt == 0) | given)
        best = jnp.where(follow, jnp.where(possible, observed, -jnp.inf).argmax(1), dealt)
        return states[0] + best, states[0] + noise.argmax(1)

    def _by_neighbours(self, key: Array, params: Params, features: Array) -> tuple[Latents, Array]:
        """For each latent of a network: guesses from the nearest cells, then random ones."""
        outline, size = self.runner.outline, len(features)
        sites = without_running(
            lambda: self.runner.tape(params, outline.row, outline.any_latents()).sites
        )
        observed = outline.sites("observed")
        ends = np.cumsum([0, *(sites[name].value.size for name in observed)])
        table, guesses = standardised(features), dict[str, Array]()
        for count in sorted({latent.count for latent in outline.latents}):
            alike = [latent for latent in outline.latents if latent.count == count]
            near = [self._nearest_sites(latent.name) for latent in alike]
            columns = [np.concatenate([np.arange(*ends[i : i + 2]) for i in own]) for own in near]
            padded = np.array([np.resize(own, max(map(len, columns))) for own in columns])

            def guess(pair: tuple[Array, Array], count: int = count) -> Array:
                keys, own = jax.random.split(pair[0], 3), table[:, pair[1]]
                own += jax.random.normal(keys[0], own.shape) / 10  # codes may have fewer values
                clusters = seeding.kmeans(keys[1], own, min(count, _MOST_CLUSTERS))
                return jnp.append(clusters, jax.random.randint(keys[2], (size,), 0, count))

            found = jax.lax.map(
                guess, (jax.random.split(jax.random.fold_in(key, count), len(alike)), padded)
            )
            guesses |= {
                z.name: jax.vmap(z.value_of)(own) for z, own in zip(alike, found, strict=True)
            }
        for latent in (z for z in outline.latents if observed_site(z.name) in observed):
            first = ends[observed.index(observed_site(latent.name))]
            cells = features[:, first : first + latent.size].round().reshape(size, *latent.shape)
            guesses[latent.name] = guesses[latent.name].at[:size].set(cells.astype(int))
        return guesses, _with_random_rows(jnp.ones(size), size // 5, size)

    def _nearest_sites(self, latent: str) -> list[int]:
        """Their places among the observed sites. All of them, if the latent reaches none."""
        outline, reached = self.runner.outline, {latent}
        scopes = {
            s: self.analysis.inputs.of(s) & {z.name for z in outline.latents} for s in outline.roles
        }
        for _ in outline.latents:
            if found := [i for i, s in enumerate(outline.sites("observed")) if scopes[s] & reached]:
                return found
            reached = reached.union(*(scope for scope in scopes.values() if scope & reached))
        return list(range(len(outline.sites("observed"))))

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
        new = maximise(self.runner, plan, params, held, over_rows(weights, data, latents))
        outline = self.runner.outline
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
        bounded = [n for n in params.keys() - held.keys() if has_two_bounds(_kind(outline, n))]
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
            terms = of_rows(params)
            total = weights @ jnp.where(jnp.isneginf(terms) & ruled_out, 0, terms)
            return (total + runner.log_prior(params)) / weights.sum()

        ruled_out = jnp.isneginf(of_rows(params))
        return q


def _size(params: Params) -> int:
    return sum(jnp.size(value) for value in params.values())


def _is_random(attempt: Array) -> Array:
    """Whether the rows are dealt to the states, and not clustered."""
    return attempt % 4 == 3


def _subset(key: Array, count: int, least: int) -> Array:
    """Weights for `count` rows, nearly all of it on a random few: about `least`, or twice that.

    Fits to large random parts would be all but equal, and so at a saddle that EM hardly leaves.
    """
    draws = jax.random.uniform(key, (count + 1,))
    share = jnp.minimum(least * 2 ** draws[-1] / count, 1)
    weights = jnp.where(draws[:-1] < share, 1, share * _LEFT_OUT)
    return weights / weights.mean()


def _with_random_rows(weights: Array, count: int, random: int) -> Array:
    """Followed by the weights of rows that have one of `count` states at random."""
    return jnp.append(weights, jnp.full(random, min(count / 2, len(weights) / 10) / random))


def _transitions_into(states: Array, count: int, attempt: Array) -> Array:
    """Into each row's state: from any state alike, or in most starts mostly from itself."""
    into = jax.nn.one_hot(states, count)[:, None]
    persists = (attempt % 2 == 0) | (attempt % 8 == 7)  # the latter has its rows dealt at random
    return into * (1 + 2 * count * persists * jnp.eye(count + 1, count)) / (3 * count)


def _centre(constraint: Any, shape: tuple[int, ...]) -> Array:
    bijection = biject_to(constraint)
    return jnp.broadcast_to(bijection(jnp.zeros(bijection.inverse_shape(shape))), shape)


def _kind(outline: Outline, name: str) -> Any:
    return innermost(outline.constraints[name])


def _inward(outline: Outline, params: Params, share: Any = 1) -> Params:
    """With those that have two bounds moved towards the centre, by a `share` of the usual way."""
    return params | {
        name: value + share * _INWARD * (_centre(_kind(outline, name), value.shape) - value)
        for name, value in params.items()
        if has_two_bounds(_kind(outline, name))
    }
