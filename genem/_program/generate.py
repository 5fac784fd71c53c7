"""Values for a program's observed cells: drawn afresh, or expected where they are missing."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from genem._core.errors import InputError
from genem._core.protocols import Params
from genem._core.runtime import real
from genem._data.groups import MEMBER
from genem._program.discovery import Inputs, column_names
from genem._program.forms import offsets, with_forms
from genem._program.language import Tape
from genem._program.outline import Runner
from genem._program.sites import Site
from genem._program.terms import can_be_partial, completed
from genem._program.unknowns import stand_ins, unknown_cells
from genem._statistics.densities import CATEGORICAL


def sample(runner: Runner, inputs: Inputs, params: Params, key: Array, x: Any, state: Any) -> Any:
    """The row `x` with new observed values; or those by name, if they are not cells of the row."""
    outline = replace(runner.outline, missing=False)
    runner, observed = Runner(runner.function, outline), outline.sites("observed")
    columns = set(jax.tree.leaves(column_names(outline.row)))
    covariates = frozenset().union(*inputs.distribution.values()) & columns
    if covariates and x is None:
        raise InputError(
            f"To sample, this program needs {min(covariates)}. Pass data=, and for a sequence no n."
        )
    for name in observed if isinstance(outline.row, dict) else ():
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
            {outline.markov: state} if outline.markov else {},
            lambda name, d: d.sample(keys[name]),
        ).sites
        return {name: _draw(sites[name], keys[name]) for name in observed}

    row = stand_ins(given)
    if (cells := _cells(runner, params, row)) is None:
        return draw(row)
    # One value may be a covariate of the next: with the same keys, each round settles one more.
    for _ in observed if covariates else observed[:1]:
        row = _written(row, cells, draw(row))
    if isinstance(given, dict) and MEMBER in given:
        padding = unknown_cells(stand_ins(given))
        return jax.tree.map(jnp.where, padding, given, row)
    used = _written(
        jax.tree.map(lambda a: jnp.zeros(a.shape, bool), row), cells, dict.fromkeys(observed, True)
    )
    return jax.tree.map(jnp.where, used, row, given)


def _draw(site: Site, key: Array) -> Array:
    d = site.distribution
    if site.family is dist.MultinomialProbs:  # NumPyro's needs a count that is known beforehand
        return jax.random.multinomial(
            key, d.total_count, jnp.broadcast_to(d.probs, site.value.shape)
        )
    return d.expand(site.batch_shape).sample(key)


def impute(runner: Runner, gaussian: bool, params: Params, x: Any, expect: Any) -> Any:
    """A missing cell becomes its conditional mean; a categorical one, its most probable level."""
    outline, categorical, lognormal = runner.outline, set(), set()
    cells = _cells(runner, params, x)
    if cells is None:
        raise InputError("To impute, each observed value must be cells of the row, as they stand.")

    def expected(name: str, site: Site, z: Any) -> Array:
        d = site.distribution
        if gaussian and site.family is dist.LogNormal:  # whose points are exact only for moments
            lognormal.add(name)
            moments = jnp.stack(
                jnp.broadcast_arrays(1, d.loc, d.loc**2 + d.scale**2, site.value)[:3], -1
            )
            return moments[..., None] * jax.nn.one_hot(outline.index_of(z), len(outline.states))
        if issubclass(site.family, CATEGORICAL):
            categorical.add(name)
            probs = site.distribution.probs
            return jnp.broadcast_to(probs, site.value.shape + probs.shape[-1:])
        mean = completed(site).value if can_be_partial(site) else site.distribution.mean
        return jnp.broadcast_to(mean, site.value.shape).astype(real())

    def read(z: Any, tape: Tape) -> dict[str, Array]:
        return {name: expected(name, tape.sites[name], z) for name in cells}

    means = expect(lambda z: runner.read(params, x, outline.named(z), partial(read, z)))
    means |= {name: means[name].argmax(-1) for name in categorical}
    for name in lognormal:
        share, first, second = jnp.moveaxis(means[name], -2, 0)
        first, second = (jnp.where(share > 0, moment / share, 0) for moment in (first, second))
        means[name] = (share * jnp.exp(first + (second - first**2) / 2)).sum(-1)
    padding = unknown_cells(stand_ins(x))
    filled = _written(x, cells, means)
    return jax.tree.map(lambda a, b, out: jnp.where(jnp.isnan(a) & ~out, b, a), x, filled, padding)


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
