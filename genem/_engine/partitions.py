"""Partitions of the rows that differ from the one at an optimum, as starts for a better one.

Most drop a state, and give its label to half of another state's rows, or to the rows that fit worst
(Ueda, Nakano, Ghahramani and Hinton, 2000). The others only shift the borders between the states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.runtime import epsilon, real
from genem._data.rows import Rows
from genem._statistics.seeding import filled, standardised

_SPLIT, _CONCENTRIC, _SEED, _SWAP, _PERTURB = range(5)
_CYCLES = (  # the kinds of move in turn: for exchangeable states, and for others
    (_SPLIT, _SEED, _SPLIT, _CONCENTRIC, _PERTURB, _SPLIT, _PERTURB, _SPLIT, _SEED, _PERTURB),
    (_SPLIT, _SEED, _CONCENTRIC, _SWAP, _PERTURB, _SWAP, _CONCENTRIC, _SWAP, _SPLIT, _SWAP),
)
_SEGMENTS_TURN = 2
_POWER_STEPS = 4


class Assignment(NamedTuple):
    """The rows at an optimum. States are counted from 0."""

    first: Array  # (n,): a state drawn from each row's posterior
    second: Array  # (n,): one drawn from the other states; -1 if none is possible
    leads: Array  # (n,): of the first over the second, in log-odds
    ranks: Array  # (n,): by log-likelihood, from the row that fits worst
    sizes: Array  # (K,): the expected number of observations in each state
    loss: Array  # (K,): of log-likelihood without the state; infinite if no row can be in it
    misfit: Array  # (K,): how much worse than average its rows fit, in total
    outliers: Array  # how many rows fit far worse than chance allows

    @property
    def used(self) -> Any:
        return self.loss < np.inf


def proposed(
    rows: Rows, found: Assignment, key: Array, turn: Array, ordered: Array
) -> tuple[Array, Array]:
    """A state for each row, and whether the row is to count, after `turn` moves that failed.

    The states are `ordered` if they are not exchangeable.
    """
    # A new array each time: a global one would keep the precision of the first trace to read it.
    cycle = jnp.asarray(np.array(_CYCLES))[1 * ordered]
    rounds, place = jnp.divmod(turn, len(cycle))
    alike = cycle == cycle[place]
    attempt = rounds * alike.sum() + alike.cumsum()[place] - 1  # of this kind of move
    weights, features = joined(rows, lambda rows: rows.weights), _features(rows)
    table = _Table(found, weights, features)
    parts, kept = jax.lax.cond(
        cycle[place] == _PERTURB,
        lambda: table.perturbed(key, attempt),
        lambda: (table.relabelled(key, cycle[place], attempt, turn), jnp.ones(len(weights), bool)),
    )
    if rows.steps is not None:
        segments = _segments(rows, len(found.loss))
        parts = jnp.where(ordered & (turn == _SEGMENTS_TURN), segments, parts)
    return parts, kept


class _Table(NamedTuple):
    found: Assignment
    weights: Array
    features: Array

    def relabelled(self, key: Array, kind: Array, attempt: Array, turn: Array) -> Array:
        """A state is dropped, and its label goes to other rows."""
        found, width, count = self.found, self.features.shape[1], self.found.used.sum()
        draws = jax.random.uniform(key, (4 + width,), real())
        isolates = (found.outliers > 0) & (turn < 2)
        seeds, swaps = isolates | (kind == _SEED), kind == _SWAP
        to_drop, pairs = self._candidates()
        possible = jnp.maximum(count * (count - 1), 1)
        place = jnp.where(swaps, (draws[0] * possible).astype(int), attempt % possible)
        dropped, donor = jnp.divmod(pairs[place], len(to_drop))
        dropped = jnp.where(seeds, to_drop[attempt % count], dropped)
        parts = jnp.where(found.first == dropped, found.second, found.first)

        least, most = 2 * min(width, 8) + 4, (self.weights > 0).sum() / count
        worst = jnp.where(
            isolates, jnp.maximum(found.outliers, least), least * (most / least) ** draws[1]
        )
        pool = jnp.where(seeds, found.ranks < worst, parts == donor) & (self.weights > 0)

        # The pool is cut across its principal axis or a random one, or into a core and a halo.
        shares = pool * self.weights / (pool * self.weights).sum()
        centred, axis = self.features - shares @ self.features, draws[4:] - 0.5
        for _ in range(_POWER_STEPS):
            turned = (shares * (centred @ axis)) @ centred
            axis = jnp.where((turn > 0) & (draws[2] < 0.5), axis, turned / jnp.linalg.norm(turned))
        radii = centred**2 @ (draws[4:] / jnp.maximum(shares @ centred**2, epsilon()))
        radii = jnp.where(attempt % 3 == 1, -found.ranks, radii)  # the halo is what fits worse
        taken = jnp.where(kind == _CONCENTRIC, radii > shares @ radii, centred @ axis > 0)
        taken |= seeds & jnp.where(isolates, turn == 0, draws[3] < 0.5)
        labels = jnp.arange(len(to_drop)).at[dropped].set(donor).at[donor].set(dropped)
        return jnp.where(swaps, labels[found.first], jnp.where(pool & taken, dropped, parts))

    def perturbed(self, key: Array, attempt: Array) -> tuple[Array, Array]:
        """For an optimum nearby: some rows go to their second state, or most are left out.

        Among many columns a row holds its own state in place, until the state is fitted without it.
        """
        found, features, way = self.found, self.features, attempt % 6
        draws = jax.random.uniform(key, (2 + len(features),), real())
        (amount, which), noise = draws[:2], draws[2:]
        state = (~found.used).argsort()[(which * found.used.sum()).astype(int)]
        own = (self.weights > 0) & (found.first == state)
        # One state sheds the rows that it holds least firmly, or those on the side of a random one.
        towards = features[jnp.where(own, noise, -1).argmax()] - own @ features / own.sum()
        order = jnp.where(own, jnp.where(way == 2, found.leads, -features @ towards), jnp.inf)
        shed = order.argsort().argsort() < (0.1 + amount / 2) * own.sum()
        goes = jnp.where(way == 0, noise < 0.1 + amount / 5, shed) & (found.second >= 0)
        left_out = (way % 2 == 1) & (noise > 0.06 * 3**amount)
        return jnp.where(goes & (way % 2 == 0), found.second, found.first), ~left_out

    def _candidates(self) -> tuple[Array, Array]:
        """The states to drop, and all pairs of one to drop and one to split, the likeliest first.

        A state is dropped sooner if it explains little, or if its rows fit badly. One is split
        sooner if its rows fit badly, or if it would take in most rows of the other.
        """
        found, count = self.found, len(self.found.loss)
        idle = found.loss.argsort().argsort()
        poor = jnp.where(found.used, -found.misfit, jnp.inf).argsort().argsort()
        to_drop = jnp.where(found.used, jnp.minimum(idle, 1.5 + 2 * poor), jnp.inf)
        passed = jnp.zeros((count, count)).at[found.first, found.second].add(self.weights)
        to_split = jnp.where(passed == passed.max(1, keepdims=True), jnp.minimum(poor, 0.6), poor)
        possible = found.used & ~jnp.eye(count, dtype=bool)
        pairs = jnp.where(possible, to_drop[:, None] + to_split, jnp.inf)
        return to_drop.argsort(), pairs.ravel().argsort()


def _features(rows: Rows) -> Array:
    """The standardised cells of each row; for groups of several widths, their means."""

    def of_bucket(bucket: Rows) -> Array:
        cells = [leaf.astype(real()) for leaf in jax.tree.leaves(bucket.data)]
        cells = [jnp.nanmean(a, 1) if rows.others and a.ndim > 1 else a for a in cells]
        return jnp.concatenate([a.reshape(len(a), -1) for a in cells], 1)

    return standardised(filled(joined(rows, of_bucket)))


def _segments(rows: Rows, count: int) -> Array:
    """Each sequence cut into equal parts, which starts a left-to-right chain (Rabiner, 1989)."""
    places, sequence = jnp.arange(rows.size), jnp.cumsum(rows.steps.first) - 1
    lengths = jax.ops.segment_sum(1 * (rows.weights > 0), sequence, rows.size)[sequence]
    time = places - jax.lax.cummax(jnp.where(rows.steps.first, places, 0))
    return jnp.minimum(count * time // jnp.maximum(lengths, 1), count - 1)


def joined(rows: Rows, read: Any) -> Array:
    return jnp.concatenate([read(bucket) for bucket in rows.buckets])
