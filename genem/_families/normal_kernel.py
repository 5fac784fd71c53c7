"""The block pass for mixtures of normal distributions.

There are two forms. The centred one takes each component's deviations, and is accurate anywhere.
The raw one is two matrix products with the monomials of a row, and is several times faster, but it
loses (distance / spread)² x epsilon. Each update takes the raw form only if that loss cannot show.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._families.normal import Components, Moments, diagonal
from genem._model import Params, Weigh
from genem._runtime import by_precision, epsilon

_LEAST_RAW_NUMBERS = 2048  # in a block; a smaller one saves less than the form costs to compile
_MOST_RAW_COLUMNS = 128  # of a full covariance, whose monomials grow with their square


class NormalKernel:
    """A `Kernel` but for the M-step, from how a model reads its components."""

    def __init__(self, params: Params, components: Callable[[Params], Components]) -> None:
        self.params, self._components = params, components
        self.now = components(params)
        self._raw = _RawForm(self.now)

    def e_step(self, block: Array, weigh: Weigh) -> tuple[Array, Moments]:
        def centred() -> tuple[Array, Moments]:
            log_likelihood, responsibilities = weigh(self.now.log_joint(block))
            return log_likelihood, self.now.moments(block, responsibilities)

        if block.size < _LEAST_RAW_NUMBERS or (self.now.dense and len(block) > _MOST_RAW_COLUMNS):
            return centred()
        return jax.lax.cond(self._raw.accurate, lambda: self._raw.e_step(block, weigh), centred)

    def expected_log_joint(self, statistics: Moments, params: Params) -> Array:
        other = self._components(params)
        return other.expected_log_joint(statistics.about(other.means - self.now.means))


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

    def e_step(self, block: Array, weigh: Weigh) -> tuple[Array, Moments]:
        d, (i, j) = len(block), self._pairs
        y = jnp.concatenate([jnp.ones_like(block[:1]), block - self._centre[:, None]])
        monomials = y[np.r_[np.zeros(d + 1, int), i + 1]] * y[np.r_[: d + 1, j + 1]]
        log_likelihood, responsibilities = weigh(self._peaks[:, None] + self._natural @ monomials)
        sums = responsibilities @ monomials.T
        second = sums[:, 1 + d :]
        if self._dense:
            position = np.empty((d, d), int)
            position[i, j] = position[j, i] = np.arange(len(i))
            second = second[:, position]
        return log_likelihood, Moments(sums[:, 0], sums[:, 1 : 1 + d], second).about(self._offsets)
