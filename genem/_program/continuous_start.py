"""Guesses of each row's continuous latents, to which a start is fitted."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints

from genem._core.linalg import cholesky
from genem._core.protocols import Params, Transition
from genem._core.runtime import epsilon, split
from genem._parameters.coordinates import constraint_of, with_fixed
from genem._program.analysis import Analysis
from genem._program.e_step import centred
from genem._program.families import as_normal, whitened
from genem._program.language import Tape
from genem._program.outline import Latents, Outline, Runner
from genem._program.state_space import dynamics
from genem._statistics.seeding import filled, standardised

_POWER_STEPS = 12
_SPREAD_IN_CURVE = 0.2  # of the prior's: with more, a flat curve would fit the guesses best


def guessed_latents(
    runner: Runner,
    analysis: Analysis,
    key: Array,
    params: Params,
    fixed: Params,
    rows: tuple[Any, Array, Array],
    attempt: Array,
) -> Latents:
    """Latents that partly follow the data, on the scale at which they matter.

    The `rows` are the data, their discrete states and their features.
    """
    outline, (data, states, _) = runner.outline, rows
    shapes = {latent.name: latent.free_shape for latent in outline.continuous}
    # A prior that is not normal may be skewed, and EM cannot change the sign of its loadings.
    mirrored = np.concatenate(
        [np.full(z.free_shape, not z.gaussian).ravel() for z in outline.continuous]
    )
    scores = _scores(runner, key, params, fixed, rows)
    scores = jnp.where(mirrored & (attempt % 2 == 1), -scores, scores)
    near = _SPREAD_IN_CURVE * scores if analysis.curve else scores
    latents = jax.vmap(partial(centred, runner, params))(data, states, near)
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
        if name != outline.markov and _has_own_covariance(runner, params, name):
            spread = _posterior_spread(runner, params, name, data, centres)
            latents[name] = jnp.where(
                jnp.isfinite(spread).all(), centres[name] + parts[name] @ spread, latents[name]
            )
    return latents


def _has_own_covariance(runner: Runner, params: Params, name: str) -> bool:
    """Whether the latent is one multivariate normal vector."""
    outline = runner.outline
    site = runner.tape(params, outline.row, outline.any_latents()).sites[name]
    return site.family is dist.MultivariateNormal and site.value.ndim == 1


def _posterior_spread(runner: Runner, params: Params, name: str, data: Any, at: Latents) -> Array:
    """A root of the inverse of a row's mean information on the latent; NaN if that is singular.

    With it, the start is the same for any origin of the covariate of a random slope.
    """

    def log_density(value: Array, x: Any, others: Latents) -> Array:
        return runner.log_density(params, x, others | {name: value}, "observed")

    return cholesky(-jax.vmap(jax.hessian(log_density))(at[name], data, at).mean(0)).inverse


def as_steps(runner: Runner, params: Params, data: Any, path: Array) -> Latents:
    """The rows in their order, as if they were one sequence."""
    first = jnp.arange(len(path)) == 0
    equation = jax.vmap(partial(dynamics, runner, params))(data)
    covariance = jnp.where(first, equation.initial_covariance.T, equation.covariance.T).T
    noisy = (covariance if path.ndim == 1 else jnp.diagonal(covariance, 0, 1, 2)) > 0
    return runner.outline.named(Transition(path, jnp.roll(path, 1, 0), first, noisy))


def _scores(
    runner: Runner, key: Array, params: Params, fixed: Params, rows: tuple[Any, Array, Array]
) -> Array:
    """Standardised mixtures of the observed values, one for each dimension of the latents.

    They mix the first principal components, which gives each loading its sign. Where the program
    sets a loading, as that of a marker, they follow the gradient of the density. With the opposite
    sign, the other loadings would grow for ever as the variance went to 0.
    """
    outline, keys, (data, states, features) = runner.outline, jax.random.split(key, 3), rows
    origin = jnp.zeros((len(features), outline.dimensions))

    def log_density(standard: Array, params: Params, x: Any, state: Array) -> Array:
        latents = centred(runner, params, x, state, standard)
        return runner.log_density(params, x, latents, "observed")

    @jax.jit
    def gradients_at(params: Params) -> Array:
        each = jax.vmap(jax.grad(log_density), (0, None, 0, 0))(origin, params, data, states)
        return standardised(filled(each))

    width, count = features.shape[1], outline.dimensions
    axes, noise = jnp.split(jax.random.normal(keys[0], (width + count, count)), [width])
    signal = _principal_components(standardised(features), 1 + axes)
    if count > 1:  # with any loadings, the gradient shows which values each dimension reaches
        reach = gradients_at(with_fixed(outline, _without_zeros(keys[2], outline, params), fixed))
        signal = standardised(signal @ (signal.T @ reach / len(reach) + noise / 100))
    gradients = gradients_at(params)
    signal = jnp.where((signal * gradients).sum(0) < 0, -signal, signal)
    signal = standardised(signal + 2 * gradients)
    return standardised(signal + jax.random.normal(keys[1], signal.shape) / 2)


def _without_zeros(key: Array, outline: Outline, params: Params) -> Params:
    """With a random value for each real entry that is still 0."""
    reals = [name for name in params if constraint_of(outline, name) is constraints.real]
    vector = jax.random.normal(key, (sum(params[name].size for name in reals),))
    drawn = split(vector, {name: params[name].shape for name in reals}) if reals else {}
    return params | {n: jnp.where(params[n] == 0, drawn[n], params[n]) for n in reals}


def _principal_components(table: Array, axes: Array) -> Array:
    """Standardised, by orthogonal iteration from some `axes`. Their weights have a positive sum."""

    def step(_: int, axes: Array) -> Array:
        axes = table.T @ (table @ axes) + epsilon() * axes
        products = axes.T @ axes
        ridge = epsilon() ** 0.5 * jnp.diag(jnp.diagonal(products))
        return axes @ cholesky(products + ridge).inverse.T

    axes = jax.lax.fori_loop(0, _POWER_STEPS, step, axes)
    return standardised(table @ jnp.where(axes.sum(0) < 0, -axes, axes))


def _residuals(
    runner: Runner, params: Params, name: str, value: Array, x: Any, others: Latents
) -> Array:
    def read(tape: Tape) -> Array:
        sites = (as_normal(tape.sites[n], True) for n in runner.outline.sites("observed"))
        return jnp.concatenate([jnp.zeros(1), *(whitened(site) for site in sites if site)])

    return runner.read(params, x, others | {name: value}, read)
