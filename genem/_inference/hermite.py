"""Adaptive Gauss-Hermite quadrature (Liu and Pierce, 1994), for an integrand over real vectors."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.linalg import cholesky, diagonal_of
from genem._core.runtime import by_precision, computed_once, epsilon, real, select
from genem._core.simplification import simplified

DEFAULT_NODES = {1: 32, 2: 20, 3: 12}  # on each axis, by the number of dimensions
NODES_WITH_BOUNDS = {1: 100, 2: 40, 3: 16}  # on a log scale, such a latent has a long tail
_MOST_STEPS = 200

Integrand = Callable[[Array], Array]  # its logarithm


class Peak(NamedTuple):
    mode: Array
    height: Array
    axes: Array  # triangular: axes @ axes.T is the inverse curvature
    found: Array


Search = Callable[[Array], Peak]  # from a start


def nodes_around(peak: Peak, count: int) -> tuple[Array, Array]:
    """The nodes, and the log of the volume that each stands for."""
    d = len(peak.mode)
    line, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.stack(np.meshgrid(*[line] * d, indexing="ij"), -1).reshape(-1, d)
    log_weights = reduce(np.add.outer, [np.log(weights) + line**2 / 2] * d).ravel()
    log_volumes = log_weights.astype(real()) + jnp.log(diagonal_of(peak.axes)).sum()
    return peak.mode + grid.astype(real()) @ peak.axes.T, log_volumes


def log_terms(integrand: Integrand, nodes: Array, log_volumes: Array, peak: Peak) -> Array:
    """They sum to the integral. Far out in a tail, an overflow counts as 0."""
    terms = jax.vmap(integrand)(nodes) + log_volumes
    return jnp.where(~(terms < jnp.inf) & jnp.isfinite(peak.height), -jnp.inf, terms)


def error(integrand: Integrand, search: Search, peak: Peak, count: int, total: Array) -> Array:
    """An estimate for the log-integral `total`: from more nodes, and from modes that were missed.

    The search for those begins two units to each side of the origin.
    """
    finer = log_terms(integrand, *nodes_around(peak, count + count // 4 + 3), peak)
    sides = 2.0 * np.array([[1], [-1]]) * np.ones(len(peak.mode))
    others = jax.lax.map(search, sides.astype(real()))
    sds = abs((others.mode - peak.mode) / jnp.linalg.norm(peak.axes, axis=1)).max(1)
    share = jnp.exp(jnp.minimum(others.height - peak.height, 0))
    missed = jnp.where(others.found & (sds > count**0.5), share, 0).max()
    return jnp.where(peak.found, abs(jax.nn.logsumexp(finer) - total) + missed, 1)


class _NewtonState(NamedTuple):
    peak: Peak
    step: Array  # Newton's, from the best point so far
    gain: Array  # that it promises
    length: Array
    trials: Array


def find_peak(integrand: Integrand, start: Array) -> Peak:
    """Newton's method, with shorter steps where a full one goes down."""
    identity = jnp.eye(len(start))

    def with_slope(u: Array) -> tuple[Array, tuple[Array, Array]]:
        height, gradient = jax.value_and_grad(integrand)(u)
        return gradient, (height, gradient)

    def newton(u: Array) -> tuple[Peak, Array, Array]:
        hessian, (height, gradient) = jax.jacfwd(with_slope, has_aux=True)(u)
        axes = cholesky(-hessian).inverse.T
        concave = jnp.isfinite(axes).all()
        bends = jnp.maximum(abs(diagonal_of(hessian)), abs(gradient))
        axes = jnp.where(concave, axes, identity * jnp.where(bends > 0, bends, 1) ** -0.5)
        step = axes @ (axes.T @ gradient)
        return Peak(u, height, axes, concave), step, step @ gradient

    # `vmap` traces the body of a loop several times, but this call within it only once or twice.
    step_from = jax.jit(simplified(newton, start))

    def advance(now: _NewtonState) -> _NewtonState:
        peak, step, gain = step_from(now.peak.mode + now.length * now.step)
        moved = _NewtonState(peak, step, gain, jnp.ones(()), now.trials + 1)
        stayed = now._replace(length=now.length / 4, trials=now.trials + 1)
        better = peak.height >= now.peak.height - 16 * epsilon() * abs(now.peak.height)
        (moves,) = computed_once((better & jnp.isfinite(gain)) | (now.trials == 0))
        return select(moves, moved, stayed)

    def unfinished(now: _NewtonState) -> Array:
        sloping = now.gain * now.length > by_precision(1e-14, 1e-6)
        return sloping & jnp.isfinite(now.peak.height) & (now.trials < _MOST_STEPS)

    one = jnp.ones(())
    first = _NewtonState(
        Peak(start, one, identity, one < 0), 0 * start, one, one, jnp.zeros((), int)
    )
    peak = jax.lax.while_loop(unfinished, advance, first).peak
    return peak._replace(axes=jnp.where(jnp.isfinite(peak.axes).all(), peak.axes, identity))
