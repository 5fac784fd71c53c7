"""Starting values for the parameters that have no closed form."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from genem._core.protocols import Params
from genem._core.runtime import when
from genem._parameters.coordinates import Coordinates, constraint_of
from genem._program.outline import Outline
from genem._statistics.gradient import gradient_step, metric_of

Objective = Callable[[Params], Array]


def climbed(q: Objective, outline: Outline, params: Params, names: Collection[str]) -> Params:
    """With these parameters near a maximum of `q`.

    Real numbers begin at 0, where one can hide another, as `a` hides `b` in `a * (x - b)`. Hidden
    entries then wait for a second climb. Those that are hidden even then begin it at 1.
    """

    def climb(start: Params, fixed: Params) -> Params:
        coordinates = Coordinates(outline, start, fixed, names)
        new = gradient_step(q, coordinates, None, metric_of(q, coordinates, rough=True), 1e-2)
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a).all(), a, b), new, start)

    def turn(carry: tuple[Params, Array], is_first: Array) -> tuple[Any, None]:
        start, wanted = carry
        hidden = _hidden(q, start, reals)
        fixed = {n: jnp.where(hidden[n] & is_first, 0.0, jnp.nan) for n in reals}
        start = start | {n: jnp.where(hidden[n] & ~is_first, 1, start[n]) for n in reals}
        hides = jnp.array([flags.any() for flags in hidden.values()]).any()
        return (when(wanted | hides, lambda: climb(start, fixed), start), hides), None

    has_latents = bool(outline.latents)  # without them, the fit itself climbs
    reals = [name for name in sorted(names) if constraint_of(outline, name) is constraints.real]
    if not reals:
        return climb(params, {}) if has_latents else params
    return jax.lax.scan(turn, (params, jnp.array(has_latents)), jnp.array([True, False]))[0][0]


def _hidden(q: Objective, params: Params, names: list[str]) -> dict[str, Array]:
    """The entries at 0 that have no slope, but would have one if all those were 1."""
    both = {n: jnp.stack([params[n], jnp.where(params[n] == 0, 1, params[n])]) for n in names}
    slopes = jax.lax.map(jax.grad(lambda some: q(params | some)), both)
    return {n: (params[n] == 0) & ~(abs(at[0]) > 0) & (abs(at[1]) > 0) for n, at in slopes.items()}
