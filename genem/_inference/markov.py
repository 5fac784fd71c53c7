"""The E-step for rows that are the steps of a hidden Markov chain (Baum and others, 1970).

The forward and backward passes tell each row all that the other rows know of its state. With those
messages, a row is completed as an independent one would be.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import PairPosterior, Params
from genem._core.runtime import entry
from genem._core.sums import map_over, sum_over
from genem._data.rows import Rows, block_limit, block_size, map_rows, sum_parts
from genem._inference.chain import NEVER, Chain, coupling_bound, pair_posterior, safe_log
from genem._inference.finite import allowed_by
from genem._inference.kinds import (
    Choose,
    Completion,
    GivenPoints,
    Partition,
    Totals,
    posterior_of,
)
from genem._inference.smoothing import in_best_form, in_blocks

_ENOUGH_LANES = 64  # for each time to be summed by itself, which spares a transpose


class ChainMessages(NamedTuple):
    """In logarithms, for step t."""

    forward: Array  # (K + 1,): p(zₜ₋₁ or the start | x₁..ₜ₋₁)
    ahead: Array  # (K,): p(xₜ₊₁.. | zₜ)
    backward: Array  # (K,): p(xₜ.. | zₜ)
    log_likelihood: Array  # p(xₜ | x₁..ₜ₋₁)


class ForwardBackward(GivenPoints):
    """The model's `posterior` is that of one step given its state, without the chain's terms."""

    def with_messages(self, params: Params, rows: Rows) -> Rows:
        chain = self.chain(params, rows)
        forward, _, totals = chain.filtered()
        ahead = chain.ahead()
        backward = jnp.maximum(chain.emissions, NEVER) + ahead
        messages = ChainMessages(*rows.steps.to_rows((forward, ahead, backward, totals)))
        return rows._replace(steps=None, messages=messages)

    def complete(self, params: Params, row: Rows, tilt: Any = None) -> Completion:
        forward, ahead, backward, log_likelihood = row.messages
        transitions = self.log_transitions(params, row.data)
        tilt = jax.nn.logsumexp(forward[:, None] + transitions, 0) + ahead
        done = super().complete(params, row, tilt)
        pairs = pair_posterior(forward, transitions, backward)
        return done._replace(log_likelihood=log_likelihood, transitions=pairs)

    def through_kernel(
        self, params: Params, rows: Rows, choose: Choose, numbers_per_row: int
    ) -> tuple[Totals, Any]:
        def in_form(form: Any, e_step: Any) -> Any:
            size = block_limit(numbers_per_row)
            return sum_parts(
                lambda part: _through_kernel(e_step, form, part, size), rows, shared=True
            )

        def run(form: Any) -> tuple[Any, Array]:
            (totals, counts), statistics = choose(partial(in_form, form))
            return (totals, statistics), counts

        transitions = self.log_transitions(params, entry(rows.data, 0))
        (totals, statistics), counts = in_best_form(run, transitions, rows.steps.source.size)
        return totals, PairPosterior(statistics, counts)

    def log_transitions(self, params: Params, x: Any) -> Array:
        """(K + 1, K): the transitions into this step, and then the initial probabilities."""
        assert self.model.transitions is not None
        return safe_log(self.model.transitions(params, x))

    def emissions(self, params: Params, rows: Rows) -> Array:
        """(n, K): the log-density of each row in each state that its label allows."""
        count = self._count(params, rows)

        def emission(row: Rows) -> Array:
            allowed = jnp.reshape(allowed_by(row.labels, self.states), (-1, 1))
            terms = jnp.where(allowed, self._log_terms(params, row.data), -jnp.inf)
            terms = terms.reshape(count, -1)
            if terms.size == count:
                return terms[:, 0]
            return jax.nn.logsumexp(jnp.maximum(terms, NEVER), 1)

        return map_rows(emission, rows, block_size(rows, len(self.states) * rows.width))

    def chain(self, params: Params, rows: Rows) -> Chain:
        on_rows = self.emissions(params, rows), rows.data
        (emissions, covariates), first = rows.steps.to_grid(on_rows)
        transitions = partial(self.log_transitions, params)
        try:  # the same for every row?
            shared = jax.vmap(transitions, out_axes=None)(rows.data)[..., None]
        except ValueError:
            return Chain(emissions, first, covariates, jax.vmap(transitions, -1, -1))
        return Chain(emissions, first, None, lambda _: shared)

    def drawn_path(self, params: Params, rows: Rows, key: Array) -> Array:
        return rows.steps.to_rows(self.chain(params, rows).drawn_path(key))

    def bound_of_transitions(self, params: Params, rows: Rows, q: Array) -> Array:
        """The chain's part of the lower bound, for the best `q` over paths with these margins."""
        count = self._count(params, rows)
        now = q.reshape(len(q), count, -1).sum(-1)
        earlier = jnp.pad(jnp.roll(now, 1, 0), ((0, 0), (0, 1)))
        before = jnp.where(rows.steps.first[:, None], jnp.arange(count + 1) == count, earlier)
        terms = jax.lax.map(
            lambda row: coupling_bound(row[1], row[2], self.log_transitions(params, row[0])),
            (rows.data, before, now),
            batch_size=block_size(rows, count**2),
        )
        return rows.weights @ jnp.where(rows.weights == 0, 0, terms)

    def _log_terms(self, params: Params, x: Any) -> Array:
        return posterior_of(self.model, params, x).log_terms

    def _count(self, params: Params, rows: Rows) -> int:
        return jax.eval_shape(partial(self.log_transitions, params), entry(rows.data, 0)).shape[1]


@dataclass(frozen=True)
class PartitionedChain(ForwardBackward):
    """For a start: the labels alone decide."""

    observations: Any

    def with_messages(self, params: Params, rows: Rows) -> Rows:
        """All transitions are alike, so a step learns from the one before it and no other."""
        now = jax.nn.log_softmax(jnp.maximum(self.emissions(params, rows), NEVER))
        earlier = jnp.pad(jnp.roll(now, 1, 0), ((0, 0), (0, 1)), constant_values=NEVER)
        start = jnp.full(earlier.shape[1], NEVER).at[-1].set(0)
        forward = jnp.where(rows.steps.first[:, None], start, earlier)
        messages = ChainMessages(forward, jnp.zeros_like(now), now, jnp.zeros(rows.size))
        return rows._replace(steps=None, messages=messages)

    def complete(self, params: Params, row: Rows, tilt: Any = None) -> Completion:
        done = super().complete(params, row)
        pairs = done.transitions + 1e-3 / self.observations  # EM could never leave a count of 0
        if self.is_finite:
            done = Partition(self.model, self.states, True).complete(params, row)
        return done._replace(transitions=pairs)

    def log_transitions(self, params: Params, x: Any) -> Array:
        return jnp.zeros(jax.eval_shape(super().log_transitions, params, x).shape)

    def _log_terms(self, params: Params, x: Any) -> Array:
        return jnp.zeros_like(super()._log_terms(params, x))


def _through_kernel(e_step: Any, form: Any, rows: Rows, size: int) -> tuple[Any, Any]:
    """The totals with the counts of transitions, and the kernel's statistics.

    One pass asks it for the emissions, and after the recursions a second one for the statistics.
    """
    steps, states = rows.steps, np.arange(form.transitions.shape[1])
    blocks, cut = in_blocks(steps.source.reshape(steps.grid), len(states), size)
    first = steps.first[jnp.maximum(blocks, 0)]
    weights = jnp.where(blocks < 0, 0, rows.weights[blocks])

    def rows_at(source: Array) -> Rows:
        return entry(rows._replace(steps=None), jnp.maximum(source, 0)).as_block()

    def evidence(one: tuple[Array, Array]) -> Any:
        source, first = one
        block = rows_at(source.ravel())
        found, _ = e_step(block.data, lambda log_joint: (log_joint, log_joint))
        found = jnp.where(allowed_by(block.labels, states), found, -jnp.inf)
        return form.evidence(found.reshape(-1, *source.shape).swapaxes(0, 1), first)

    @jax.vmap
    def statistics_at(source: Array, shares: Array) -> Any:
        block = rows_at(source)
        return e_step(block.data, lambda _: (block.weights, shares))[1]

    def statistics(one: tuple[Any, ...]) -> tuple[Array, Any]:
        source, (counts, shares) = one[0], form.expected(*one[1:])
        if source.shape[1] < _ENOUGH_LANES:
            source, shares = source.reshape(1, -1), shares.swapaxes(0, 1)
            shares = shares.reshape(1, -1, source.size)
        return counts, jax.tree.map(lambda each: each.sum(0), statistics_at(source, shares))

    seen = map_over(evidence, (blocks, first))
    found = form.messages(*jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), (seen, first)), cut)
    scores, messages = jax.tree.map(lambda a: a.reshape(len(blocks), -1, *a.shape[1:]), found)
    counts, summed = sum_over(statistics, (blocks, messages, first, weights))
    return (Totals.of(weights, scores), counts), summed
