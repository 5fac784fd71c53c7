"""Special functions whose values and derivatives hold at extreme arguments."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, digamma, gammaln
from scipy import special

from genem._core.runtime import any_in_batch

_TABULATED = 1024
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def log_or(probs: Array, floor: float = -jnp.inf) -> Array:
    """`floor` at 0, where the derivative is then 0."""
    return jnp.where(probs == 0, floor, jnp.log(jnp.where(probs == 0, 1, probs)))


def log_sigmoids(logits: Array) -> tuple[Array, Array]:
    """log p and log(1 - p). They and all their derivatives share one exponential."""
    above, below = jnp.where(logits > 0, logits, 0), jnp.where(logits > 0, 0, logits)
    rest = jnp.log1p(jnp.exp(below - above))
    return below - rest, -above - rest


def times(count: Array, logarithm: Array) -> Array:
    """Their product, with 0 log 0 = 0."""
    return count * jnp.where(count == 0, 0, logarithm)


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


def log_binomial(trials: Array, successes: Array) -> Array:
    """The binomial coefficient."""
    return log_factorial(trials) - log_factorial(successes) - log_factorial(trials - successes)


def log_beta(a: Array, b: Array) -> Array:
    """JAX's is off by up to 1e-6 at moderate arguments, and the plain formula at huge ones."""
    return jnp.where(a + b < 1e5, gammaln(a) + gammaln(b) - gammaln(a + b), betaln(a, b))


def log1p_ratio(u: Array) -> Array:
    """log(1 + u) / u, for u ≥ 0. Near 0 it is the series of 2 artanh(u / (2 + u))."""
    near = u < 0.25
    small, large = jnp.where(near, u, 0), jnp.where(near, 1, u)
    series = _polynomial([1 / k for k in range(1, 17, 2)], (small / (2 + small)) ** 2)
    return jnp.where(near, series / (1 + small / 2), jnp.log1p(large) / large)


@jax.jit  # to be traced once
def log_rising_excess(a: Array, n: Array) -> Array:
    """log[Γ(a + n) / (Γ(a) aⁿ)], which tends to 0 as `a` grows.

    For large `a` the two gamma functions cancel in Stirling's series, and not in rounding.
    """
    a = jnp.asarray(a, float)
    small, large = jnp.where(a < 10, a, 1), jnp.where(a < 10, 10, a)
    u = n / large
    leading = n * (log1p_ratio(u) - 1) + (n - 0.5) * jnp.log1p(u)
    return jnp.where(
        a < 10,
        gammaln(small + n) - gammaln(small) - n * jnp.log(small),
        leading + _stirling_error(large + n) - _stirling_error(large),
    )


def _stirling_error(x: Array) -> Array:
    inverse = 1 / x
    return inverse * _polynomial(_STIRLING, inverse**2)


def _polynomial(coefficients: tuple[float, ...] | list[float], x: Array) -> Array:
    """From the constant term up."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
