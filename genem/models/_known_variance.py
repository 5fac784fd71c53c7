"""Spherical components whose spread is not estimated."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from genem.extend import Components, InputError, Moments, Params, as_numbers, traced
from genem.models._normal_mixture import NormalMixture, weights_and_means


@dataclass(frozen=True)
class KnownVarianceMixture(NormalMixture):
    """A mixture of normals of known spread: x ~ Σₖ weights[k] N(means[k], σ² I).

    The parameters are `weights` (K,) and `means` (K, d).

    Args:
        components: their number, K.
        sigma: σ, as one number or one for each component.

    Example:
        >>> import genem
        >>> model = genem.models.KnownVarianceMixture(2, sigma=1.0)
        >>> start = {"weights": [0.5, 0.5], "means": [0, 20]}
        >>> print(genem.step(model, start, [1.0, 3.0, 19.0])["means"].round(3).ravel())
        [ 2. 19.]
    """

    sigma: Any = 1.0
    constraints: ClassVar = {"weights": constraints.simplex}

    def __post_init__(self) -> None:
        super().__post_init__()
        sigma = as_numbers(self.sigma, "sigma")
        positive = traced(sigma) or np.all((sigma > 0) & (sigma < np.inf))
        if not positive or sigma.shape not in ((), (self.components,)):
            raise InputError(
                f"sigma must be a positive number, or one for each component, not {self.sigma!r}."
            )

    def _components(self, params: Params) -> Components:
        sigma = jnp.asarray(self.sigma, float).reshape(-1, 1)
        variances = jnp.broadcast_to(jnp.where(sigma > 0, sigma**2, jnp.nan), params["means"].shape)
        return Components(jnp.log(params["weights"]), params["means"], variances, spherical=True)

    def _maximise(self, params: Params, moments: Moments) -> Params:
        return weights_and_means(params, moments)


@dataclass(frozen=True)
class KMeans(NormalMixture):
    """Lloyd's algorithm as hard EM: the known-variance mixture in the limit σ → 0.

    The one parameter is `means` (K, d). In place of a log-likelihood it reports minus half the sum
    of squared distances to the nearest mean.

    Args:
        components: the number of clusters, K.

    Example:
        >>> import genem
        >>> new = genem.step(genem.models.KMeans(2), {"means": [0, 20]}, [1.0, 3.0, 19.0])
        >>> print(new["means"].ravel())
        [ 2. 19.]
    """

    hard: ClassVar = True
    sample: ClassVar[Any] = None  # the objective is no density

    init_accepts_repeats: ClassVar = True

    def init(self, key: Array, data: Array) -> Params:
        return self.starts["kmeans++"](key, data)

    def _components(self, params: Params) -> Components:
        means = params["means"]
        units = jnp.ones_like(means)
        return Components(jnp.zeros(len(means)), means, units, normalised=False, spherical=True)

    def _maximise(self, params: Params, moments: Moments) -> Params:
        return {"means": weights_and_means(params, moments)["means"]}
