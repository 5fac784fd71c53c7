"""One EM update: a pure function of the problem and the parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from genem._core.compiled import compiled
from genem._core.protocols import Params
from genem._core.runtime import real
from genem._engine.expectation import e_step
from genem._engine.m_step import Effort, m_step
from genem._engine.problem import Problem
from genem._parameters.coordinates import feasible


class Objective(NamedTuple):
    """How good some parameters are."""

    log_likelihood: Array
    log_prior: Array
    magnitude: Array  # of the terms; times epsilon, the rounding error

    @property
    def value(self) -> Array:
        return self.log_likelihood + self.log_prior


class Update(NamedTuple):
    objective: Objective  # of the parameters given; NaN outside the constraints
    successor: Params
    posterior_faults: dict[str, Array]
    effort: Any  # that the M-step took, if one was asked for


@compiled(calls=100)
def update(problem: Problem, params: Params, effort: Effort | None = None) -> Update:
    """Without an `effort`, the M-step is a full maximisation."""
    model = problem.model
    expectation = e_step(problem, params)
    successor, effort = m_step(problem, expectation, effort)
    totals, prior = expectation.totals, model.total_log_prior(params).astype(real())
    # A log-density near 0 is a difference of terms near 1. A hard model's score has no such scale.
    magnitude = totals.magnitude + abs(prior) + (0 if model.hard else problem.rows.total)
    log_likelihood = jnp.where(feasible(model, params), totals.log_likelihood, jnp.nan)
    faults = totals.posterior_faults(problem.rows.total)
    return Update(Objective(log_likelihood, prior, magnitude), successor, faults, effort)


def mean_objective(problem: Problem, params: Params) -> Array:
    """What EM maximises, per observation."""
    total = e_step(problem, params).totals.log_likelihood
    return (total + problem.model.total_log_prior(params)) / problem.rows.total
