"""The E-step for independent rows. Each kind of latent completes a row in its own way."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from genem._core.bound_model import BoundModel
from genem._core.errors import InputError
from genem._core.protocols import Params
from genem._core.runtime import by_precision, epsilon
from genem._data.rows import Rows, block_size, map_rows, sum_blocks
from genem._inference.finite import allowed_by, bayes
from genem._inference.points import log_density, points_of

POINTS = 256  # assumed of a rule whose size is not known beforehand

Choose = Callable[[Callable[[Any], Any]], Any]
"""`choose(run)` calls `run` with the best form of a kernel's `e_step`."""


class Completion(NamedTuple):
    """The values that one row's latent may take, and their posterior mass."""

    values: Any  # None if the latent is only listed states, which all rows share
    mass: Array
    log_likelihood: Array
    mismatch: Array  # per point: 0 when the posterior is the one that the joint implies
    rule_error: Array
    transitions: Any = None  # for a step of a sequence: see `PairPosterior`
    variance: Any = 0.0  # of a simulated log-likelihood, times the weight: copies share an error
    score: Any = None  # of a block: the gradient of its log-likelihood, if Q does not have that

    @property
    def points(self) -> "Completion":
        """Only what a sum reads: whatever enters a `while` is lowered, even if it is unused."""
        unread = "log_likelihood", "mismatch", "rule_error", "variance", "score"
        return self._replace(**dict.fromkeys(unread, cast(Any, None)))


class Totals(NamedTuple):
    """Weighted sums over the rows."""

    log_likelihood: Array
    magnitude: Array  # of its terms, which sets its rounding error
    mismatch: Array  # between the posterior and the joint
    rule_error: Array  # of the quadrature
    variance: Array  # of a simulated log-likelihood

    @classmethod
    def of(
        cls,
        weights: Array,
        log_likelihood: Array,
        mismatch: Any = 0.0,
        rule_error: Any = 0.0,
        variance: Any = 0.0,
    ) -> "Totals":
        beyond_rounding = jnp.maximum(mismatch - 64 * epsilon() * abs(log_likelihood), 0)
        terms = log_likelihood, abs(log_likelihood), beyond_rounding, rule_error, variance
        return cls(*((weights * jnp.where(weights == 0, 0, term)).sum() for term in terms))

    def posterior_faults(self, observations: Array) -> dict[str, Array]:
        tolerance = by_precision(1e-5, 1e-2) * observations
        return {
            "posterior disagrees with log_joint: log p(x, z) - log p(z | x) depends on z": (
                self.mismatch > tolerance
            ),
            "the quadrature is inaccurate: the posterior has several modes or too much skew, or a "
            "program has too few nodes, which genem.program(nodes=...) sets": (
                self.rule_error > tolerance
            ),
        }


@dataclass(frozen=True)
class Inference(ABC):
    """How the E-step is done for one kind of latent."""

    model: BoundModel
    states: Any  # of the latent's discrete part, if they are few and the same for every row
    is_finite: bool  # whether those states are all that there is to the latent

    @abstractmethod
    def complete(self, params: Params, row: Rows) -> Completion:
        """For one of the rows that `with_messages` gave."""

    @property
    def has_q(self) -> bool:
        """Whether Q has the gradient of the likelihood. If not, that is maximised directly."""
        return True

    def scores(self, params: Params, rows: Rows) -> Array:
        """The log-likelihood of each row at hand."""
        rows = self.with_messages(params, rows)
        size = block_size(rows, rows.width * (POINTS if self.states is None else len(self.states)))
        return map_rows(lambda row: self.complete(params, row).log_likelihood, rows, size)

    def faults(self, params: Params, rows: Rows, fixed: Params) -> dict[str, Array]:
        """Reasons, if any, why this E-step does not serve at such parameters."""
        return {}

    def with_messages(self, params: Params, rows: Rows) -> Rows:
        """Rows at hand, with whatever lets each be completed by itself."""
        return rows

    def for_sums(self, params: Params, rows: Rows) -> Rows:
        """Those rows, or fewer that have the same likelihood and sufficient statistics."""
        return self.with_messages(params, rows)

    def through_kernel(
        self, params: Params, rows: Rows, choose: Choose, numbers_per_row: int
    ) -> tuple[Totals, Any]:
        """One pass with a model's kernel: the totals, and the kernel's statistics."""

        def of_block(e_step: Any, block: Rows) -> tuple[Totals, Any]:
            def weigh(log_joint: Array) -> tuple[Array, Array]:
                log_likelihood, responsibilities = self.weigh(log_joint, block.labels)
                return log_likelihood, responsibilities * block.weights

            log_likelihood, statistics = e_step(block.data, weigh)
            return Totals.of(block.weights, log_likelihood), statistics

        size = block_size(rows, numbers_per_row)
        return choose(lambda e_step: sum_blocks(partial(of_block, e_step), rows, size, shared=True))

    def weigh(self, log_joint: Array, labels: Any) -> tuple[Array, Array]:
        """log p(x) and p(state | x), from log p(x, state) with the states on the first axis."""
        if self.states is None:
            return log_joint[0], jnp.ones_like(log_joint)
        return bayes(log_joint, allowed_by(labels, self.states), self.model.hard)


class Enumeration(Inference):
    """A finite posterior: every state is listed."""

    def complete(self, params: Params, row: Rows) -> Completion:
        log_joint = log_joint_at(self.model, params, row.data, self.states)
        log_likelihood, implied = self.weigh(log_joint, row.labels)
        mass, allowed = implied, allowed_by(row.labels, self.states)
        if not self.model.hard:
            posterior = posterior_of(self.model, params, row.data)
            mass = bayes(log_density(posterior, self.states), allowed)[1]
        if row.labels is not None:
            mass = jnp.where(row.labels == -1, mass, allowed)
        # NumPyro turns a probability of 0 into 1e-308, and that times log 0 would be infinite.
        mass = jnp.where((log_joint == -jnp.inf) & (mass < epsilon()), 0, mass)
        return Completion(None, mass, log_likelihood, mass - implied, jnp.zeros(()))


class Integration(Inference):
    """A posterior with a density, and a rule for it: see `points_of`."""

    def complete(self, params: Params, row: Rows) -> Completion:
        posterior = posterior_of(self.model, params, row.data)
        values, mass, rule_error = points_of(posterior)

        def marginal(values: Array) -> Array:
            """log p(x) = log p(x, z) - log p(z | x), at any z."""
            log_joint = log_joint_at(self.model, params, row.data, values)
            return log_joint - log_density(posterior, values)

        # Only the verdict reads the mismatch, so an update evaluates one point.
        log_likelihood = marginal(values[jnp.argmax(mass)][None])[0]
        mismatch = mass * jnp.where(mass > epsilon(), marginal(values) - log_likelihood, 0)
        return Completion(values, mass, log_likelihood, mismatch, rule_error)


class GivenPoints(Inference):
    """A posterior that comes as `Weighted` points, as a program's does."""

    def complete(self, params: Params, row: Rows, tilt: Any = None) -> Completion:
        """`tilt` adds to the log-probability of each state, or of each run of states."""
        posterior, states = posterior_of(self.model, params, row.data), self.states
        log_terms, values = posterior.log_terms, posterior.values
        if tilt is not None:
            log_terms += jnp.repeat(tilt, len(states) // len(tilt))[:, None]
        each = np.repeat(np.zeros(1, int) if states is None else states, log_terms.shape[1])
        log_likelihood, mass = bayes(log_terms.ravel(), allowed_by(row.labels, each))
        if values is not None:
            values = values.reshape(-1, *posterior.event_shape)
            values = values if states is None else (jnp.asarray(each), values)
        if self.model.by_importance_sampling:
            variance = row.weights * posterior.error**2
            return Completion(
                values, mass, log_likelihood, jnp.zeros(1), jnp.zeros(()), None, variance
            )
        # The tolerance suits an error in the mass. That of log p(x) should be ten times less.
        error = 10 * jnp.asarray(posterior.error)
        return Completion(values, mass, log_likelihood, jnp.zeros(1), error)


class Partition(Inference):
    """For a start: the labels alone decide, and a row without one is shared equally."""

    def complete(self, params: Params, row: Rows) -> Completion:
        zero, zeros = jnp.zeros(()), jnp.zeros(len(self.states))
        return Completion(None, self.weigh(zeros, row.labels)[1], zero, zeros, zero)

    def weigh(self, log_joint: Array, labels: Any) -> tuple[Array, Array]:
        shares = jnp.where(allowed_by(labels, self.states), jnp.ones_like(log_joint), 0)
        return jnp.zeros_like(shares[0]), shares / shares.sum(0)


def posterior_of(model: BoundModel, params: Params, x: Any) -> Distribution:
    posterior = model.posterior(params, x)
    if not isinstance(posterior, Distribution):
        raise InputError(
            f"posterior must return a NumPyro distribution, not a {type(posterior).__name__}. For "
            "probabilities p, return numpyro.distributions.Categorical(p)."
        )
    return posterior


def log_joint_at(model: BoundModel, params: Params, x: Any, values: Any) -> Array:
    log_joint = jax.vmap(lambda z: jnp.asarray(model.log_joint(params, x, z)))(values)
    if log_joint.ndim != 1:
        raise InputError(
            f"log_joint must return one number for a row, not shape {log_joint.shape[1:]}. A row "
            f"of these data has shape {jax.tree.map(jnp.shape, x)}: is a sum missing?"
        )
    return log_joint
