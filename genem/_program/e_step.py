"""The posterior of a program's latents: enumerated, Gaussian, by quadrature or by sampling."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem._core.errors import InputError, listed
from genem._core.linalg import diagonal_of
from genem._core.protocols import Params
from genem._core.runtime import for_each, split, without_running
from genem._core.simplification import traced_once
from genem._inference import hermite, importance
from genem._inference.points import points_of
from genem._inference.weighted import Weighted
from genem._program import exponential
from genem._program.discovery import Inputs
from genem._program.families import as_normal, whitened
from genem._program.forms import with_forms
from genem._program.language import Tape
from genem._program.outline import PREVIOUS, Latent, Latents, Outline, Runner
from genem._statistics import densities
from genem._statistics.normal import least_squares_posterior, log_volume

MOST_POINTS = 2**17  # of one row or member: states x nodes
_MOST_DIMENSIONS = 40


class EStep(NamedTuple):
    """How the continuous latents are integrated."""

    sites: tuple[str, ...]  # that involve them
    obstacle: str | None  # to an exact Gaussian posterior
    nodes: int  # on each axis, if there is an obstacle
    points: int = 0  # of importance sampling, if there are too many axes for nodes


class Rule(NamedTuple):
    """What the program asks of the integration. None is the default."""

    nodes: int | None = None
    points: int | None = None


def plan_e_step(runner: Runner, inputs: Inputs, rule: Rule, part: Outline | None = None) -> EStep:
    """For all the latents, or for those of a `part` given the others."""
    outline = part or runner.outline
    names = {latent.name for latent in outline.continuous}
    sites = tuple(site for site in outline.roles if names & inputs.of(site))

    def obstacle_in(*roles: str) -> str | None:
        chosen = [site for site in sites if outline.roles[site] in roles]
        return (
            without_running(partial(obstacle_to_normality, runner, chosen, outline))
            if names
            else None
        )

    if outline.state_space:
        if obstacle := obstacle_in("latent"):
            raise InputError(
                f"The chain {outline.markov!r} must move with a mean that is linear in its "
                f"previous state, and a scale that is free of it. But {obstacle}."
            )
        return EStep(sites, obstacle_in("observed"), 0)
    if (obstacle := obstacle_in("latent", "observed")) is None:
        return EStep(sites, None, 0)
    return numerical(outline, sites, obstacle, rule)


def numerical(outline: Outline, sites: tuple[str, ...], obstacle: str, rule: Rule) -> EStep:
    dimensions, every = outline.dimensions, listed(repr(z.name) for z in outline.continuous)
    if dimensions > _MOST_DIMENSIONS:
        raise InputError(
            f"The continuous latents {every} have {dimensions} dimensions in one row, and need "
            f"numerical integration because {obstacle}. Its limit is {_MOST_DIMENSIONS} dimensions."
        )
    if dimensions in hermite.DEFAULT_NODES:
        bounded = any(latent.bounded for latent in outline.continuous)
        usual = (hermite.NODES_WITH_BOUNDS if bounded else hermite.DEFAULT_NODES)[dimensions]
        plan = EStep(sites, obstacle, rule.nodes or usual)
        count, text, remedy = plan.nodes**dimensions, f"{plan.nodes}^{dimensions} nodes", "nodes"
    else:
        plan = EStep(sites, obstacle, 0, rule.points or importance.DEFAULT_POINTS)
        count, text, remedy = plan.points, f"{plan.points} points", "points"
    if len(outline.states) * count > MOST_POINTS:
        raise InputError(
            f"{text} for {every}, in each of {len(outline.states)} discrete states, are past the "
            f"limit of {MOST_POINTS} points. Lower {remedy}=."
        )
    return plan


def obstacle_to_normality(
    runner: Runner, names: Sequence[str], part: Outline, cells: bool = False
) -> str | None:
    """With `cells`, those of the row count as latents too."""
    outline, obstacles = replace(runner.outline, missing=False), []
    latents, (leaves, structure) = outline.any_latents(), jax.tree.flatten(outline.row)
    columns = {f"(column {place})": jnp.asarray(leaf) for place, leaf in enumerate(leaves)}

    def parts(continuous: Latents) -> dict[str, tuple[Array, Array]]:
        row = jax.tree.unflatten(structure, [continuous.get(*item) for item in columns.items()])
        run = Runner(runner.function, outline)
        sites, found = run.tape(outline.any_params(), row, latents | continuous).sites, {}
        for name in names:
            if normal := as_normal(sites[name]):
                d = normal.distribution
                spread = d.scale if normal.family is dist.Normal else densities.covariance(d)
                found[name] = normal.value - d.loc, jnp.asarray(spread)
            else:
                obstacles.append(f"{name!r} is a {sites[name].family.__name__}")
        return found

    continuous = {latent.name: latents[latent.name] for latent in part.continuous}
    continuous |= {PREVIOUS: latents[PREVIOUS]} if part.state_space else {}
    for name, (residual, spread) in with_forms(
        parts, continuous | (columns if cells else {})
    ).items():
        if spread.tag:
            obstacles.append(f"a latent enters the scale of {name!r}")
        if residual.tag and not residual.tag.is_linear:
            obstacles.append(f"{name!r} is not linear in the latents")
    return obstacles[0] if obstacles else None


def posterior(
    runner: Runner, plan: EStep, params: Params, x: Any, products: Sequence[str] = ()
) -> dist.Distribution:
    """The log-densities of the exponential sites `products` are taken as matrix products."""
    outline = runner.outline
    states = outline.each_state
    if not outline.continuous:

        def total(tape: Tape) -> Array:
            sites = ((name, site) for name, site in tape.sites.items() if site.role != "prior")
            terms = (
                exponential.log_density(s) if n in products else s.log_density() for n, s in sites
            )
            return sum(terms, jnp.zeros(()))

        log_joint = jax.vmap(lambda z: runner.read(params, x, outline.named(z), total))(states)
        return Weighted(outline.states, log_joint[:, None])
    shape = outline.continuous[0].shape if len(outline.continuous) == 1 else (-1,)
    if plan.obstacle is None and not outline.discrete:
        mean, factor = gaussian_posterior(runner, plan.sites, params, x, states[0])
        if not shape:
            return dist.Normal(mean[0], factor[0, 0], validate_args=False)
        return dist.MultivariateNormal(mean, scale_tril=factor, validate_args=False)
    log_terms, values, log_volumes, error = integrated(runner, plan, params, x)
    levels = outline.states if outline.discrete else None
    return Weighted(levels, log_terms, values if shape else values[..., 0], log_volumes, error)


def integrated(runner: Runner, plan: EStep, params: Params, x: Any) -> tuple[Array, ...]:
    """The fields of a `Weighted`, with the continuous latents of each point in one vector."""
    states = runner.outline.each_state
    if not runner.outline.continuous:
        log_terms = jax.vmap(partial(runner.log_joint, params, x))(states)[:, None]
        return log_terms, jnp.zeros((*log_terms.shape, 0)), 0 * states[:, None], jnp.zeros(())
    method = _by_sampling if plan.points else _by_quadrature if plan.obstacle else _by_formula
    log_terms, values, log_volumes, errors = for_each(
        partial(method, runner, plan, params, x), states
    )
    shares = jax.nn.softmax(log_terms, (0, 1)).sum(1)
    return log_terms, values, log_volumes, jnp.where(shares > 0, shares * errors, 0).sum()


def gaussian_posterior(
    runner: Runner, sites: Sequence[str], params: Params, x: Any, state: Any
) -> tuple[Array, Array]:
    """Given those sites: the mean, and the Cholesky factor of the covariance, by least squares."""

    def residuals(vector: Array) -> Array:
        return runner.read(
            params,
            x,
            runner.outline.joined(state, vector),
            lambda tape: jnp.concatenate([whitened(as_normal(tape.sites[n])) for n in sites]),  # type: ignore[arg-type]
        )

    origin = jnp.zeros(runner.outline.dimensions)
    at_origin, change = jax.linearize(residuals, origin)
    return least_squares_posterior(jax.vmap(change)(jnp.eye(len(origin))), at_origin)


def _by_formula(runner: Runner, plan: EStep, params: Params, x: Any, state: Array) -> tuple:
    mean, factor = gaussian_posterior(runner, plan.sites, params, x, state)
    values, mass, *_ = points_of(
        dist.MultivariateNormal(mean, scale_tril=factor, validate_args=False)
    )
    log_total = runner.log_joint(params, x, runner.outline.joined(state, mean))
    log_total += log_volume(diagonal_of(factor))
    return log_total + jnp.log(mass), values, jnp.zeros(len(mass)), jnp.zeros(())


def _by_quadrature(runner: Runner, plan: EStep, params: Params, x: Any, state: Array) -> tuple:
    # The nodes are constants, so that the gradient of log p(x) is exactly that of Q.
    frozen, row = jax.lax.stop_gradient((params, x))
    place = traced_once(partial(placed, runner, frozen, row, state))

    def integrand(params: Params, x: Any, standard: Array) -> Array:
        vector, log_jacobian = place(standard)
        return runner.log_joint(params, x, runner.outline.joined(state, vector)) + log_jacobian

    at = traced_once(integrand)
    origin = jnp.zeros(runner.outline.dimensions)
    search = jax.jit(partial(hermite.find_peak, partial(at, frozen, row)))
    peak = jax.lax.stop_gradient(search(origin))
    nodes, log_volumes = hermite.nodes_around(peak, plan.nodes)
    log_terms = hermite.log_terms(partial(at, params, x), nodes, log_volumes, peak)
    total = jax.nn.logsumexp(jax.lax.stop_gradient(log_terms))
    error = hermite.error(partial(at, frozen, row), search, peak, plan.nodes, total)
    values, log_jacobians = jax.vmap(place)(nodes)
    # A node without mass may lie where a derivative overflows.
    values = jnp.where((log_terms > total - 700)[:, None], values, place(peak.mode)[0])
    return log_terms, values, log_volumes + log_jacobians, error


def _by_sampling(runner: Runner, plan: EStep, params: Params, x: Any, state: Array) -> tuple:
    """The estimate of p(x), spread over a few points with the posterior's mean and covariance."""
    frozen, row = jax.lax.stop_gradient((params, x))

    @traced_once
    def integrand(params: Params, x: Any, standard: Array) -> Array:
        vector, log_jacobian = placed(runner, params, x, state, standard)
        return runner.log_joint(params, x, runner.outline.joined(state, vector)) + log_jacobian

    origin = jnp.zeros(runner.outline.dimensions)
    peak = jax.lax.stop_gradient(hermite.find_peak(partial(integrand, frozen, row), origin))
    found = importance.estimate(partial(integrand, params, x), peak, plan.points, row)
    nodes, mass, _ = points_of(found.normal)
    values, log_jacobians = jax.vmap(partial(placed, runner, frozen, row, state))(nodes)
    log_terms = found.log_total + jnp.log(mass)
    log_joints = jax.vmap(partial(integrand, frozen, row))(nodes) - log_jacobians
    return log_terms, values, log_terms - log_joints, found.error


def placed(
    runner: Runner, params: Params, x: Any, state: Any, standard: Array
) -> tuple[Array, Array]:
    """The continuous latents in one vector, and the log-Jacobian of the map to it.

    `standard` has no constraints and no units: 0 is the centre of each prior, and 1 its spread.
    """
    outline = runner.outline
    parts = split(standard, {latent.name: latent.free_shape for latent in outline.continuous})

    def run(x: Any) -> tuple[Array, Array]:
        values, log_jacobians = [], []

        def choose(name: str, prior: dist.Distribution) -> Array:
            bijection = dist.biject_to(prior.support)
            centre, spread = _centre_and_spread(prior, bijection, parts[name].shape)
            value = bijection(free := centre + spread * parts[name])
            log_jacobians.append(jnp.sum(bijection.log_abs_det_jacobian(free, value)))
            log_jacobians.append(jnp.log(spread).sum())
            values.append(value.ravel())
            return value

        runner.tape(params, x, outline.of_state(state), choose)
        return jnp.concatenate(values), jnp.stack(log_jacobians).sum()

    return runner.guarded(run, x)


def centred(runner: Runner, params: Params, x: Any, state: Any, standard: Any = 0.0) -> Latents:
    """All the latents by name, the continuous ones at the centre of their priors or near it."""
    outline = runner.outline
    if not outline.continuous:
        return outline.of_state(state)
    vector, _ = placed(runner, params, x, state, jnp.zeros(outline.dimensions) + standard)
    return outline.joined(state, vector)


def _centre_and_spread(prior: Any, bijection: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """In unconstrained terms. Any values would give the same integral."""
    try:
        moments: tuple[Any, Any] = prior.mean, jnp.sqrt(prior.variance)
    except NotImplementedError:
        moments = np.nan, np.nan
    usual = getattr(prior, "loc", np.nan), getattr(prior, "scale", np.nan)
    mean, sd = (
        jnp.broadcast_to(jnp.where(jnp.isfinite(moment), moment, other), prior.shape()) * 1.0
        for moment, other in zip(moments, usual, strict=True)
    )
    centre, spread = jax.jvp(bijection.inv, (mean,), (sd,))
    usable = jnp.isfinite(spread) & (spread != 0) & (shape == prior.shape())
    return jnp.where(jnp.isfinite(centre), centre, 0), jnp.where(usable, abs(spread), 1)


def explained(latent: Latent, plan: EStep | None, is_chain: bool = False) -> tuple[str, str]:
    """The name of a latent's E-step, and that in words."""
    if latent.levels or plan is None:
        return "forward-backward" if is_chain else "enumeration", f"{latent.count} states"
    if plan.obstacle is None:
        return (
            "kalman" if is_chain else "gaussian",
            "exact, as the model is linear and normal in it",
        )
    if is_chain:
        return "laplace", f"the likelihood is approximate, as {plan.obstacle}"
    if plan.points:
        return "importance sampling", f"{plan.points} quasi-random points, as {plan.obstacle}"
    return "quadrature", f"{plan.nodes} nodes on each axis, as {plan.obstacle}"
