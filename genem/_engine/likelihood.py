"""The log-likelihood, and EM's lower bound on it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from genem._core.compiled import compiled
from genem._core.protocols import Params
from genem._data.rows import block_size, sum_blocks
from genem._engine.expectation import e_step
from genem._engine.problem import Problem
from genem._inference.finite import allowed_by
from genem._inference.kinds import log_joint_at, posterior_of
from genem._inference.markov import ForwardBackward
from genem._inference.points import log_density, points_of
from genem._inference.weighted import Weighted


@compiled()
def log_likelihood(problem: Problem, params: Params) -> tuple[Array, dict[str, Array]]:
    """The total, and what is wrong with the posterior if the total rests on it."""
    expectation = e_step(problem, params)
    totals = expectation.totals
    if expectation.inference.is_finite:
        return totals.log_likelihood, {}
    return totals.log_likelihood, totals.posterior_faults(problem.rows.total)


@compiled()
def elbo(problem: Problem, params: Params, q: list[Array]) -> Array:
    """The sum over rows of E_q[log p(x, z) - log q(z)].

    `q` holds each row's probabilities, or the arrays of its distribution.
    """
    model, rows = problem.model, problem.rows
    inference = problem.inference(params)
    states = inference.states

    def of_row(x: Any, label: Array | None, own: list[Array]) -> Array:
        if states is None:
            distribution = jax.tree.unflatten(
                jax.tree.structure(posterior_of(model, params, x)), own
            )
            values, mass, _ = points_of(distribution)
            terms = log_joint_at(model, params, x, values) - log_density(distribution, values)
            return mass @ jnp.where(mass == 0, 0, terms)
        (mass,) = own
        if isinstance(posterior := posterior_of(model, params, x), Weighted):
            log_joint = jax.nn.logsumexp(posterior.log_terms, 1)  # of the state alone
        else:
            log_joint = log_joint_at(model, params, x, states)
        log_joint = jnp.where(allowed_by(label, states), log_joint, -jnp.inf)
        return mass @ jnp.where(mass == 0, 0, log_joint) - xlogy(mass, mass).sum()

    def of_block(block: Any) -> Array:
        terms = jax.vmap(of_row, -1)(block.data[0], block.labels, block.data[1])
        return block.weights @ jnp.where(block.weights == 0, 0, terms)

    size = block_size(rows, 64 * rows.width)
    total = sum_blocks(of_block, rows._replace(data=(rows.data, q), steps=None), size)
    if isinstance(inference, ForwardBackward):
        total += inference.bound_of_transitions(params, rows, q[0])
    return total
