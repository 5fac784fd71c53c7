"""The multinomial example of Dempster, Laird and Rubin (1977)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem.extend import Expect, InputError, Params, refuse_cells, traced


@dataclass(frozen=True)
class FourCandidates:
    """Four counts with probabilities (1/2 + θ/4, (1 - θ)/4, (1 - θ)/4, θ/4).

    The latent is the part of the first count that belongs to θ/4. The data are the four counts, or
    a row of four for each of several samples. The one parameter is `theta`.

    It is the genetic linkage model, the first example of Dempster, Laird and Rubin (1977).

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> print(genem.fit(model, counts).params["theta"].round(6))
        0.626821
    """

    constraints: ClassVar = {"theta": dist.constraints.unit_interval}

    def prepare(self, data: Any) -> Any:
        if isinstance(data, dict) or data.ndim > 2 or data.shape[-1] != 4:
            raise InputError("FourCandidates needs four counts, or an array with four in each row.")
        data = data.reshape(-1, 4).astype(float)
        if traced(data):
            return jnp.where(_is_count(data), data, jnp.nan)
        with np.errstate(invalid="ignore"):
            refuse_cells(
                ~_is_count(data), data, "data", "is not a count: a whole number, 0 or more"
            )
        return data

    def init(self, key: Array, data: Array) -> Params:
        return {"theta": 0.5}

    def log_joint(self, params: Params, x: Array, z: Array) -> Array:
        theta = params["theta"]
        cells = jnp.stack([2.0, theta, 1 - theta, 1 - theta, theta]) / 4
        counts = jnp.stack([x[0] - z, z, *x[1:]])
        return dist.Multinomial(x.sum(), cells).log_prob(counts)

    def posterior(self, params: Params, x: Array) -> dist.Distribution:
        return dist.Binomial(x[0], params["theta"] / (2 + params["theta"]))

    def m_step(self, params: Params, expect: Expect) -> Params:
        with_theta, against = expect(lambda x, z: (z + x[3], x[1] + x[2]))
        return {"theta": with_theta / (with_theta + against)}


def _is_count(values: Any) -> Any:
    return (values >= 0) & (values % 1 == 0)
