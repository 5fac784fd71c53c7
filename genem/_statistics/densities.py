"""NumPyro's log-densities, made exact at the edges.

NumPyro moves a probability of 0 to 1e-308, and its derivatives at a rate of 0 are NaN. EM needs an
impossible value to be impossible, and a certain one to have a derivative.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, digamma, gammaln
from numpyro import distributions as dist
from numpyro.distributions import constraints
from scipy import special

from genem._core.linalg import inverted
from genem._core.protocols import innermost
from genem._core.runtime import any_in_batch

CATEGORICAL = (dist.CategoricalProbs, dist.CategoricalLogits)
_TABULATED = 1024


class TransitionCounts(dist.Distribution):
    """Expected counts of the transitions of a Markov chain, out of each state."""

    arg_constraints: ClassVar = {"probs": constraints.simplex}
    support = constraints.real_vector

    def __init__(self, probs: Array) -> None:
        self.probs = probs
        super().__init__(probs.shape[:-1], probs.shape[-1:], validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return (value * jnp.where(value == 0, 0, log_or(self.probs))).sum(-1)


def log_density(distribution: Any, value: Array) -> Array:
    """For each draw; minus infinity outside the support."""
    density = _EXACT.get(type(distribution), _plain)(distribution, value)
    support = distribution.support
    if constraints.is_dependent(support) or innermost(support) is constraints.real:
        return density
    return jnp.where(in_support(support, value), density, -jnp.inf)


def in_support(support: Any, value: Array) -> Array:
    """For each draw. NumPyro tests for a whole number with a remainder, which is very slow."""
    value = value * 1
    if support is constraints.boolean or not support.is_discrete or support.event_dim:
        return support(value)
    if not hasattr(support, "lower_bound"):
        return support(value)
    inside = (value >= support.lower_bound) & (value <= getattr(support, "upper_bound", np.inf))
    return inside & (jnp.floor(value) == value)


def covariance(normal: dist.MultivariateNormal) -> Array:
    """From the matrix that was given, without NumPyro's own factorisation."""
    name, matrix = spread(normal)
    if name == "precision_matrix":
        return inverted(matrix)
    return matrix if name == "covariance_matrix" else matrix @ matrix.mT


def spread(normal: dist.MultivariateNormal) -> tuple[str, Array]:
    """The argument that was given for the covariance. NumPyro stores it before the mean."""
    forms = "covariance_matrix", "precision_matrix", "scale_tril"
    return next((name, jnp.asarray(v, float)) for name, v in vars(normal).items() if name in forms)


def picked(table: Array, value: Array) -> Array:
    """The entries of the last axis that `value` names, broadcast over the others."""
    table = jnp.asarray(table)
    shape = jnp.broadcast_shapes(table.shape[:-1], value.shape)
    index = jnp.broadcast_to(value.astype(int), shape)[..., None]
    table = table.reshape((1,) * (index.ndim - table.ndim) + table.shape)
    return jnp.take_along_axis(table, index, -1, mode="clip")[..., 0]


def _plain(distribution: Any, value: Array) -> Array:
    coded = isinstance(distribution, CATEGORICAL)
    return distribution.log_prob(value.astype(int) if coded else value * 1)


def _certain(edge: Array, holds: Array, otherwise: Array) -> Array:
    return jnp.where(edge, jnp.where(holds, 0, -jnp.inf), otherwise)


def _poisson(poisson: dist.Poisson, value: Array) -> Array:
    edge = poisson.rate == 0
    inner = dist.Poisson(jnp.where(edge, 1, poisson.rate), validate_args=False)
    return _certain(edge, value == 0, inner.log_prob(value))


def _binomial(binomial: Any, value: Array) -> Array:
    probs, trials = binomial.probs, getattr(binomial, "total_count", None)
    edge = (probs == 0) | (probs == 1)
    inside = jnp.where(edge, 0.5, probs)
    if trials is None:
        density, trials = jnp.where(value == 1, jnp.log(inside), jnp.log1p(-inside)), 1
    else:
        density = dist.Binomial(trials, inside, validate_args=False).log_prob(value)
    return _certain(edge, value == probs * trials, density)


def _categorical(categorical: dist.CategoricalProbs, value: Array) -> Array:
    return picked(log_or(categorical.probs), value)


def log_or(probs: Array, floor: float = -jnp.inf) -> Array:
    """`floor` at 0, where the derivative is then 0."""
    return jnp.where(probs == 0, floor, jnp.log(jnp.where(probs == 0, 1, probs)))


@jax.custom_jvp
def log_factorial(counts: Array) -> Array:
    """Small whole numbers are looked up, which is ten times faster than the gamma function."""
    table = special.gammaln(np.arange(1, _TABULATED + 1)).astype(counts.dtype)
    return jax.lax.cond(
        any_in_batch(((counts < 0) | (counts >= _TABULATED) | (jnp.floor(counts) != counts)).any()),
        lambda: gammaln(counts + 1),
        lambda: jnp.asarray(table).at[counts.astype(jnp.int32)].get(mode="promise_in_bounds"),
    )


log_factorial.defjvps(lambda tangent, _, counts: tangent * digamma(counts + 1))


def _multinomial(multinomial: dist.MultinomialProbs, value: Array) -> Array:
    edge = multinomial.probs == 0
    probs = jnp.where(edge, 1, multinomial.probs)
    inner = dist.MultinomialProbs(probs, multinomial.total_count, validate_args=False)
    return jnp.where((edge & (value > 0)).any(-1), -jnp.inf, inner.log_prob(value))


def log_beta(a: Array, b: Array) -> Array:
    """JAX's is off by up to 1e-6 at moderate arguments, and the plain formula at huge ones."""
    return jnp.where(a + b < 1e5, gammaln(a) + gammaln(b) - gammaln(a + b), betaln(a, b))


def _negative_binomial(mixed: dist.GammaPoisson, value: Array) -> Array:
    shape, rate = mixed.concentration * 1.0, mixed.rate
    ways = -log_beta(shape, value + 1.0) - jnp.log(shape + value)
    return ways - shape * jnp.log1p(1 / rate) - value * jnp.log1p(rate)


_EXACT: dict[type, Any] = {
    dist.GammaPoisson: _negative_binomial,
    dist.NegativeBinomial2: _negative_binomial,
    dist.NegativeBinomialProbs: _negative_binomial,
    dist.Poisson: _poisson,
    dist.BernoulliProbs: _binomial,
    dist.BinomialProbs: _binomial,
    dist.CategoricalProbs: _categorical,
    dist.MultinomialProbs: _multinomial,
}
