"""Rows that are steps of a Markov chain.

Two passes along the chain tell each row all that the other rows know of its state. With that
context in the place of its label, a row is completed as an independent one would be.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import PairPosterior, Params
from genem._core.runtime import entry
from genem._data.rows import Rows, block_size, map_rows, sum_over
from genem._engine.completion import ChainMessages, listed_states, log_transitions, posterior_of
from genem._engine.problem import PerRow, Problem
from genem._inference.chain import NEVER, Chain, coupling_bound
from genem._inference.finite import allowed_by
from genem._inference.smoothing import in_blocks

_ENOUGH_LANES = 64  # for each time to be summed by itself, which spares a transpose


def in_context(model: Any, params: Params, rows: Rows, partition: bool = False) -> Rows:
    """The rows, with a `ChainMessages` for each label if they are steps."""
    if rows.steps is None:
        return rows
    chain = _chain(model, params, rows, partition)
    before, _, totals = chain.filtered()
    ahead = chain.ahead()
    found = rows.steps.to_rows((before, ahead, jnp.maximum(chain.emissions, NEVER) + ahead, totals))
    return Rows(rows.data, rows.weights, ChainMessages(rows.labels, *found))


def through_kernel(
    e_step: Any, form: Any, rows: Rows, size: int
) -> tuple[PairPosterior, Rows, Array]:
    """A kernel's statistics with the counts of moves; and the steps' weights and scores.

    One pass asks it for the emissions, and after the recursions a second one for the statistics.
    """
    steps, states = rows.steps, np.arange(form.moves.shape[1])
    blocks, cut = in_blocks(steps.source.reshape(steps.grid), len(states), size)
    first = steps.first[jnp.maximum(blocks, 0)]
    weights = jnp.where(blocks < 0, 0, rows.weights[blocks])

    def rows_at(source: Array) -> Rows:
        return entry(Rows(*rows[:3]), jnp.maximum(source, 0)).as_block()

    def evidence(one: tuple[Array, Array]) -> Any:
        source, first = one
        block = rows_at(source.ravel())
        found, _ = e_step(block.data, lambda log_joint: (log_joint, log_joint))
        found = jnp.where(allowed_by(block.labels, states), found, -jnp.inf)
        return form.evidence(found.reshape(-1, *source.shape).swapaxes(0, 1), first)

    @jax.vmap
    def sums_at(source: Array, shares: Array) -> Any:
        block = rows_at(source)
        return e_step(block.data, lambda _: (block.weights, shares))[1]

    def statistics(one: tuple[Any, ...]) -> PairPosterior:
        source, (moves, shares) = one[0], form.expected(*one[1:])
        if source.shape[1] < _ENOUGH_LANES:
            source, shares = (
                source.reshape(1, -1),
                shares.swapaxes(0, 1).reshape(1, -1, source.size),
            )
        return PairPosterior(jax.tree.map(lambda each: each.sum(0), sums_at(source, shares)), moves)

    seen = jax.lax.map(jax.checkpoint(evidence, prevent_cse=False), (blocks, first))
    found = form.messages(*jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), (seen, first)), cut)
    scores, messages = jax.tree.map(lambda a: a.reshape(len(blocks), -1, *a.shape[1:]), found)
    return sum_over(statistics, (blocks, messages, first, weights)), Rows((), weights, None), scores


@PerRow
def filtered(problem: Problem, params: Params) -> tuple[Array, Array]:
    """p(state | steps so far); and the scores."""
    _, after, totals = _chain(problem.model, params, problem.rows).filtered()
    return problem.rows.steps.to_rows((jnp.exp(after), totals))


@PerRow
def best_path(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The most probable sequence of states; and the scores."""
    chain = _chain(problem.model, params, problem.rows)
    return problem.rows.steps.to_rows((chain.best_path(), chain.filtered()[2]))


def drawn_path(model: Any, params: Params, rows: Rows, key: Array) -> Array:
    return rows.steps.to_rows(_chain(model, params, rows).drawn_path(key))


def bound_of_transitions(model: Any, params: Params, rows: Rows, q: Array) -> Array:
    """The chain's part of the lower bound, for the best `q` over paths with these margins."""
    count = _state_count(model, params, rows)
    now = q.reshape(len(q), count, -1).sum(-1)
    earlier = jnp.pad(jnp.roll(now, 1, 0), ((0, 0), (0, 1)))
    before = jnp.where(rows.steps.first[:, None], jnp.arange(count + 1) == count, earlier)
    terms = jax.lax.map(
        lambda row: coupling_bound(row[1], row[2], log_transitions(model, params, row[0])),
        (rows.data, before, now),
        batch_size=block_size(rows, count**2),
    )
    return rows.weights @ jnp.where(rows.weights == 0, 0, terms)


def _state_count(model: Any, params: Params, rows: Rows) -> int:
    return jax.eval_shape(partial(log_transitions, model, params), entry(rows.data, 0)).shape[1]


def _chain(model: Any, params: Params, rows: Rows, partition: bool = False) -> Chain:
    """With `partition`, the labels alone decide."""
    states: Any = listed_states(model, params, rows)
    count = _state_count(model, params, rows)

    def emission(x: Any, label: Array | None) -> Array:
        terms = posterior_of(model, params, x).log_terms
        allowed = jnp.reshape(allowed_by(label, states), (-1, 1))
        terms = jnp.where(allowed, jnp.zeros_like(terms) if partition else terms, -jnp.inf)
        terms = terms.reshape(count, -1)
        return (
            terms[:, 0] if terms.size == count else jax.nn.logsumexp(jnp.maximum(terms, NEVER), 1)
        )

    emissions = map_rows(emission, rows, block_size(rows, len(states) * rows.width))
    (emissions, covariates), first = rows.steps.to_grid((emissions, rows.data))
    moves = partial(log_transitions, model, params)
    try:  # the same for every row?
        shared = jax.vmap(moves, out_axes=None)(rows.data)[..., None]
    except ValueError:
        shared = None
    if partition:
        shared = jnp.zeros((count + 1, count, 1))
    if shared is None:
        return Chain(emissions, first, covariates, jax.vmap(moves, -1, -1))
    return Chain(emissions, first, None, lambda _: shared)
