"""The observed information at a point, against the information of the complete data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.compiled import NOT_REPEATED, compiled
from genem._core.errors import InputError
from genem._core.linalg import eigh
from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon
from genem._engine.expectation import e_step
from genem._engine.first_order import FirstOrder, first_order, just_inside
from genem._engine.m_step import mean_q
from genem._engine.problem import Problem
from genem._engine.step import mean_objective
from genem._statistics.derivatives import (
    Derivatives,
    derivatives_by_oakes,
    derivatives_of,
    rescaled,
)

_MOST_COORDINATES = 4096


class Curvature(NamedTuple):
    """All per observation, and along the free coordinates that no bound blocks.

    Where it is `doubtful`, flatness.py puts the diagonal of the observed information in the place
    of the complete information.
    """

    of_q: Derivatives  # of Q, with the gradient of the marginal objective
    conditions: FirstOrder
    fractions: Array  # the shares of the complete information that are observed
    directions: Array  # a column for each fraction, of unit complete information
    tolerance: Array  # a fraction within this of 0 is 0
    unidentified: Array  # columns along which Q itself is flat, in steps of `of_q.scale`; or 0
    posterior_faults: dict[str, Array]
    rate: Array  # of EM's convergence
    hessian: Any  # of the marginal objective, if a latent is continuous
    doubtful: Array  # whether a variance near 0 may be why some direction is flat

    @property
    def covariance(self) -> Array:
        """The inverse of the observed information, without its flat directions."""
        firm = abs(self.fractions) > self.tolerance
        return self.directions * jnp.where(firm, 1 / self.fractions, 0) @ self.directions.T


@compiled(calls=NOT_REPEATED)
def curvature_at(problem: Problem, params: Params) -> Curvature:
    """It takes a few passes over the data for each coordinate, a block at a time."""
    coordinates = problem.coordinates(params)
    if len(coordinates.origin) > _MOST_COORDINATES:
        raise InputError(
            f"The Hessian of {len(coordinates.origin)} parameters is past the limit of "
            f"{_MOST_COORDINATES}. Result.converged tests the gradient at any size."
        )
    observations, expectation = problem.rows.total, e_step(problem, just_inside(coordinates))
    model = problem.model
    if model.steps_are_derived and model.block_kernel and expectation.inference.is_finite:
        marginal = derivatives_by_oakes(
            lambda at: mean_q(problem, e_step(problem, at)), coordinates
        )
    else:
        marginal = derivatives_of(partial(mean_objective, problem), coordinates, whole=True)
    of_q = marginal
    if expectation.inference.has_q:
        of_q = derivatives_of(mean_q(problem, expectation), coordinates, whole=True)
        of_q = of_q._replace(gradient=marginal.gradient)
    listed = expectation.inference.is_finite
    conditions = first_order(
        of_q, coordinates, observations, None if listed else marginal.curvature
    )

    scale = jnp.where(coordinates.free & ~conditions.blocked, of_q.scale, 0)
    sizes, axes = eigh(rescaled(of_q.hessian, scale))
    void = ~(abs(sizes) > 100 * epsilon())  # where the ratios would be noise
    whiten = axes * jnp.where(void, 0, jax.lax.rsqrt(abs(sizes)))
    observed = whiten.T @ rescaled(marginal.hessian, scale) @ whiten
    fractions, turn = eigh(observed + jnp.diag(void * 1.0))
    # Beside a curved ridge, the curvature along it is as far from 0 as the gradient is.
    tolerance = by_precision(1e-7, 1e-3) + 10 * abs(of_q.gradient * scale).max()
    is_flat = (abs(fractions) <= tolerance).any() | void.any()
    is_hidden = (marginal.curvature < 100 * tolerance * of_q.curvature).any()
    return Curvature(
        of_q,
        conditions,
        fractions,
        directions=scale[:, None] * (whiten @ turn),
        tolerance=tolerance,
        unidentified=scale[:, None] * jnp.where(void, axes, 0),
        posterior_faults={} if listed else expectation.totals.posterior_faults(observations),
        rate=jnp.clip(1 - fractions[0], 0, 1),
        hessian=None if listed or model.is_discrete else marginal.hessian,
        doubtful=is_flat & is_hidden & (conditions.excess <= 1).all(),
    )
