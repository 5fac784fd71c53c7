"""EM from one start. Each turn of the loop is one update, so the update is compiled once.

With acceleration, a plain update is followed by a leap to an extrapolated point and a landing, one
update further. The landing is kept only if the objective there is no lower; otherwise the plain
sequence resumes where it was.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._compiled import compiled
from genem._engine import stopping
from genem._engine.acceleration import Memory, extrapolate
from genem._engine.problem import Problem
from genem._engine.status import RUNNING, Status
from genem._engine.step import Height, update
from genem._engine.stopping import Options, Progress
from genem._model import Params, is_hard
from genem._parameters.coordinates import pulled_inside
from genem._runtime import epsilon, in_any_lane, select, transformed

_START, _PLAIN, _LEAP, _LANDING = range(4)
_PATIENCE = 100  # updates without a gain above rounding, or a tiny value that grows
_CHUNK = 256  # updates between returns to Python in an eager fit


class State(NamedTuple):
    params: Params  # the last point accepted
    height: Height  # there
    successor: Params  # one update on
    trial: Params  # the next point to evaluate
    phase: Array
    iterations: Array
    status: Array
    progress: Progress
    memory: Memory
    leap: Array  # the length of the leap under way
    leap_limit: Array
    longest_leap: Array  # that was kept
    record: Array  # the objective when it last rose by more than rounding
    record_time: Array


def run(problem: Problem, start: Params, options: Options, wanted: Any = True) -> tuple[State, Any]:
    """The last state, and the objective after each update. A lane not `wanted` costs nothing."""
    state = _begin(start)
    if transformed():
        state = select(wanted, state, _ended(state, Status.MAX_ITER))
        return _advance(problem, state, options, int(np.asarray(options.max_iter)) + 1)
    chunks = []
    while int(state.status) == RUNNING:
        state, chunk = _advance(problem, state, options, _CHUNK)
        chunks.append(np.asarray(chunk))
    return state, np.concatenate(chunks)[: int(state.iterations) + 1]


@compiled()
def _begin(start: Params) -> State:
    zero, one, count = jnp.zeros(()), jnp.ones(()), partial(jnp.full, (), dtype=int)
    return State(
        params=start,
        height=Height(zero, zero, zero),
        successor=start,
        trial=start,
        phase=count(_START),
        iterations=count(-1),
        status=count(RUNNING),
        progress=Progress(zero, zero, count(0)),
        memory=Memory.of(start),
        leap=one,
        leap_limit=4 * one,
        longest_leap=one,
        record=zero - jnp.inf,
        record_time=count(0),
    )


@compiled(static=(3,), hot=True)
def _advance(problem: Problem, state: State, options: Options, turns: int) -> tuple[State, Array]:
    def unfinished(carry: tuple[State, Array, int]) -> Array:
        state, _, turn = carry
        return in_any_lane(state.status == RUNNING) & (turn < turns)

    def take_turn(carry: tuple[State, Array, int]) -> tuple[State, Array, int]:
        state, history, turn = carry
        state = select(state.status == RUNNING, _turn(problem, state, options), state)
        return state, history.at[turn].set(state.height.objective), turn + 1

    state, history, taken = jax.lax.while_loop(unfinished, take_turn, (state, jnp.zeros(turns), 0))
    return state, jnp.where(jnp.arange(turns) < taken, history, state.height.objective)


def _turn(problem: Problem, state: State, options: Options) -> State:
    height, successor, _ = update(problem, state.trial)
    memory = select(
        jnp.isfinite(height.objective), state.memory.adding(state.trial, successor), state.memory
    )
    state = state._replace(iterations=state.iterations + 1, memory=memory)
    arrived = state._replace(
        params=state.trial,
        height=height,
        successor=successor,
        trial=successor,
        phase=jnp.full_like(state.phase, _PLAIN),
    )
    finite, noise = jnp.isfinite(height.objective), 4 * epsilon() * state.height.magnitude
    level = jnp.maximum(state.height.objective, state.record)

    started = select(finite, arrived, _ended(arrived, Status.NON_FINITE))

    plain = _after_plain_update(problem, state, arrived, options)
    fell = height.objective < level - epsilon() ** (2 / 3) * state.height.magnitude
    plain = select(fell, _ended(state, Status.DECREASED), plain)
    plain = select(finite, plain, _ended(state, Status.NON_FINITE))

    leapt = state._replace(trial=successor, phase=jnp.full_like(state.phase, _LANDING))
    factor = jnp.where(state.leap == state.leap_limit, 4, 1)  # the limit moves only when it binds
    landed = arrived._replace(
        leap_limit=state.leap_limit * factor,
        longest_leap=jnp.maximum(state.longest_leap, state.leap),
    )
    missed = state._replace(
        trial=state.successor, phase=arrived.phase, leap_limit=jnp.maximum(state.leap / 4, 1)
    )
    outcomes = (
        started,
        plain,
        select(finite, leapt, missed),
        select(finite & (height.objective >= level - noise), landed, missed),
    )
    phase = state.phase.astype(jnp.int32)
    state = jax.tree.map(lambda *leaves: jax.lax.select_n(phase, *leaves), *outcomes)
    return _within_limits(state, options)


def _after_plain_update(problem: Problem, old: State, new: State, options: Options) -> State:
    """Stop, leap or carry on."""
    stride = stopping.measure((old.params, new.params, new.successor))
    hard = is_hard(problem.model)  # hard EM comes to an exact stop, and needs no tolerance
    heights, scale = (old.height, new.height), 0 if hard else problem.rows.total
    progress = stopping.advance(old.progress, heights, stride, old.longest_leap, options, scale)
    record_time = jnp.where(stride.leaving, new.iterations, new.record_time)
    new = new._replace(progress=progress, record_time=record_time)
    trial, length = extrapolate(new.memory, new.params, old.leap_limit)
    trial = pulled_inside(problem.model, trial, new.successor, problem.fixed)
    leaping = new._replace(trial=trial, phase=jnp.full_like(new.phase, _LEAP), leap=length)
    leap = options.accelerate & (length > 0.05) & (progress.streak == 0) & (not hard)
    new = select(leap & (new.iterations + 2 <= options.max_iter), leaping, new)
    return select(progress.finished, _ended(new, Status.CONVERGED), new)


def _within_limits(state: State, options: Options) -> State:
    rose = state.height.objective > state.record + 16 * epsilon() * state.height.magnitude
    marked = state._replace(record=state.height.objective, record_time=state.iterations)
    state = select(rose, marked, state)
    stalled = (state.iterations - state.record_time >= _PATIENCE) & (options.tol != 0)
    limit = jnp.where(state.iterations >= options.max_iter, Status.MAX_ITER.value, RUNNING)
    limit = jnp.where(stalled, Status.CONVERGED.value, limit)
    return state._replace(status=jnp.where(state.status == RUNNING, limit, state.status))


def _ended(state: State, status: Status) -> State:
    return state._replace(status=jnp.full_like(state.status, status.value))
