"""The linear-Gaussian model x = mean + loadings z + noise, for standard normal z.

Its E-step and sufficient statistics are those of Rubin and Thayer (1982), as matrix products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from genem._core.linalg import cholesky, diagonal_of
from genem._core.runtime import by_precision, real
from genem._statistics.normal import log_volume
from genem._statistics.solvers import solve


class FactorMoments(NamedTuple):
    """Sufficient statistics of a factor model, which `Factors.moments` finds.

    They are expected sums for the design u = (1, z) and the residual e = x - mean - loadings z.

    Example:
        >>> factors = Factors(jnp.zeros(2), jnp.ones((2, 1)), jnp.ones(2))
        >>> moments = factors.moments(factors.posterior(jnp.eye(2)), jnp.ones(2))
        >>> moments.regression()[0].shape  # the steps of the mean and the loadings
        (2, 2)
    """

    prior: Array  # (1 + q, 1 + q): u uᵀ over all rows
    gram: Array  # (d or 1, 1 + q, 1 + q): u uᵀ over the rows where each column is known
    cross: Array  # (d, 1 + q): e u
    squares: Array  # (d,): e²

    def regression(self) -> tuple[Array, Array]:
        """Of each column's residual on the design: the coefficients, and the sum of squares."""
        if len(self.gram) == 1:
            identity = jnp.eye(len(self.prior))
            inverse = solve(jnp.repeat(self.gram, len(identity), 0), identity, jnp.array(True))
            coefficients = self.cross @ inverse
        else:
            coefficients = solve(self.gram, self.cross, jnp.array(True))
        return coefficients, self.squares - (coefficients * self.cross).sum(1)


class FactorPosterior(NamedTuple):
    """For B rows, on the last axis."""

    log_likelihood: Array
    means: Array  # (q, B)
    covariances: Array  # (q, q, B or 1)
    residuals: Array  # (d, B): at the posterior means; 0 where missing
    known: Array | None  # (d, B)


class Factors(NamedTuple):
    """The model x = mean + loadings z + noise, for q standard normal factors z.

    Attributes:
        mean: of the d columns.
        loadings: a column for each factor.
        variances: of the independent noise.

    Example:
        >>> factors = Factors(jnp.zeros(1), jnp.ones((1, 1)), jnp.ones(1))
        >>> print(f"{factors.posterior(jnp.array([[4.0]])).means[0, 0]:.1f}")
        2.0
    """

    mean: Array  # (d,)
    loadings: Array  # (d, q)
    variances: Array  # (d,)

    def posterior(self, block: Array, gaps: bool = False) -> FactorPosterior:
        """For rows (d, B): their `log_likelihood`, and the `means` and `covariances` of z.

        With `gaps`, NaN cells are left out.
        """
        loadings, identity = self.loadings, jnp.eye(self.loadings.shape[1])
        known = ~jnp.isnan(block) if gaps else jnp.ones((len(block), 1), bool)

        def masked(cells: Array) -> Array:
            return jnp.where(known, cells, 0) if gaps else cells

        weighted, deviations = (
            loadings.T / self.variances,
            masked(masked(block) - self.mean[:, None]),
        )
        if gaps:
            precisions = jnp.moveaxis((weighted[:, None] * loadings.T) @ known, -1, 0)
        else:
            precisions = (weighted @ loadings)[None]
        whiten = cholesky(identity + precisions).inverse
        covariances = jnp.moveaxis(whiten.mT @ whiten, 0, -1)
        if gaps:
            means = (covariances * (weighted @ deviations)).sum(1)
        else:
            means = (covariances[..., 0] @ weighted) @ deviations
        residuals = masked(deviations - loadings @ means)
        # log p(x) = log p(x, z) - log p(z | x) at the mean, where no large terms cancel.
        distances = (1 / self.variances) @ residuals**2 + (means**2).sum(0)
        volumes = log_volume(jnp.sqrt(self.variances)[:, None]) @ known
        volumes -= jnp.log(diagonal_of(whiten)).sum(1)
        log_likelihood = -distances / 2 - volumes
        return FactorPosterior(
            log_likelihood, means, covariances, residuals, known if gaps else None
        )

    def moments(self, posterior: FactorPosterior, weights: Array) -> FactorMoments:
        """The sums over those rows, with these weights."""
        _, means, covariances, residuals, known = posterior
        design = jnp.concatenate([jnp.ones_like(means[:1]), means])
        covariances = jnp.pad(covariances, ((1, 0), (1, 0), (0, 0)))
        if known is None:
            spread = covariances[None, ..., 0] * weights.sum()
            gram = (design * weights) @ design.T + spread
            prior = gram[0]
        else:
            products = design[:, None] * design + covariances
            spread, gram = (jnp.inner(known * weights, a) for a in (covariances, products))
            prior = products @ weights
        # The residual varies with z as the loadings say.
        pulls = (spread[..., 1:] * self.loadings[:, None]).sum(-1)
        return FactorMoments(
            prior,
            gram,
            cross=residuals @ (design * weights).T - pulls,
            squares=residuals**2 @ weights + (pulls[:, 1:] * self.loadings).sum(1),
        )

    def expected_log_joint(self, moments: FactorMoments, then: "Factors") -> Array:
        """Q, from the moments that were taken under other parameters."""
        shift = jnp.column_stack([self.mean - then.mean, self.loadings - then.loadings])
        pulls = (moments.gram * shift[:, None]).sum(-1)
        squares = moments.squares + (shift * (pulls - 2 * moments.cross)).sum(1)
        volumes = moments.gram[:, 0, 0] * log_volume(jnp.sqrt(self.variances)[:, None])
        count, of_factors = moments.prior[0, 0], jnp.trace(moments.prior[1:, 1:]) / 2
        of_factors += count * log_volume(jnp.ones(self.loadings.shape[1]))
        return -(squares / self.variances / 2 + volumes).sum() - of_factors


def simplex_corners(size: int) -> np.ndarray:
    """The fewest points, (size + 1, size), that have mean 0 and the identity as covariance."""
    return (np.sqrt(size + 1) * helmert(size + 1).T).astype(real())


def same_moments(data: Any, weights: np.ndarray) -> tuple[Any, np.ndarray] | None:
    """Replace rows of d cells by d + 1 rows with the same mean and covariance.

    Args:
        data: a NumPy array of rows, or a dict of such columns.
        weights: one for each row.

    Returns:
        The new rows and their weights, for `equivalent_rows`. None if that saves little, if a cell
        is missing, or if rounding would show in the likelihood.

    Example:
        >>> rows = np.random.default_rng(0).normal(size=(2000, 3))
        >>> same_moments(rows, np.ones(2000))[1].tolist()
        [500.0, 500.0, 500.0, 500.0]
    """
    leaves, structure = jax.tree.flatten(data)
    widths = [leaf[0].size for leaf in leaves]
    d, total = sum(widths), weights.sum(dtype=float)
    if len(counted := np.flatnonzero(weights)) < max(4 * d, 1024):
        return None
    moments, origin = np.zeros((d + 1, d + 1)), None
    for rows in np.array_split(counted, len(counted) * d // 2**19 + 1):
        columns = [leaf[rows].reshape(len(rows), -1) for leaf in leaves]
        block = np.column_stack([np.ones(len(rows)), *columns])
        origin = np.r_[0, block[:, 1:].mean(0)] if origin is None else origin
        block = (block - origin) * np.sqrt(weights[rows, None] / total)
        moments += block.T @ block
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    mean = (moments[0] + origin)[1:]
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    if not np.all(np.sqrt(mean**2 + np.diag(covariance)) < by_precision(1e3, 30) * np.diag(factor)):
        return None
    cells = (mean + simplex_corners(d) @ factor.T).astype(real())
    parts = zip(np.split(cells, np.cumsum(widths)[:-1], 1), leaves, strict=True)
    found = jax.tree.unflatten(
        structure, [part.reshape(-1, *leaf.shape[1:]) for part, leaf in parts]
    )
    return found, np.full(d + 1, total / (d + 1), real())
