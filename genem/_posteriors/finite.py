"""A latent with few states: list them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem._errors import InputError
from genem._runtime import traced

_MOST_JOINT_STATES = 4096


def states_of(posterior: dist.Distribution) -> np.ndarray | None:
    """The support, if it is finite and the same for every row."""
    support = posterior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is dist.constraints.boolean:
        support = dist.constraints.integer_interval(0, 1)
    if not isinstance(support, dist.constraints.integer_interval) or traced(support):
        return None
    low, high = int(np.min(support.lower_bound)), int(np.max(support.upper_bound))
    shape = posterior.shape()
    if not shape:
        return np.arange(low, high + 1, dtype=np.int32)
    size = int(np.prod(shape))
    if (high - low + 1) ** size > _MOST_JOINT_STATES:
        raise InputError(
            f"posterior has {high - low + 1}^{size} states. The limit is {_MOST_JOINT_STATES}."
        )
    states = itertools.product(range(low, high + 1), repeat=size)
    return np.array(list(states), np.int32).reshape(-1, *shape)


def allowed_by(labels: Array | None, states: np.ndarray) -> Array | bool:
    """Which states each row may be in. States are on the first axis."""
    if labels is None:
        return True
    return (labels == -1) | (labels == states.reshape(-1, *[1] * labels.ndim))


def bayes(log_joint: Array, allowed: Array | bool, hard: bool = False) -> tuple[Array, Array]:
    """log p(x) and p(z | x) from log p(x, z). If `hard`, the best state takes all."""
    log_joint = jnp.where(allowed, log_joint, -jnp.inf)
    if hard:
        best = jax.nn.one_hot(log_joint.argmax(0), len(log_joint), axis=0)
        return jnp.where(best > 0, log_joint, 0).sum(0), best
    top = jax.lax.stop_gradient(log_joint.max(0))
    top = jnp.where(jnp.isfinite(top), top, 0)
    odds = jnp.exp(log_joint - top)
    total = odds.sum(0)
    return top + jnp.log(total), odds * (1 / total)
