"""A posterior that is given as weighted points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints


class Weighted(Distribution):
    """S discrete states, each with M values of a continuous latent.

    Without a discrete latent, `states` is None and S is 1. Without a continuous one, `values` is
    None and M is 1. With both, a model's `z` is the pair (state, value).
    """

    support = constraints.dependent
    pytree_data_fields = ("log_terms", "values", "log_volumes", "error")
    pytree_aux_fields = ("states",)

    def __init__(
        self,
        states: range | None,
        log_terms: Any,  # (S, M): log p(x, z) plus the log-volume, so that they sum to p(x)
        values: Any = None,  # (S, M, ...)
        log_volumes: Any = 0.0,
        error: Any = 0.0,  # estimated, in log p(x)
    ) -> None:
        self.states, self.log_terms, self.values = states, log_terms, values
        self.log_volumes, self.error = jnp.broadcast_to(log_volumes, log_terms.shape), error
        super().__init__(event_shape=() if values is None else values.shape[2:])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.log_terms.shape[:-2]

    @property
    def mass(self) -> Any:
        """(..., S, M). In the precision of the arrays, which may be NumPy's."""
        xp = self.log_terms.__array_namespace__()
        odds = xp.exp(self.log_terms - self.log_terms.max((-2, -1), keepdims=True))
        return odds / odds.sum((-2, -1), keepdims=True)

    @property
    def probs(self) -> Any:
        """Of the discrete states."""
        return self.mass.sum(-1)

    @property
    def mean(self) -> Any:
        """Of the continuous latent."""
        return self._average(self.values)

    @property
    def variance(self) -> Any:
        centre = self.mean.reshape(*self.batch_shape, 1, 1, *self.event_shape)
        return self._average((self.values - centre) ** 2)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Points of the continuous latent, drawn by their mass."""
        logits = self.log_terms.reshape(*self.batch_shape, -1)
        picks = jax.random.categorical(key, logits, shape=sample_shape + self.batch_shape)
        values = jnp.reshape(self.values, logits.shape + self.event_shape)
        return values[(*jnp.indices(self.batch_shape, sparse=True), picks)]

    def _average(self, values: Any) -> Any:
        mass, first = self.mass, len(self.batch_shape)
        weights = mass.reshape(mass.shape + (1,) * len(self.event_shape))
        return (weights * values).sum((first, first + 1))
