"""Where a run ended: is the gradient zero there, and is the point sound?

By Fisher's identity the gradient of the marginal objective equals that of Q at the same parameters,
provided that the posterior is exact. Both are tested. Neither relies on the model's M-step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.compiled import compiled
from genem._core.runtime import by_precision, epsilon, real, select
from genem._engine.expectation import e_step
from genem._engine.first_order import first_order, is_tiny, just_inside
from genem._engine.loop import State
from genem._engine.m_step import mean_q
from genem._engine.problem import Problem
from genem._engine.status import Status
from genem._engine.stopping import Options
from genem._engine.symmetry import Perturbations, perturbations
from genem._inference.kinds import Inference, Totals
from genem._parameters.coordinates import Coordinates, outside
from genem._statistics.derivatives import Derivatives, derivatives_of

Flags = dict[str, Array]

_MOST_ERROR = 0.5  # twice this is the gain that AIC asks of a parameter
_COMPARABLE = 1e-3  # an error per observation that still lets a run be ranked
_ROUGH = (
    f"the log-likelihood has a simulation error above {_MOST_ERROR}, which could decide a "
    "comparison of models. Raise genem.program(points=...)"
)


class Findings(NamedTuple):
    """What a message needs to name the cause."""

    sloping: Flags  # by parameter: its gradient does not vanish
    broken: Flags  # by parameter: the next update makes it NaN or infinite
    idle: Flags  # by parameter and first index: it has no effect
    faults: Flags  # by message: the fit is degenerate
    posterior: Flags  # by message: the E-step is wrong
    cautions: Flags  # by message: the model finds something odd
    differentiable: Array


class Verdict(NamedTuple):
    status: Array
    findings: Findings
    free_parameters: Array
    perturbations: Perturbations
    error: Array  # the standard error of a simulated log-likelihood
    failed: Array  # other than by a collapse, so that its objective says nothing


@compiled(calls=2)
def judge(problem: Problem, state: State, options: Options) -> Verdict:
    model, observations = problem.model, problem.rows.total
    params, successor = state.point.params, state.point.successor.params
    coordinates, inference = problem.coordinates(params), problem.inference(params)
    (of_q, totals, faults), marginal = _examined(problem, coordinates, inference)
    conditions = first_order(of_q, coordinates, observations, marginal)
    sloping = ~(conditions.excess <= 1)
    stationary = ~sloping.any()
    differentiable = jnp.isfinite(of_q.gradient + of_q.curvature).all()

    # A prior or a fixed value can make a proper optimum of what would be a collapse.
    excused = stationary & (bool(problem.fixed) or model.log_prior is not None)
    faults = {text: flags & ~excused for text, flags in faults.items()}
    named = _any(faults)
    collapses = _collapses(problem, state, of_q, coordinates, differentiable, sloping)
    faults |= {text: flags & ~named for text, flags in collapses.items()}
    faults = {
        text: flags & jnp.isfinite(state.point.objective.value) for text, flags in faults.items()
    }

    posterior = totals.posterior_faults(observations)
    posterior |= inference.faults(params, problem.rows, problem.fixed)
    causes = {
        Status.INVALID_INPUT: jnp.isnan(observations),
        Status.DEGENERATE: _any(faults),
        Status.NON_FINITE: (state.status == Status.NON_FINITE) | ~differentiable,
        Status.INEXACT_POSTERIOR: _any(posterior),
        Status.DECREASED: (state.status == Status.DECREASED) & ~stationary,
        Status.MAX_ITER: (state.status == Status.MAX_ITER) & ((options.tol != 0) | ~stationary),
        Status.NOT_STATIONARY: ~stationary,
    }
    status = jnp.select(list(causes.values()), [s.value for s in causes], Status.CONVERGED.value)
    free = coordinates.split(coordinates.free)
    felt = (of_q.curvature != 0) | (of_q.gradient != 0)
    if marginal is not None:  # a variance too small for its gradient to rise above rounding
        felt &= (coordinates.outward == 0) | (marginal > by_precision(2e-12, 1e-4) * of_q.curvature)
    has_effect = coordinates.split(felt)
    error = jnp.sqrt(totals.variance)
    findings = Findings(
        sloping={name: flags.any() for name, flags in coordinates.split(sloping).items()},
        broken={name: ~jnp.isfinite(value).all() for name, value in successor.items()},
        idle={name: _by_index(free[name]) & ~_by_index(has_effect[name]) for name in free},
        faults=faults,
        posterior=posterior,
        cautions=_limits(coordinates, conditions.endless & stationary)
        | ({_ROUGH: error > _MOST_ERROR} if model.by_importance_sampling else {})
        | (model.cautions(params) if model.cautions else {}),
        differentiable=differentiable,
    )
    uncounted = None if model.is_discrete else 1
    states = uncounted if inference.states is None else len(inference.states)
    nearby = perturbations(coordinates, of_q, states)
    is_accurate = totals.rule_error + totals.mismatch < _COMPARABLE * observations
    failed = (status > Status.DEGENERATE) & ~((status == Status.INEXACT_POSTERIOR) & is_accurate)
    return Verdict(status, findings, coordinates.free.sum(), nearby, error, failed)


def _examined(
    problem: Problem, coordinates: Coordinates, inference: Inference
) -> tuple[tuple[Derivatives, Totals, Flags], Array | None]:
    """The derivatives of Q, with the E-step's totals and faults; and the marginal curvature.

    That matters only near a bound, with a continuous latent. It is the size of each row of the
    Hessian, from differences of the gradient in up to two random directions.
    """

    def at(shift: Any, central: Any) -> tuple[Derivatives, Totals, Flags]:
        params = just_inside(coordinates)
        params = params if central is True else select(central, params, coordinates(shift))
        expectation = e_step(problem, params)
        of_q = derivatives_of(mean_q(problem, expectation), coordinates, False, shift, central)
        return of_q, expectation.totals, expectation.faults()

    parts = coordinates.split(coordinates.origin).items()
    bounded = np.concatenate([np.full(u.size, coordinates.charts[n].has_bounds) for n, u in parts])
    if inference.is_finite or problem.model.is_discrete or not inference.has_q or not bounded.any():
        return at(coordinates.origin, True), None
    probes = np.random.default_rng(0).normal(size=(min(bounded.sum(), 2), len(bounded)))
    probes = (bounded * (probes + np.sign(probes)) / 2).astype(real())
    traced_once = jax.jit(at)
    found = of_q, _, _ = traced_once(coordinates.origin, np.True_)
    scale = jnp.where(coordinates.unitless, jnp.minimum(of_q.scale, 1), of_q.scale)
    # So short that a gradient which is all rounding error implies no firm Newton step.
    steps = by_precision(2e-3, 2e-2) * scale
    shifts = jnp.where(coordinates.free, steps * probes, 0)
    gradients = jax.lax.map(lambda shift: traced_once(shift, np.False_)[0].gradient, shifts)
    changes = abs(gradients - of_q.gradient).mean(0) / steps
    return found, jnp.where(bounded, changes, of_q.curvature)


def _collapses(
    problem: Problem,
    state: State,
    of_q: Derivatives,
    coordinates: Coordinates,
    differentiable: Array,
    sloping: Array,
) -> Flags:
    """The signs of an unbounded likelihood that need no knowledge of the model."""
    pinned = of_q.curvature * coordinates.resolution**2 > epsilon() ** 0.25
    pinned &= differentiable & (not problem.model.hard)
    successor = state.point.successor.params
    escaped = outside(problem.model, successor, closed=False)
    faults, doubt = {}, "" if problem.model.steps_are_derived else ", or m_step is wrong"
    for name, sharp in coordinates.split(pinned).items():
        value, following = coordinates.params[name], successor[name]
        vanishing = (value > 0) & (value < np.finfo(real()).tiny ** 0.25) & ~differentiable
        if (rising := coordinates.split(sloping & (of_q.gradient < 0))[name]).shape == value.shape:
            vanishing |= is_tiny(value) & rising  # the objective still rises on the way to 0
        left = escaped[name] & jnp.isfinite(following).all() & (state.status == Status.NON_FINITE)
        for text, flags in (
            ("{} is pinned down to its last digit, so its component has collapsed", sharp),
            ("{} has collapsed towards 0", vanishing),
            ("an update broke the constraint on {}: it has collapsed" + doubt, left),
        ):
            faults[text.format(_entry(name, flags))] = _by_index(flags)
    return faults


def _limits(coordinates: Coordinates, endless: Array) -> Flags:
    text = (
        "{} grows without bound, so the fit is the model's limit there, as a t with infinite df is "
        "a normal. A simpler model fits as well"
    )
    return {
        text.format(_entry(name, flags)): _by_index(flags)
        for name, flags in coordinates.split(endless).items()
        if coordinates.charts[name].log_distance is not None
    }


def _entry(name: str, flags: Array) -> str:
    """With a field for the first index."""
    return name.replace("{", "{{").replace("}", "}}") + ("[{}]" if flags.ndim else "")


def _any(flags: Flags) -> Array:
    return jnp.array([False, *(flag.any() for flag in flags.values())]).any()


def _by_index(flags: Array) -> Array:
    return flags.any(tuple(range(1, flags.ndim)))
