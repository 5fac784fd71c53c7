"""One EM update: a pure function of the problem and the parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.compiled import compiled
from genem._core.errors import InputError
from genem._core.protocols import Params, has, is_hard, log_prior, takes
from genem._core.runtime import real, select
from genem._engine.expectation import Expectation, e_step
from genem._engine.problem import Problem
from genem._parameters.coordinates import feasible, with_fixed
from genem._parameters.read import refuse_unknown
from genem._statistics.gradient import gradient_step


class Objective(NamedTuple):
    """How good some parameters are."""

    log_likelihood: Array
    log_prior: Array
    magnitude: Array  # of the terms; times epsilon, the rounding error

    @property
    def objective(self) -> Array:
        return self.log_likelihood + self.log_prior


class Update(NamedTuple):
    height: Objective  # of the parameters given; NaN outside the constraints
    successor: Params
    posterior_faults: dict[str, Array]


@compiled()
def update(problem: Problem, params: Params) -> Update:
    model = problem.model
    expectation = e_step(model, params, problem.rows)
    successor = m_step(problem, params, expectation)
    totals, prior = expectation.totals, log_prior(model, params).astype(real())
    # A log-density near 0 is a difference of terms near 1. A hard model's score has no such scale.
    magnitude = totals.magnitude + abs(prior) + (0 if is_hard(model) else problem.rows.total)
    log_likelihood = jnp.where(feasible(model, params), totals.log_likelihood, jnp.nan)
    faults = totals.posterior_faults(problem.rows.total)
    return Update(Objective(log_likelihood, prior, magnitude), successor, faults)


def m_step(problem: Problem, params: Params, expectation: Expectation) -> Params:
    """The closed form where there is one, then gradients for whatever it cannot have settled."""
    model, q = problem.model, mean_q(problem, expectation)
    closed = checked_closed_form(expectation.closed_form(problem.fixed), params)
    proposal = with_fixed(model, params | closed, problem.fixed)
    unsettled = params.keys() - closed.keys()
    constrained = problem.fixed or (
        has(model, "log_prior") and not getattr(model, "conjugate", False)
    )
    if closed and constrained and not takes(model.m_step, fixed=problem.fixed):
        # The closed form may know nothing of either, so it is only where the gradients begin.
        both = jax.tree.map(lambda *pair: jnp.stack(pair), params, proposal)
        before, after = jax.lax.map(q, both)
        proposal = select(jnp.isfinite(after) & ~(after < before), proposal, params)
        unsettled = set(params)
    if not unsettled:
        return proposal
    return gradient_step(q, problem.coordinates(proposal, unsettled), problem.optimizer.restore())


def mean_q(problem: Problem, expectation: Expectation) -> Callable[[Params], Array]:
    """What the M-step maximises, per observation."""
    model = problem.model
    return lambda params: (expectation.q(params) + log_prior(model, params)) / problem.rows.total


def mean_objective(problem: Problem, params: Params) -> Array:
    """What EM maximises, per observation."""
    totals = e_step(problem.model, params, problem.rows).totals
    return (totals.log_likelihood + log_prior(problem.model, params)) / problem.rows.total


def checked_closed_form(closed: Any, params: Params) -> Params:
    if not isinstance(closed, Mapping):
        raise InputError(f"m_step must return a dict of parameters, not a {type(closed).__name__}.")
    refuse_unknown(closed, params or closed, "m_step")
    closed = {name: jnp.asarray(value).astype(real()) for name, value in closed.items()}
    for name in closed.keys() & params.keys():
        if closed[name].shape != params[name].shape:
            raise InputError(
                f"m_step returns {name!r} with shape {closed[name].shape}, but it has shape "
                f"{params[name].shape}."
            )
    return closed
