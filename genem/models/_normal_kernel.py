"""The block pass for mixtures of normal distributions.

There are two forms. The centred one takes each component's deviations, and is accurate anywhere.
The raw one is two matrix products with the monomials of a row, and is several times faster, but it
loses (distance / spread)² x epsilon. Each update takes the raw form only if that loss cannot show.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._model import Params, Weigh
from genem._runtime import by_precision, epsilon

_LEAST_RAW_ROWS = 2048  # a smaller block of few columns saves less than the form costs to compile
_MOST_RAW_COLUMNS = 128  # of a full covariance, whose monomials grow with their square


class Components(NamedTuple):
    log_weights: Array  # (K,)
    means: Array  # (K, d)
    covariances: Array  # (K, d, d), or (K, d) when diagonal


class Moments(NamedTuple):
    """Sums of r, r (x - m) and r (x - m)(x - m)ᵀ, for responsibilities r and the old means m."""

    counts: Array  # (K,)
    first: Array  # (K, d)
    second: Array  # (K, d, d), or only its diagonal

    def about(self, shift: Array) -> "Moments":
        """The same sums about m + shift."""
        dense = self.second.ndim == 3
        first = self.first - self.counts[:, None] * shift
        second = self.second - outer(self.first, shift, dense) - outer(shift, first, dense)
        return Moments(self.counts, first, second)


def outer(a: Array, b: Array, dense: bool) -> Array:
    """a bᵀ for each component, or its diagonal."""
    return a[:, :, None] * b[:, None, :] if dense else a * b


def moments_of(deviations: Array, responsibilities: Array, dense: bool) -> Moments:
    """From deviations (K, d, B) and responsibilities (K, B)."""
    weighted = responsibilities[:, None] * deviations
    second = jnp.einsum("kib,kjb->kij" if dense else "kib,kib->ki", weighted, deviations)
    return Moments(responsibilities.sum(-1), weighted.sum(-1), second)


class _Factored:
    """log p(x, k) = peak[k] - |whiten[k] (x - mean[k])|² / 2."""

    def __init__(self, components: Components, normalised: bool) -> None:
        log_weights, self.means, covariances = components
        self.dense = covariances.ndim == 3
        if self.dense:
            factor = jnp.linalg.cholesky(covariances)
            identity = jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape)
            self.whiten = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
            self.precision = self.whiten.mT @ self.whiten
            spreads = jnp.diagonal(factor, axis1=1, axis2=2)
        else:
            spreads = jnp.sqrt(covariances)
            self.whiten, self.precision = 1 / spreads, 1 / covariances
        log_volumes = jnp.log(np.sqrt(2 * np.pi).item() * spreads).sum(-1)
        self.peak = log_weights - log_volumes if normalised else log_weights


class NormalKernel:
    """A `Kernel`, from how a model reads its components and maximises over their moments."""

    def __init__(
        self,
        params: Params,
        components: Callable[[Params], Components],
        maximise: Callable[[Params, Moments], Params],
        faults: Callable[[Params, Moments], dict[str, Array]],
        normalised: bool = True,
    ) -> None:
        self._params, self._maximise, self._faults = params, maximise, faults
        self._factor = lambda params: _Factored(components(params), normalised)
        self._now = self._factor(params)
        self._raw = _RawForm(self._now, components(params))

    def e_step(self, block: Array, weigh: Weigh) -> tuple[Array, Moments]:
        d, rows = block.shape
        if d * rows < _LEAST_RAW_ROWS or (self._now.dense and d > _MOST_RAW_COLUMNS):
            return self._centred(block, weigh)
        return jax.lax.cond(
            self._raw.accurate,
            lambda: self._raw.e_step(block, weigh),
            lambda: self._centred(block, weigh),
        )

    def m_step(self, statistics: Moments) -> Params:
        return self._maximise(self._params, statistics)

    def faults(self, statistics: Moments) -> dict[str, Array]:
        return self._faults(self._params, statistics)

    def expected_log_joint(self, statistics: Moments, params: Params) -> Array:
        other = self._factor(params)
        count, _, second = statistics.about(other.means - self._now.means)
        return count @ jnp.where(count == 0, 0, other.peak) - jnp.vdot(other.precision, second) / 2

    def _centred(self, block: Array, weigh: Weigh) -> tuple[Array, Moments]:
        now = self._now
        deviations = block - now.means[..., None]
        standard = now.whiten @ deviations if now.dense else now.whiten[..., None] * deviations
        log_likelihood, responsibilities = weigh(now.peak[:, None] - (standard**2).sum(1) / 2)
        return log_likelihood, moments_of(deviations, responsibilities, now.dense)


class _RawForm:
    """log p(x, k) = natural[k] @ monomials(x - centre), with the monomials 1, yᵢ and yᵢyⱼ."""

    def __init__(self, now: _Factored, components: Components) -> None:
        d = now.means.shape[1]
        self._dense, self._peak = now.dense, now.peak
        self._centre = jax.lax.stop_gradient(jax.nn.softmax(components.log_weights) @ now.means)
        self._offsets = offsets = now.means - self._centre
        self._i, self._j = np.triu_indices(d) if now.dense else (np.arange(d), np.arange(d))
        if now.dense:
            linear = jnp.einsum("kij,kj->ki", now.precision, offsets)
            quadratic = now.precision[:, self._i, self._j] * np.where(self._i == self._j, 1, 2)
        else:
            linear, quadratic = now.precision * offsets, now.precision
        constant = -(linear * offsets).sum(-1, keepdims=True) / 2
        self._natural = jnp.concatenate([constant, linear, -quadratic / 2], -1)

        diagonal = (lambda a: jnp.diagonal(a, axis1=1, axis2=2)) if now.dense else (lambda a: a)
        loss = (diagonal(now.precision) * (offsets**2 + diagonal(components.covariances))).mean(-1)
        self.accurate = loss.max() * epsilon() < by_precision(1e-12, 2e-5)

    def e_step(self, block: Array, weigh: Weigh) -> tuple[Array, Moments]:
        d = len(block)
        y = block - self._centre[:, None]
        monomials = jnp.concatenate([jnp.ones_like(y[:1]), y, y[self._i] * y[self._j]])
        log_likelihood, responsibilities = weigh(self._peak[:, None] + self._natural @ monomials)
        sums = responsibilities @ monomials.T
        second = sums[:, 1 + d :]
        if self._dense:
            position = np.empty((d, d), int)
            position[self._i, self._j] = position[self._j, self._i] = np.arange(len(self._i))
            second = second[:, position]
        return log_likelihood, Moments(sums[:, 0], sums[:, 1 : 1 + d], second).about(self._offsets)
