"""A few rows that stand for many smoothed steps, in any sum that is quadratic in them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from genem._core.runtime import entry, epsilon
from genem._data.rows import Rows
from genem._inference import kalman
from genem._statistics.factors import simplex_corners


def pooled(rows: Rows, weights: Array) -> Rows:
    """The fewest rows whose cells and states have the weighted mean and covariance of these."""
    (mean, *spreads, first, noisy, scores), total = rows.messages, weights.sum()
    shares, one = weights / jnp.where(total == 0, 1, total), weights.argmax()
    example, unravel = ravel_pytree(entry((rows.data, mean), one))
    vectors = jax.vmap(lambda pair: ravel_pytree(pair)[0])((rows.data, mean)) - example
    centre, root = shares @ vectors, jnp.sqrt(shares)[:, None]
    corners = simplex_corners(len(centre)) @ _root_of_gram(root * (vectors - centre)).T
    data, mean = jax.vmap(unravel)(example + centre + corners)
    score = shares @ jnp.where(weights == 0, 0, scores)
    shared = *_pooled_spreads(shares, *spreads), first[one], noisy[one], score
    weights, shared = jax.vmap(lambda _: (total / len(mean), shared))(mean)
    return Rows(data, weights, None, messages=rows.messages._make((mean, *shared)))


def _pooled_spreads(shares: Array, covariance: Array, gain: Array, spread: Array) -> Any:
    """The covariance, gain and spread whose joint covariance is the steps' weighted average.

    The spread is a sum of squares and no difference, so a small one keeps its digits.
    """
    average = partial(jnp.tensordot, shares, axes=1)
    whiten = kalman.firm_root(overall := average(covariance)).inverse
    common = average(kalman.times(gain, covariance)) @ whiten.T @ whiten
    about_it = kalman.times(kalman.times(gain - common, covariance), (gain - common).mT)
    return overall, common, average(spread + about_it)


def _root_of_gram(table: Array) -> Array:
    """A factor of tableᵀ table, by shifted Cholesky QR (Fukaya and others, 2020)."""
    rough = kalman.root(table.T @ table, epsilon() ** 0.5)
    white = table @ rough.inverse.T
    gram = white.T @ white
    return rough.factor @ kalman.firm_root(gram + epsilon() * jnp.eye(len(gram))).factor
