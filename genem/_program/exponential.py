"""Sites in exponential-family form: log p(x) = Σ natural(arguments) · statistics(x) + base(x).

Where the arguments are the same for every row, the log-densities of a block are one matrix product,
and its expected statistics a second. A missing cell has statistics of 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro import distributions as dist

from genem._inference.chain import NEVER
from genem._inference.finite import levels_of
from genem._program.sites import Site
from genem._statistics import densities
from genem._statistics.densities import log_multinomial, log_success_failure
from genem._statistics.special import log_beta, log_binomial, log_factorial, log_or

_MOST_LEVELS = 128  # with more, looking a value up is faster than a product with its indicators


class ExponentialFamily(NamedTuple):
    """Each tuple has arrays that broadcast to the value. A count of draws is a statistic too."""

    statistics: Callable[[Any, Array], tuple[Any, ...]]
    natural: Callable[[Any], tuple[Any, ...]]
    base: Callable[[Any, Array], Any] = lambda d, x: 0.0  # for each draw


def _binomial(natural: Callable[[Any], tuple[Any, ...]]) -> ExponentialFamily:
    def ways(d: Any, x: Array) -> Array:
        return log_binomial(d.total_count * 1.0, x)

    return ExponentialFamily(lambda d, x: (x, d.total_count - x), natural, ways)


def _multinomial(log_probs: Callable[[Any], Array]) -> ExponentialFamily:
    return ExponentialFamily(
        lambda d, x: (x,),
        lambda d: (log_probs(d),),
        lambda d, x: log_multinomial(x),
    )


def gamma_log_partition(shape: Array, rate: Array) -> Array:
    return gammaln(shape) - shape * jnp.log(rate)


def dirichlet_log_partition(shapes: Array) -> Array:
    """log B(shapes), split into one term for each entry so that the terms sum to it."""
    return gammaln(shapes) - gammaln(shapes.sum(-1, keepdims=True)) / shapes.shape[-1]


EXPONENTIAL: dict[type, ExponentialFamily] = {
    dist.BernoulliProbs: ExponentialFamily(lambda d, x: (x, 1 - x), log_success_failure),
    dist.BinomialProbs: _binomial(log_success_failure),
    dist.BinomialLogits: _binomial(log_success_failure),
    dist.GeometricProbs: ExponentialFamily(lambda d, x: (1, x), log_success_failure),
    dist.MultinomialProbs: _multinomial(lambda d: log_or(d.probs)),
    dist.MultinomialLogits: _multinomial(lambda d: jax.nn.log_softmax(d.logits)),
    dist.Poisson: ExponentialFamily(
        lambda d, x: (x, 1), lambda d: (log_or(d.rate), -d.rate), lambda d, x: -log_factorial(x)
    ),
    dist.Exponential: ExponentialFamily(lambda d, x: (1, x), lambda d: (jnp.log(d.rate), -d.rate)),
    dist.Gamma: ExponentialFamily(
        lambda d, x: (1, jnp.log(x), x),
        lambda d: (-gamma_log_partition(d.concentration, d.rate), d.concentration - 1, -d.rate),
    ),
    dist.Beta: ExponentialFamily(
        lambda d, x: (1, jnp.log(x), jnp.log1p(-x)),
        lambda d: (
            -log_beta(d.concentration1, d.concentration0),
            d.concentration1 - 1,
            d.concentration0 - 1,
        ),
    ),
    dist.Dirichlet: ExponentialFamily(
        lambda d, x: (1, jnp.log(x)),
        lambda d: (-dirichlet_log_partition(d.concentration * 1.0), d.concentration - 1),
    ),
}


def levels(site: Site) -> range | None:
    """Any family with few values is exponential, with their indicators as its statistics."""
    d = site.distribution
    found = None if d.event_dim or densities.is_masked(d) else levels_of(d)
    return found if found and len(found) <= _MOST_LEVELS else None


def is_exponential(site: Site) -> bool:
    return bool(site.value.size) and (site.family in EXPONENTIAL or levels(site) is not None)


def statistics(site: Site) -> tuple[Array, ...]:
    """Shaped as the value, with one more axis for indicators; or a count that all entries share."""
    found = _raw_statistics(site)
    if site.family not in EXPONENTIAL:
        return (found[0] if site.known is None else jnp.where(site.known[..., None], found[0], 0),)
    if site.known is not None:
        found = tuple(site.where_known(statistic) for statistic in found)
    return tuple(jnp.where(jnp.isfinite(statistic), statistic, 0) for statistic in found)


def natural(site: Site) -> tuple[Array, ...]:
    """Shaped as the statistics. NaN if an argument is faulty, and `NEVER` for log 0."""
    d, shape = site.distribution, site.value.shape
    if site.family in EXPONENTIAL:
        found = [jnp.broadcast_to(part, shape) for part in EXPONENTIAL[site.family].natural(d)]
    else:
        values = jnp.asarray(levels(site), site.value.dtype if site.value.dtype != bool else int)
        density = jax.vmap(lambda v: densities.log_density(d, jnp.full(shape, v)), 0, -1)
        found = [density(values)]
    faulty = jnp.array([False, *(flags.any() for flags in site.argument_faults().values())]).any()
    found = [jnp.where(faulty, jnp.nan, jnp.maximum(part, NEVER)) for part in found]
    pairs = zip(found, _raw_statistics(site), strict=True)
    return tuple(part if like.ndim else part.sum() for part, like in pairs)


def base(site: Site) -> Array:
    """Minus infinity outside the support, and NaN if the value is faulty."""
    d, value = site.distribution, site.value * 1.0
    total, possible = jnp.zeros(()), densities.in_support(densities.support_of(d), site.value)
    if site.family in EXPONENTIAL:
        total, event = EXPONENTIAL[site.family].base(d, value), tuple(range(-d.event_dim, 0))
        for statistic in _raw_statistics(site):
            possible &= jnp.isfinite(jnp.broadcast_to(statistic, value.shape)).all(event)
    total = jnp.where(possible, total, -jnp.inf)
    for flags in site.value_faults().values():
        total = jnp.where(flags, jnp.nan, total)
    return jnp.where(site.seen, jnp.broadcast_to(total, site.batch_shape), 0).sum()


def log_density(site: Site) -> Array:
    """As `Site.log_density`. Mapped over states and rows, its products become matrix products."""
    pairs = zip(natural(site), statistics(site), strict=True)
    return without_never(sum(jnp.vdot(*pair) for pair in pairs)) + base(site)


def without_never(log_densities: Any) -> Array:
    return jnp.where(log_densities < NEVER * 1e-3, -jnp.inf, log_densities)


def _raw_statistics(site: Site) -> tuple[Array, ...]:
    value = site.value * 1.0
    if site.family not in EXPONENTIAL:
        return (jnp.where((site.value * 1)[..., None] == np.array(levels(site)), 1.0, 0.0),)
    found = EXPONENTIAL[site.family].statistics(site.distribution, value)
    shared = site.known is None
    return tuple(
        jnp.ones(())
        if isinstance(part, int) and shared
        else jnp.broadcast_to(part * 1.0, value.shape)
        for part in found
    )
