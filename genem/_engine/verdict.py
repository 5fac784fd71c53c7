"""Where a run ended: is the gradient zero there, and is the point sound?

By Fisher's identity the gradient of the marginal objective equals that of Q at the same parameters,
provided that the posterior is exact. Both are tested. Neither relies on the model's M-step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.compiled import compiled
from genem._core.runtime import epsilon, namespace, real
from genem._engine.expectation import e_step
from genem._engine.first_order import first_order, is_tiny, just_inside
from genem._engine.loop import State
from genem._engine.m_step import mean_q
from genem._engine.problem import Problem
from genem._engine.status import Status
from genem._engine.stopping import Options
from genem._engine.symmetry import Perturbations
from genem._parameters.coordinates import Coordinates, outside
from genem._parameters.rays import Rays, rays_of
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
def judge(
    problem: Problem, state: State, options: Options
) -> tuple[Verdict, dict[str, Rays], Flags]:
    """With a continuous latent, also what boundary.py needs: rays, and which coordinates slope."""
    model, observations = problem.model, problem.rows.total
    params, successor = state.point.params, state.point.successor.params
    coordinates, inference = problem.coordinates(params), problem.inference(params)
    expectation = e_step(problem, just_inside(coordinates))
    of_q = derivatives_of(mean_q(problem, expectation), coordinates)
    totals, faults = expectation.totals, expectation.faults()
    conditions = first_order(of_q, coordinates, observations)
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
    free = coordinates.split(coordinates.free)
    has_effect = coordinates.split((of_q.curvature != 0) | (of_q.gradient != 0))
    error = jnp.sqrt(totals.variance)
    findings = Findings(
        sloping={name: flags.any() for name, flags in coordinates.split(sloping).items()},
        broken={name: ~jnp.isfinite(value).all() for name, value in successor.items()},
        idle={name: by_index(free[name]) & ~by_index(has_effect[name]) for name in free},
        faults=faults,
        posterior=posterior,
        cautions=_limits(coordinates, conditions.endless & stationary)
        | ({_ROUGH: error > _MOST_ERROR} if model.by_importance_sampling else {})
        | (model.cautions(params) if model.cautions else {}),
        differentiable=differentiable,
    )
    status = status_of(findings, state.status, options, observations)
    uncounted = None if model.is_discrete else 1
    states = uncounted if inference.states is None else len(inference.states)
    nearby = Perturbations.of(coordinates, of_q, states)
    is_accurate = totals.rule_error + totals.mismatch < _COMPARABLE * observations
    failed = (status > Status.DEGENERATE) & ~((status == Status.INEXACT_POSTERIOR) & is_accurate)
    verdict = Verdict(status, findings, coordinates.free.sum(), nearby, error, failed)
    if inference.is_finite or model.is_discrete:
        return verdict, {}, {}
    movable, slopes = map(coordinates.split, (coordinates.free & ~conditions.endless, sloping))
    rays = {n: own for n, c in coordinates.charts.items() if (own := rays_of(c, movable[n]))}
    return verdict, rays, slopes


def status_of(findings: Findings, ended: Any, options: Options, observations: Any) -> Any:
    """From the findings, and the status with which the loop `ended`."""
    xp, sloping = namespace(findings, ended), _any(findings.sloping)
    causes = {
        Status.INVALID_INPUT: xp.isnan(observations),
        Status.DEGENERATE: _any(findings.faults),
        Status.NON_FINITE: (ended == Status.NON_FINITE) | ~findings.differentiable,
        Status.INEXACT_POSTERIOR: _any(findings.posterior),
        Status.DECREASED: (ended == Status.DECREASED) & sloping,
        Status.MAX_ITER: (ended == Status.MAX_ITER) & ((options.tol != 0) | sloping),
        Status.NOT_STATIONARY: sloping,
    }
    return xp.select(list(causes.values()), [s.value for s in causes], Status.CONVERGED.value)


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
            faults[text.format(_entry(name, flags))] = by_index(flags)
    return faults


def _limits(coordinates: Coordinates, endless: Array) -> Flags:
    text = (
        "{} grows without bound, so the fit is the model's limit there, as a t with infinite df is "
        "a normal. A simpler model fits as well"
    )
    return {
        text.format(_entry(name, flags)): by_index(flags)
        for name, flags in coordinates.split(endless).items()
        if coordinates.charts[name].log_distance is not None
    }


def _entry(name: str, flags: Array) -> str:
    """With a field for the first index."""
    return name.replace("{", "{{").replace("}", "}}") + ("[{}]" if flags.ndim else "")


def _any(flags: Flags) -> Array:
    return namespace(flags).array([False, *(flag.any() for flag in flags.values())]).any()


def by_index(flags: Array) -> Array:
    return flags.any(tuple(range(1, flags.ndim)))
