"""Guesses of each row's continuous latents, to which a start is fitted."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params, Transition
from genem._core.runtime import epsilon, split
from genem._program.analysis import Analysis
from genem._program.e_step import centred
from genem._program.families import as_normal, whitened
from genem._program.language import Tape
from genem._program.outline import Latents, Runner
from genem._program.state_space import dynamics
from genem._statistics.seeding import filled, standardised

_POWER_STEPS = 16


def guessed_latents(
    runner: Runner,
    analysis: Analysis,
    key: Array,
    params: Params,
    data: Any,
    states: Array,
    features: Array,
    attempt: Array,
) -> Latents:
    """Latents that partly follow the data, on the scale at which they matter."""
    outline = runner.outline
    shapes = {latent.name: latent.free_shape for latent in outline.continuous}
    # A prior that is not normal may be skewed, and EM cannot change the sign of its loadings.
    mirrored = np.concatenate(
        [np.full(z.free_shape, not z.gaussian).ravel() for z in outline.continuous]
    )
    scores = _scores(runner, key, params, data, states, features)
    scores = jnp.where(mirrored & (attempt % 2 == 1), -scores, scores)
    latents = jax.vmap(partial(centred, runner, params))(data, states, scores)
    centres = jax.vmap(partial(centred, runner, params))(data, states)
    parts = jax.vmap(partial(split, shapes=shapes))(scores)
    means = [latent.name for latent in outline.continuous if latent.gaussian]
    for name in (name for name in means if name in (*analysis.fitted_sites, outline.markov)):
        others = {n: value for n, value in centres.items() if n not in means}
        slopes = jax.vmap(jax.jacfwd(partial(_residuals, runner, params, name)))(
            centres[name], data, others
        )
        information = jnp.mean(slopes**2, (0, 1), where=abs(slopes) > 0)
        guess = centres[name] + parts[name] / (2 * jnp.sqrt(information))
        otherwise = latents[name]
        if name == outline.markov:  # whose first distribution may be diffuse
            least = jnp.nan_to_num(jnp.nanmin(1 / (2 * jnp.sqrt(information))), nan=1)
            otherwise = centres[name] + least * parts[name]
        latents[name] = jnp.where(information > 0, guess, otherwise)
    return latents


def as_steps(runner: Runner, params: Params, data: Any, path: Array) -> Latents:
    """The rows in their order, as if they were one sequence."""
    first = jnp.arange(len(path)) == 0
    equation = jax.vmap(partial(dynamics, runner, params))(data)
    covariance = jnp.where(first, equation.initial_covariance.T, equation.covariance.T).T
    noisy = (covariance if path.ndim == 1 else jnp.diagonal(covariance, 0, 1, 2)) > 0
    return runner.outline.named(Transition(path, jnp.roll(path, 1, 0), first, noisy))


def _scores(
    runner: Runner, key: Array, params: Params, data: Any, states: Array, features: Array
) -> Array:
    """Standardised mixtures of the observed values, one for each dimension of the latents.

    The first is their principal component, which gives each loading its sign. Where the program
    sets a loading, as that of a marker, they follow the gradient of the density. With the opposite
    sign, the other loadings would grow for ever as the variance went to 0.
    """

    def log_density(standard: Array, x: Any, state: Array) -> Array:
        latents = centred(runner, params, x, state, standard)
        return runner.log_density(params, x, latents, "observed")

    keys = jax.random.split(key)
    mixing = jax.random.normal(keys[0], (features.shape[1], runner.outline.dimensions))
    table = standardised(features)
    signal = standardised(table @ mixing.at[:, 0].set(_principal_axis(table, mixing[:, 0])))
    gradients = jax.vmap(jax.grad(log_density))(jnp.zeros_like(signal), data, states)
    gradients = standardised(filled(gradients))
    signal = jnp.where((signal * gradients).sum(0) < 0, -signal, signal)
    signal = standardised(signal + 2 * gradients)
    return standardised(signal + jax.random.normal(keys[1], signal.shape) / 2)


def _principal_axis(table: Array, noise: Array) -> Array:
    """By the power method, from near the sum of the columns. Its entries have a positive sum."""

    def step(_: int, axis: Array) -> Array:
        axis = (table @ axis) @ table + epsilon() * axis
        return axis / jnp.linalg.norm(axis)

    axis = jax.lax.fori_loop(0, _POWER_STEPS, step, 1 + noise / 2)
    return jnp.where(axis.sum() < 0, -axis, axis)


def _residuals(
    runner: Runner, params: Params, name: str, value: Array, x: Any, others: Latents
) -> Array:
    def read(tape: Tape) -> Array:
        sites = (as_normal(tape.sites[n], True) for n in runner.outline.sites("observed"))
        return jnp.concatenate([jnp.zeros(1), *(whitened(site) for site in sites if site)])

    return runner.read(params, x, others | {name: value}, read)
