"""Saddles that EM cannot leave.

EM keeps any symmetry of its start: equal components stay equal, and zero loadings stay zero. That
is how it comes to rest on a saddle. Curvature need not show it (two equal Gaussians with a common
variance part only at the fourth order), so the test is to break the symmetry and run on. On a
saddle so flat, EM also stalls where the components are only nearly equal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon, namespace, real, select
from genem._parameters.charts import Simplex, chart_type
from genem._parameters.coordinates import Coordinates, constraint_of
from genem._statistics.derivatives import Derivatives

_FEW = 16
_FARTHER = 4  # times the usual nudge: from nearer, acceleration leads back to so flat a saddle
_VIEWS = 4  # of a slice; in fewer, many slices would tie by chance
_MOST_COMPONENTS = 64  # if their number is unknown; a longer axis is taken for something else
_MOST_COMPARED = 2**20  # entries, over all pairs of components


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Perturbations:
    points: Params  # stacked: two on opposite sides of an optimum, and two that are farther
    states: int | None = field(metadata={"static": True})  # of the discrete latents, if known

    @classmethod
    def of(cls, coordinates: Coordinates, of_q: Derivatives, states: int | None) -> "Perturbations":
        return cls(nearby(coordinates, of_q, (1, -1, _FARTHER, -_FARTHER)), states)

    def breaking(self, model: object, params: Params) -> tuple[Any, Params]:
        """Whether the parameters have a tie, or a zero, to break; and two points that do so."""
        xp, declared = namespace(self, params), {n: constraint_of(model, n) for n in params}
        shares = {name for name in params if chart_type(declared[name]) is Simplex}
        # Equal mixing weights are common, and no symmetry by themselves.
        nudged = {
            name: xp.stack([value, abs(self.points[name][0] - value)])
            for name, value in sorted(params.items())
            if not (name in shares and value.ndim == 1)
        }
        symmetric = _has_tie(list(nudged.values()))
        farther: dict[str, Any] = dict.fromkeys(params, False)
        if self.states != 1:
            # Equal states can differ in their probabilities, and in those of their transitions.
            nudged = {name: both for name, both in nudged.items() if name not in shares}
            locations = [name for name in nudged if declared[name] is constraints.real]
            for names, table in _by_component(nudged, locations, self.states):
                close = _nearly_equal(table)
                symmetric |= close
                farther |= {name: farther[name] | close for name in names}
        return symmetric, {n: select(farther[n], at[2:], at[:2]) for n, at in self.points.items()}


def nearby(coordinates: Coordinates, of_q: Derivatives, nudges: Sequence[int] = (1, -1)) -> Params:
    """Stacked points, each so many `nudges` away in one random direction."""
    scale = jnp.where(coordinates.unitless, jnp.minimum(of_q.scale, 1), of_q.scale)
    direction = np.random.default_rng(0).normal(size=len(scale))
    steps = np.outer(nudges, 0.1 * (direction + np.sign(direction) / 2)).astype(real())
    return jax.vmap(coordinates)(jnp.where(of_q.curvature > 0, scale, 0) * steps)


def _has_tie(nudged: list[Array]) -> Array:
    """Whether two slices of the parameters are equal, or one is 0."""
    xp, zero = namespace(nudged), np.zeros((1, _VIEWS), real())
    values = xp.concatenate([*(_slices(value) for value, _ in nudged), zero])
    moves = [_slices(nudge) for _, nudge in nudged]
    # The chance that two of many numbers lie close grows with the square of their count.
    moves = [move * min(_FEW / len(move), 1) ** 2 for move in moves]
    margins = by_precision(1e-5, 1e-3) * xp.concatenate([*moves, zero + np.inf])
    order = values[:, 0].argsort(stable=True)
    values, margins = values[order], xp.minimum(margins[order][1:], margins[order][:-1])
    close = abs(xp.diff(values, axis=0)) < margins + 4 * epsilon() * abs(values[1:])
    return ((margins > 0) & close).all(1).any()


def _by_component(
    nudged: dict[str, Array], locations: list[str], states: int | None
) -> Iterator[tuple[list[str], Array]]:
    """Each way in which parameters may belong to components: along an axis, or a name for each.

    It gives their names, and their values and nudges in the shape (2, components, entries).
    Locations are also taken alone, as a shared parameter may have such an axis by chance.
    """

    def along(name: str, axis: int) -> Array:
        return xp.moveaxis(nudged[name], 1 + axis, 1).reshape(2, shapes[name][axis], -1)

    def may_index_components(count: int) -> bool:
        return count > 1 and (count <= _MOST_COMPONENTS if states is None else states % count == 0)

    def may_index_contrasts(count: int) -> bool:
        """With a reference component, which has no entry."""
        return count > 1 and (count <= _MOST_COMPONENTS if states is None else states == count + 1)

    xp = namespace(nudged)
    shapes = {name: both.shape[1:] for name, both in nudged.items() if both.size}
    counts = {count for shape in shapes.values() for count in shape}
    for count in sorted(filter(may_index_components, counts)):
        names = [name for name, shape in shapes.items() if count in shape]
        yield names, xp.concatenate([along(n, shapes[n].index(count)) for n in names], 2)
    for name in filter(shapes.__contains__, locations):
        for axis, count in enumerate(shapes[name]):
            if may_index_contrasts(count):
                yield [name], _with_reference(along(name, axis))
            elif may_index_components(count):
                yield [name], along(name, axis)
    for shape in sorted(set(shapes.values())):
        names = [name for name in shapes if shapes[name] == shape]
        if len(names) > 1 or names[0] in locations:
            yield names, _with_reference(xp.stack([nudged[n].reshape(2, -1) for n in names], 1))


def _with_reference(table: Array) -> Array:
    """And a component whose effects are 0."""
    reference = np.full((2, 1, table.shape[2]), [[[0]], [[np.inf]]], table.dtype)
    return namespace(table).concatenate([table, reference], 1)


def _nearly_equal(table: Array) -> Array:
    """Whether two components are closer than a nudge."""
    xp, count = namespace(table), table.shape[1]
    values, nudges = table[..., : max(_MOST_COMPARED // count**2, 1)]
    gaps, nudges = values[:, None] - values, xp.minimum(nudges[:, None], nudges)
    distances = (xp.where(gaps == 0, 0, gaps / nudges) ** 2).sum(-1)
    close = (distances < by_precision(0.2, 1.5) ** 2) & ~np.eye(count, dtype=bool)
    return (close & (nudges > 0).any(-1)).any()


def _slices(value: Array) -> Array:
    """A few numbers for each slice along each axis: equal for equal slices, else rarely."""
    xp = namespace(value)
    if sum(length > 1 for length in value.shape) < 2:
        return xp.tile(value.reshape(-1, 1), _VIEWS)
    numbers = []
    for axis, length in enumerate(value.shape):
        if length > 1:
            mix = np.random.default_rng(axis).uniform(0.5, 1.5, (value.size // length, _VIEWS))
            numbers.append(xp.moveaxis(value, axis, 0).reshape(length, -1) @ mix.astype(real()))
    return xp.concatenate(numbers)
