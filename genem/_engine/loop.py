"""EM from one start. Each turn of the loop is one update, so the update is compiled once.

A turn has three jobs, each with its own state: the step, the stopping rule, and the extrapolation.
"""

import math
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.bound_model import BoundModel
from genem._core.compiled import compiled
from genem._core.protocols import Params
from genem._core.runtime import (
    any_in_batch,
    computed_once,
    epsilon,
    only_in_batch,
    real,
    select,
    when,
)
from genem._core.simplification import simplified_call
from genem._core.snapshot import Snapshot
from genem._engine.acceleration import (
    EXTRAPOLATED,
    PLAIN,
    STABILISING,
    START,
    Evaluation,
    ExtrapolationState,
    next_point,
)
from genem._engine.m_step import Effort, KeptMetric
from genem._engine.problem import Problem, model_in
from genem._engine.status import RUNNING, Status
from genem._engine.step import Objective, update
from genem._engine.stopping import Options, Progress, tolerance
from genem._parameters.conditioning import well_conditioned
from genem._parameters.coordinates import off_the_bounds, pulled_inside
from genem._parameters.packed import Packed

T = TypeVar("T")

CHUNK = 256  # most turns in one call of an eager fit
_USUAL_TURNS = 32
_FEW_NUMBERS, _FEW_PARAMETERS = 1024, 24


class Point(NamedTuple):
    """One that the loop has evaluated."""

    here: Packed
    objective: Objective
    successor: Packed  # one update on
    monotone: Array  # whether that update is sure not to lower the objective

    @property
    def params(self) -> Params:
        return self.here.params


class State(NamedTuple):
    point: Point  # the last one accepted
    trial: Packed  # the next one to evaluate
    kind: Array  # of the trial
    iterations: Array
    status: Array
    metric: Any  # a `KeptMetric`
    progress: Progress
    extrapolation: ExtrapolationState


@compiled()
def begin(start: Params, iterations: int) -> State:
    zero, time = jnp.zeros(()), jnp.full((), iterations, int)
    here = Packed.of(start)
    return State(
        point=Point(here, Objective(zero, zero, zero), here, jnp.array(True)),
        trial=here,
        kind=jnp.full_like(time, START),
        iterations=time,
        status=jnp.full_like(time, RUNNING),
        metric=KeptMetric.empty(start),
        progress=Progress.at(time),
        extrapolation=ExtrapolationState.at(here.vector),
    )


def _is_brief(problem: Problem, state: State, *_: Any) -> bool:
    """The first turns: of a kernel on few numbers, or of the code between passes over parts."""
    rows = problem.rows
    few = rows.size * rows.width <= _FEW_NUMBERS and state.trial.vector.size <= _FEW_PARAMETERS
    if rows.partitioned or (few and problem.model.block_kernel):
        return int(state.iterations) + 1 < CHUNK
    return False


@compiled(static=(4,), calls=math.inf, is_brief=_is_brief)
def run_updates(
    problem: Problem, state: State, options: Options, turns: int, room: int = CHUNK
) -> tuple[State, Array]:
    """At most `turns`, with `room` in the history for that many or more."""

    def unfinished(carry: tuple[State, Array, int]) -> Array:
        state, _, turn = carry
        return any_in_batch(state.status == RUNNING) & (turn < turns)

    def onward(carry: tuple[State, Array, int]) -> tuple[State, Array, int]:
        state, history, turn = carry
        state = select(
            only_in_batch(state.status != RUNNING), state, take_turn(problem, state, options)
        )
        return state, history.at[turn].set(state.point.objective.value), turn + 1

    state, history, taken = jax.lax.while_loop(unfinished, onward, (state, jnp.zeros(room), 0))
    return state, jnp.where(jnp.arange(room) < taken, history, state.point.objective.value)


def take_turn(problem: Problem, state: State, options: Options, halves: Any = None) -> State:
    first, rest = halves or (update_trial, advance)
    new, metric, total = first(problem, state, options)
    bare = state._replace(metric=None)
    following: State = rest(problem.snapshot, problem.fixed, total, bare, new, options)
    return following._replace(metric=metric)


@compiled(calls=_USUAL_TURNS, is_brief=_is_brief)
def update_trial(
    problem: Problem, state: State, options: Options
) -> tuple[Point, KeptMetric, Array]:
    """The half of a turn that reads the data. It also gives their total weight."""
    full = ~jnp.asarray(options.accelerate)
    again = (state.kind == START) & ~state.point.monotone
    effort = Effort(full, full | again, state.kind == EXTRAPOLATED, state.metric)
    objective, successor, _, effort = simplified_call(
        lambda: update(problem, state.trial.params, effort)._replace(posterior_faults={})
    )
    new = Point(state.trial, objective, Packed.of(successor), effort.monotone)
    total = jax.lax.convert_element_type(problem.rows.total, real())
    return *_typed_like((new, effort.metric), (state.point, state.metric)), total


@compiled(calls=_USUAL_TURNS)
def advance(
    snapshot: Snapshot, fixed: Params, total: Array, state: State, new: Point, options: Options
) -> State:
    """The other half: whether to accept the `new` point, whether to stop, and what to try next."""
    model, old, kind, time = model_in(snapshot), state.point, state.kind, state.iterations + 1
    # Hard EM comes to an exact stop, and needs no tolerance.
    tol = tolerance(options, new.objective, 0 if model.hard else total)
    evaluation = _compare(state, new, tol)
    point = select(evaluation.accepted, new, old)

    plain = state.progress.after_plain_update(
        (old.objective, new.objective),
        (old.here.vector, new.here.vector, new.successor.vector),
        evaluation.unit,
        state.extrapolation.longest,
        tol,
        options,
        time,
        model.hard,
    )
    progress = select((kind == PLAIN) & evaluation.accepted, plain, state.progress)
    progress = progress.noting(point.objective, time)
    # A step that was not sure to climb, and did not, is taken again with more effort.
    rejected = (kind == PLAIN) & ~evaluation.accepted
    non_finite = Status.NON_FINITE.value
    status = jnp.select(
        [~jnp.isfinite(point.objective.value), rejected & old.monotone],
        [
            non_finite,
            jnp.where(jnp.isfinite(evaluation.value), Status.DECREASED.value, non_finite),
        ],
        progress.status(options, time),
    )

    allowed = (time + 2 <= options.max_iter) & options.accelerate & (not model.hard)
    allowed &= (kind != PLAIN) | (progress.streak == 0)
    extrapolation, kind, vector = next_point(
        state.extrapolation, evaluation, point.successor.vector, allowed
    )
    trial = new.here.holding(vector)
    inside = partial(_inside, model, fixed, total, trial, new, progress.gain)
    trial = select(rejected, old.here, when(kind == EXTRAPOLATED, inside, trial))
    kind = jnp.where(rejected, START, kind)
    following = State(point, trial, kind, time, status, state.metric, progress, extrapolation)
    return _typed_like(following, state)


def _typed_like(tree: T, like: T) -> T:
    """Without weak types, which would make the next turn another trace."""
    return jax.tree.map(lambda a, b: jax.lax.convert_element_type(a, b.dtype), tree, like)


def _inside(
    model: BoundModel, fixed: Params, total: Array, extrapolated: Packed, new: Point, gain: Array
) -> Packed:
    """Within the constraints, and as far from their bounds as costs little beside the `gain`."""
    n, successor = jnp.maximum(total, 1), new.successor.params
    least = jnp.minimum(gain / n / 1000, epsilon() ** 0.5)
    inside = pulled_inside(model, extrapolated.params, successor, fixed, gain / n)
    inside = well_conditioned(model, inside, successor) if model.may_stall else inside
    return Packed.of(off_the_bounds(model, inside, (new.params, successor), fixed, least, n))


def _compare(state: State, new: Point, tol: Array) -> Evaluation:
    """Whether to accept a point. A start always is, and an extrapolated one never."""
    old, kind, value = state.point, state.kind, new.objective.value
    level = jnp.maximum(old.objective.value, state.progress.record)
    level = jnp.where(kind == EXTRAPOLATED, state.extrapolation.value, level)
    noise, margin = (
        factor * old.objective.magnitude for factor in (epsilon(), epsilon() ** (2 / 3))
    )
    # A sure step can fall only by rounding, which may exceed its estimate.
    slack = jnp.where(kind == PLAIN, jnp.where(old.monotone, margin, 16 * noise), 4 * noise)
    fell = ~(value >= level - slack)
    sound = jnp.isfinite(value) & ~fell
    accepted = (kind == START) | (((kind == PLAIN) | (kind == STABILISING)) & sound)
    gained = value > level + jnp.maximum(margin, tol)
    flags, unit = computed_once(accepted, gained, fell), new.here.typical_sizes()
    return Evaluation(kind, new.here.vector, unit, value, new.successor.vector, *flags)


def ended(state: State, status: Status) -> State:
    return state._replace(status=jnp.full_like(state.status, status.value))
