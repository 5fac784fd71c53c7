"""A chain's posterior, summed for an M-step, when all steps share their moves.

Probabilities are several times faster than their logarithms. They lose nothing as long as no move
is so rare that a state could underflow and yet matter later; otherwise `Chain` does the work.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from genem._posteriors.chain import NEVER, Chain, move_posterior

T = TypeVar("T")

_LEAST_STEPS = 4096  # fewer save less than the faster form costs to compile
_FEW_LANES = 8
_MOST_STATES_TO_CUT = 16


class Smoothed(NamedTuple):
    log_likelihood: Array  # (time, lanes): of a step, given the earlier ones
    states: Array  # (time, K, lanes): p(state | the whole sequence), weighted
    moves: Array  # (K + 1, K): the weighted count of each move


def in_blocks(grid: Array, states: int, size: int) -> tuple[Array, bool]:
    """A grid of row numbers as (blocks, time, lanes), with about `size` in a block.

    Also whether its few long lanes were cut into many that continue each other.
    """
    time, lanes = grid.shape
    if cut := grid.size >= _LEAST_STEPS and lanes < _FEW_LANES and states <= _MOST_STATES_TO_CUT:
        lanes = math.isqrt(grid.size)
        time = -(-grid.size // lanes)
    blocks = -(-time // max(size // lanes, 1))
    time += -time % blocks
    numbers = jnp.pad(
        (grid.T if cut else grid).ravel(), (0, time * lanes - grid.size), constant_values=-1
    )
    return numbers.reshape(time, lanes, order="F" if cut else "C").reshape(blocks, -1, lanes), cut


def in_best_form(run: Callable[[Any], T], moves: Array, steps: int) -> T:
    """`run(form)`, for the fastest form of the recursions that loses nothing."""
    if steps < _LEAST_STEPS:
        return run(Logarithms(moves))
    safe = (moves[:-1] > math.log(jnp.finfo(moves.dtype).tiny) / 4).all()
    return jax.lax.cond(safe, lambda: run(Scaled(moves)), lambda: run(Logarithms(moves)))


class Logarithms(NamedTuple):
    """`evidence` is taken a block at a time. The arguments are as for `Chain`."""

    moves: Array  # (K + 1, K)

    def evidence(self, emissions: Array, first: Array) -> Array:
        return emissions

    def smoothed(self, emissions: Array, first: Array, weights: Array, cut: bool) -> Smoothed:
        def joined(grid: Array) -> Array:
            return jnp.moveaxis(grid, -1, 0).reshape(-1, *grid.shape[1:-1], 1) if cut else grid

        def apart(grid: Array) -> Array:
            shape = first.shape[::-1] + grid.shape[1:-1]
            return jnp.moveaxis(grid.reshape(shape), 0, -1) if cut else grid

        def add(counts: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            pairs = move_posterior(step[0], self.moves[..., None], step[1]) * step[2]
            return counts + pairs.sum(-1), pairs.sum(0)

        chain = Chain(joined(emissions), joined(first), None, lambda _: self.moves[..., None])
        before, _, log_likelihood = chain.filtered()
        steps = before, jnp.maximum(chain.emissions, NEVER) + chain.ahead(), joined(weights)
        counts, states = jax.lax.scan(jax.checkpoint(add), 0 * self.moves, steps)
        return Smoothed(apart(log_likelihood), apart(states), counts)


class Scaled(NamedTuple):
    moves: Array

    def evidence(self, emissions: Array, first: Array) -> tuple[Array, Array]:
        """The odds of the states, and the logarithm of their unit."""
        started = jnp.maximum(
            emissions + jnp.where(first[:, None], self.moves[-1, :, None], 0), NEVER
        )
        top = jax.lax.stop_gradient(started.max(1))
        return jnp.exp(started - top[:, None]), jnp.where(top < NEVER / 2, -jnp.inf, top)

    def smoothed(self, evidence: Any, first: Array, weights: Array, cut: bool) -> Smoothed:
        (odds, unit), transitions = evidence, jnp.exp(self.moves[:-1])
        ends = _at_the_cuts(odds, first, transitions) if cut else (jnp.ones_like(odds[0]),) * 2
        found = _scaled(odds, first, weights, transitions, *ends)
        return found._replace(log_likelihood=found.log_likelihood + unit)


def _scaled(
    odds: Array, first: Array, weights: Array, transitions: Array, start: Array, end: Array
) -> Smoothed:
    """`odds` are proportional to p(x | state), and at a first step to p(x, state).

    Each loop does as little as it can, since a longer body is scheduled far more slowly.
    """

    def advance(joint: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (_moved(transitions.T, joint, step[1]) * step[0] / _added(joint),) * 2

    def retreat(ahead: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        return _moved(transitions, ahead * step[0], step[1]) / step[2], ahead

    def count(carry: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[Any, None]:
        (pairs, earlier), (joint, odds, ahead, factor) = carry, step
        return (pairs + earlier[:, None] * (odds * ahead * factor), joint), None

    joints = jax.lax.scan(advance, start, (odds, first))[1]
    totals = _added(joints.swapaxes(0, 1))  # p(x | the past), in the units of `odds`
    aheads = jax.lax.scan(retreat, end, (odds, first, totals), reverse=True)[1]
    shares = weights / totals
    factors = jnp.where(first, 0, shares) / jnp.concatenate([_added(start)[None], totals[:-1]])
    nothing = jnp.zeros((len(end), *end.shape))
    pairs = jax.lax.scan(count, (nothing, start), (joints, odds, aheads, factors))[0][0]
    states = joints * aheads * shares[:, None]
    initial = jnp.where(first[:, None], states, 0).sum(0).sum(1)
    moves = jnp.concatenate([transitions * pairs.sum(-1), initial[None]])
    return Smoothed(jnp.log(totals), states, moves)


def _at_the_cuts(odds: Array, first: Array, transitions: Array) -> tuple[Array, Array]:
    """For lanes that continue each other: what the earlier ones tell each, and the later ones.

    A lane acts as one step would, through the product of its steps' matrices.
    """

    def multiply(product: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        moved = jax.vmap(_moved, (None, 0, None))(transitions.T, product, step[1])
        return moved * step[0] / _added(_added(product)), None

    def advance(belief: Array, product: Array) -> tuple[Array, Array]:
        joint = belief @ product
        return joint / joint.sum(), belief

    def retreat(ahead: Array, lane: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier = lane[1] @ ahead
        return earlier / (lane[0] @ earlier), ahead

    identities = jnp.eye(len(transitions))[..., None] * jnp.ones(first.shape[1])
    products = jnp.moveaxis(jax.lax.scan(multiply, identities, (odds, first))[0], -1, 0)
    starts = jax.lax.scan(advance, identities[0, :, 0], products)[1]
    ends = jax.lax.scan(retreat, jnp.ones(len(transitions)), (starts, products), reverse=True)[1]
    return starts.T, ends.T


def _moved(matrix: Array, columns: Array, first: Array) -> Array:
    """Their product, where at a first step the matrix is all ones."""
    product = _added(matrix[:, j, None] * column for j, column in enumerate(columns))
    return jnp.where(first, _added(columns), product)


def _added(terms: Any) -> Array:
    """Term by term, which fuses with the arithmetic around it as a reduction does not."""
    return reduce(operator.add, terms)
