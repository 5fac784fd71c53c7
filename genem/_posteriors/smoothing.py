"""A chain's posterior, summed for an M-step, when all steps share their moves.

Probabilities are several times faster than their logarithms. They lose nothing as long as no move
is so rare that a state could underflow and yet matter later; otherwise `Chain` does the work.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from genem._posteriors.chain import NEVER, Chain, move_posterior

_LEAST_STEPS = 4096  # fewer save less than the faster form costs to compile
_FEW_LANES = 8
_MOST_STATES_TO_CUT = 16


class Smoothed(NamedTuple):
    log_likelihood: Array  # (time, lanes): of a step, given the earlier ones
    states: Array  # (time, K, lanes): p(state | the whole sequence), weighted
    moves: Array  # (K + 1, K): the weighted count of each move


def smoothed(emissions: Array, first: Array, weights: Array, moves: Array) -> Smoothed:
    """The arguments are as for `Chain`, with `weights` (time, lanes) and `moves` (K + 1, K)."""

    def in_logarithms() -> Smoothed:
        return _in_logarithms(Chain(emissions, first, None, lambda _: moves[..., None]), weights)

    if first.size < _LEAST_STEPS:
        return in_logarithms()
    started = emissions + jnp.where(first[:, None], moves[-1, :, None], 0)
    top = jax.lax.stop_gradient(started.max(1))
    safe = (moves[:-1] > math.log(jnp.finfo(moves.dtype).tiny) / 4).all() & (top > NEVER / 2).all()

    def scaled() -> Smoothed:
        found = _scaled(jnp.exp(started - top[:, None]), first, weights, jnp.exp(moves[:-1]))
        return found._replace(log_likelihood=found.log_likelihood + top)

    return jax.lax.cond(safe, scaled, in_logarithms)


def _in_logarithms(chain: Chain, weights: Array) -> Smoothed:
    before, _, log_likelihood = chain.filtered()

    def add(counts: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        pairs = move_posterior(step[0], chain.moves(None), step[1]) * step[2]
        return counts + pairs.sum(-1), pairs.sum(0)

    steps = before, jnp.maximum(chain.emissions, NEVER) + chain.ahead(), weights
    counts, states = jax.lax.scan(jax.checkpoint(add), 0 * chain.moves(None)[..., 0], steps)
    return Smoothed(log_likelihood, states, counts)


def _scaled(odds: Array, first: Array, weights: Array, transitions: Array) -> Smoothed:
    """`odds` are proportional to p(x | state), and at a first step to p(x, state)."""
    (time, count, lanes), start, end = odds.shape, jnp.ones_like(odds[0]), None
    if cut := lanes < _FEW_LANES and count <= _MOST_STATES_TO_CUT:
        odds, first, weights = _cut(odds, 1), _cut(first, True), _cut(weights, 0)
        start, end = _at_the_cuts(odds, first, transitions)

    def advance(belief: Array, step: tuple[Array, Array]) -> tuple[Array, Any]:
        joint = _predicted(belief, step[1], transitions) * step[0]
        total = joint.sum(0)
        return joint / total, (belief, total)

    def retreat(states: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        earlier, first = step
        gain = states / _predicted(earlier, first, transitions)
        return earlier * jnp.where(first, 1, _times(transitions, gain)), (states, gain)

    last, (earlier, totals) = jax.lax.scan(advance, start, (odds, first))
    last = last if end is None else end
    states, gains = jax.lax.scan(retreat, last, (earlier, first), reverse=True)[1]
    states, gains = states * weights[:, None], gains * jnp.where(first, 0, weights)[:, None]
    counts = transitions * jnp.einsum("til,tjl->ij", earlier, gains)
    initial = jnp.where(first[:, None], states, 0).sum((0, 2))
    if cut:
        totals, states = _joined(totals, time, lanes), _joined(states, time, lanes)
    return Smoothed(jnp.log(totals), states, jnp.concatenate([counts, initial[None]]))


def _at_the_cuts(odds: Array, first: Array, transitions: Array) -> tuple[Array, Array]:
    """For lanes that continue each other: the belief before each, and the posterior at its end.

    A lane acts as one step would, through the product of its steps' matrices.
    """

    def multiply(product: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        product = jax.vmap(_predicted, (0, None, None))(product, step[1], transitions) * step[0]
        return product / product.sum((0, 1)), None

    def advance(belief: Array, product: Array) -> tuple[Array, Array]:
        joint = belief @ product
        return joint / joint.sum(), belief

    def retreat(states: Array, lane: tuple[Array, Array]) -> tuple[Array, Array]:
        pairs = lane[0][:, None] * lane[1]
        return pairs / jnp.where(pairs.any(0), pairs.sum(0), 1) @ states, states

    identities = jnp.eye(len(transitions))[..., None] * jnp.ones(first.shape[1])
    products = jnp.moveaxis(jax.lax.scan(multiply, identities, (odds, first))[0], -1, 0)
    last, starts = jax.lax.scan(advance, jnp.ones(len(transitions)), products)
    return starts.T, jax.lax.scan(retreat, last, (starts, products), reverse=True)[1].T


def _predicted(belief: Array, first: Array, transitions: Array) -> Array:
    return jnp.where(first, 1, _times(transitions.T, belief))


def _times(matrix: Array, columns: Array) -> Array:
    return matrix @ columns


def _cut(grid: Array, filling: float) -> Array:
    """The lanes end to end, in many short ones."""
    steps = jnp.moveaxis(grid, -1, 0).reshape(-1, *grid.shape[1:-1])
    time = math.isqrt(len(steps))
    padding = jnp.full((-len(steps) % time, *steps.shape[1:]), filling, grid.dtype)
    return jnp.moveaxis(
        jnp.concatenate([steps, padding]).reshape(-1, time, *steps.shape[1:]), 0, -1
    )


def _joined(grid: Array, time: int, lanes: int) -> Array:
    steps = jnp.moveaxis(grid, -1, 0).reshape(-1, *grid.shape[1:-1])[: time * lanes]
    return jnp.moveaxis(steps.reshape(lanes, time, *steps.shape[1:]), 0, -1)
