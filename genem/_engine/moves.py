"""Split-and-merge moves: new starts near an optimum, for any model with a discrete latent.

A move drops a state that explains little, and gives its label to half of another state's rows, or
to the rows that fit worst (Ueda, Nakano, Ghahramani and Hinton, 2000). The M-step for that
partition is the new start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.compiled import compiled
from genem._core.protocols import Params
from genem._core.runtime import epsilon, real
from genem._data.rows import Rows
from genem._engine import rowwise
from genem._engine.problem import Problem
from genem._engine.starts import fit_partition, structural_zeros, with_zeros_of
from genem._statistics.seeding import filled

MOST_STATES = 256
_RULED_OUT = -1e30  # a log-probability below this is that of an impossible state
_FEW_ROWS, _CELLS_PER_PARAMETER = 20, 5  # a state with fewer may be a spurious maximum
_POWER_STEPS = 4
_SEGMENTS_TURN = 2


class Assignment(NamedTuple):
    """The rows at an optimum. States are counted from 0."""

    first: Array  # (n,): a state drawn from each row's posterior
    second: Array  # (n,): one drawn from the other states; -1 if none is possible
    ranks: Array  # (n,): by log-likelihood, from the row that fits worst
    sizes: Array  # (K,): the expected number of observations in each state
    loss: Array  # (K,): of log-likelihood without the state; infinite if no row can be in it
    misfit: Array  # (K,): how much worse than average its rows fit, in total
    outliers: Array  # how many rows fit far worse than chance allows

    def small_states(self, parameters: Any, width: int) -> Any:
        """How many have so few rows that they could be a spike. Each has that many `parameters`."""
        used = self.loss < np.inf
        few = (_CELLS_PER_PARAMETER * parameters / width).clip(min=_FEW_ROWS)
        return (used & (self.sizes < few) & (3 * self.sizes < self.sizes.sum() / used.sum())).sum()


@compiled(calls=2)
def assign(problem: Problem, params: Params, key: Array) -> Assignment:
    log_odds, scores = rowwise.log_posteriors(problem, params)
    weights, soft = _joined(problem.rows, lambda rows: rows.weights), not problem.model.hard
    count, total = log_odds.shape[1], weights.sum()
    # With Gumbel noise the largest is a draw, and its lead estimates -log(1 - responsibility).
    noisy = jnp.fmax(log_odds, _RULED_OUT) + soft * jax.random.gumbel(key, log_odds.shape)
    first = noisy.argmax(1)
    rest = jnp.where(first[:, None] == jnp.arange(count), -jnp.inf, noisy)
    second = jnp.where(rest.max(1) > _RULED_OUT / 2, rest.argmax(1), -1)

    def by_state(values: Any) -> Array:
        return jax.ops.segment_sum(jnp.where(weights > 0, weights * values, 0), first, count)

    sizes = weights @ jnp.exp(log_odds) if soft else by_state(1.0)
    loss = by_state(noisy.max(1) - rest.max(1))
    loss += soft * total * jnp.log1p(-jnp.minimum(sizes / total, 0.999))  # the others gain weight
    within = scores - soft * jnp.log(sizes / total)[first]
    within -= by_state(within).sum() / total
    deficit = by_state(scores).sum() / total - scores
    # The largest of n deficits grows as log n, if their tail is no heavier than an exponential.
    limit = by_state(abs(deficit)).sum() / total * (6 + 2 * jnp.log(jnp.maximum(total, 1)))
    return Assignment(
        first,
        second,
        ranks=jnp.where(weights > 0, scores, jnp.inf).argsort().argsort(),
        sizes=sizes,
        loss=jnp.where((log_odds > _RULED_OUT / 2).any(0), loss, jnp.inf),
        misfit=-by_state(within),
        outliers=((deficit > limit) & (weights > 0)).sum(),
    )


@compiled(calls=5)
def moved(
    problem: Problem,
    optimum: Params,
    start: Params,
    found: Assignment,
    key: Array,
    count: Any,
    turn: Any,
) -> Params:
    """A start, after `count` moves of which the last `turn` failed. The first are the likeliest.

    `start` is the one that led to the `optimum`, and shows its structural zeros.
    """
    rows, states = problem.rows, jnp.asarray(problem.inference(optimum).states)
    zeros = jnp.array([False, *map(jnp.any, structural_zeros(problem, start).values())]).any()
    ordered = zeros | bool(problem.model.states_are_joint or problem.fixed)
    keys = jax.random.split(jax.random.fold_in(key, 2**20 + count))
    parts = _partition(rows, found, keys[0], turn, ordered)
    # Among many columns a row holds its own state in place, until the state is fitted without it.
    resamples = (turn % 4 == 0) & (turn > 0)
    parts = jnp.where(resamples & (turn % 8 == 4), found.first, parts)
    kept = ~resamples | (jax.random.uniform(keys[1], parts.shape) < 0.5)
    if rows.steps is not None:
        parts = jnp.where(ordered & (turn == _SEGMENTS_TURN), _segments(rows, len(states)), parts)
    ends = np.cumsum([bucket.size for bucket in rows.buckets])
    labels = jnp.where(parts < 0, -1, states[parts])

    def relabelled(bucket: Rows, labels: Array, kept: Array) -> Rows:
        if bucket.labels is not None:
            labels = jnp.where(bucket.labels == -1, labels, bucket.labels)
        return bucket._replace(labels=labels, weights=kept * bucket.weights)

    first, *others = map(
        relabelled, rows.buckets, *(jnp.split(a, ends[:-1]) for a in (labels, kept))
    )
    labelled = problem._replace(rows=first._replace(others=tuple(others)))
    return with_zeros_of(problem, fit_partition(labelled, optimum), start)


def _partition(rows: Rows, found: Assignment, key: Array, turn: Array, ordered: Array) -> Array:
    """If the states are `ordered`, and so not exchangeable, some moves only swap two labels."""
    weights, features = _joined(rows, lambda rows: rows.weights), _features(rows)
    draws = jax.random.uniform(key, (6 + features.shape[1],), real())
    used, places = found.loss < jnp.inf, jnp.arange(len(found.loss))

    def among_lowest(values: Array, allowed: Array, draw: Array, reach: Any) -> Array:
        rank = (draw * jnp.minimum(reach, allowed.sum())).astype(int)
        return jnp.where(allowed, values, jnp.inf).argsort()[rank]

    swaps = ordered & (turn % 2 == 1) & (turn > 1)
    reach = jnp.where(swaps, len(places), 1 + turn / 2)
    dropped = among_lowest(found.loss, used, draws[0], reach)
    donor = among_lowest(-found.misfit, used & (places != dropped), draws[1], reach)
    parts = jnp.where(found.first == dropped, found.second, found.first)
    # Often the state that takes in most of those rows is split again, in another way.
    received = jax.ops.segment_sum(weights * (found.first == dropped), parts, len(places))
    donor = jnp.where(~swaps & (turn > 1) & (draws[4] < 0.4), received.argmax(), donor)

    isolates = (found.outliers > 0) & (turn < 2)
    seeds = isolates | (turn % 4 == 1)
    least, most = 2 * min(features.shape[1], 8) + 4, (weights > 0).sum() / used.sum()
    worst = jnp.where(
        isolates, jnp.maximum(found.outliers, least), least * (most / least) ** draws[2]
    )
    pool = jnp.where(seeds, found.ranks < worst, parts == donor) & (weights > 0)

    # The pool is cut across its principal axis or a random one, or into a core and a halo.
    shares = pool * weights / (pool * weights).sum()
    centred, axis = features - shares @ features, draws[6:] - 0.5
    for _ in range(_POWER_STEPS):
        turned = (shares * (centred @ axis)) @ centred
        axis = jnp.where(turn % 4 == 2, axis, turned / jnp.linalg.norm(turned))
    radii = centred**2 @ (draws[6:] / jnp.maximum(shares @ centred**2, epsilon()))
    radii = jnp.where(turn % 16 == 7, -found.ranks, radii)  # the halo is then what fits worse
    concentric = turn % 4 == jnp.where(ordered, 2, 3)
    taken = jnp.where(concentric, radii > shares @ radii, centred @ axis > 0)
    taken |= seeds & jnp.where(isolates, turn == 0, draws[3] < 0.5)
    swapped = places.at[dropped].set(donor).at[donor].set(dropped)[found.first]
    return jnp.where(swaps, swapped, jnp.where(pool & taken, dropped, parts))


def _features(rows: Rows) -> Array:
    """The standardised cells of each row; for groups of several widths, their means."""

    def of_bucket(bucket: Rows) -> Array:
        cells = [leaf.astype(real()) for leaf in jax.tree.leaves(bucket.data)]
        cells = [jnp.nanmean(a, 1) if rows.others and a.ndim > 1 else a for a in cells]
        return jnp.concatenate([a.reshape(len(a), -1) for a in cells], 1)

    table = filled(_joined(rows, of_bucket))
    centred = table - table.mean(0)
    return centred / jnp.where(centred.std(0) > 0, centred.std(0), 1)


def _segments(rows: Rows, count: int) -> Array:
    """Each sequence cut into equal parts, which starts a left-to-right chain (Rabiner, 1989)."""
    places, sequence = jnp.arange(rows.size), jnp.cumsum(rows.steps.first) - 1
    lengths = jax.ops.segment_sum(1 * (rows.weights > 0), sequence, rows.size)[sequence]
    time = places - jax.lax.cummax(jnp.where(rows.steps.first, places, 0))
    return jnp.minimum(count * time // jnp.maximum(lengths, 1), count - 1)


def _joined(rows: Rows, read: Any) -> Array:
    return jnp.concatenate([read(bucket) for bucket in rows.buckets])
