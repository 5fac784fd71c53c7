"""Importance sampling around a mode, on randomised quasi-Monte Carlo points (Owen, 2013).

Each row has its own random digital shift of one Sobol' sequence, so that the errors of the rows
cancel rather than add. The shift is a hash of the row's cells: a row always gets the same points,
and the estimate is a smooth function of the parameters.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfinv
from numpyro import distributions as dist

from genem._core.linalg import cholesky, diagonal_of
from genem._core.runtime import epsilon, real
from genem._inference.hermite import Integrand, Peak, log_terms

DEFAULT_POINTS = 512
_BITS = 22  # of a coordinate, which float32 holds exactly
_INFLATION = 0.3  # of the proposal's spread, over the root of the dimension, to cover longer tails


class Estimate(NamedTuple):
    log_total: Array
    normal: dist.MultivariateNormal  # with the mean and the covariance of the integrand
    error: Array  # the standard error of `log_total`, from a second shift


def estimate(integrand: Integrand, peak: Peak, count: int, row: Any) -> Estimate:
    """The points move with the mode and the curvature, also in the derivatives."""
    size = len(peak.mode)
    step = peak.axes @ (peak.axes.T @ jax.grad(integrand)(peak.mode))
    mode = peak.mode + jnp.where(peak.found, step - jax.lax.stop_gradient(step), 0)
    curvature = jnp.where(peak.found, -jax.hessian(integrand)(mode), jnp.eye(size))
    axes = (1 + _INFLATION / size**0.5) * cholesky(curvature).inverse.T

    def sample(draw: int) -> tuple[Array, Array]:
        shifted = _sobol(size, count) ^ (_hashes(row, size, draw) >> (32 - _BITS))
        centred = (shifted.astype(np.float32) + 0.5) / 2 ** (_BITS - 1) - 1
        standard = 2**0.5 * erfinv(centred).astype(real())  # which is faster in float32
        log_volumes = ((standard**2 + float(np.log(2 * np.pi))) / 2).sum(1) - float(np.log(count))
        log_volumes += jnp.log(diagonal_of(axes)).sum()
        nodes = mode + standard @ axes.T
        return nodes, log_terms(integrand, nodes, log_volumes, peak)

    nodes, terms = sample(0)
    total = jax.nn.logsumexp(terms)
    error = abs(total - jax.nn.logsumexp(sample(1)[1])) / 2**0.5
    nodes, shares = jax.lax.stop_gradient((nodes, jnp.nan_to_num(jax.nn.softmax(terms))))
    centred = nodes - (mean := shares @ nodes)
    covariance = (centred.T * shares) @ centred + epsilon() ** 0.5 * peak.axes @ peak.axes.T
    normal = dist.MultivariateNormal(
        mean, scale_tril=cholesky(covariance).factor, validate_args=False
    )
    return Estimate(total, normal, jax.lax.stop_gradient(jnp.where(peak.found, error, 1)))


@cache
def _sobol(size: int, count: int) -> np.ndarray:
    from scipy.stats import qmc  # which is slow to import

    return (qmc.Sobol(size, seed=0, bits=_BITS).random(count) * 2**_BITS).astype(np.uint32)


def _hashes(row: Any, size: int, draw: int) -> Array:
    """`size` numbers of 32 bits that look random, and are the same for equal rows."""
    cells = jnp.concatenate([jnp.ravel(leaf).astype(np.float32) for leaf in jax.tree.leaves(row)])
    bits = jax.lax.bitcast_convert_type(jnp.nan_to_num(cells, nan=-0.123) + 0, np.uint32)
    rng = np.random.default_rng(draw)
    places, outputs = (rng.integers(2**32, size=n, dtype=np.uint32) for n in (len(bits), size))
    return _mixed(_mixed(bits ^ places).sum(dtype=np.uint32) ^ outputs)


def _mixed(bits: Array) -> Array:
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):  # MurmurHash3's constants
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits
