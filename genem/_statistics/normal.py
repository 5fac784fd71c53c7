"""K weighted normal distributions: their density, and the moments that they are fitted from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.linalg import cholesky, diagonal_of
from genem._core.runtime import epsilon

_FEW_LATENTS = 4  # for these, a batch of matrix products is slower than plain sums


class Moments(NamedTuple):
    """Sufficient statistics of K normal components, about their current means m.

    Attributes:
        counts: the sums of the responsibilities r.
        first: the sums of r (x - m).
        second: the sums of r (x - m)(x - m)ᵀ.

    Example:
        >>> moments = Moments(jnp.array([2.0]), jnp.array([[6.0]]), jnp.array([[20.0]]))
        >>> mean = moments.averaged
        >>> print(mean.first, mean.about(mean.first).second)  # the step of the mean; the variance
        [[3.]] [[1.]]
    """

    counts: Array  # (K,)
    first: Array  # (K, d)
    second: Array  # (K, d, d), or only its diagonal
    known: Array | None = None  # (K, d): the counts of each column, if some cells were left out

    @property
    def column_counts(self) -> Array:
        """The weight of the observed cells, (K, d); (K, 1) if that is the same in all columns."""
        return self.counts[:, None] if self.known is None else self.known

    @property
    def empty(self) -> Array:
        """Which components have no weight, to within rounding."""
        return self.counts <= epsilon() ** 2 * self.counts.sum()

    @property
    def averaged(self) -> "Moments":
        """Divided by the counts; zero for an empty component, which therefore stays where it is."""
        share = jnp.where(self.empty, 0, 1 / jnp.where(self.empty, 1, self.counts))
        return jax.tree.map(lambda total: (total.T * share).T, self)

    def about(self, shift: Array) -> "Moments":
        """The same sums about m + shift."""
        outer = (lambda a, b: a[..., None] * b[:, None]) if self.second.ndim == 3 else jnp.multiply
        first = self.first - self.column_counts * shift
        second = self.second - outer(self.first, shift) - outer(shift, first)
        return self._replace(first=first, second=second)


class Components:
    """K weighted normal distributions. Their methods take B rows as a block (d, B).

    log p(x, k) = peaks[k] - (x - means[k])ᵀ precisions[k] (x - means[k]) / 2.

    Args:
        log_weights: (K,).
        means: (K, d).
        covariances: (K, d, d), or (K, d) when diagonal.
        normalised: if false, the peaks are the log-weights alone, as in k-means.
        spherical: whether each has one variance. A kernel then finds only the sum of the second
            moments over the columns.

    Example:
        >>> normal = Components(jnp.zeros(1), jnp.zeros((1, 2)), jnp.ones((1, 2)))
        >>> print(f"{normal.log_joint(jnp.zeros((2, 1)))[0, 0]:.4f}")
        -1.8379
    """

    def __init__(
        self,
        log_weights: Array,
        means: Array,
        covariances: Array,
        normalised: bool = True,
        spherical: bool = False,
    ) -> None:
        self.spherical = spherical
        self.log_weights, self.means, self.covariances = log_weights, means, covariances
        self.dense = covariances.ndim == 3
        if self.dense:
            self._factor, self._whiten = cholesky(covariances)
            self.precisions = self._whiten.mT @ self._whiten
        else:
            self._factor = jnp.sqrt(covariances)
            self._whiten, self.precisions = 1 / self._factor, 1 / covariances
        self.normalised, self.log_volumes = normalised, log_volume(diagonal(self._factor))
        self.peaks = log_weights - self.log_volumes if normalised else log_weights

    @property
    def column_log_volumes(self) -> Array:
        """(K, d), for diagonal covariances."""
        return self.normalised * log_volume(self._factor[..., None])

    def log_joint(self, block: Array) -> Array:
        """(K, B), for rows (d, B)."""
        return self.log_joint_of(block - self.means[..., None])

    def log_joint_of(self, deviations: Array) -> Array:
        """Compute log p(x, z), (K, B), from the rows less each mean, (K, d, B)."""
        return self.peaks[:, None] - (self._times(self._whiten, deviations) ** 2).sum(1) / 2

    def moments(self, block: Array, responsibilities: Array) -> Moments:
        """For rows (d, B) and responsibilities (K, B)."""
        return self.moments_of(block - self.means[..., None], responsibilities)

    def moments_of(self, deviations: Array, responsibilities: Array) -> Moments:
        """Sum the sufficient statistics of deviations (K, d, B), by responsibilities (K, B)."""
        weighted = responsibilities[:, None] * deviations
        second = jnp.einsum("kib,kjb->kij" if self.dense else "kib,kib->ki", weighted, deviations)
        return Moments(responsibilities.sum(-1), weighted.sum(-1), second)

    def expected_log_joint(self, moments: Moments) -> Array:
        """The weighted sum of `log_joint` over rows, from their moments about these means."""
        peaks = jnp.where(moments.counts == 0, 0, self.peaks)
        total = moments.counts @ peaks - jnp.vdot(self.precisions, moments.second) / 2
        if moments.known is None:
            return total
        return total + jnp.vdot(moments.counts[:, None] - moments.known, self.column_log_volumes)

    def sample(self, key: Array) -> Array:
        """Draw one row, (d,), from the mixture."""
        pick, draw = jax.random.split(key)
        z = jax.random.categorical(pick, self.log_weights)
        noise = jax.random.normal(draw, (self.means.shape[1], 1))
        return self.means[z] + self._times(self._factor[z], noise)[:, 0]

    def _times(self, matrices: Array, columns: Array) -> Array:
        return matrices @ columns if self.dense else matrices[..., None] * columns


def log_volume(pivots: Array) -> Array:
    """The log normalising constant, log det(2πΣ) / 2, from the diagonal of Σ's Cholesky factor."""
    return jnp.log((2 * np.pi) ** 0.5 * pivots).sum(-1)


def least_squares_posterior(slopes: Array, residuals: Array) -> tuple[Array, Array]:
    """For log p(z) = -|residuals + z @ slopes|² / 2: the mean, and the covariance's factor."""
    few = len(slopes) <= _FEW_LATENTS
    precision = (slopes[:, None] * slopes).sum(-1) if few else slopes @ slopes.T
    # With the axes reversed, the inverse of the precision's factor is the covariance's.
    factor = jnp.flip(cholesky(jnp.flip(precision)).inverse.T)
    return -factor @ (factor.T @ (slopes @ residuals)), factor


def masked_log_density(residual: Array, covariance: Array, known: Array | None) -> Array:
    """Of the `known` entries of residuals (..., d), whose other entries are 0."""

    def of_one(residual: Array, covariance: Array) -> Array:
        normal = Components(jnp.zeros(1), jnp.zeros((1, len(residual))), covariance[None])
        return normal.log_joint(residual[:, None])[0, 0]

    return jnp.vectorize(of_one, signature="(d),(d,d)->()")(residual, masked(covariance, known))


def masked(covariance: Array, known: Array | None) -> Array:
    """With each unknown entry made independent, and of density 1 at 0."""
    if known is None:
        return covariance
    unit = jnp.eye(known.shape[-1]) / (2 * np.pi)
    return jnp.where(known[..., None] & known[..., None, :], covariance, unit)


def regression(covariance: Array, known: Array) -> tuple[Array, Array]:
    """The matrix from the known residuals to all expected ones, and the covariance that is left."""
    whiten = cholesky(masked(covariance, known)).inverse
    gain = jnp.where(known[..., None, :], covariance, 0) @ whiten.mT
    unknown = ~known[..., None] & ~known[..., None, :]
    slopes = jnp.where(known[..., None], jnp.eye(known.shape[-1]), gain @ whiten)
    return slopes, jnp.where(unknown, covariance - gain @ gain.mT, 0)


def diagonal(matrices: Array) -> Array:
    """Of (K, d, d); (K, d) is diagonal already."""
    return diagonal_of(matrices) if matrices.ndim == 3 else matrices
