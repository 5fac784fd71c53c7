"""The conjugate prior of a Gaussian mixture."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import multigammaln
from numpyro import distributions as dist

from genem.extend import Components, InputError, Moments, as_numbers, cholesky, traced


@dataclass(frozen=True, eq=False)
class ConjugatePrior:
    """A prior for `GaussianMixture`.

    Σₖ ~ InverseWishart(dof, scale), meanₖ ~ N(mean, Σₖ / shrinkage).

    The defaults are those of Fraley and Raftery (2007).

    Args:
        mean: (d,); by default that of the data.
        shrinkage: how many rows the prior mean is worth.
        dof: by default d + 2.
        scale: a matrix, its diagonal or one number; by default the data's covariance over K^(2/d).
        concentration: of the Dirichlet prior on the weights.

    Example:
        >>> import genem
        >>> genem.models.GaussianMixture(2, prior=genem.models.ConjugatePrior(dof=10)).prior.dof
        10
    """

    mean: Any = None
    shrinkage: Any = 0.01
    dof: Any = None
    scale: Any = None
    concentration: Any = 1.0

    def _for_data(self, data: Any, weights: Any, count: int) -> "ConjugatePrior":
        """With every field set, as a JAX array, so that other values share compiled code."""
        if all(isinstance(value, Array) for value in vars(self).values()) and self.scale.ndim == 2:
            return self  # it has been through here
        xp: Any = jnp if traced((data, weights)) else np
        d, dtype = data.shape[1], jnp.result_type(float)
        known = ~xp.isnan(data) & (weights[:, None] > 0)
        shares = xp.where(known, weights[:, None], 0)
        mean = (shares * xp.where(known, data, 0)).sum(0) / shares.sum(0)
        deviations = xp.where(known, data - mean, 0) * xp.sqrt(
            shares / xp.maximum(shares.sum(0) - 1, shares.sum(0) / 2)
        )
        defaults = {
            "mean": mean,
            "dof": d + 2,
            "scale": deviations.T @ deviations / count ** (2 / d),
        }
        values = {
            name: as_numbers(defaults[name] if value is None else value, f"prior.{name}").astype(
                dtype
            )
            for name, value in vars(self).items()
        }
        shapes = {"mean": [(d,)], "scale": [(d,), (d, d)], "concentration": [(count,)]}
        for name, value in values.items():
            if value.shape not in [(), *shapes.get(name, ())]:
                raise InputError(f"prior.{name} has shape {value.shape}, for {d} columns.")
        if values["scale"].ndim < 2:
            values["scale"] = values["scale"] * np.eye(d, dtype=dtype)
        if not traced(values):
            _require_proper(values, d)
        return replace(self, **jax.device_put(values))

    def _as_rows(self, means: Array, dense: bool) -> Moments:
        """Rows that say of the means and scatters what the prior does."""
        offsets = self.mean - means
        outer = offsets[..., None] * offsets[:, None] if dense else offsets**2
        scale = self.scale if dense else jnp.diagonal(self.scale)
        counts = jnp.full(len(means), self.shrinkage)
        return Moments(counts, self.shrinkage * offsets, self.shrinkage * outer + scale)

    def _extra_count(self, d: int) -> Array:
        """How many rows it adds to the count of a covariance."""
        return self.dof + d + 2

    def _log_density(self, now: Components) -> Array:
        count, d = now.means.shape
        log_volumes = now.log_volumes - d / 2 * np.log(2 * np.pi)
        half_log_scale = jnp.log(jnp.diagonal(cholesky(self.scale).factor)).sum()
        constant = self.dof * (half_log_scale - d / 2 * np.log(2)) - multigammaln(self.dof / 2, d)
        constant += d / 2 * jnp.log(self.shrinkage / (2 * np.pi))
        trace = jnp.vdot(now.precisions, self._as_rows(now.means, now.dense).second)
        concentration = jnp.broadcast_to(self.concentration, count)
        shares = jnp.where(concentration == 1, 1, jnp.exp(now.log_weights))  # 0 log 0 is 0
        weights = dist.Dirichlet(concentration, validate_args=False).log_prob(shares)
        return count * constant - self._extra_count(d) * log_volumes.sum() - trace / 2 + weights


def _require_proper(values: dict[str, Any], d: int) -> None:
    scale = values["scale"]
    sds = np.sqrt(abs(np.diag(scale)))
    usable = np.isfinite(scale).all() and sds.all() and np.allclose(scale, scale.T, atol=0)
    for name, sound, requirement in (
        ("mean", np.isfinite(values["mean"]).all(), "finite"),
        ("shrinkage", 0 < values["shrinkage"] < np.inf, "positive"),
        ("dof", d - 1 < values["dof"] < np.inf, f"more than {d - 1}"),
        ("concentration", np.all(values["concentration"] >= 1), "1 or more"),
        (
            "scale",
            usable and np.linalg.eigvalsh(scale / np.outer(sds, sds))[0] > 1e-12,
            "positive definite. Its default is not, with too few rows or a redundant column",
        ),
    ):
        if not sound:
            raise InputError(f"prior.{name} must be {requirement}.")
