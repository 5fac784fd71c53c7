"""A latent with few states: list them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem._core.errors import InputError
from genem._core.protocols import innermost
from genem._core.runtime import traced
from genem._inference.weighted import Weighted

MOST_JOINT_STATES = 4096


def states_of(posterior: dist.Distribution) -> np.ndarray | None:
    """The support, if it is finite and the same for every row."""
    levels = posterior.states if isinstance(posterior, Weighted) else levels_of(posterior)
    if levels is None:
        return None
    shape = () if isinstance(posterior, Weighted) else posterior.shape()
    size = int(np.prod(shape))
    if shape and len(levels) ** size > MOST_JOINT_STATES:
        raise InputError(
            f"posterior has {len(levels)}^{size} states. The limit is {MOST_JOINT_STATES}."
        )
    return np.array(list(itertools.product(levels, repeat=size)), np.int32).reshape(-1, *shape)


def levels_of(distribution: dist.Distribution) -> range | None:
    """The values that each entry can take, if they are finitely many and known beforehand."""
    support = innermost(distribution.support)
    if support is dist.constraints.boolean:
        return range(2)
    if not isinstance(support, dist.constraints.integer_interval) or traced(support):
        return None
    return range(int(np.min(support.lower_bound)), int(np.max(support.upper_bound)) + 1)


def allowed_by(labels: Array | None, states: np.ndarray) -> Array | bool:
    """Which states each row may be in. States are on the first axis."""
    if labels is None:
        return True
    return (labels == -1) | (labels == states.reshape(-1, *[1] * labels.ndim))


def bayes(log_joint: Array, allowed: Array | bool, hard: bool = False) -> tuple[Array, Array]:
    """log p(x) and p(z | x) from log p(x, z). If `hard`, the best state takes all."""
    log_joint = jnp.where(allowed, log_joint, -jnp.inf)
    if hard:
        # Two plain reductions are several times faster than an argmax.
        places = jnp.arange(len(log_joint), dtype=log_joint.dtype)
        places, top = places.reshape(-1, *[1] * (log_joint.ndim - 1)), log_joint.max(0)
        first = jnp.where(log_joint < top, jnp.inf, places).min(0)
        best = (places == first).astype(log_joint.dtype)
        return top, best
    top = jax.lax.stop_gradient(log_joint.max(0))
    top = jnp.where(jnp.isfinite(top), top, 0)
    odds = jnp.exp(log_joint - top)
    total = odds.sum(0)
    return top + jnp.log(total), odds * (1 / total)
