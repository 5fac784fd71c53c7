"""Derivatives of an optimum by the implicit function theorem, whatever the updates that found it.

The gradient g(u, φ) vanishes there for all inputs φ, so du = (-∂g/∂u)⁻¹ ∂g/∂φ dφ.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import not_differentiable
from genem._engine.curvature import curvature_at
from genem._engine.expectation import e_step
from genem._engine.flatness import confirmed
from genem._engine.problem import Problem
from genem._engine.step import mean_objective

Optimum = tuple[Params, Array, Array]  # with its log-likelihood and log-prior


@jax.custom_jvp
def with_implicit_jvp(problem: Problem, optimum: Optimum, converged: Array) -> Optimum:
    """`optimum` as it is, but moving with the problem. Unless `converged`, by NaN."""
    return optimum


@with_implicit_jvp.defjvp
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Optimum, Optimum]:
    problem, optimum, converged = not_differentiable(primals, "The derivative of genem.fit")
    params = optimum[0]
    coordinates = problem.coordinates(params)
    inverse = confirmed(problem, params, curvature_at(problem, params)).covariance

    def after_newton_step(problem: Problem) -> Optimum:
        chart = problem.coordinates(params)  # fixed values are inputs too
        gradient = jax.grad(lambda u: mean_objective(problem, chart(u)))(coordinates.beside)
        gradient = jnp.where(coordinates.free, gradient, 0)
        moved = chart(coordinates.beside + inverse @ (gradient - jax.lax.stop_gradient(gradient)))
        total = e_step(problem, moved).totals.log_likelihood
        return moved, total, problem.model.total_log_prior(moved).astype(total.dtype)

    changes = jax.jvp(after_newton_step, (problem,), tangents[:1])[1]
    return optimum, jax.tree.map(lambda change: change * jnp.where(converged, 1, jnp.nan), changes)
