"""Logarithms of tail probabilities, for truncated and censored distributions.

NumPyro takes differences of the distribution function, which round to 0 far in a tail. A truncated
density is then infinite, and a censored outlier costs no more than one eight deviations out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaincc, log_ndtr
from numpyro import distributions as dist

from genem._core.protocols import unwrapped
from genem._statistics.special import log_or

_SYMMETRIC = (dist.Cauchy, dist.Laplace, dist.SoftLaplace, dist.StudentT)


def log_tails(d: Any, x: Any) -> tuple[Array, Array]:
    """log P(X ≤ x) and log P(X > x)."""
    d, x = unwrapped(d), jnp.asarray(x, float)
    least = getattr(d.support, "lower_bound", -np.inf)
    below, beyond = (x <= least) & (not d.support.is_discrete), x == np.inf
    lower, upper = _inner_tails(d, jnp.where(below | beyond, d.support.feasible_like(x), x))
    return (
        jnp.select([below, beyond], [-jnp.inf, 0], lower),
        jnp.select([below, beyond], [0, -jnp.inf], upper),
    )


def log_between(d: Any, low: Any, high: Any) -> Array:
    """log P(low < X ≤ high), from the tail in which less cancels."""
    (under_low, over_low), (under_high, over_high) = log_tails(d, low), log_tails(d, high)
    from_below = under_high < over_low
    whole = jnp.where(from_below, under_high, over_low)
    return whole + log_complement(jnp.where(from_below, under_low, over_high) - whole)


def log_complement(log_p: Array) -> Array:
    """log(1 - p)."""
    return log_or(-jnp.expm1(log_p))


def _inner_tails(d: Any, x: Array) -> tuple[Array, Array]:
    family = type(d)
    if family is dist.LogNormal:
        return _inner_tails(dist.Normal(d.loc, d.scale, validate_args=False), jnp.log(x))
    if family in (dist.Normal, dist.Logistic):
        log_cdf: Any = log_ndtr if family is dist.Normal else jax.nn.log_sigmoid
        return log_cdf((x - d.loc) / d.scale), log_cdf((d.loc - x) / d.scale)
    if family in (dist.Exponential, dist.Weibull):
        hazard = d.rate * x if family is dist.Exponential else (x / d.scale) ** d.concentration
        return log_complement(-hazard), -hazard
    if isinstance(d, dist.Gamma):
        shape, scaled = d.concentration * 1.0, d.rate * x
        return log_or(gammainc(shape, scaled)), log_or(gammaincc(shape, scaled))
    return log_or(d.cdf(x)), log_or(d.cdf(2 * d.loc - x) if family in _SYMMETRIC else 1 - d.cdf(x))
