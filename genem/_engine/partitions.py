"""Partitions of the rows that differ from the one at an optimum, as starts for a better one.

Most drop a state, and give its label to half of another state's rows, or to the rows that fit worst
(Ueda, Nakano, Ghahramani and Hinton, 2000). The others only shift the borders between the states.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.runtime import epsilon, namespace, real, traced
from genem._data.rows import Rows
from genem._statistics.seeding import filled, ranks, standardised

T = TypeVar("T")

_SPLIT, _CONCENTRIC, _SEED, _SWAP, _PERTURB = range(5)
_CYCLES = (  # the kinds of move in turn: for exchangeable states, and for others
    (_SPLIT, _SEED, _SPLIT, _CONCENTRIC, _PERTURB, _SPLIT, _PERTURB, _SPLIT, _SEED, _PERTURB),
    (_SPLIT, _SEED, _CONCENTRIC, _SWAP, _PERTURB, _SWAP, _CONCENTRIC, _SWAP, _SPLIT, _SWAP),
)
# A perturbation fits the states to only some of their rows, or passes rows from one to another.
_KEEP_FEW, _KEEP_NEAR, _KEEP_BEST, _PASS = range(4)
_WAYS = _KEEP_FEW, _KEEP_NEAR, _PASS, _KEEP_FEW, _KEEP_NEAR, _KEEP_BEST
_FEWEST_KEPT = 7  # rows of a state, on average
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
    pairs: Array  # (K, K): how many observations have each first and second state
    outliers: Array  # how many rows fit far worse than chance allows

    @property
    def used(self) -> Any:
        return self.loss < np.inf


class RowSummary(NamedTuple):
    """What the moves need to know of the rows."""

    weights: Array  # (n,)
    features: Array  # (n, d)
    segments: Array | None  # (n,): for the steps of a chain
    ordered: Array  # whether the states are not exchangeable

    @classmethod
    def of(cls, rows: Rows, count: int, ordered: Array) -> "RowSummary":
        segments = None if rows.steps is None else _segments(rows, count)
        return cls(joined(rows, lambda rows: rows.weights), _features(rows), segments, ordered)

    @property
    def draws_needed(self) -> int:
        return 4 + max(self.features.shape)


def proposed(rows: RowSummary, found: Assignment, draws: Array, turn: Any) -> tuple[Array, Array]:
    """A state for each row, and whether the row is to count, after `turn` moves that failed.

    The `draws` are uniform. Known values stay in NumPy, where only one kind of move is computed.
    """
    xp = namespace(rows, found, draws, turn)
    # A new array each time: a global one would keep the precision of the first trace to read it.
    cycle = xp.asarray(np.array(_CYCLES))[1 * rows.ordered]
    rounds, place = xp.divmod(turn, len(cycle))
    alike = cycle == cycle[place]
    attempt = rounds * alike.sum() + alike.cumsum()[place] - 1  # of this kind of move
    move = _Move(xp, found, rows.weights, rows.features, draws, attempt)
    with np.errstate(all="ignore"):
        parts, kept = _either(
            cycle[place] == _PERTURB,
            move.perturbed,
            lambda: (move.relabelled(cycle[place], turn), xp.ones(len(rows.weights), bool)),
        )
    if rows.segments is not None:
        parts = xp.where(rows.ordered & (turn == _SEGMENTS_TURN), rows.segments, parts)
    return parts, kept


def relabels(turn: Any) -> Any:
    """Whether the move after `turn` that failed is sure to give a state other rows altogether."""
    return namespace(turn).asarray((np.array(_CYCLES) != _PERTURB).all(0))[turn % len(_CYCLES[0])]


class _Move(NamedTuple):
    xp: Any
    found: Assignment
    weights: Array
    features: Array
    draws: Array
    attempt: Array

    def relabelled(self, kind: Array, turn: Array) -> Array:
        """A state is dropped, and its label goes to other rows."""
        xp, found, _, features, draws, attempt = self
        count, present = found.used.sum(), self.weights > 0
        isolates = (found.outliers > 0) & (turn < 2)
        seeds, swaps = isolates | (kind == _SEED), kind == _SWAP
        to_drop, pairs = self._candidates()
        possible = xp.maximum(count * (count - 1), 1)
        place = xp.where(swaps, (draws[0] * possible).astype(int), attempt % possible)
        dropped, donor = xp.divmod(pairs[place], len(to_drop))
        dropped = xp.where(seeds, to_drop[attempt % count], dropped)

        def swapped() -> Array:
            others = xp.where(found.first == donor, dropped, found.first)
            return xp.where(found.first == dropped, donor, others)

        def split() -> Array:
            parts = xp.where(found.first == dropped, found.second, found.first)
            least, most = 2 * min(features.shape[1], 8) + 4, present.sum() / count
            worst = xp.where(
                isolates, xp.maximum(found.outliers, least), least * (most / least) ** draws[1]
            )
            pool = xp.where(seeds, found.ranks < worst, parts == donor) & present
            whole = seeds & xp.where(isolates, turn == 0, draws[3] < 0.5)
            return xp.where(pool & (whole | self._half(pool, kind, turn)), dropped, parts)

        return _either(swaps, swapped, split)

    def perturbed(self) -> tuple[Array, Array]:
        """For an optimum nearby: some rows are left out, or go to their second state.

        With many columns a state fits its own rows so closely that EM alone never reassigns one.
        """
        xp, found, weights, features, draws, attempt = self
        (amount, which), noise, present = draws[:2], draws[2 : 2 + len(weights)], weights > 0
        way = xp.asarray(np.array(_WAYS))[attempt % len(_WAYS)]
        state = (found.used.cumsum() > which * found.used.sum()).argmax()
        own = present & (found.first == state)
        row = (own * noise).argmax()  # a random one of that state's rows

        def near_the_row() -> Array:
            distances = xp.where(own, ((features - features[row]) ** 2).sum(1), xp.inf)
            return ~own | (ranks(distances) < (0.3 + amount / 2) * own.sum())

        def few_or_best() -> Array:
            counts = found.sizes[found.first] * present.sum() / weights.sum()
            few = _FEWEST_KEPT * xp.maximum(counts / 40, 4) ** amount
            fits_well = found.ranks >= (0.05 + amount / 4) * present.sum()
            return xp.where(way == _KEEP_FEW, noise < xp.minimum(few / counts, 0.8), fits_well)

        def passed() -> tuple[Array, Array]:
            alike = own & (found.second == found.second[row]) & (found.second >= 0)
            unsure = ranks(xp.where(alike, found.leads, xp.inf)) < 0.15 * 3**amount * own.sum()
            return xp.where(alike & unsure, found.second, found.first), xp.ones_like(own)

        def thinned() -> tuple[Array, Array]:
            return found.first, _either(way == _KEEP_NEAR, near_the_row, few_or_best)

        return _either(way == _PASS, passed, thinned)

    def _half(self, pool: Array, kind: Array, turn: Array) -> Array:
        """Of the `pool`: one side of its principal axis or a random one, or its halo."""
        xp, found, weights, features, draws, attempt = self
        shares = pool * weights / (pool * weights).sum()
        centred, emphasis = features - shares @ features, draws[4 : 4 + features.shape[1]]

        def halo() -> Array:
            squares = centred**2
            radii = squares @ (emphasis / xp.maximum(shares @ squares, epsilon()))
            radii = xp.where(attempt % 3 == 1, -found.ranks, radii)  # it is what fits worse
            return radii > shares @ radii

        def principal_axis() -> Array:
            axis = emphasis - 0.5
            for _ in range(_POWER_STEPS):
                axis = (shares * (centred @ axis)) @ centred
                axis /= xp.linalg.norm(axis)
            return axis

        def side() -> Array:
            is_random = (turn > 0) & (draws[2] < 0.5)
            return centred @ _either(is_random, lambda: emphasis - 0.5, principal_axis) > 0

        return _either(kind == _CONCENTRIC, halo, side)

    def _candidates(self) -> tuple[Array, Array]:
        """The states to drop, and all pairs of one to drop and one to split, the likeliest first.

        A state is dropped sooner if it explains little, or if its rows fit badly. One is split
        sooner if its rows fit badly, or if it would take in most rows of the other.
        """
        xp, found = self.xp, self.found
        poor = ranks(xp.where(found.used, -found.misfit, xp.inf))
        to_drop = xp.where(found.used, xp.minimum(ranks(found.loss), 1.5 + 2 * poor), xp.inf)
        is_heir = found.pairs == found.pairs.max(1, keepdims=True)
        to_split = xp.where(is_heir, xp.minimum(poor, 0.6), poor)
        possible = found.used & ~xp.eye(len(poor), dtype=bool)
        places = xp.where(possible, to_drop[:, None] + to_split, xp.inf)
        return to_drop.argsort(stable=True), places.ravel().argsort(stable=True)


def _either(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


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
