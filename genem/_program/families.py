"""Each family of distributions as terms whose maximisers are known."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from numpyro import distributions as dist

from genem._core.errors import InputError
from genem._core.linalg import cholesky, inverted
from genem._core.protocols import innermost
from genem._program.rules import MEAN, NATURAL, ODDS, SCATTER, SHARES, Power, Rule, Term
from genem._program.sites import GAUSSIAN, Site
from genem._statistics import densities
from genem._statistics.normal import masked

Way = Callable[[Any, Array], dict[str, tuple[Rule, tuple[Any, ...]]]]
"""From a distribution and a value: for some of its arguments, a rule and the sums for it."""


def _natural(log_partition: Callable[..., Array], **statistics: Array) -> dict[str, Any]:
    rule = replace(NATURAL, log_partition=log_partition)
    return {name: (rule, (1, statistic)) for name, statistic in statistics.items()}


FAMILIES: dict[type, list[Way]] = {  # the first way that applies is taken
    dist.BernoulliProbs: [lambda d, x: {"probs": (ODDS, (x, 1 - x))}],
    dist.BinomialProbs: [lambda d, x: {"probs": (ODDS, (x, d.total_count - x))}],
    dist.GeometricProbs: [lambda d, x: {"probs": (ODDS, (1, x))}],
    dist.CategoricalProbs: [lambda d, x: {"probs": (SHARES, (1,))}],  # of the entry that x picks
    dist.MultinomialProbs: [lambda d, x: {"probs": (SHARES, (x,))}],
    densities.TransitionCounts: [lambda d, x: {"probs": (SHARES, (x,))}],
    dist.Poisson: [lambda d, x: {"rate": (Power(), (x, 1))}],
    dist.Exponential: [lambda d, x: {"rate": (Power(), (1, x))}],
    dist.Gamma: [
        lambda d, x: {"rate": (Power(), (d.concentration, x))},
        lambda d, x: _natural(
            lambda a, b: gammaln(a) - a * jnp.log(b), concentration=jnp.log(x), rate=-x
        ),
    ],
    dist.Beta: [
        lambda d, x: _natural(
            densities.log_beta, concentration1=jnp.log(x), concentration0=jnp.log1p(-x)
        )
    ],
    dist.Dirichlet: [
        lambda d, x: _natural(  # spread over the entries, each of which has the count
            lambda a: gammaln(a) - gammaln(a.sum(-1, keepdims=True)) / a.shape[-1],
            concentration=jnp.log(x),
        )
    ],
}

_CONJUGATE: dict[type, Callable[[Any], tuple[Rule, tuple[Any, ...]]]] = {  # terms in the value
    dist.Beta: lambda d: (ODDS, (d.concentration1 - 1, d.concentration0 - 1)),
    dist.Dirichlet: lambda d: (SHARES, (d.concentration - 1,)),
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
    """Give programs a closed form for one argument of a class of NumPyro distributions.

    `statistics(d, x)` is a tuple of numbers for the value `x` of the instance `d`. `estimate` takes
    their weighted sums, and returns the maximum-likelihood value, entry by entry. It is used where
    the argument selects from a parameter with the argument's constraint, and no parameter enters
    the other arguments. `genem.check` tests it.
    """
    declared = getattr(distribution, "arg_constraints", None)
    if not isinstance(distribution, type) or not isinstance(declared, dict):
        raise InputError(f"{distribution!r} is not a class of NumPyro distributions.")
    if argument not in declared:
        raise InputError(f"The arguments of {distribution.__name__} are {list(declared)}.")
    rule = Rule(f"registered for {distribution.__name__}", innermost(declared[argument]), estimate)
    ways = FAMILIES.setdefault(distribution, [])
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
    found = []
    for way in FAMILIES.get(site.family, ()):
        covered = way(d, site.value * 1.0)
        arguments = {name: getattr(d, name) for name in d.arg_constraints}
        if site.family is dist.CategoricalProbs:
            arguments["probs"] = densities.picked(d.probs, site.value)
        terms = [_term(site, name, arguments.pop(name), *covered[name]) for name in covered]
        found.append(Option(terms, [site.value, *arguments.values()]))
    return found


def as_normal(site: Site, loosely: bool = False) -> Site | None:
    """The site as a Normal or a MultivariateNormal, up to a constant."""
    d = site.distribution
    if site.family is dist.LogNormal:
        return site._replace(distribution=d.base_dist, value=jnp.log(site.value))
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
        squares = (residual**2 + normal.scatter) / 2
        precision = jnp.where(normal.seen, jnp.broadcast_to(d.scale**-2.0, residual.shape), 0)
        return [
            Term("loc", MEAN, residual[..., None], (precision[..., None, None],)),
            _term(normal, "scale", d.scale, Power(exponent=-2), (-1, squares)),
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
    spread = (site.where_known(jnp.broadcast_to(s * 1.0, site.value.shape)) for s in sums)
    return Term(name, rule, jnp.asarray(argument), tuple(spread))
