"""NumPyro's log-densities, made exact at the edges and in the limits.

NumPyro moves a probability of 0 to 1e-308, and its derivatives at a rate of 0 are NaN. EM needs an
impossible value to be impossible, and a certain one to have a derivative. And EM is drawn to any
place where rounding makes a density too high, as in the difference of two huge gamma functions.
"""

import copy
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro import distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.discrete import ZeroInflatedLogits, ZeroInflatedProbs

from genem._core.linalg import cholesky, inverted
from genem._core.protocols import innermost, unwrapped
from genem._core.runtime import by_precision
from genem._statistics import tails
from genem._statistics.special import (
    log1p_ratio,
    log_binomial,
    log_factorial,
    log_or,
    log_rising_excess,
    log_sigmoids,
    times,
)

CATEGORICAL = (dist.CategoricalProbs, dist.CategoricalLogits)

_PARTS = ("base_dist", "_component_distribution", "_component_distributions")
_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
_FINITE_AT_ZERO = (
    *(dist.Exponential, dist.HalfNormal, dist.HalfCauchy),
    *(dist.Gompertz, dist.FoldedDistribution),
)
_TRUNCATED = (
    *(dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution),
    dist.TwoSidedTruncatedDistribution,
)
_HURDLES = (
    *(dist.HurdleProbs, dist.HurdleLogits, dist.HurdlePoisson),
    *(dist.HurdleGamma, dist.HurdleLogNormal),
)
_SHAPES = ("concentration", "concentration1", "concentration0", "df", "n")


class TransitionCounts(dist.Distribution):
    """Expected counts of the transitions of a Markov chain, out of each state."""

    arg_constraints: ClassVar = {"probs": constraints.simplex}
    support = constraints.real_vector

    def __init__(self, probs: Array) -> None:
        self.probs = probs
        super().__init__(probs.shape[:-1], probs.shape[-1:], validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return times(value, log_or(self.probs)).sum(-1)


def log_density(distribution: Any, value: Array) -> Array:
    """For each draw; minus infinity outside the support."""
    density = _EXACT.get(type(distribution), _plain)(distribution, value)
    support = support_of(distribution)
    unbounded = constraints.is_dependent(support) or innermost(support) is constraints.real
    if unbounded or isinstance(distribution, _WRAPPERS):  # which leave it to what they wrap
        return density
    return jnp.where(in_support(support, value), density, -jnp.inf)


def support_of(distribution: Any) -> Any:
    """NumPyro leaves the lower end out of some supports, though the density there is finite."""
    if isinstance(distribution, dist.Pareto):
        return constraints.greater_than_eq(distribution.scale)
    if isinstance(distribution, _HURDLES) and not distribution.support.is_discrete:
        return constraints.real  # its other part tests the rest
    if isinstance(distribution, dist.IntervalCensoredDistribution):
        return constraints.real_vector
    closed = isinstance(distribution, _FINITE_AT_ZERO)
    return constraints.nonnegative if closed else distribution.support


def is_masked(distribution: Any) -> bool:
    return isinstance(unwrapped(distribution), dist.MaskedDistribution)


def untrusted(distribution: Any) -> Iterator[tuple[str, Array]]:
    """Its shape arguments, and whether any is so large that the density is lost in rounding."""
    if type(distribution) not in _EXACT.keys() - {dist.BetaNegativeBinomial}:
        for name in _SHAPES:
            if name in vars(distribution):
                yield name, jnp.any(vars(distribution)[name] > by_precision(1e10, 1e5))
    if "base_dist" in vars(distribution):
        yield from untrusted(distribution.base_dist)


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
    """NumPyro's own formula, with `log_density` for the distributions that it is made of."""
    coded, whole = isinstance(distribution, CATEGORICAL), copy.copy(distribution)
    whole._validate_args = False
    for name in (name for name in _PARTS if name in vars(whole)):
        parts = vars(whole)[name]
        vars(whole)[name] = list(map(_exact, parts)) if isinstance(parts, list) else _exact(parts)
    return whole.log_prob(value.astype(int) if coded else value * 1)


def _exact(distribution: Any) -> Any:
    exact = copy.copy(distribution)
    exact.log_prob = lambda value, *_, **__: log_density(distribution, jnp.asarray(value))
    return exact


def _certain(edge: Array, holds: Array, otherwise: Array) -> Array:
    return jnp.where(edge, jnp.where(holds, 0, -jnp.inf), otherwise)


def _poisson(poisson: dist.Poisson, value: Array) -> Array:
    edge = poisson.rate == 0
    rate, count = jnp.where(edge, 1.0, poisson.rate), value * 1.0
    powers = jnp.where(value == 0, 0, count * jnp.log(rate) - gammaln(count + 1))
    return _certain(edge, value == 0, powers - rate)


def _binomial(binomial: Any, value: Array) -> Array:
    probs, trials = binomial.probs, getattr(binomial, "total_count", None)
    edge = (probs == 0) | (probs == 1)
    inside = jnp.where(edge, 0.5, probs)
    if trials is None:
        density, trials = jnp.where(value == 1, jnp.log(inside), jnp.log1p(-inside)), 1
    else:
        density = dist.Binomial(trials, inside, validate_args=False).log_prob(value)
    return _certain(edge, value == probs * trials, density)


def _binomial_logits(binomial: Any, value: Array) -> Array:
    logits, trials = jnp.asarray(binomial.logits, float), getattr(binomial, "total_count", None)
    if trials is None:
        return log_sigmoids(jnp.where(value == 1, logits, -logits))[0]
    counts = value * 1.0, trials - value * 1.0
    sides = map(times, counts, log_success_failure(binomial))
    return log_binomial(counts[0] + counts[1], counts[0]) + sum(sides)


def log_success_failure(d: Any) -> tuple[Array, Array]:
    """The logarithms of a probability and of its complement."""
    if "logits" in vars(d):
        return log_sigmoids(d.logits * 1.0)
    edge = d.probs == 1
    return log_or(d.probs), jnp.where(edge, -jnp.inf, jnp.log1p(-jnp.where(edge, 0, d.probs)))


def _geometric(geometric: Any, value: Array) -> Array:
    success, failure = log_success_failure(geometric)
    return success + times(value, failure)


def _log_probs(d: Any) -> Array:
    """NumPyro subtracts the log of the total from the logits, and huge ones round that away."""
    by_logits = isinstance(d, dist.CategoricalLogits | dist.MultinomialLogits)
    return jax.nn.log_softmax(d.logits * 1.0) if by_logits else log_or(d.probs)


def _categorical(categorical: Any, value: Array) -> Array:
    return picked(_log_probs(categorical), value)


def _ordered(ordered: dist.OrderedLogistic, value: Array) -> Array:
    """σ(a) - σ(b) = σ(a) σ(-b) (1 - exp(b - a)), in which nothing cancels.

    Only the two cutpoints around each value meet the predictor, which may vary over many nodes.
    """
    cuts, code = jnp.asarray(ordered.cutpoints) * 1.0, value.astype(int)
    upper = jnp.where(code < cuts.shape[-1], picked(cuts, code) - ordered.predictor, jnp.inf)
    lower = jnp.where(code > 0, picked(cuts, code - 1) - ordered.predictor, -jnp.inf)
    gaps = jnp.pad(tails.log_complement(-jnp.diff(cuts)), [*[(0, 0)] * (cuts.ndim - 1), (1, 1)])
    return log_sigmoids(upper)[0] + log_sigmoids(lower)[1] + picked(gaps, code)


def log_multinomial(counts: Array) -> Array:
    """The multinomial coefficient."""
    return log_factorial(counts.sum(-1)) - log_factorial(counts).sum(-1)


def _multinomial(d: Any, value: Array) -> Array:
    return log_multinomial(value * 1.0) + times(value, _log_probs(d)).sum(-1)


def _dirichlet_multinomial(shapes: Array, counts: Array) -> Array:
    """The multinomial at the mean, and a correction that vanishes as the shapes grow."""
    total = shapes.sum(-1, keepdims=True)
    each = log_rising_excess(shapes, counts) + counts * jnp.log(shapes / total)
    return log_multinomial(counts) + each.sum(-1) - log_rising_excess(total[..., 0], counts.sum(-1))


def _beta_binomial(d: dist.BetaBinomial, value: Array) -> Array:
    pairs = (d.concentration1, d.concentration0), (value, d.total_count - value)
    return _dirichlet_multinomial(*(jnp.stack(jnp.broadcast_arrays(*p), -1) * 1.0 for p in pairs))


def _negative_binomial(mixed: dist.GammaPoisson, value: Array) -> Array:
    edge = jnp.isinf(mixed.rate)  # the mean is 0
    shape, rate, count = mixed.concentration * 1.0, jnp.where(edge, 1, mixed.rate), value * 1.0
    poisson = count * jnp.log(shape / (1 + rate)) - shape * jnp.log1p(1 / rate)
    density = poisson - log_factorial(count) + log_rising_excess(shape, count)
    return _certain(edge, value == 0, density)


def _student(df: Array, distance: Array, log_scale: Array, size: int) -> Array:
    """From the squared Mahalanobis distance, in `size` dimensions."""
    kernel = distance * log1p_ratio(distance / df) + size * jnp.log1p(distance / df)
    constant = log_rising_excess(df / 2, jnp.asarray(size / 2)) - size / 2 * np.log(2 * np.pi)
    return constant - log_scale - kernel / 2


def _multivariate_student(d: dist.MultivariateStudentT, value: Array) -> Array:
    whiten = cholesky(d.scale_tril @ d.scale_tril.mT * 1.0).inverse
    white = (whiten * (value - d.loc)[..., None, :]).sum(-1)
    log_scale = jnp.log(jnp.diagonal(d.scale_tril, axis1=-2, axis2=-1)).sum(-1)
    return _student(d.df, (white**2).sum(-1), log_scale, white.shape[-1])


def _beta_negative_binomial(d: dist.BetaNegativeBinomial, value: Array) -> Array:
    def rising(a: Array, count: Array) -> Array:
        return log_rising_excess(a, count) + count * jnp.log(a)

    a, b, n, x = (part * 1.0 for part in (d.concentration1, d.concentration0, d.n, value))
    return rising(n, x) - log_factorial(x) + rising(a, x) + rising(b, n) - rising(a + b, n + x)


def _kumaraswamy(d: dist.Kumaraswamy, value: Array) -> Array:
    a, b = d.concentration1, d.concentration0
    rest = xlogy(b - 1.0, -jnp.expm1(a * log_or(value * 1.0)))
    return jnp.log(a * b) + xlogy(a - 1.0, value * 1.0) + rest


def _gate(d: Any) -> tuple[Array, Array]:
    if "gate_logits" in vars(d):
        return log_success_failure(dist.BernoulliLogits(d.gate_logits, validate_args=False))
    return log_success_failure(dist.BernoulliProbs(d.gate, validate_args=False))


def _zero_inflated(d: Any, value: Array) -> Array:
    zero, other = _gate(d)
    density = other + log_density(d.base_dist, value)
    return jnp.where(value == 0, jnp.logaddexp(zero, jnp.where(value == 0, density, 0)), density)


def _hurdle(d: Any, value: Array) -> Array:
    (zero, other), base = _gate(d), d.base_dist
    density = other + log_density(base, jnp.where(value == 0, 1, value))
    if base.support.is_discrete:
        density -= tails.log_complement(log_density(base, jnp.zeros_like(value)))
    return jnp.where(value == 0, zero, density)


def _truncated(d: Any, value: Array) -> Array:
    ends = vars(d).get("low", -np.inf), vars(d).get("high", np.inf)
    mass = tails.log_between(d.base_dist, *ends)
    return log_density(d.base_dist, value) - jnp.where(mass == -jnp.inf, jnp.nan, mass)


def _censored(d: Any, value: Array) -> Array:
    tail = tails.log_tails(d.base_dist, value)[isinstance(d, dist.RightCensoredDistribution)]
    return jnp.where(d.censored, tail, log_density(d.base_dist, value))


def _interval_censored(d: dist.IntervalCensoredDistribution, value: Array) -> Array:
    """Censored on both sides, it lies outside the interval. With equal ends, it is observed."""
    left, right = d.left_censored, d.right_censored
    low = jnp.where(left & ~right, -jnp.inf, value[..., 0])
    high = jnp.where(right & ~left, jnp.inf, value[..., 1])
    point = jnp.isclose(low, high) & ~left & ~right
    inside = tails.log_between(d.base_dist, low, jnp.where(point, jnp.inf, high))
    seen = log_density(d.base_dist, jnp.where(point, low, d.base_dist.support.feasible_like(low)))
    outside = tails.log_complement(jnp.where(left & right, inside, -1))
    return jnp.select([point, left & right], [seen, outside], inside)


_EXACT: dict[type, Any] = {
    **dict.fromkeys(_TRUNCATED, _truncated),
    **dict.fromkeys(_HURDLES, _hurdle),
    **dict.fromkeys((ZeroInflatedProbs, ZeroInflatedLogits), _zero_inflated),
    dist.ZeroInflatedPoisson: _zero_inflated,
    dist.LeftCensoredDistribution: _censored,
    dist.RightCensoredDistribution: _censored,
    dist.IntervalCensoredDistribution: _interval_censored,
    dist.Pareto: lambda d, x: jnp.log(d.alpha / x) + d.alpha * jnp.log(d.scale / x),
    dist.Kumaraswamy: _kumaraswamy,
    dist.BetaNegativeBinomial: _beta_negative_binomial,
    dist.StudentT: lambda d, x: _student(d.df, ((x - d.loc) / d.scale) ** 2, jnp.log(d.scale), 1),
    dist.MultivariateStudentT: _multivariate_student,
    dist.GammaPoisson: _negative_binomial,
    dist.NegativeBinomial2: _negative_binomial,
    dist.NegativeBinomialProbs: _negative_binomial,
    dist.NegativeBinomialLogits: _negative_binomial,
    dist.Poisson: _poisson,
    dist.BernoulliProbs: _binomial,
    dist.BinomialProbs: _binomial,
    dist.BernoulliLogits: _binomial_logits,
    dist.BinomialLogits: _binomial_logits,
    dist.BetaBinomial: _beta_binomial,
    dist.GeometricProbs: _geometric,
    dist.GeometricLogits: _geometric,
    **dict.fromkeys(CATEGORICAL, _categorical),
    dist.OrderedLogistic: _ordered,
    dist.MultinomialProbs: _multinomial,
    dist.MultinomialLogits: _multinomial,
    dist.DirichletMultinomial: lambda d, x: _dirichlet_multinomial(d.concentration * 1.0, x * 1.0),
}
