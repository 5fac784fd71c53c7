"""Guesses of each row's discrete latents, to which a start is fitted."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import without_running
from genem._program.analysis import Analysis
from genem._program.e_step import centred
from genem._program.language import observed_site
from genem._program.outline import Latents, Runner
from genem._statistics import seeding
from genem._statistics.seeding import standardised

_MOST_CLUSTERS = 64  # more states are dealt at random
_REPEATED = 256  # rows
_LEFT_OUT = 0.05  # the weight of all the rows outside a subset, beside that of those in it


def guessed_states(
    runner: Runner,
    keys: Array,
    params: Params,
    rows: tuple[Any, Array],
    attempt: Array,
    given: bool,
) -> tuple[tuple[Any, Array], Array, Array]:
    """The `rows`, which are the data and their features; and a state and a weight for each.

    Some rows come again with a random state and little weight, so that no state is empty.
    """
    guessed, random = _states(runner, keys[0], params, *rows, attempt, given)
    count, size = len(runner.outline.states), sum(map(jnp.size, params.values()))
    few = _subset(keys[-1], len(guessed), size + 2 * count)
    again = slice(None, None, max(len(guessed) // max(_REPEATED, 32 * count), 1))
    weights = _with_random_rows(jnp.where(_is_random(attempt), few, 1), count, len(random[again]))
    rows = jax.tree.map(lambda column: jnp.append(column, column[again], 0), rows)
    return rows, jnp.concatenate([guessed, random[again]]), weights


def by_neighbours(
    runner: Runner, analysis: Analysis, key: Array, params: Params, features: Array
) -> tuple[Latents, Array]:
    """For each latent of a network: guesses from the nearest cells, then random ones."""
    outline, size = runner.outline, len(features)
    sites = without_running(lambda: runner.tape(params, outline.row, outline.any_latents()).sites)
    observed = outline.sites("observed")
    ends = np.cumsum([0, *(sites[name].value.size for name in observed)])
    table, guesses = standardised(features), dict[str, Array]()
    for count in sorted({latent.count for latent in outline.latents}):
        alike = [latent for latent in outline.latents if latent.count == count]
        near = [_nearest_sites(analysis, latent.name) for latent in alike]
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
        guesses |= {z.name: jax.vmap(z.value_of)(own) for z, own in zip(alike, found, strict=True)}
    for latent in (z for z in outline.latents if observed_site(z.name) in observed):
        first = ends[observed.index(observed_site(latent.name))]
        cells = features[:, first : first + latent.size].round().reshape(size, *latent.shape)
        guesses[latent.name] = guesses[latent.name].at[:size].set(cells.astype(int))
    return guesses, _with_random_rows(jnp.ones(size), size // 5, size)


def transitions_into(states: Array, count: int, attempt: Array) -> Array:
    """Into each row's state: from any state alike, or in most starts mostly from itself."""
    into = jax.nn.one_hot(states, count)[:, None]
    persists = (attempt % 2 == 0) | (attempt % 8 == 7)  # the latter has its rows dealt at random
    return into * (1 + 2 * count * persists * jnp.eye(count + 1, count)) / (3 * count)


def _states(
    runner: Runner,
    key: Array,
    params: Params,
    data: Any,
    features: Array,
    attempt: Array,
    given: bool,
) -> tuple[Array, Array]:
    """For each row a guess of its state, and a random one of those that are possible."""
    states, keys = runner.outline.each_state, jax.random.split(key, 6)
    count, size = len(states), len(features)
    parts = seeding.random_partition(keys[0], features, count)
    if count <= _MOST_CLUSTERS:
        view = features
        if runner.outline.markov:  # three of ten, among those whose states persist
            in_time = (attempt % 2 == 0) & (attempt % 6 != 0)
            view = jnp.where(in_time, seeding.running_means(keys[5], features), features)
        view = seeding.random_metric(keys[2], view, True, attempt)
        clusters = seeding.kmeans(keys[1], view, count)
        members = jax.nn.one_hot(clusters, count, axis=0)
        positions = seeding.centres(standardised(features), members).sum(1)
        # The first start numbers them from low to high, as codes and ordered parameters are.
        positions = jnp.where(attempt == 0, positions, jax.random.uniform(keys[3], (count,)))
        parts = jnp.where(_is_random(attempt), parts, seeding.ranks(positions)[clusters])

    def fits(x: Any) -> tuple[Array, Array]:
        def at(state: Array) -> tuple[Array, Array]:
            z = centred(runner, params, x, state)
            density = partial(runner.log_density, params, x)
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


def _nearest_sites(analysis: Analysis, latent: str) -> list[int]:
    """Their places among the observed sites. All of them, if the latent reaches none."""
    outline, reached = analysis.outline, {latent}
    scopes = {s: analysis.inputs.of(s) & {z.name for z in outline.latents} for s in outline.roles}
    for _ in outline.latents:
        if found := [i for i, s in enumerate(outline.sites("observed")) if scopes[s] & reached]:
            return found
        reached = reached.union(*(scope for scope in scopes.values() if scope & reached))
    return list(range(len(outline.sites("observed"))))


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
