"""Starting values for the parameters that have no closed form."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from genem._core.protocols import Params
from genem._core.runtime import select, when
from genem._parameters.coordinates import Coordinates, constraint_of
from genem._program.outline import Outline
from genem._statistics.gradient import gradient_step, metric_of

Objective = Callable[[Params], Array]

_LARGE_GAIN = 1.0  # for each observed value
_MOST_TURNS = 10


def gradient_start(
    key: Array,
    q: Objective,
    outline: Outline,
    params: Params,
    names: Collection[str],
    values: int,
    vary: Any,
) -> Params:
    """With these parameters near a maximum of `q`, the mean over rows of so many observed `values`.

    Without latents that would be the same in every start, and the fit itself is this maximisation.
    So it is left out, unless the start is to `vary`: that one goes a random step away from it.
    """
    params = _near_maximum(q, outline, params, names, values, bool(outline.latents) or vary)
    if outline.latents or vary is False:
        return params
    coordinates = Coordinates(outline, params, {}, names)
    scale = metric_of(q, coordinates, rough=True).scale
    scale = jnp.where(coordinates.unitless, jnp.minimum(scale, 1), scale)
    away = coordinates(scale * jax.random.normal(key, scale.shape, scale.dtype))
    return select(vary & jnp.isfinite(q(away)), away, params)


def _near_maximum(
    q: Objective, outline: Outline, params: Params, names: Collection[str], values: int, wanted: Any
) -> Params:
    """If that is `wanted`, or else if some parameter would be without effect.

    Real numbers begin at 0, where one can leave another without effect, as `a` does `b` in
    `a * (x - b)`. Such entries are fixed while the others are maximised, and then freed. Those
    that are still without effect then begin at 1.

    A search ends when its gradient is a share of the first. From values on another scale than the
    data's that is still far from the maximum, so one that gained much is repeated.
    """

    def maximised(start: Params, fixed: Params) -> Params:
        coordinates = Coordinates(outline, start, fixed, names)
        new = gradient_step(q, coordinates, None, metric_of(q, coordinates, rough=True), 1e-2)
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a).all(), a, b), new, start)

    def turn(carry: tuple[Params, Any, Any]) -> tuple[Params, Any, Any]:
        start, count, _ = carry
        is_first, idle = count == 0, _without_effect(q, start, reals) if reals else {}
        fixed = {n: jnp.where(idle[n] & is_first, 0.0, jnp.nan) for n in reals}
        start = start | {n: jnp.where(idle[n] & (count == 1), 1, start[n]) for n in reals}
        any_idle = jnp.array([False, *(flags.any() for flags in idle.values())]).any()
        new = when(wanted | any_idle | ~is_first, lambda: maximised(start, fixed), start)
        again = (is_first & any_idle) | (q(new) - q(start) > _LARGE_GAIN * values)
        return new, count + 1, again & (count + 1 < _MOST_TURNS)

    reals = [name for name in sorted(names) if constraint_of(outline, name) is constraints.real]
    if not reals and not outline.latents:
        return params
    return jax.lax.while_loop(lambda carry: carry[2], turn, (params, 0, True))[0]


def _without_effect(q: Objective, params: Params, names: list[str]) -> dict[str, Array]:
    """The entries at 0 that have no gradient, but would have one if all those were 1."""
    both = {n: jnp.stack([params[n], jnp.where(params[n] == 0, 1, params[n])]) for n in names}
    slopes = jax.lax.map(jax.grad(lambda some: q(params | some)), both)
    return {n: (params[n] == 0) & ~(abs(at[0]) > 0) & (abs(at[1]) > 0) for n, at in slopes.items()}
