"""A chain's posterior, summed for an M-step, when all steps share their transitions.

Scaled probabilities (Rabiner, 1989) are several times faster than logarithms. They lose nothing
unless a transition is so rare that a state could underflow and yet matter later. So rarer ones are
raised to a floor, and if the posterior makes any use of that, logarithms do the work again.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.runtime import any_in_batch, by_precision
from genem._inference.chain import NEVER, Chain, pair_posterior

T = TypeVar("T")
Messages = tuple[Array, Array]
"""Forward, p(zₜ₋₁ | x₁..ₜ₋₁), and backward, p(xₜ.. | zₜ), each up to a factor."""

_LEAST_STEPS = 512  # fewer save less than the faster form costs to compile
_FEW_LANES = 8
_MOST_STATES_TO_CUT = 16
_MOST_UNROLLED = 8  # states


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


def in_best_form(
    run: Callable[[Any], tuple[T, Array]], transitions: Array, steps: int
) -> tuple[T, Array]:
    """`run(form)` in the fastest form that loses nothing. Its second result counts transitions."""
    if steps < _LEAST_STEPS:
        return run(Logarithms(transitions))
    floor = math.log(jnp.finfo(transitions.dtype).tiny) / 4
    raised = jnp.concatenate([jnp.maximum(transitions[:-1], floor), transitions[-1:]])
    rest, counts = run(Scaled(raised))
    genuine = counts * jnp.exp(jnp.where(transitions < raised, transitions - raised, 0))
    spurious = any_in_batch((counts - genuine).sum() > by_precision(1e-14, 1e-4))
    return jax.lax.cond(spurious, lambda: run(Logarithms(transitions)), lambda: (rest, genuine))


class Logarithms(NamedTuple):
    """A form of the recursions. Its arrays are (time, ..., lanes), as in `Chain`."""

    transitions: Array  # (K + 1, K)

    def evidence(self, emissions: Array, first: Array) -> Array:
        """Of one block."""
        return emissions

    def messages(self, emissions: Array, first: Array, cut: bool) -> tuple[Array, Messages]:
        """log p(step | the past), and the messages to each step."""

        def joined(grid: Array) -> Array:
            return jnp.moveaxis(grid, -1, 0).reshape(-1, *grid.shape[1:-1], 1) if cut else grid

        def apart(grid: Array) -> Array:
            shape = first.shape[::-1] + grid.shape[1:-1]
            return jnp.moveaxis(grid.reshape(shape), 0, -1) if cut else grid

        chain = Chain(joined(emissions), joined(first), None, lambda _: self.transitions[..., None])
        before, _, log_likelihood = chain.filtered()
        after = jnp.maximum(chain.emissions, NEVER) + chain.ahead()
        return apart(log_likelihood), (apart(before), apart(after))

    def expected(self, messages: Messages, first: Array, weights: Array) -> tuple[Array, Array]:
        """Of one block: the weighted count of each transition, and each step's weighted states."""

        def add(counts: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            pairs = pair_posterior(step[0], self.transitions[..., None], step[1]) * step[2]
            return counts + pairs.sum(-1), pairs.sum(0)

        return jax.lax.scan(jax.checkpoint(add), 0 * self.transitions, (*messages, weights))


class Scaled(NamedTuple):
    """The same in probabilities."""

    transitions: Array

    def evidence(self, emissions: Array, first: Array) -> tuple[Array, Array]:
        """Odds proportional to p(x | state), or at a first step p(x, state); and their log-unit."""
        started = emissions + jnp.where(first[:, None], self.transitions[-1, :, None], 0)
        started = jnp.maximum(started, NEVER)
        top = jax.lax.stop_gradient(started.max(1))
        return jnp.exp(started - top[:, None]), jnp.where(top < NEVER / 2, -jnp.inf, top)

    def messages(self, evidence: Any, first: Array, cut: bool) -> tuple[Array, Messages]:
        """Each loop does as little as it can, since a longer body is scheduled far more slowly."""
        (odds, unit), matrix = evidence, jnp.exp(self.transitions[:-1])

        def advance(joint: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            return _moved(matrix.T, joint, step[1]) * step[0] * (1 / _added(joint)), joint

        def retreat(ahead: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            after = ahead * step[0] * step[2]
            return _moved(matrix, after, step[1]), after

        start, end = _at_the_cuts(odds, first, matrix) if cut else (jnp.ones_like(odds[0]),) * 2
        last, before = jax.lax.scan(advance, start, (odds, first))
        totals = jnp.concatenate([_added(before.swapaxes(0, 1))[1:], _added(last)[None]])
        after = jax.lax.scan(retreat, end, (odds, first, 1 / totals), reverse=True)[1]
        return jnp.log(totals) + unit, (before, after)

    def expected(self, messages: Messages, first: Array, weights: Array) -> tuple[Array, Array]:
        (before, after), matrix = messages, jnp.exp(self.transitions[:-1])
        after *= (weights / _added(before.swapaxes(0, 1)))[:, None]
        states = jax.vmap(_moved, (None, 0, 0))(matrix.T, before, first) * after
        pairs = (before @ jnp.where(first[:, None], 0, after).mT).sum(0)
        initial = jnp.where(first[:, None], states, 0).sum(0).sum(1)
        return jnp.concatenate([matrix * pairs, initial[None]]), states


def _at_the_cuts(odds: Array, first: Array, matrix: Array) -> tuple[Array, Array]:
    """For lanes that continue each other: what the earlier ones tell each, and the later ones.

    A lane acts as one step would, through the product of its steps' matrices.
    """

    def multiply(product: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        moved = jax.vmap(_moved, (None, 0, None))(matrix.T, product, step[1])
        return moved * step[0] / _added(_added(product)), None

    def advance(belief: Array, product: Array) -> tuple[Array, Array]:
        joint = belief @ product
        return joint / joint.sum(), belief

    def retreat(ahead: Array, lane: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier = lane[1] @ ahead
        return earlier / (lane[0] @ earlier), ahead

    identities = jnp.eye(len(matrix))[..., None] * jnp.ones(first.shape[1])
    products = jnp.moveaxis(jax.lax.scan(multiply, identities, (odds, first))[0], -1, 0)
    starts = jax.lax.scan(advance, identities[0, :, 0], products)[1]
    ends = jax.lax.scan(retreat, jnp.ones(len(matrix)), (starts, products), reverse=True)[1]
    return starts.T, ends.T


def _moved(matrix: Array, columns: Array, first: Array) -> Array:
    """Their product, where at a first step the matrix is all ones."""
    if len(matrix) > _MOST_UNROLLED:
        return jnp.where(first, columns.sum(0), matrix @ columns)
    product = _added(matrix[:, j, None] * column for j, column in enumerate(columns))
    return jnp.where(first, _added(columns), product)


def _added(terms: Any) -> Array:
    """Term by term, which fuses with the arithmetic around it as a reduction does not."""
    if isinstance(terms, Array) and len(terms) > _MOST_UNROLLED:
        return terms.sum(0)
    return reduce(operator.add, terms)
