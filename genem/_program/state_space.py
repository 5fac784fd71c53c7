"""A program with a continuous chain, in the terms of the Kalman smoother."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from numpyro import distributions as dist

from genem._core.compiled import compiled
from genem._core.protocols import Dynamics, Params, Transition
from genem._core.runtime import real, traced, without_running
from genem._program.discovery import example_arguments
from genem._program.language import Tape, first_site
from genem._program.outline import Runner
from genem._program.sites import Site
from genem._statistics import densities


def dynamics(runner: Runner, params: Params, x: Any) -> Dynamics:
    chain = runner.outline.state_space
    assert chain is not None
    zeros = jnp.zeros(chain.shape)

    def moments(previous: Array, first: bool) -> tuple[Array, Array]:
        def read(tape: Tape) -> tuple[Array, Array]:
            return _moments(tape.sites[first_site(chain.name) if first else chain.name])

        z = Transition(zeros, previous, np.bool_(first), np.True_)
        return runner.read(params, x, runner.outline.any_latents() | runner.outline.named(z), read)

    offset, covariance = moments(zeros, False)
    matrix = jax.jacfwd(lambda previous: moments(previous, False)[0])(zeros)
    return Dynamics(*moments(zeros, True), matrix, offset, covariance)


def _moments(site: Site) -> tuple[Array, Array]:
    normal, shape = site.distribution, site.value.shape
    mean = jnp.broadcast_to(normal.loc * 1.0, shape)
    if site.family is dist.MultivariateNormal:
        return mean, densities.covariance(normal)
    variances = jnp.broadcast_to(jnp.where(normal.scale >= 0, normal.scale**2, jnp.nan), shape)
    return mean, jnp.diag(variances) if shape else variances


def observes_normals(runner: Runner) -> bool:
    outline, normals = runner.outline, (dist.Normal, dist.MultivariateNormal)
    sites = without_running(lambda: runner.tape(*example_arguments(outline)[0]).sites)
    return all(sites[name].family in normals for name in outline.sites("observed"))


def without_density(runner: Runner) -> str | None:
    """Why the chain has no complete-data likelihood that EM could climb, if it has none.

    An entry of the state without noise is left out of Q. That is right unless a parameter enters
    its mean. Which entries have no noise is seen at arbitrary parameters.
    """
    outline, rng = replace(runner.outline, missing=False), np.random.default_rng(0)
    runner, name = Runner(runner.function, outline), str(outline.markov)

    def arbitrary(shape: tuple[int, ...]) -> Array:
        return jnp.asarray(rng.uniform(0.1, 0.4, shape), real())

    def examine() -> tuple[Array, Array]:
        params = {}
        for key, shape in outline.shapes.items():
            bijection = dist.biject_to(outline.constraints[key])
            params[key] = bijection(arbitrary(bijection.inverse_shape(shape)))
        change = {key: arbitrary(shape) for key, shape in outline.shapes.items()}
        at, slopes = jax.jvp(lambda at: dynamics(runner, at, outline.row), (params,), (change,))
        sites, size = runner.tape(params, outline.row, outline.any_latents()).sites, at.offset.size
        later = jnp.reshape(slopes.matrix != 0, (size, size)).any(1) | (slopes.offset != 0)
        moved, singular = jnp.array(False), jnp.array(False)
        for site, covariance, reached in (
            (first_site(name), at.initial_covariance, slopes.initial_mean != 0),
            (name, at.covariance, later),
        ):
            variances = jnp.diagonal(covariance := covariance.reshape(size, size))
            moved |= ((variances == 0) & reached).any()
            if sites[site].family is dist.MultivariateNormal:
                scale = jax.lax.rsqrt(variances)
                singular |= ~(jnp.linalg.eigvalsh(scale[:, None] * covariance * scale)[0] > 1e-5)
        return moved, singular

    closed = jax.make_jaxpr(examine)()
    if traced(closed.consts):
        return f"the noise of {name!r} is not known until run time"
    with jax.core.eval_context():
        moved, singular = compiled()(jaxpr_as_fun(closed))()
        if singular:
            return f"the noise of {name!r} has a singular covariance"
        return f"a parameter moves an entry of {name!r} that has no noise" if moved else None
