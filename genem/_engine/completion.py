"""One row completed: the values that its latent may take, and their posterior mass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from genem._data.rows import Rows
from genem._errors import InputError
from genem._model import Model, Params, is_hard
from genem._posteriors.finite import allowed_by, bayes, states_of
from genem._posteriors.points import log_density, points_of
from genem._runtime import entry, epsilon


class Completion(NamedTuple):
    values: Array | None  # None for listed states, which all rows share
    mass: Array
    log_likelihood: Array
    mismatch: Array  # per point: 0 when the posterior is the one that the joint implies
    rule_error: Array


def posterior_of(model: Model, params: Params, x: Any) -> Distribution:
    posterior = model.posterior(params, x)
    if not isinstance(posterior, Distribution):
        raise InputError(
            f"posterior must return a NumPyro distribution, not a {type(posterior).__name__}. For "
            "probabilities p, return numpyro.distributions.Categorical(p)."
        )
    return posterior


def log_joint_at(model: Model, params: Params, x: Any, values: Any) -> Array:
    log_joint = jax.vmap(lambda z: jnp.asarray(model.log_joint(params, x, z)))(values)
    if log_joint.ndim != 1:
        raise InputError(
            f"log_joint must return one number for a row, not shape {log_joint.shape[1:]}. A row "
            f"of these data has shape {jax.tree.map(jnp.shape, x)}: is a sum missing?"
        )
    return log_joint


def listed_states(model: Model, params: Params, rows: Rows) -> np.ndarray | None:
    """The latent's states, if they are few and the same for every row."""
    found = []
    jax.eval_shape(
        lambda data: found.append(states_of(posterior_of(model, params, entry(data, 0)))), rows.data
    )
    if (rows.labels is not None or is_hard(model)) and (found[0] is None or found[0].ndim > 1):
        raise InputError(
            "Labels, a starting partition and hard EM need one latent with a fixed number of "
            "states, such as a Categorical."
        )
    return found[0]


def complete(
    model: Model, params: Params, states: np.ndarray | None, x: Any, label: Array | None
) -> Completion:
    posterior = posterior_of(model, params, x)
    if states is None:
        values, mass, rule_error = points_of(posterior)
        # log p(x) = log p(x, z) - log p(z | x), at any z.
        marginals = log_joint_at(model, params, x, values) - log_density(posterior, values)
        log_likelihood = marginals[jnp.argmax(mass)]
        mismatch = mass * jnp.where(mass > epsilon(), marginals - log_likelihood, 0)
        return Completion(values, mass, log_likelihood, mismatch, rule_error)

    allowed = allowed_by(label, states)
    log_joint = log_joint_at(model, params, x, states)
    log_likelihood, implied = bayes(log_joint, allowed, is_hard(model))
    mass = implied if is_hard(model) else bayes(log_density(posterior, states), allowed)[1]
    if label is not None:
        mass = jnp.where(label == -1, mass, allowed)
    # NumPyro turns a probability of 0 into 1e-308, and that times log 0 would be infinite.
    mass = jnp.where((log_joint == -jnp.inf) & (mass < epsilon()), 0, mass)
    return Completion(None, mass, log_likelihood, mass - implied, jnp.zeros(()))
