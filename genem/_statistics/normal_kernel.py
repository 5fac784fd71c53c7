"""The block pass for mixtures of normal distributions.

There are two forms. The centred one takes each component's deviations, and is accurate anywhere.
The raw one is two matrix products with the monomials of a row, and is several times faster, but it
loses (distance / spread)² x epsilon. Each update takes the raw form only if that loss cannot show.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params, Weigh
from genem._core.runtime import by_precision, epsilon
from genem._statistics.normal import Components, Moments, diagonal

T = TypeVar("T")

_LEAST_RAW_NUMBERS = 2048  # fewer save less than the form costs to compile
_MOST_RAW_COLUMNS = 128  # of a full covariance, whose monomials grow with their square


class NormalKernel:
    """A `Kernel` but for the M-step, from how a model reads its components."""

    def __init__(self, params: Params, components: Callable[[Params], Components]) -> None:
        self.params, self._components = params, components
        self.now = components(params)
        self._raw = _RawForm(self.now)
        count, columns = self.now.means.shape
        self._too_wide = self.now.dense and columns > _MOST_RAW_COLUMNS
        monomials = columns * (columns + 3) // 2 if self.now.dense else 2 * columns
        self.numbers_per_row = count * columns if self._too_wide else 2 * count + monomials

    def e_step(self, block: Any, weigh: Weigh) -> tuple[Array, Moments]:
        size = jax.eval_shape(self._values, block).shape[1]
        return self.choose(lambda e_step: e_step(block, weigh), size)

    def choose(self, run: Callable[[Any], tuple[T, Any]], size: int) -> tuple[T, Moments]:
        def raw() -> tuple[T, Moments]:
            rest, sums = run(lambda block, weigh: self._raw.e_step(self._values(block), weigh))
            return rest, self._raw.moments(sums)

        if self._too_wide or size * self.now.means.shape[1] < _LEAST_RAW_NUMBERS:
            return run(self._centred)
        return jax.lax.cond(self._raw.accurate, raw, lambda: run(self._centred))

    def expected_log_joint(self, statistics: Moments, params: Params) -> Array:
        other = self._components(params)
        return other.expected_log_joint(statistics.about(other.means - self.now.means))

    def _centred(self, block: Any, weigh: Weigh) -> tuple[Array, Moments]:
        block = self._values(block)
        log_likelihood, responsibilities = weigh(self.now.log_joint(block))
        return log_likelihood, self.now.moments(block, responsibilities)

    def _values(self, block: Any) -> Array:
        """(d, B)."""
        return block


class _RawForm:
    """log p(x, k) = peaks[k] + natural[k] @ (yᵢ yⱼ), for y = (1, x - centre) and i ≤ j."""

    def __init__(self, now: Components) -> None:
        d = now.means.shape[1]
        self._dense, self._peaks = now.dense, now.peaks
        self._centre = jax.lax.stop_gradient(jax.nn.softmax(now.log_weights) @ now.means)
        self._offsets = offsets = now.means - self._centre
        self._pairs = i, j = np.triu_indices(d) if now.dense else (np.arange(d), np.arange(d))
        if now.dense:
            linear = jnp.einsum("kij,kj->ki", now.precisions, offsets)
            quadratic = now.precisions[:, i, j] * np.where(i == j, 1, 2)
        else:
            linear, quadratic = now.precisions * offsets, now.precisions
        constant = -(linear * offsets).sum(-1, keepdims=True) / 2
        self._natural = jnp.concatenate([constant, linear, -quadratic / 2], -1)

        loss = (diagonal(now.precisions) * (offsets**2 + diagonal(now.covariances))).mean(-1)
        self.accurate = loss.max() * epsilon() < by_precision(1e-12, 2e-5)

    def e_step(self, block: Array, weigh: Weigh) -> tuple[Array, Array]:
        d, (i, j) = len(block), self._pairs
        y = jnp.concatenate([jnp.ones_like(block[:1]), block - self._centre[:, None]])
        monomials = y[np.r_[np.zeros(d + 1, int), i + 1]] * y[np.r_[: d + 1, j + 1]]
        log_likelihood, responsibilities = weigh(self._peaks[:, None] + self._natural @ monomials)
        return log_likelihood, monomials @ responsibilities.T

    def moments(self, sums: Array) -> Moments:
        d, (i, j) = len(self._centre), self._pairs
        second = sums[1 + d :].T
        if self._dense:
            position = np.empty((d, d), int)
            position[i, j] = position[j, i] = np.arange(len(i))
            second = second[:, position]
        return Moments(sums[0], sums[1 : 1 + d].T, second).about(self._offsets)
