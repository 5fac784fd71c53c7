"""Saddles that EM cannot leave.

EM keeps any symmetry of its start: equal components stay equal, and zero loadings stay zero. That
is how it comes to rest on a saddle. Curvature need not show it (two equal Gaussians with a common
variance part only at the fourth order), so the test is to break the symmetry and run on. On a
saddle so flat, EM also stalls where the components are only nearly equal.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon, real
from genem._parameters.charts import Simplex
from genem._parameters.coordinates import Coordinates
from genem._statistics.derivatives import Derivatives

_FEW = 16
_VIEWS = 4  # of a slice; in fewer, many slices would tie by chance
_MOST_COMPARED = 2**20  # entries, over all pairs of components


class Perturbations(NamedTuple):
    symmetric: Array  # whether the parameters have a tie, or a zero, to break
    points: Params  # two nearby points on opposite sides, stacked


def perturbations(coordinates: Coordinates, of_q: Derivatives, states: int = 1) -> Perturbations:
    """`states` is the number of values that the discrete latents take together."""
    scale = jnp.where(coordinates.unitless, jnp.minimum(of_q.scale, 1), of_q.scale)
    direction = np.random.default_rng(0).normal(size=len(scale)).astype(real())
    step = 0.1 * jnp.where(of_q.curvature > 0, scale, 0) * (direction + np.sign(direction) / 2)
    ahead, behind = coordinates(step), coordinates(-step)

    # Equal mixing weights are common, and no symmetry by themselves.
    params = {
        name: chart.value
        for name, chart in coordinates.charts.items()
        if not (isinstance(chart, Simplex) and chart.value.ndim == 1)
    }
    values = jnp.concatenate([*(_slices(params[name]) for name in params), jnp.zeros((1, _VIEWS))])
    moves = [_slices(abs(ahead[name] - params[name])) for name in params]
    # The chance that two of many numbers lie close grows with the square of their count.
    moves = [move * min(_FEW / len(move), 1) ** 2 for move in moves]
    margins = by_precision(1e-5, 1e-3) * jnp.concatenate([*moves, jnp.full((1, _VIEWS), jnp.inf)])
    order = jnp.argsort(values[:, 0])
    values, margins = values[order], jnp.minimum(margins[order][1:], margins[order][:-1])
    close = jnp.abs(jnp.diff(values, axis=0)) < margins + 4 * epsilon() * abs(values[1:])
    tied = ((margins > 0) & close).all(1)
    # Equal states can differ in their probabilities, and in those of their transitions.
    nudged = [
        (value, abs(ahead[name] - value))
        for name, value in params.items()
        if not isinstance(coordinates.charts[name], Simplex)
    ]
    counts = {n for value, _ in nudged for n in value.shape if n > 1 and states % n == 0}
    symmetric = jnp.array([tied.any(), *(_nearly_equal(nudged, n) for n in sorted(counts))]).any()
    return Perturbations(symmetric, {n: jnp.stack([ahead[n], behind[n]]) for n in ahead})


def _nearly_equal(nudged: list[tuple[Array, Array]], count: int) -> Array:
    """Whether two of `count` components are closer than a nudge, in all that has such an axis."""

    def by_component(arrays: Iterable[Array]) -> Array:
        own = (a for a in arrays if count in a.shape)
        rows = [jnp.moveaxis(a, a.shape.index(count), 0).reshape(count, -1) for a in own]
        return jnp.hstack(rows)[:, : max(_MOST_COMPARED // count**2, 1)]

    values, nudges = map(by_component, zip(*nudged, strict=True))
    gaps = values[:, None] - values
    distances = (jnp.where(gaps == 0, 0, gaps / jnp.minimum(nudges[:, None], nudges)) ** 2).sum(-1)
    return ((distances < by_precision(0.2, 1.5) ** 2) & ~np.eye(count, dtype=bool)).any()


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
