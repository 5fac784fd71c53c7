"""The rules that have a formula: Gaussian and integer posteriors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions as dist

from genem._core.errors import InputError
from genem._core.protocols import unwrapped
from genem._core.runtime import real
from genem._inference.quadrature import quadrature
from genem._inference.weighted import Weighted

# A wide distribution of these kinds is a smooth bell, which every s-th integer sums exactly.
_BELLS = (dist.BinomialProbs, dist.BinomialLogits, dist.Poisson)
_BELL_POINTS, _OTHER_POINTS = 128, 2048


class Points(NamedTuple):
    """E[f(z)] is the sum of `mass * f(values)`."""

    values: Array
    mass: Array
    error: Array  # how far the mass was from 1 before it was normalised


def log_density(posterior: dist.Distribution, values: ArrayLike) -> Array:
    """log p(z | x) at each of `values`; for weighted points, at their own."""
    if isinstance(posterior, Weighted):
        return (jax.nn.log_softmax(posterior.log_terms, (0, 1)) - posterior.log_volumes).ravel()
    return jax.vmap(lambda z: posterior.log_prob(z).sum())(values)


def points_of(posterior: dist.Distribution) -> Points:
    """Points for a posterior whose support is too large, or not known early enough, to list."""
    if isinstance(posterior, Weighted):
        values = posterior.values.reshape(-1, *posterior.event_shape)
        return Points(values, posterior.mass.ravel(), posterior.error)
    base = unwrapped(posterior)
    if isinstance(base, dist.Delta):
        return Points(posterior.mean[None], jnp.ones(1), jnp.zeros(()))
    if isinstance(base, dist.Normal | dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return _sigma_points(base, posterior.shape())
    values, log_volumes = _lattice(posterior) if posterior.is_discrete else quadrature(posterior)
    log_mass = log_density(posterior, values) + log_volumes
    log_total = jax.nn.logsumexp(log_mass)
    return Points(values, jnp.exp(log_mass - log_total), abs(log_total))


def _sigma_points(gaussian: dist.Distribution, shape: tuple[int, ...]) -> Points:
    """The mean and 2d points around it: exact for polynomials up to degree 3."""
    d = int(np.prod(shape))
    # Oblique axes, so that a wrong correlation shows in the density at the points.
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0] * np.sqrt(d + 2)
    standard = np.concatenate([np.zeros((1, d)), axes, -axes]).reshape(-1, *shape).astype(real())
    if isinstance(gaussian, dist.Normal):
        offsets = gaussian.scale * standard
    else:
        offsets = (gaussian.scale_tril @ standard[..., None])[..., 0]
    mass = np.array([4] + [1] * 2 * d) / (2 * d + 4)
    return Points(gaussian.loc + offsets, jnp.asarray(mass), jnp.zeros(()))


def _lattice(posterior: dist.Distribution) -> tuple[Array, Array]:
    """Every integer that has any mass, or every s-th one where the distribution is wide."""
    if posterior.shape():
        raise InputError(
            f"posterior returns a {type(posterior).__name__} of shape {posterior.shape()}. Several "
            "discrete latents in a row need bounds that are Python integers."
        )
    support = posterior.support
    mean, sd = jax.lax.stop_gradient((posterior.mean, jnp.sqrt(posterior.variance)))
    count, sds = (_BELL_POINTS, 10) if isinstance(posterior, _BELLS) else (_OTHER_POINTS, 40)
    low = jnp.maximum(jnp.floor(mean - sds * sd - 20), support.lower_bound)
    high = jnp.minimum(jnp.ceil(mean + sds * sd + 20), getattr(support, "upper_bound", jnp.inf))
    stride = jnp.ceil((high - low + 1) / count)
    values = low + stride * jnp.arange(count)
    log_volumes = jnp.where(values <= high, jnp.log(stride), -jnp.inf)
    return jnp.minimum(values, high).astype(int), log_volumes
