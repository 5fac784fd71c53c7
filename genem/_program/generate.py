"""Values for a program's observed cells: drawn afresh, or expected where they are missing."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints

from genem._core.errors import InputError
from genem._core.protocols import Params, innermost, unwrapped
from genem._core.runtime import real
from genem._data.groups import MEMBER
from genem._program.discovery import Inputs, column_names
from genem._program.forms import offsets, with_forms
from genem._program.language import Tape, observed_site
from genem._program.outline import GENERATING, Latents, Runner, weighted
from genem._program.sites import Site
from genem._program.terms import can_be_partial, completed
from genem._program.unknowns import stand_ins, unknown_cells
from genem._statistics.densities import CATEGORICAL, covariance

_STUDENT = (dist.StudentT, dist.MultivariateStudentT)


def sample(
    runner: Runner, inputs: Inputs, params: Params, key: Array, x: Any, known: Latents
) -> Any:
    """The row `x` with new observed values; or those by name, if they are not cells of the row.

    The latents are drawn, but for those that are `known`.
    """
    outline = replace(runner.outline, missing=False)
    runner, observed = Runner(runner.function, outline), outline.sites("observed")
    columns = set(jax.tree.leaves(column_names(outline.row)))
    covariates = frozenset().union(*inputs.distribution.values()) & columns
    if covariates and x is None:
        raise InputError(
            f"To sample, this program needs {min(covariates)}. Pass data=, and for a sequence no n."
        )
    links = {observed_site(latent.name) for latent in outline.latents}
    for name in sorted({*observed} - links) if isinstance(outline.row, dict) else ():
        if own := inputs.distribution[name] & inputs.value[name] & columns:
            raise InputError(
                f"{name!r} cannot be sampled: its distribution reads {min(own)} itself."
            )
    keys = dict(zip(outline.roles, jax.random.split(key, len(outline.roles)), strict=True))
    given = jax.tree.map(jnp.asarray, outline.row if x is None else x)

    def draw(row: Any) -> dict[str, Array]:
        sites = runner.tape(
            params,
            row,
            known | {GENERATING: True},
            lambda name, d: d.sample(keys[name]),
        ).sites
        return {name: _draw(sites[name], keys[name]) for name in observed}

    if (cells := _cells(runner, params, stand_ins(given))) is None:
        return draw(stand_ins(given))
    types, given = jax.tree.map(jnp.result_type, given), _widened(runner, inputs, params, given)
    row = stand_ins(given)
    # One value may be a covariate of the next: with the same keys, each round settles one more.
    for _ in observed if covariates else observed[:1]:
        # In one array, the codes beside a continuous value must still serve as indices.
        row = _written(row, cells, draw(row if isinstance(row, dict) else row.astype(types)))
    if isinstance(given, dict) and MEMBER in given:
        padding = unknown_cells(stand_ins(given))
        return jax.tree.map(jnp.where, padding, given, row)
    used = _written(
        jax.tree.map(lambda a: jnp.zeros(a.shape, bool), row), cells, dict.fromkeys(observed, True)
    )
    return jax.tree.map(jnp.where, used, row, given)


def _widened(runner: Runner, inputs: Inputs, params: Params, row: Any) -> Any:
    """With types that can hold what will be drawn: a column of integers may get any number."""
    sites, names = runner.tape(params, row, runner.outline.any_latents()).sites, column_names(row)

    def widened(name: str, column: Array) -> Array:
        for site in (s for s in runner.outline.sites("observed") if inputs.value[s] == {name}):
            support = innermost(sites[site].distribution.support)
            if not constraints.is_dependent(support) and support is not constraints.boolean:
                column = column * (1 if support.is_discrete else 1.0)
        return column

    return jax.tree.map(widened, names, row)


def _draw(site: Site, key: Array) -> Array:
    d = site.distribution
    if site.family is dist.MultinomialProbs:  # NumPyro's needs a count that is known beforehand
        return jax.random.multinomial(
            key, d.total_count, jnp.broadcast_to(d.probs, site.value.shape)
        )
    return d.expand(site.batch_shape).sample(key)


def impute(runner: Runner, gaussian: Any, params: Params, x: Any, expect: Any) -> Any:
    """A missing cell becomes its conditional mean, or the possible value that stands for that.

    `gaussian` is whether the posterior is normal in each state, or else the sites for which it is.
    It is None if that holds only given other continuous latents.
    """
    outline, finish = runner.outline, dict[str, Callable[[Array], Array]]()
    cells = _cells(runner, params, x)
    if cells is None:
        raise InputError("To impute, each observed value must be cells of the row, as they stand.")

    def expected(name: str, site: Site, z: Any) -> Array:
        if gaussian is None and site.family is dist.LogNormal:
            raise InputError(
                f"The LogNormal {name!r} cannot be imputed when the members have a normal latent "
                "and the group one that is not. Observe its logarithm as a Normal."
            )
        normal = name in gaussian if isinstance(gaussian, set) else gaussian
        if normal and site.family is dist.LogNormal:  # whose points are exact only for moments
            d, finish[name] = site.distribution, _lognormal_mean
            moments = jnp.stack(
                jnp.broadcast_arrays(1, d.loc, d.loc**2 + d.scale**2, site.value)[:3], -1
            )
            return moments[..., None] * jax.nn.one_hot(outline.index_of(z), len(outline.states))
        averaged, finish[name] = _typical(site)
        return averaged

    def read(z: Any, tape: Tape) -> dict[str, Array]:
        return {name: weighted(z, name, expected(name, tape.sites[name], z)) for name in cells}

    means = expect(lambda z: runner.read(params, x, outline.named(z), partial(read, z)))
    means = {name: finish[name](mean) for name, mean in means.items()}
    padding = unknown_cells(stand_ins(x))
    filled = _written(x, cells, means)
    return jax.tree.map(lambda a, b, out: jnp.where(jnp.isnan(a) & ~out, b, a), x, filled, padding)


def variances(runner: Runner, params: Params, x: Any, expect: Any) -> Any:
    """Of the cells of a row that is wholly missing, by the law of total variance."""
    cells = _cells(runner, params, x)
    assert cells is not None  # or it could not have been imputed

    def moments(z: Any) -> dict[str, Array]:
        def read(tape: Tape) -> dict[str, Array]:
            return {name: _mean_and_variance(tape.sites[name]) for name in cells}

        return runner.read(params, x, runner.outline.named(z), read)

    means = expect(moments)
    found = expect(lambda z: {n: v + (m - means[n][0]) ** 2 for n, (m, v) in moments(z).items()})
    return _written(jax.tree.map(jnp.zeros_like, x), cells, found)


def _mean_and_variance(normal: Site) -> Array:
    d = normal.distribution
    variance = jnp.diagonal(covariance(d), axis1=-2, axis2=-1) if d.event_dim else d.scale**2
    return jnp.stack(jnp.broadcast_arrays(d.loc, variance, normal.value)[:2])


def _typical(site: Site) -> tuple[Array, Callable[[Array], Array]]:
    """What to average over the latents, and how that average becomes a possible value."""
    d, shape = site.distribution, site.value.shape
    while isinstance(d, dist.MaskedDistribution):
        d = unwrapped(d.base_dist)
    if isinstance(d, CATEGORICAL):
        return jnp.broadcast_to(d.probs, shape + d.probs.shape[-1:]), lambda p: p.argmax(-1)
    mean = completed(site).value if can_be_partial(site) else _mean_or_median(d)
    mean, support = jnp.broadcast_to(mean, shape).astype(real()), innermost(d.support)
    if support is constraints.circular:
        length = 1 - d.variance if isinstance(d, dist.VonMises) else 1
        return jnp.stack([jnp.sin(mean), jnp.cos(mean)]) * length, lambda v: jnp.arctan2(*v)
    if support is constraints.sphere:
        return mean, lambda v: v / jnp.linalg.norm(v, axis=-1, keepdims=True)
    if support.is_discrete and d.event_dim:  # counts that keep their total
        return mean, lambda v: jnp.diff(jnp.round(v.cumsum(-1)), prepend=0)
    return mean, jnp.round if support.is_discrete else jnp.asarray


def _mean_or_median(d: dist.Distribution) -> Array:
    """A Cauchy, say, has no mean."""
    found = []
    for read in lambda: d.mean, lambda: d.loc if isinstance(d, _STUDENT) else d.icdf(0.5):
        with suppress(NotImplementedError, ImportError):
            found.append(read())
    if not found:
        raise InputError(f"To impute, a {type(d).__name__} would need a mean or a median.")
    return jnp.where(jnp.isfinite(found[0]), found[0], found[-1])


def _lognormal_mean(moments: Array) -> Array:
    """From each state's share, and its first two moments of the logarithm."""
    share, first, second = jnp.moveaxis(moments, -2, 0)
    first, second = (jnp.where(share > 0, moment / share, 0) for moment in (first, second))
    return (share * jnp.exp(first + (second - first**2) / 2)).sum(-1)


def _cells(runner: Runner, params: Params, row: Any) -> dict[str, Array] | None:
    """For each observed value, the positions of its entries in the row; None if it has none."""
    outline = replace(runner.outline, missing=False)

    def values(columns: dict[str, Array]) -> dict[str, Array]:
        x = columns if isinstance(row, dict) else columns[""]
        sites = Runner(runner.function, outline).tape(params, x, outline.any_latents()).sites
        return {name: sites[name].value for name in outline.sites("observed")}

    found = with_forms(values, _columns(row), casts=True)
    if all(leaf.tag and leaf.tag.is_selection for leaf in found.values()):
        return {name: leaf.tag.indices[0] for name, leaf in found.items()}
    return None


def _written(row: Any, cells: dict[str, Array], values: dict[str, Any]) -> Any:
    columns = _columns(row)
    for name, first in offsets(columns).items():
        flat = columns[name].ravel()
        for site, positions in cells.items():
            places = jnp.where(positions >= first, positions - first, flat.size)
            flat = flat.at[places].set(jnp.asarray(values[site]).astype(flat.dtype), mode="drop")
        columns[name] = flat.reshape(columns[name].shape)
    return columns if isinstance(row, dict) else columns[""]


def _columns(row: Any) -> dict[str, Array]:
    return dict(row) if isinstance(row, dict) else {"": row}
