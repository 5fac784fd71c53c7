"""The shapes that a log-density has in one of its arguments, and the maximiser of each.

Families and priors that share a rule can share a parameter: their sums simply add.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from genem._core.linalg import cholesky, inverted
from genem._program.forms import Form


@dataclass(frozen=True)
class Rule:
    """Each entry of a parameter is `estimate` of the sums of the terms that selected it."""

    method: str
    constraint: Any = field(compare=False)  # the parameter's, for `estimate` to be its maximiser
    estimate: Callable[..., Array] | None = None

    def through(self, form: Form, sums: tuple[Array, ...]) -> "tuple[Rule, tuple] | str":
        """The rule and sums for the parameters behind an argument, or why there are none."""
        rank = self.constraint.event_dim
        whole = rank < 2 or not form.known or form.run % form.positions.shape[-1] ** rank == 0
        return (self, sums) if form.is_selection and whole else "is not a plain selection"

    def maximiser(self, *sums: Array) -> Array:
        assert self.estimate is not None
        return self.estimate(*sums)


@dataclass(frozen=True)
class Power(Rule):
    """a log θ - b θ^exponent: rates, scales, variances and precisions."""

    method: str = "a ratio of expected sums"
    constraint: Any = field(default_factory=lambda: constraints.positive, compare=False)
    exponent: float = 1.0

    def through(self, form: Form, sums: tuple[Array, ...]) -> tuple[Rule, tuple] | str:
        if not form.known or form.affine:
            return "is not a multiple of a power of one entry"
        a, b = sums
        rule = replace(self, exponent=self.exponent * form.power)
        return rule, (a * form.power, b * form.coefficients[0] ** self.exponent)

    def maximiser(self, *sums: Array) -> Array:
        a, b = sums
        return (jnp.maximum(a / self.exponent, 0) / b) ** (1 / self.exponent)


@dataclass(frozen=True)
class Linear(Rule):
    """For rules that find several entries together, and so allow any linear argument."""

    log_partition: Callable[..., Array] | None = field(default=None, compare=False)

    def through(self, form: Form, sums: tuple[Array, ...]) -> tuple[Rule, tuple] | str:
        return (self, sums) if form.is_linear else "is not linear in the parameters"


def _shares(counts: Array) -> Array:
    counts = jnp.maximum(counts, 0)
    return counts / counts.sum(-1, keepdims=True)


def _covariance(count: Array, scatter: Array) -> Array:
    return (scatter + scatter.mT) / (2 * count)


def _precision(count: Array, scatter: Array) -> Array:
    return inverted(_covariance(count, scatter))


MULTINOMIAL = Rule("shares of expected counts", constraints.simplex, _shares)
"""Σ counts · log θ."""

BINOMIAL = Rule(
    "the share of expected successes",
    constraints.unit_interval,
    lambda successes, failures: _shares(jnp.stack([successes, failures], -1))[..., 0],
)
"""successes · log θ + failures · log(1 - θ)."""

SCATTER = {
    "covariance_matrix": Rule("the expected scatter", constraints.positive_definite, _covariance),
    "precision_matrix": Rule("the inverse scatter", constraints.positive_definite, _precision),
    "scale_tril": Rule(
        "the factor of the scatter",
        constraints.lower_cholesky,
        lambda count, scatter: cholesky(_covariance(count, scatter)).factor,
    ),
}
"""-(count · log det Σ + trace Σ⁻¹ scatter) / 2, by the matrix that stands for Σ."""

MEAN = Linear("weighted least squares", constraints.real)
"""-residualᵀ precision residual / 2. The argument is the residual."""

NATURAL = Linear("Newton's method on the sufficient statistics", constraints.positive)
"""Σ argument · statistic - count · log_partition(arguments), over a site's arguments."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    """How a site's log-density depends on one argument."""

    name: str = field(metadata={"static": True})
    rule: Rule = field(metadata={"static": True})
    argument: Any
    sums: tuple[Any, ...]
