"""Where a run ended: is the gradient zero there, and is the point sound?

By Fisher's identity the gradient of the marginal objective equals that of Q at the same parameters,
provided that the posterior is exact. Both are tested. Neither relies on the model's M-step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from genem._compiled import compiled
from genem._engine.expectation import Totals, e_step
from genem._engine.loop import State
from genem._engine.problem import Problem
from genem._engine.status import Status
from genem._engine.step import mean_q
from genem._engine.stopping import Options
from genem._engine.symmetry import Nudges, nudges
from genem._model import Params, has, is_hard
from genem._parameters.coordinates import Coordinates, outside
from genem._runtime import by_precision, epsilon
from genem._updates.slope import Slope, slope_of

_FIRM_STEP = 0.01  # in log-ratio: at an inner optimum Newton's step is far below this


class FirstOrder(NamedTuple):
    """The Karush-Kuhn-Tucker conditions, coordinate by coordinate."""

    excess: Array  # over 1 where the gradient does not vanish
    blocked: Array  # at a bound, and pushing against it


class Findings(NamedTuple):
    """What a message needs to name the cause."""

    excess: dict[str, Array]  # per parameter; over 1 if not stationary
    faults: dict[str, Array]  # message to flags; each makes the fit degenerate
    idle: dict[str, Array]  # parameters without effect, by their first index
    broken: dict[str, Array]  # parameters that the next update makes NaN or infinite
    posterior: dict[str, Array]  # message to flag


class Verdict(NamedTuple):
    status: Array
    findings: Findings
    free_parameters: Array
    nudges: Nudges


def negligible_gain(observations: Array) -> Array:
    """The gain in log-likelihood below which a gradient counts as zero."""
    return by_precision(1e-9, 2e-6) * (observations + 100)


def first_order(slope: Slope, coordinates: Coordinates, observations: Array) -> FirstOrder:
    """Judge a gradient per observation by the gain that a Newton step along it would promise."""
    push = coordinates.outward * slope.gradient / slope.curvature
    beyond_rounding = abs(slope.gradient) - slope.curvature * coordinates.resolution
    gain = jnp.where(
        beyond_rounding <= 0, 0, observations * beyond_rounding**2 / slope.curvature / 2
    )
    excess = gain / negligible_gain(observations)
    # Close to a bound every gain is tiny, so the direction decides.
    blocked = coordinates.free & ((push > _FIRM_STEP) & (excess < 1) | coordinates.on_boundary)
    leaving = push < -_FIRM_STEP
    excess = jnp.where(leaving, jnp.maximum(excess, 2), jnp.where(blocked, 0, excess))
    return FirstOrder(jnp.where(coordinates.free, excess, 0), blocked & ~leaving)


def posterior_faults(totals: Totals, observations: Array) -> dict[str, Array]:
    tolerance = by_precision(1e-5, 1e-2) * observations
    return {
        "posterior disagrees with log_joint: log p(x, z) - log p(z | x) depends on z": (
            totals.mismatch > tolerance
        ),
        "posterior has several modes, or tails too long, for its points to hold all its mass": (
            totals.rule_error > tolerance
        ),
    }


@compiled()
def judge(problem: Problem, state: State, options: Options) -> Verdict:
    model, observations = problem.model, problem.rows.total
    coordinates = problem.coordinates(state.params)
    expectation = e_step(model, just_inside(coordinates), problem.rows)
    posterior = posterior_faults(expectation.totals, observations)
    slope = slope_of(mean_q(problem, expectation), coordinates)
    excess = first_order(slope, coordinates, observations).excess
    stationary = (excess <= 1).all()

    started = jnp.isfinite(state.height.objective)
    # A prior or a fixed value can make a proper optimum of what would be a collapse.
    excused = stationary & (bool(problem.fixed) or has(model, "log_prior"))
    faults = {text: flags & ~excused for text, flags in expectation.faults().items()}
    faults |= _collapses(problem, state, slope, coordinates)
    faults = {text: flags & started for text, flags in faults.items()}

    ran_out = (state.status == Status.MAX_ITER) & ((options.tol != 0) | ~stationary)
    causes = {
        Status.INVALID_INPUT: jnp.isnan(observations),
        Status.DEGENERATE: any_of(faults),
        Status.NON_FINITE: state.status == Status.NON_FINITE,
        Status.INEXACT_POSTERIOR: any_of(posterior),
        Status.DECREASED: (state.status == Status.DECREASED) & ~stationary,
        Status.MAX_ITER: ran_out,
        Status.NOT_STATIONARY: ~stationary,
    }
    status = jnp.select(list(causes.values()), [s.value for s in causes], Status.CONVERGED.value)
    has_effect = coordinates.split((slope.curvature != 0) | (slope.gradient != 0))
    free = coordinates.split(coordinates.free)
    findings = Findings(
        excess={name: part.max(initial=0) for name, part in coordinates.split(excess).items()},
        faults=faults,
        idle={name: _by_index(free[name]) & ~_by_index(has_effect[name]) for name in free},
        broken={name: ~jnp.isfinite(value).all() for name, value in state.successor.items()},
        posterior=posterior,
    )
    return Verdict(status, findings, coordinates.free.sum(), nudges(coordinates, slope))


def any_of(flags: dict[str, Array]) -> Array:
    return jnp.array([False, *(flag.any() for flag in flags.values())]).any()


def just_inside(coordinates: Coordinates) -> Params:
    """The parameters, with any that lie on a bound moved to the origin of their coordinates."""
    inside, edges = coordinates(coordinates.origin), coordinates.split(coordinates.on_boundary)
    return {n: jnp.where(edges[n].any(), inside[n], v) for n, v in coordinates.params.items()}


def _collapses(
    problem: Problem, state: State, slope: Slope, coordinates: Coordinates
) -> dict[str, Array]:
    """The signs of an unbounded likelihood that need no knowledge of the model."""
    faults = {}
    sharp = slope.curvature * coordinates.resolution**2 > epsilon() ** 0.25
    escaped = outside(problem.model, state.successor, closed=False)
    for name, flags in coordinates.split(sharp & (not is_hard(problem.model))).items():
        entry = name.replace("{", "{{").replace("}", "}}") + ("[{}]" if flags.ndim else "")
        text = f"{entry} is pinned down to its last digit, so a component has collapsed"
        faults[text] = _by_index(flags)
        failed = (state.status == Status.NON_FINITE) & jnp.isfinite(state.successor[name]).all()
        entry = entry if escaped[name].ndim else entry.removesuffix("[{}]")
        text = f"an update broke the constraint on {entry}: it has collapsed, or m_step is wrong"
        faults[text] = _by_index(escaped[name]) & failed
    return faults


def _by_index(flags: Any) -> Array:
    return flags.any(tuple(range(1, flags.ndim)))
