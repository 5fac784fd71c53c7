"""Saddles that EM cannot leave.

EM keeps any symmetry of its start: equal components stay equal, and zero loadings stay zero. That
is how it comes to rest on a saddle. Curvature need not show it (two equal Gaussians with a common
variance part only at the fourth order), so the test is to break the symmetry and run on. On a
saddle so flat, EM also stalls where the components are only nearly equal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon, real
from genem._parameters.charts import Simplex
from genem._parameters.coordinates import Coordinates
from genem._statistics.derivatives import Derivatives

_FEW = 16
_FARTHER = 4  # times the usual nudge: from nearer, acceleration leads back to so flat a saddle
_VIEWS = 4  # of a slice; in fewer, many slices would tie by chance
_MOST_COMPONENTS = 64  # if their number is unknown; a longer axis is taken for something else
_MOST_COMPARED = 2**20  # entries, over all pairs of components


class Perturbations(NamedTuple):
    symmetric: Array  # whether the parameters have a tie, or a zero, to break
    points: Params  # two nearby points on opposite sides, stacked


def perturbations(
    coordinates: Coordinates, of_q: Derivatives, states: int | None = 1
) -> Perturbations:
    """`states` is the number of values that the discrete latents take together, if it is known."""
    scale = jnp.where(coordinates.unitless, jnp.minimum(of_q.scale, 1), of_q.scale)
    direction = np.random.default_rng(0).normal(size=len(scale)).astype(real())
    step = 0.1 * jnp.where(of_q.curvature > 0, scale, 0) * (direction + np.sign(direction) / 2)
    ahead, charts = coordinates(step), coordinates.charts

    # Equal mixing weights are common, and no symmetry by themselves.
    nudged = {
        name: jnp.stack([chart.value, abs(ahead[name] - chart.value)])
        for name, chart in charts.items()
        if not (isinstance(chart, Simplex) and chart.value.ndim == 1)
    }
    symmetric = _has_tie(list(nudged.values()))
    if states != 1:
        # Equal states can differ in their probabilities, and in those of their transitions.
        nudged = {n: both for n, both in nudged.items() if not isinstance(charts[n], Simplex)}
        locations = [name for name in nudged if charts[name].constraint is constraints.real]
        sizes, farther = coordinates.split(step).items(), jnp.array(False)
        for names, table in _by_component(nudged, locations, states):
            close = _nearly_equal(table)
            own = np.concatenate([np.full(part.size, name in names) for name, part in sizes])
            symmetric, farther = symmetric | close, farther | close & own
        step = jnp.where(farther, _FARTHER * step, step)
    return Perturbations(symmetric, jax.vmap(coordinates)(jnp.stack([step, -step])))


def _has_tie(nudged: list[Array]) -> Array:
    """Whether two slices of the parameters are equal, or one is 0."""
    values = jnp.concatenate([*(_slices(value) for value, _ in nudged), jnp.zeros((1, _VIEWS))])
    moves = [_slices(nudge) for _, nudge in nudged]
    # The chance that two of many numbers lie close grows with the square of their count.
    moves = [move * min(_FEW / len(move), 1) ** 2 for move in moves]
    margins = by_precision(1e-5, 1e-3) * jnp.concatenate([*moves, jnp.full((1, _VIEWS), jnp.inf)])
    order = jnp.argsort(values[:, 0])
    values, margins = values[order], jnp.minimum(margins[order][1:], margins[order][:-1])
    close = jnp.abs(jnp.diff(values, axis=0)) < margins + 4 * epsilon() * abs(values[1:])
    return ((margins > 0) & close).all(1).any()


def _by_component(
    nudged: dict[str, Array], locations: list[str], states: int | None
) -> Iterator[tuple[list[str], Array]]:
    """Each way in which parameters may belong to components: along an axis, or a name for each.

    It gives their names, and their values and nudges in the shape (2, components, entries).
    Locations are also taken alone, as a shared parameter may have such an axis by chance.
    """

    def along(name: str, axis: int) -> Array:
        return jnp.moveaxis(nudged[name], 1 + axis, 1).reshape(2, shapes[name][axis], -1)

    def may_index_components(count: int) -> bool:
        return count > 1 and (count <= _MOST_COMPONENTS if states is None else states % count == 0)

    def may_index_contrasts(count: int) -> bool:
        """With a reference component, which has no entry."""
        return count > 1 and (count <= _MOST_COMPONENTS if states is None else states == count + 1)

    shapes = {name: both.shape[1:] for name, both in nudged.items() if both.size}
    counts = {count for shape in shapes.values() for count in shape}
    for count in sorted(filter(may_index_components, counts)):
        names = [name for name, shape in shapes.items() if count in shape]
        yield names, jnp.concatenate([along(n, shapes[n].index(count)) for n in names], 2)
    for name in filter(shapes.__contains__, locations):
        for axis, count in enumerate(shapes[name]):
            if may_index_contrasts(count):
                yield [name], _with_reference(along(name, axis))
            elif may_index_components(count):
                yield [name], along(name, axis)
    for shape in sorted(set(shapes.values())):
        names = [name for name in shapes if shapes[name] == shape]
        if len(names) > 1 or names[0] in locations:
            yield names, _with_reference(jnp.stack([nudged[n].reshape(2, -1) for n in names], 1))


def _with_reference(table: Array) -> Array:
    """And a component whose effects are 0."""
    reference = np.full((2, 1, table.shape[2]), [[[0]], [[np.inf]]], table.dtype)
    return jnp.concatenate([table, reference], 1)


def _nearly_equal(table: Array) -> Array:
    """Whether two components are closer than a nudge."""
    count = table.shape[1]
    values, nudges = table[..., : max(_MOST_COMPARED // count**2, 1)]
    gaps, nudges = values[:, None] - values, jnp.minimum(nudges[:, None], nudges)
    distances = (jnp.where(gaps == 0, 0, gaps / nudges) ** 2).sum(-1)
    close = (distances < by_precision(0.2, 1.5) ** 2) & ~np.eye(count, dtype=bool)
    return (close & (nudges > 0).any(-1)).any()


def _slices(value: Array) -> Array:
    """A few numbers for each slice along each axis: equal for equal slices, else rarely."""
    if sum(length > 1 for length in value.shape) < 2:
        return jnp.tile(value.reshape(-1, 1), _VIEWS)
    numbers = []
    for axis, length in enumerate(value.shape):
        if length > 1:
            mix = np.random.default_rng(axis).uniform(0.5, 1.5, (value.size // length, _VIEWS))
            numbers.append(jnp.moveaxis(value, axis, 0).reshape(length, -1) @ mix.astype(real()))
    return jnp.concatenate(numbers)
