"""What keeps estimated covariances positive definite."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from genem.extend import cholesky, epsilon
from genem.models._structures import diagonal


class Floored(NamedTuple):
    covariances: Array
    redundant: Array  # (d,): no component varies in this column, given the earlier ones
    collapsed: Array  # (K,): this component alone is singular


def floored(covariances: Array, weights: Array, means: Array, rounding: Array) -> Floored:
    """Lift what is singular to within rounding, and change nothing else.

    `rounding` (K, d) is the error of the variances. No floor is a fixed share of the data's
    variance, as narrow components far apart would fall below it.
    """
    dense, variances = covariances.ndim == 3, diagonal(covariances)
    centre = weights @ means
    total = weights @ (variances + (means - centre) ** 2)
    rounding = rounding + (2 * epsilon() * means) ** 2 + epsilon() ** 2 * total

    pooled = jnp.tensordot(weights, covariances, 1)
    redundant = weights @ variances <= weights @ rounding
    if dense:
        lifted = _correlation(pooled, redundant) + _singular() * np.eye(len(pooled), dtype=bool)
        redundant |= jnp.diagonal(cholesky(lifted).factor) ** 2 < 32 * _singular()
    # One ridge for all components and all updates, so that such a column favours none of them.
    size = jnp.where(total > 4 * weights @ rounding, total, jnp.maximum(centre**2, 1))
    ridge = jnp.where(redundant, epsilon() ** 0.4 * size, 0)

    pointlike = (variances <= rounding) & ~redundant
    added = ridge + jnp.where(pointlike, 2 * rounding - variances, 0)
    collapsed = pointlike.any(1)
    if not dense:
        return Floored(covariances + added, redundant, collapsed)
    identity = np.eye(len(pooled), dtype=bool)
    covariances = jnp.where(_crossing(pointlike) & ~identity, 0, covariances)
    covariances += added[..., None] * identity
    lowered = _correlation(covariances, pointlike) - _singular() * identity
    flat = ~cholesky(lowered).positive_definite
    covariances *= 1 + epsilon() ** 0.5 * flat[:, None, None] * identity
    return Floored(covariances, redundant, collapsed | flat)


def _singular() -> float:
    """An eigenvalue of a correlation matrix that rounding alone could produce."""
    return 16 * epsilon()


def _crossing(columns: Array) -> Array:
    return columns[..., :, None] | columns[..., None, :]


def _correlation(covariance: Array, ignored: Array) -> Array:
    sd = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    correlation = covariance / sd[..., :, None] / sd[..., None, :]
    return jnp.where(_crossing(ignored), jnp.eye(sd.shape[-1]), correlation)
