"""Each family of distributions as terms whose maximisers are known."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from genem._core.errors import InputError
from genem._core.linalg import cholesky, inverted
from genem._core.protocols import innermost
from genem._program.exponential import EXPONENTIAL, dirichlet_log_partition, gamma_log_partition
from genem._program.rules import BINOMIAL, MEAN, MULTINOMIAL, NATURAL, SCATTER, Power, Rule, Term
from genem._program.sites import GAUSSIAN, Site
from genem._statistics import densities
from genem._statistics.normal import masked
from genem._statistics.special import log_beta

Way = Callable[..., dict[str, tuple[Rule, tuple[Any, ...]]]]
"""From a distribution and its statistics: for some of its arguments, a rule and the sums for it."""


def _natural(log_partition: Callable[..., Array], count: Any, **statistics: Any) -> dict[str, Any]:
    rule = replace(NATURAL, log_partition=log_partition)
    return {name: (rule, (count, statistic)) for name, statistic in statistics.items()}


def _in_probs(rule: Rule) -> list[Way]:
    return [lambda d, *statistics: {"probs": (rule, statistics)}]


FAMILIES: dict[type, list[Way]] = {  # the first way that applies is taken
    dist.BernoulliProbs: _in_probs(BINOMIAL),
    dist.BinomialProbs: _in_probs(BINOMIAL),
    dist.GeometricProbs: _in_probs(BINOMIAL),
    dist.CategoricalProbs: _in_probs(MULTINOMIAL),
    dist.MultinomialProbs: _in_probs(MULTINOMIAL),
    densities.TransitionCounts: _in_probs(MULTINOMIAL),
    dist.Poisson: [lambda d, x, n: {"rate": (Power(), (x, n))}],
    dist.Exponential: [lambda d, n, x: {"rate": (Power(), (n, x))}],
    dist.Gamma: [
        lambda d, n, log_x, x: {"rate": (Power(), (n * d.concentration, x))},
        lambda d, n, log_x, x: _natural(gamma_log_partition, n, concentration=log_x, rate=-x),
    ],
    dist.Beta: [lambda d, n, a, b: _natural(log_beta, n, concentration1=a, concentration0=b)],
    dist.Dirichlet: [lambda d, n, log_x: _natural(dirichlet_log_partition, n, concentration=log_x)],
}
REGISTERED: dict[type, list[Way]] = {}  # these come first, and take the value itself

_CONJUGATE: dict[type, Callable[[Any], tuple[Rule, tuple[Any, ...]]]] = {  # terms in the value
    dist.Beta: lambda d: (BINOMIAL, (d.concentration1 - 1, d.concentration0 - 1)),
    dist.Dirichlet: lambda d: (MULTINOMIAL, (d.concentration - 1,)),
    dist.Gamma: lambda d: (Power(), (d.concentration - 1, d.rate)),
    dist.Exponential: lambda d: (Power(), (0, d.rate)),
    dist.InverseGamma: lambda d: (Power(exponent=-1), (-d.concentration - 1, d.rate)),
    dist.InverseWishart: lambda d: (
        SCATTER["covariance_matrix"],
        (jnp.asarray(d.concentration + d.event_shape[0] + 1)[..., None, None], d.scale_matrix),
    ),
    dist.Wishart: lambda d: (
        SCATTER["precision_matrix"],
        (jnp.asarray(d.concentration - d.event_shape[0] - 1)[..., None, None], d.rate_matrix),
    ),
}


def register_family(
    distribution: type,
    argument: str,
    statistics: Callable[[Any, Array], tuple[Any, ...]],
    estimate: Callable[..., Array],
) -> None:
    """Give programs a closed-form M-step for one argument of a class of NumPyro distributions.

    It is used where the argument selects from a parameter with the argument's constraint, and no
    parameter enters the other arguments. `genem.check` tests it.

    Args:
        distribution: the class.
        argument: the name of one of its arguments.
        statistics: from an instance and a value, to a tuple of sufficient statistics.
        estimate: from their weighted sums, to the maximum-likelihood value, entry by entry.

    Raises:
        InputError: the class has no such argument.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> class Magnitude(dist.HalfNormal): ...
        >>> genem.register_family(
        ...     Magnitude, "scale", lambda d, x: (x**2, 1), lambda squares, n: (squares / n) ** 0.5
        ... )
    """
    declared = getattr(distribution, "arg_constraints", None)
    if not isinstance(distribution, type) or not isinstance(declared, dict):
        raise InputError(f"{distribution!r} is not a class of NumPyro distributions.")
    if argument not in declared:
        raise InputError(f"The arguments of {distribution.__name__} are {list(declared)}.")
    rule = Rule(f"registered for {distribution.__name__}", innermost(declared[argument]), estimate)
    ways = REGISTERED.setdefault(distribution, [])
    ways.insert(0, lambda d, x: {argument: (rule, tuple(statistics(d, x)))})


class Option(NamedTuple):
    """One way to write a site's log-density."""

    terms: list[Term]
    rest: list[Any]  # all else that it depends on, which no parameter may reach


def options(site: Site, loosely: bool = False) -> list[Option]:
    """`loosely`, any distribution with a location and a scale counts as normal."""
    d = site.distribution
    if normal := as_normal(site, loosely):
        return [Option(_normal_terms(normal), [])]
    if site.role == "prior":
        if site.family not in _CONJUGATE:
            return []
        return [Option([_term(site, "value", site.value, *_CONJUGATE[site.family](d))], [])]
    value, coded = site.value * 1.0, site.family is dist.CategoricalProbs
    if site.family in EXPONENTIAL:
        statistics = site.statistics or EXPONENTIAL[site.family].statistics(d, value)
    else:  # a code counts once for the entry that it picks
        statistics = site.statistics or ((1,) if coded else (value,))
    ways = [way(d, value) for way in REGISTERED.get(site.family, ())]
    found = []
    for covered in ways + [way(d, *statistics) for way in FAMILIES.get(site.family, ())]:
        arguments = {name: getattr(d, name) for name in d.arg_constraints}
        if coded and not site.statistics:
            arguments["probs"] = densities.picked(d.probs, site.value)
        terms = [_term(site, name, arguments.pop(name), *covered[name]) for name in covered]
        found.append(Option(terms, [site.value, *arguments.values()]))
    return found


def as_normal(site: Site, loosely: bool = False) -> Site | None:
    """The site as a Normal or a MultivariateNormal, up to a constant."""
    d = site.distribution
    if site.family is dist.LogNormal:
        value = site.value if site.is_average else jnp.log(site.value)
        return site._replace(distribution=d.base_dist, value=value)
    if site.family in GAUSSIAN:
        return site
    if loosely and site.role != "prior":
        d = d if hasattr(d, "loc") else getattr(d, "base_dist", d)
        if hasattr(d, "loc") and hasattr(d, "scale") and not site.distribution.event_dim:
            return site._replace(distribution=dist.Normal(d.loc, d.scale, validate_args=False))
    return None


def whitened(normal: Site) -> Array:
    """The log-density is minus half the sum of squares of these, plus a term free of the mean."""
    d = normal.distribution
    residual = normal.where_known(normal.value - d.loc)
    if normal.family is dist.Normal:
        return normal.where_known(residual / d.scale).ravel()
    whiten = cholesky(masked(densities.covariance(d), normal.known)).inverse
    return (whiten @ residual[..., None]).ravel()


def _normal_terms(normal: Site) -> list[Term]:
    d = normal.distribution
    residual = normal.value - d.loc
    if normal.family is dist.Normal:
        share = normal.share if normal.is_average else 1.0
        squares = share * (residual**2 + normal.scatter) / 2
        precision = jnp.broadcast_to(share * d.scale**-2.0, residual.shape)
        precision = jnp.where(normal.seen, precision, 0)
        return [
            Term("loc", MEAN, residual[..., None], (precision[..., None, None],)),
            _term(normal, "scale", d.scale, Power(exponent=-2), (-share, squares)),
        ]
    name, matrix = densities.spread(d)
    precision = inverted(densities.covariance(d))
    seen = jnp.asarray(normal.seen)[..., None, None]
    scatter = residual[..., None] * residual[..., None, :] + normal.scatter
    sums = jax.tree.map(lambda s: jnp.where(seen, s, 0), (jnp.ones(scatter.shape), scatter))
    return [
        Term("loc", MEAN, residual, (jnp.where(seen, precision, 0),)),
        Term(name, SCATTER[name], matrix, sums),
    ]


def _term(site: Site, name: str, argument: Any, rule: Rule, sums: tuple[Any, ...]) -> Term:
    """With the sums for every entry of the value, and 0 where that is missing."""
    if not (site.statistics and site.family is dist.CategoricalProbs):
        sums = tuple(site.where_known(jnp.broadcast_to(s * 1.0, site.value.shape)) for s in sums)
    return Term(name, rule, jnp.asarray(argument), sums)
