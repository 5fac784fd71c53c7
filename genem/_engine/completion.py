"""One row completed: the values that its latent may take, and their posterior mass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from genem._core.errors import InputError
from genem._core.protocols import Model, Params, is_hard
from genem._core.runtime import entry, epsilon, without_running
from genem._data.rows import Rows
from genem._inference.chain import pair_posterior, safe_log
from genem._inference.finite import allowed_by, bayes, states_of
from genem._inference.points import log_density, points_of
from genem._inference.weighted import Weighted


class Completion(NamedTuple):
    values: Any  # None if the latent is only listed states, which all rows share
    mass: Array
    log_likelihood: Array
    mismatch: Array  # per point: 0 when the posterior is the one that the joint implies
    rule_error: Array
    moves: Any = None  # for a step of a sequence, (K + 1, K): the posterior of the move into it


class ChainMessages(NamedTuple):
    """What the other steps of its sequence tell a row of its state, in logarithms."""

    label: Array | None
    before: Array  # (K + 1,): p(previous state, or the start | earlier steps)
    ahead: Array  # (K,): p(later steps | state)
    after: Array  # (K,): p(this and later steps | state)
    log_likelihood: Array  # given the earlier steps

    def moves(self, log_transitions: Any) -> Array:
        return pair_posterior(self.before, log_transitions, self.after)


def log_transitions(model: Any, params: Params, x: Any) -> Array:
    """(K + 1, K): the transitions into this step, and then the initial probabilities."""
    return safe_log(model.transitions(params, x))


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
    """The states of the latent's discrete part, if they are few and the same for every row."""
    states = _about_posterior(states_of, model, params, rows)
    if (rows.labels is not None or is_hard(model)) and (states is None or states.ndim > 1):
        raise InputError(
            "Labels, a starting partition and hard EM need one latent with a fixed number of "
            "states, such as a Categorical."
        )
    return states


def is_listed(model: Model, params: Params, rows: Rows) -> bool:
    """Whether the listed states are all that there is to the latent."""

    def test(posterior: Distribution) -> bool:
        more = isinstance(posterior, Weighted) and posterior.values is not None
        return not more and states_of(posterior) is not None

    return _about_posterior(test, model, params, rows)


def _about_posterior(question: Any, model: Model, params: Params, rows: Rows) -> Any:
    return without_running(lambda: question(posterior_of(model, params, entry(rows.data, 0))))


def complete(
    model: Model, params: Params, states: np.ndarray | None, x: Any, label: Any
) -> Completion:
    posterior = posterior_of(model, params, x)
    if isinstance(label, ChainMessages):
        moves = log_transitions(model, params, x)
        tilt = jax.nn.logsumexp(label.before[:, None] + moves, 0) + label.ahead
        done = _from_points(posterior, states, label.label, tilt)
        return done._replace(log_likelihood=label.log_likelihood, moves=label.moves(moves))
    if isinstance(posterior, Weighted):
        return _from_points(posterior, states, label)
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


def _from_points(posterior: Weighted, states: Any, label: Any, tilt: Any = None) -> Completion:
    log_terms, values = posterior.log_terms, posterior.values
    if tilt is not None:
        log_terms += jnp.repeat(tilt, len(states) // len(tilt))[:, None]
    each = np.repeat(np.zeros(1, int) if states is None else states, log_terms.shape[1])
    log_likelihood, mass = bayes(log_terms.ravel(), allowed_by(label, each))
    if values is not None:
        values = values.reshape(-1, *posterior.event_shape)
        values = values if states is None else (jnp.asarray(each), values)
    # The tolerance suits an error in the mass. That of log p(x) itself should be ten times less.
    return Completion(values, mass, log_likelihood, jnp.zeros(1), 10 * jnp.asarray(posterior.error))
