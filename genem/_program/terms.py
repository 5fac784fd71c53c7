"""A program's log-density for one completed row, as terms whose arguments carry their forms."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from numpyro import distributions as dist

from genem._core.protocols import Params
from genem._program.exponential import statistics
from genem._program.families import Option, options
from genem._program.forms import with_forms
from genem._program.outline import Runner
from genem._program.sites import Site
from genem._program.unknowns import is_unknown
from genem._statistics import densities
from genem._statistics.normal import regression


class Summary(NamedTuple):
    """In place of a row, the average of many: for each observed site, the fields that change."""

    sites: dict[str, dict[str, Any]]


def options_of(
    runner: Runner,
    names: list[str],
    params: Params,
    x: Any,
    z: Any,
    *,
    old: Params,
    loosely: bool,
    exponential: Collection[str] = (),
) -> dict[str, list[Option]]:
    """For the sites `names`, with `Tagged` leaves. Missing cells are completed at `old`.

    The `exponential` sites are written in their statistics.
    """
    latents = runner.outline.named(z)
    row, averages = (runner.outline.row, x.sites) if isinstance(x, Summary) else (x, {})

    def of_row(params: Params, row: Any) -> dict[str, list[Option]]:
        sites = runner.tape(params, row, latents).sites
        sites |= {n: sites[n]._replace(statistics=statistics(sites[n])) for n in exponential}
        sites |= {name: sites[name]._replace(**fields) for name, fields in averages.items()}
        if partly := [name for name in names if can_be_partial(sites[name])]:
            before = runner.tape(old, row, latents).sites
            sites |= {name: _recentred(completed(before[name]), sites[name]) for name in partly}
        return {name: options(sites[name], loosely) for name in names}

    return with_forms(lambda params: runner.guarded(lambda x: of_row(params, x), row), params)


def can_be_partial(site: Site) -> bool:
    return site.family is dist.MultivariateNormal and site.known is not None


def completed(site: Site) -> Site:
    """A multivariate normal value, its missing entries at their conditional expectation."""
    site = _recentred(site, site)
    d = site.distribution
    covariance = densities.covariance(d)
    covariance = jnp.where(is_unknown(covariance), jnp.eye(d.event_shape[0]), covariance)
    slopes, scatter = regression(covariance, site.known)
    residual = slopes @ site.where_known(site.value - d.loc)[..., None]
    value = jnp.where(site.known, site.value, d.loc + residual[..., 0])
    return site._replace(value=value, scatter=scatter)


def _recentred(values: Site, site: Site) -> Site:
    """`values` under the distribution of `site`. Where a group is padded, any mean will do."""
    d = site.distribution
    loc = jnp.where(is_unknown(jnp.asarray(d.loc)) & ~site.known, 0, d.loc)
    normal = dist.MultivariateNormal(loc, **dict([densities.spread(d)]), validate_args=False)
    return values._replace(
        distribution=normal, value=jnp.where(site.known, site.value, values.value)
    )
