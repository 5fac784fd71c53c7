"""Covariance matrices of latents, kept from coming so near to singular that rounding takes over.

Plain EM approaches so slowly that it needs no limit. Extrapolation and Newton's method get there,
and then climb the rounding error of the log-likelihood.
"""

import jax.numpy as jnp
from jax import Array

from genem._core.linalg import cholesky, diagonal_of
from genem._core.protocols import Params
from genem._core.runtime import by_precision
from genem._parameters.charts import Chart, PositiveDefinite
from genem._parameters.coordinates import Coordinates, chart_of


class _Limited(PositiveDefinite):
    def move(self, u: Array) -> Array:
        rows, columns = self._lower[1:]
        least = jnp.where(rows == columns, -_room(self.value)[..., rows], -jnp.inf)
        return super().move(jnp.where(u < least, least, u))


class WellConditioned(Coordinates):
    """The same coordinates, but no step brings a matrix too near to singular."""

    def _chart(self, model: object, name: str, fixed: Params) -> Chart:
        chart = super()._chart(model, name, fixed)
        is_plain = type(chart) is PositiveDefinite
        return _Limited(chart.constraint, chart.value, chart.held) if is_plain else chart


def well_conditioned(model: object, trial: Params, inner: Params) -> Params:
    """`trial`, with the matrices of `inner` in the place of any that are too near to singular."""
    return trial | {
        name: jnp.where((_room(value) == 0).any(-1)[..., None, None], inner[name], value)
        for name, value in trial.items()
        if type(chart_of(model, name, value, {})) is PositiveDefinite
    }


def _room(matrices: Array) -> Array:
    """How far the logarithm of each conditional sd may fall, as a share of the marginal sd."""
    shares = diagonal_of(cholesky(matrices).factor) / jnp.sqrt(diagonal_of(matrices))
    return jnp.maximum(jnp.log(shares / by_precision(3e-5, 3e-3)), 0)
